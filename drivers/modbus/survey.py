"""`check --connect` on Modbus. A unit that fails is read more gently, to see what it needs."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import TypeAlias

from mimoloop.config.loop import Loop, on_the_line_of
from mimoloop.drivers.finding import Finding, lost
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.connection import UnreachableError
from mimoloop.drivers.modbus.device import ModbusDevice, modbus_devices, warn_of_long_pauses
from mimoloop.drivers.modbus.diagnosis import diagnose
from mimoloop.drivers.modbus.spans import ONE_TAG_EACH, Span, merge
from mimoloop.errors import DeviceError

_Keys: TypeAlias = dict[str, float]  # of a device's table, with its times in milliseconds

# Each is tried from the gentlest down, and the last that works gets a margin.
_LADDERS = {"timeout": (3000, 2000, 1000, 500), "pause": (500, 300, 200, 100, 50, 20, 10, 4, 0)}
_MARGIN = 1.5
_SYMPTOMS = {
    "echo": "each request comes back ahead of its reply",
    "timeout": "it is slow to answer",
    "pause": "it misses a request that follows too soon",
    "max_gap": "it refuses the unused addresses between its tags",
    "max_registers": "it refuses longer requests",
}


async def survey_units(loop: Loop, names: Sequence[str]) -> list[Finding]:
    """The lines at the same time, and the units on each in turn."""

    async def in_turn(units: list[str]) -> list[Finding]:
        return [finding for unit in units for finding in await _Unit(loop, unit).survey()]

    warn_of_long_pauses(loop, names)
    lines = {tuple(on_the_line_of(loop, name)) for name in names}
    found = await asyncio.gather(*(in_turn([n for n in line if n in names]) for line in lines))
    return [finding for findings in found for finding in findings]


class _Unit:
    """Each trial has a connection of its own, so that no failure is carried into the next."""

    def __init__(self, loop: Loop, name: str) -> None:
        self._loop, self._name, self._settings = loop, name, on_the_line_of(loop, name)[name]
        self._slowest = loop.timeout_seconds(name)  # for which a late reply may still come

    async def survey(self) -> list[Finding]:
        async with self._device({}) as device:
            if (failure := await self._first_failure(device, 2 * device.reads)) is None:
                return await diagnose(device)
        needed: _Keys = {}
        if not isinstance(failure, UnreachableError):
            with suppress(UnreachableError):
                needed = await self._for_long_reads(await self._for_the_line())
        if isinstance(failure, LinkError) and not needed:
            return lost(device.points, str(failure))
        async with self._device(needed) as device:
            first, *others = findings = await diagnose(device)
        if not needed and any(finding.problem for finding in findings):
            return findings
        hints = tuple(self._hint(key, value) for key, value in needed.items())
        if "pause" in needed:
            warn_of_long_pauses(
                self._loop_with(needed), list(on_the_line_of(self._loop, self._name))
            )
        findings = [replace(first, hints=hints + first.hints), *others]
        return [replace(finding, defect=str(failure)) for finding in findings]

    async def _for_the_line(self) -> _Keys:
        """What it takes to read one tag again and again."""
        if await self._works({}, one_tag=True):
            return {}
        needed: _Keys = {"echo": True, "pause": _LADDERS["pause"][0]}
        if not await self._works(needed, one_tag=True):
            needed["timeout"] = _LADDERS["timeout"][0]
            longer = needed["timeout"] / 1000 > self._slowest
            if not (longer and await self._works(needed, one_tag=True)):
                return {}
            self._slowest = needed["timeout"] / 1000
        for key in sorted(needed.keys() & _LADDERS):
            for time in _LADDERS[key][1:]:
                if not await self._works(needed | {key: time}, one_tag=True):
                    break
                needed[key] = time
            needed[key] *= _MARGIN
        return await self._without_the_needless(needed, one_tag=True)

    async def _for_long_reads(self, needed: _Keys) -> _Keys:
        """These keys, and what else it takes to read every tag as a run does."""
        if await self._works(needed):
            return needed
        as_written = self._unopened({})
        widest = max(point.tag.kind.size for point in as_written.points)
        longest = max(span.registers for span in as_written.reads)
        if not await self._works(needed | {"max_gap": 0, "max_registers": widest}):
            return needed
        if await self._works(needed | {"max_gap": 0}):
            return needed | {"max_gap": 0}
        works, fails = widest, longest
        while fails - works > 1:
            middle = (works + fails) // 2
            shorter = needed | {"max_gap": 0, "max_registers": middle}
            works, fails = (middle, fails) if await self._works(shorter) else (works, middle)
        limit: _Keys = {"max_gap": 0, "max_registers": works}
        limit["max_registers"] = max(widest, *(s.registers for s in self._unopened(limit).reads))
        return await self._without_the_needless(needed | limit, one_tag=False)

    async def _without_the_needless(self, keys: _Keys, one_tag: bool) -> _Keys:
        for key in list(keys):
            others = {other: value for other, value in keys.items() if other != key}
            keys = others if await self._works(others, one_tag) else keys
        return keys

    async def _works(self, keys: _Keys, one_tag: bool = False) -> bool:
        async with self._device(keys) as device:
            first = merge(device.reads[0].points[:1], ONE_TAG_EACH)
            failure = await self._first_failure(device, 3 * first if one_tag else device.reads)
        if isinstance(failure, UnreachableError):
            raise failure
        return failure is None

    async def _first_failure(
        self, device: ModbusDevice, spans: Sequence[Span]
    ) -> DeviceError | None:
        try:
            if not spans:
                await device.open()
            for span in spans:
                await device.fetch(span)
        except UnreachableError as error:
            return error
        except DeviceError as error:
            if isinstance(error, LinkError) and self._settings.rtu:  # a late reply may yet come
                await asyncio.sleep(self._slowest)
            return error
        return None

    def _loop_with(self, keys: _Keys) -> Loop:
        unit = 1000 * self._loop.seconds(1.0)
        keys = {key: value / unit if key in _LADDERS else value for key, value in keys.items()}
        devices = {**self._loop.devices, self._name: self._settings.model_copy(update=keys)}
        return replace(self._loop, devices=devices)

    def _unopened(self, keys: _Keys) -> ModbusDevice:
        return modbus_devices(self._loop_with(keys), [self._name])[self._name]

    @asynccontextmanager
    async def _device(self, keys: _Keys) -> AsyncIterator[ModbusDevice]:
        device = self._unopened(keys)
        try:
            yield device
        finally:
            await device.close()

    def _hint(self, key: str, value: float) -> str:
        written = "true" if key == "echo" else f'"{value:g} ms"' if key in _LADDERS else value
        return f"put {key} = {written} under [devices.{self._name}]: {_SYMPTOMS[key]}"
