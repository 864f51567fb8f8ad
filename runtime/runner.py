"""The asyncio loop that controls a plant, and leaves it safe however it ends."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from mimoloop.controller import Controller
from mimoloop.device import Device
from mimoloop.errors import DeviceError, InputError
from mimoloop.loop import Loop
from mimoloop.runtime.cycle import Cycle, apply, run_cycle
from mimoloop.runtime.schedule import Schedule
from mimoloop.runtime.supervisor import Mode, Supervisor

SHORTEST_PERIOD_SECONDS = 0.002

# Together these keep an exit within two seconds.
_LAST_CYCLE_SECONDS = 0.3
_SAFE_WRITE_SECONDS = 1.2

_RETRY_SECONDS = 0.1
_OVERRUN_WARNING_SECONDS = 60.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """How a run went. `skipped_cycles` were due while an earlier one was still under way."""

    cycles: int
    skipped_cycles: int
    mode: Mode
    trip_reason: str


class Runtime:
    """Controls a plant through a device. Give commands to `supervisor`, from the same event loop.

    `speed` above one shortens the period, to keep pace with a virtual PLC at the same speed.
    """

    def __init__(
        self,
        loop: Loop,
        controller: Controller,
        device: Device,
        *,
        auto: bool = False,
        speed: float = 1.0,
    ) -> None:
        self.supervisor = Supervisor(loop, controller, auto)
        self._loop, self._device = loop, device
        self._period = loop.seconds(loop.sample_time) / speed
        self._stopping = asyncio.Event()
        self._cycles = self._skipped = 0
        self._link_failure: str | None = "the device has not answered"
        _check_fit_to_run(loop, self._period)
        controller.warn_unless_verified(loop)

    def stop(self) -> None:
        """Make `run` write the safe values and return."""
        self._stopping.set()

    async def run(
        self, duration: float | None = None, on_cycle: Callable[[Cycle], None] | None = None
    ) -> RunSummary:
        """Control until `stop`, or for `duration` seconds. `on_cycle` must not block.

        The safe values are written and the device is closed also after an exception or a
        cancellation. Raises `DeviceError` if they cannot be written. Signals are the caller's to
        handle, by calling `stop`.
        """
        control = asyncio.create_task(self._control(on_cycle))
        control.add_done_callback(lambda _: self.stop())
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(duration):
                    await self._stopping.wait()
        finally:
            self.stop()
            try:
                # A request under way gets time to finish, so that it cannot land after `safe`.
                await asyncio.wait([control], timeout=_LAST_CYCLE_SECONDS)
                control.cancel()
                await asyncio.wait([control])
                await self._write_safe()
            finally:
                await self._device.close()
        if not control.cancelled():
            control.result()
        supervisor = self.supervisor
        return RunSummary(self._cycles, self._skipped, supervisor.mode, supervisor.trip_reason)

    async def _control(self, on_cycle: Callable[[Cycle], None] | None) -> None:
        now = asyncio.get_running_loop().time
        schedule, warned = Schedule(now(), self._period), -math.inf
        while not self._stopping.is_set():
            time = schedule.index * self._loop.sample_time
            cycle = await run_cycle(self.supervisor, self._device, time)
            self._cycles += 1
            self._link_failure = cycle.sample.link_failure
            for event in cycle.events:
                _log.log(event.level, "%s", event.message)
            if on_cycle is not None:
                on_cycle(cycle)

            if (missed := schedule.advance(now())) and cycle.mode is not Mode.WAITING:
                self._skipped += missed
                if self._link_failure is None and now() > warned + _OVERRUN_WARNING_SECONDS:
                    warned = now()
                    _log.warning(
                        "a cycle overran the period of %g s; %d cycle(s) skipped so far. "
                        "If this goes on, tune for a longer sample_time.",
                        self._period,
                        self._skipped,
                    )
            with suppress(TimeoutError):
                async with asyncio.timeout_at(schedule.deadline):
                    await self._stopping.wait()

    async def _write_safe(self) -> None:
        writes, cause = self.supervisor.safe_writes, "the device did not answer in time"
        if not writes.outputs and self._link_failure is not None:
            raise DeviceError(f"the actuators' state is unknown: {self._link_failure}.")
        with suppress(TimeoutError):
            async with asyncio.timeout(_SAFE_WRITE_SECONDS):
                while True:
                    try:
                        await apply(writes, self._device)
                    except DeviceError as error:
                        cause = str(error)
                    else:
                        values = (f"{name} = {value:g}" for name, value in writes.outputs.items())
                        _log.info("safe outputs: %s", ", ".join(values) or "all hold")
                        return
                    cause = (await self._device.read()).link_failure or cause  # reconnects
                    await asyncio.sleep(_RETRY_SECONDS)
        if self.supervisor.mode is Mode.WAITING:
            raise DeviceError(f"nothing was ever controlled: {cause}. Check its url and unit.")
        raise DeviceError(f"a safe output was NOT written: {cause}. Check the actuators now.")


def _check_fit_to_run(loop: Loop, period: float) -> None:
    for actuator in loop.actuators:
        for key in ("min", "max", "safe"):
            if getattr(actuator, key) is None:
                remedy = 'To run, each actuator needs min, max and safe (a value, or "hold").'
                place = f"actuators[{actuator.name}].{key}"
                raise InputError(loop.source, place, "is missing", remedy)
    if not period >= SHORTEST_PERIOD_SECONDS:
        problem = f"a period of {period:g} s is below the limit of {SHORTEST_PERIOD_SECONDS:g} s"
        raise InputError(loop.source, "sample_time", problem, "Tune for a longer one.")
