"""Finding the mistake in a Modbus tag: read it as it may have been meant, and see what fits."""

import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias, get_args

from mimoloop.config.points import Access, Point
from mimoloop.config.tables.tags import ADDRESSES, ModbusTag
from mimoloop.device import NOT_READ, Quality, Reading
from mimoloop.drivers.finding import Finding, keys_for, plausible
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.device import ModbusDevice
from mimoloop.drivers.modbus.spans import ONE_TAG_EACH, Span, merge
from mimoloop.errors import DeviceError
from mimoloop.registers import ByteOrder, decode, encode

Fetch: TypeAlias = Callable[[Span], Awaitable[Sequence[int]]]

_MOST_HINTS, _MOST_IN_A_READ = 3, 125
_OTHER_TABLE = {"input": "holding", "holding": "input", "coil": "discrete", "discrete": "coil"}
_FIRST_REFERENCE = {"discrete": 10001, "input": 30001, "holding": 40001}


async def diagnose(device: ModbusDevice) -> list[Finding]:
    """Read each tag, and its neighbours where it looks wrong."""
    findings, fetch = [], partial(_fetch, device)
    for point in device.points:
        raw, reading = (math.nan, NOT_READ) if point.write_only else await _read(point, fetch)
        refused = reading.quality is Quality.BAD and math.isnan(raw)
        suspect = refused or (
            reading.quality is Quality.GOOD and not plausible(point, reading.value)
        )
        suspect = suspect or _nearer_in_another_order(point, raw)
        hints = await _hints(point, reading, fetch) if suspect else ()
        hints = keys_for(point, raw, reading) + hints
        findings.append(Finding(point.name, point.device, str(point.tag), raw, reading, hints))
    return findings


async def _fetch(device: ModbusDevice, span: Span) -> Sequence[int]:
    """As a run would, or else by itself. Some devices are read only from the start of a block.

    So what a run does not read is last tried as a longer form of the run's request before it.
    """
    before = [r for r in device.reads if r.table == span.table and r.address <= span.address]
    run = max(before, key=lambda read: read.address, default=span)
    longer = replace(run, end=max(run.end, span.end))
    if longer.end == run.end and run.count > span.count:
        with suppress(DeviceError):
            return (await device.fetch(run))[span.address - run.address :]
    try:
        return await device.fetch(span)
    except LinkError:
        raise
    except DeviceError:
        if longer.end > run.end and longer.registers <= _MOST_IN_A_READ:
            with suppress(DeviceError):
                return (await device.fetch(longer))[span.address - run.address :]
        raise


def _nearer_in_another_order(point: Point[ModbusTag], raw: float) -> bool:
    """Whether a float is far from the operating point, though its bytes could be near it."""
    tag, nominal = point.tag, point.signal.nominal if point.signal else 0.0
    if tag.kind.whole or not math.isfinite(raw):
        return False
    words = encode(raw, tag.kind, tag.order)
    near = [
        order
        for order in get_args(ByteOrder)
        if abs(tag.from_raw(decode(words, tag.kind, order)) - nominal) < abs(nominal) / 4
    ]
    return bool(near) and abs(tag.from_raw(raw) - nominal) > abs(nominal) / 2


async def _read(point: Point[ModbusTag], fetch: Fetch) -> tuple[float, Reading]:
    tag = point.tag
    try:
        words = await fetch(merge([point], ONE_TAG_EACH)[0])
    except DeviceError as error:
        quality = Quality.NO_LINK if isinstance(error, LinkError) else Quality.BAD
        return math.nan, Reading(math.nan, quality, str(error))
    raw = decode(words[: tag.kind.size], tag.kind, tag.order)
    return raw, point.reading(raw, tag.kind)


async def _hints(point: Point[ModbusTag], reading: Reading, fetch: Fetch) -> tuple[str, ...]:
    """The readings that would be believable, those near the operating point first."""
    nominal, scale = (point.signal.nominal, point.signal.scale) if point.signal else (0.0, 1.0)
    found = []
    for mistake, changes in _alternatives(point):
        other = replace(point, tag=point.tag.model_copy(update=changes))
        if not 0 <= other.tag.address <= ADDRESSES - other.tag.kind.size:
            continue
        raw, (value, quality, *_) = await _read(other, fetch)
        if quality is Quality.NO_LINK:
            break
        # Unused registers hold zero, so that is evidence only against a tag that is not there.
        if plausible(point, value) and (raw != 0 or reading.quality is Quality.BAD):
            keys = ", ".join(f"{key} = {new!r}".replace("'", '"') for key, new in changes.items())
            decades = round(math.log10(1 + abs(value - nominal) / (abs(nominal) or scale)), 1)
            found.append((decades, f"{mistake}: with {keys} it reads {value:.6g}"))
    hints = tuple(hint for _, hint in sorted(found, key=lambda each: each[0])[:_MOST_HINTS])
    if hints or reading.quality is not Quality.GOOD or math.isnan(reading.value):
        return hints
    return ("the value is hard to believe: check the address, type, raw and range",)


def _alternatives(point: Point[ModbusTag]) -> Iterator[tuple[str, dict[str, object]]]:
    tag = point.tag
    orders = get_args(ByteOrder) if tag.kind.size > 1 else ("ABCD", "BADC")
    for order in orders if tag.type != "bool" else ():
        if order != tag.order:
            yield "the byte order may be wrong", {"order": order}
    for shift in (-1, 1):
        yield "the address may be off by one", {"address": tag.address + shift}
    if tag.table in _FIRST_REFERENCE:
        meant = tag.address - _FIRST_REFERENCE[tag.table]
        yield "the address may be a manual's reference", {"address": meant}
    if point.access is Access.READ:
        yield "the table may be wrong", {"table": _OTHER_TABLE[tag.table]}
    if tag.type in ("uint16", "uint32"):
        yield "the number may be signed", {"type": tag.type[1:]}
    if tag.kind.size == 2:
        yield "the type may be wrong", {"type": "int32" if tag.type == "float32" else "float32"}
