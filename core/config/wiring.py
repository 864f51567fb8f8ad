"""Whether a loop file's tags fit its devices, and each other."""

import math
from collections.abc import Mapping, Sequence

from mimoloop.config.points import HEARTBEAT, Access, Point
from mimoloop.config.tables.devices import DeviceSettings, ModbusSettings
from mimoloop.config.tables.tags import WRITABLE_TABLES, ModbusTag, NodeTag, Tag
from mimoloop.errors import DeviceError, SchemaError, suggestion, under
from mimoloop.roles import Role


def check_wiring(points: Sequence[Point[Tag]], devices: Mapping[str, DeviceSettings]) -> None:
    """Raise the first `SchemaError`, with its place in the file."""
    _check_lines(devices)
    owners: dict[tuple[object, ...], list[Point[Tag]]] = {}
    for point in points:
        with under(*point.key):
            settings = _device_of(point.tag, devices)
            if point.access is not Access.READ and point.tag.bit is not None:
                remedy = "A write would undo the other bits. Give it a register or a coil."
                raise SchemaError("is for a tag that is only read", remedy, "bit")
            if isinstance(point.tag, ModbusTag) and isinstance(settings, ModbusSettings):
                _check_size(point.tag, settings)
            if point.access is not Access.READ and isinstance(point.tag, ModbusTag):
                _check_writable(point, point.tag, settings)
            if point.role is Role.HANDOVER and point.tag.raw is not None:
                raise SchemaError("is not for a handover tag", "Remove raw and range.", "raw")
            for cell in _cells(point, settings):
                for owner in owners.setdefault(cell, []):
                    _check_shared(point, owner)
                owners[cell].append(point)


def _check_lines(devices: Mapping[str, DeviceSettings]) -> None:
    first: dict[str, tuple[str, tuple[object, ...]]] = {}
    for name, settings in devices.items():
        if isinstance(settings, ModbusSettings):
            framing = (settings.scheme, settings.baud, settings.parity, settings.stop_bits)
            other, theirs = first.setdefault(settings.line, (name, framing))
            if framing != theirs:
                remedy = "Give both the same url, baud, parity and stop_bits."
                raise SchemaError(f"shares its line with {other!r}", remedy, "devices", name)


def _device_of(tag: Tag, devices: Mapping[str, DeviceSettings]) -> DeviceSettings | None:
    if not devices:
        return None
    if tag.device is None and len(devices) > 1:
        raise SchemaError("is missing", "Say which device has this tag.", "device")
    if (name := tag.device or next(iter(devices))) not in devices:
        raise SchemaError(f"{name!r} is not a device", suggestion(name, devices), "device")
    if isinstance(tag, ModbusTag) != isinstance(devices[name], ModbusSettings):
        remedy = "A Modbus tag has table, address and type; an OPC UA tag has node."
        raise SchemaError(f"does not fit the url of the device {name!r}", remedy)
    return devices[name]


def _check_size(tag: ModbusTag, settings: ModbusSettings) -> None:
    if tag.kind.size > settings.max_registers:
        remedy = "Read in parts, it could be half old and half new. Raise the device's limit."
        raise SchemaError(f"a {tag.type} takes more than max_registers", remedy, "type")


def _check_writable(point: Point[Tag], tag: ModbusTag, settings: DeviceSettings | None) -> None:
    if tag.table not in WRITABLE_TABLES:
        remedy = 'This tag is written, so it needs table = "holding" or "coil".'
        raise SchemaError(f"the table {tag.table!r} cannot be written", remedy, "table")
    if point.role is Role.MV and tag.type == "bool" and tag.raw is not None:
        remedy = "Give the actuator a holding register. For on-off control, make pulses in the PLC."
        raise SchemaError("cannot scale a coil, which is only on or off", remedy, "raw")
    if isinstance(settings, ModbusSettings) and settings.single_writes and tag.kind.size > 1:
        remedy = "With single_writes the device would act on half a number: use a 16-bit type."
        raise SchemaError(f"a {tag.type} needs several registers at once", remedy, "type")
    for limit in point.limits if point.name != HEARTBEAT else ():
        try:
            if math.isfinite(limit):
                point.raw_value(limit, tag.kind)
        except DeviceError:
            remedy = "Correct the type, `raw` and `range`, or the limits."
            raise SchemaError(
                f"{tag.type} cannot hold the value {limit:g}", remedy, "type"
            ) from None


def _cells(point: Point[Tag], settings: DeviceSettings | None) -> list[tuple[object, ...]]:
    """The memory that a tag takes. Two names for one unit or server share theirs."""
    tag, device = point.tag, point.device if settings is None else settings.url
    if isinstance(settings, ModbusSettings):
        device = f"{settings.line} {settings.unit}"
    if isinstance(tag, NodeTag):
        return [(device, tag.namespace, tag.identifier, tag.index)]
    return [(device, tag.table, address) for address in range(tag.address, tag.end)]


def _check_shared(point: Point[Tag], owner: Point[Tag]) -> None:
    """Only a status or a flag may serve twice, and a number may be read whole and bit by bit."""
    if all(each.access is Access.READ for each in (point, owner)):
        both_status = all(each.role in (Role.STATUS, Role.FLAG) for each in (point, owner))
        if point.tag.bit == owner.tag.bit:
            if both_status and point.tag == owner.tag:
                return
        elif _place(point.tag) == _place(owner.tag):
            return
    if isinstance(point.tag, NodeTag):
        raise SchemaError(f"belongs to {owner.name!r} already", "Give each its own node.", "node")
    if point.tag.bit is not None and point.tag.bit == owner.tag.bit:
        raise SchemaError(f"belongs to {owner.name!r} already", "Give each its own bit.", "bit")
    remedy = "A 32-bit number takes two registers, and a float64 four: leave room for them."
    raise SchemaError(f"overlaps {owner}", remedy, "address")


def _place(tag: Tag) -> object:
    """What two tags on one number have in common."""
    return (tag.address, tag.end, tag.order) if isinstance(tag, ModbusTag) else tag.index
