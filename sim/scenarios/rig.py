"""A loop as a scenario needs it: with the script as its operator, and wired to a virtual PLC."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import TypeVar, get_args

from mimoloop.config.loop import Loop
from mimoloop.config.schema import Table
from mimoloop.config.tables.cascade import TAGS
from mimoloop.config.tables.devices import (
    DeviceSettings,
    FieldProtocol,
    ModbusSettings,
    OpcUaSettings,
)
from mimoloop.config.tables.scenarios import ScenarioEvent
from mimoloop.config.tables.tags import ModbusTag, NodeTag, Tag
from mimoloop.errors import InputError
from mimoloop.magnitudes import LARGEST

_UNLIMITED = {"min": -LARGEST, "max": LARGEST, "safe": "hold"}

_TableT = TypeVar("_TableT", bound=Table)
_FURTHER_TAGS = ("status", "new_value", "readback", *TAGS, "heartbeat", "permit", "plc_heartbeat")


def without_setpoint_tags(loop: Loop) -> Loop:
    """The scenario gives the set points, the limits and the targets, and no tag does."""

    def untagged(table: _TableT, *keys: str, **others: object) -> _TableT:
        return table.model_copy(update=dict.fromkeys(keys) | others)

    measurements = (
        untagged(s, "setpoint_tag", limits=s.limits and untagged(s.limits, "low_tag", "high_tag"))
        for s in loop.measurements
    )
    actuators = (untagged(signal, "target_tag") for signal in loop.actuators)
    return replace(loop, measurements=tuple(measurements), actuators=tuple(actuators))


def _in_auto(loop: Loop) -> Loop:
    """Also as if it had long been in auto: there is no valve to find."""
    loop = without_setpoint_tags(loop)
    actuators = (signal.model_copy(update={"write_only": False}) for signal in loop.actuators)
    return replace(loop, actuators=tuple(actuators))


def for_virtual_time(loop: Loop, events: Sequence[ScenarioEvent] = ()) -> Loop:
    """It has its handover only if one of these events gives or withdraws the permit."""
    handover = loop.handover if any(event.permit for event in events) else None
    handover = handover and handover.model_copy(update={"plc_heartbeat": None})
    return replace(_in_auto(loop), handover=handover)


def for_virtual_plc(loop: Loop, protocol: FieldProtocol | None) -> Loop:
    """The loop with the tags, limits and safe values that it lacks for a virtual PLC."""
    if protocol not in (None, *get_args(FieldProtocol)):
        raise InputError("protocol", "", f"{protocol!r:.40} is not known", "Use modbus or opcua.")
    actuators = tuple(
        signal.model_copy(
            update={k: v for k, v in _UNLIMITED.items() if getattr(signal, k) is None}
        )
        for signal in _in_auto(loop).actuators
    )
    loop = replace(_in_auto(loop), actuators=actuators)
    with suppress(InputError):
        own = {name: loop.devices[name] for name in loop.require_tags()}
        if all(protocol in (None, settings.protocol) for settings in own.values()):
            return replace(loop, devices={name: _plain(each) for name, each in own.items()})
    return _with_generated_tags(loop, protocol or "modbus")


def _plain(settings: DeviceSettings) -> DeviceSettings:
    """Without secrets, certificates or a pause, and with a serial line's frames sent over TCP."""
    if isinstance(settings, OpcUaSettings):
        return OpcUaSettings(url=settings.url, timeout=settings.timeout, array_writes="element")
    settings = settings.model_copy(update={"pause": 0.0})
    if settings.scheme == "serial":  # any address will do that is this line's alone
        return settings.model_copy(update={"url": f"modbus-rtu://{settings.line.encode().hex()}"})
    return settings


def _with_generated_tags(loop: Loop, protocol: FieldProtocol) -> Loop:
    numbers = count()

    def new_tag() -> Tag:
        if protocol == "opcua":
            return NodeTag(node=f"nsu=urn:mimoloop:plant;i={1 + next(numbers)}")
        return ModbusTag(table="holding", address=2 * next(numbers), type="float32")

    def tagged(signal: _TableT) -> _TableT:
        keys: dict[str, Tag | None] = {"tag": new_tag()}
        if protocol == "modbus" and hasattr(signal, "stale_after"):  # it has no time stamps
            keys["stale_after"] = None
        return signal.model_copy(update=keys)

    def with_further_tags(table: _TableT) -> _TableT:
        keys: dict[str, object] = {
            key: new_tag() for key in _FURTHER_TAGS if getattr(table, key, None)
        }
        if cascade := getattr(table, "cascade", None):
            keys["cascade"] = with_further_tags(cascade)
        return table.model_copy(update=keys)

    # The actuators come next to each other, so that a move is one request.
    measurements, actuators = (
        list(map(tagged, loop.measurements)),
        list(map(tagged, loop.actuators)),
    )
    disturbances = list(map(tagged, loop.disturbances))
    device: DeviceSettings = ModbusSettings(url="modbus://127.0.0.1")
    if protocol == "opcua":
        device = OpcUaSettings(url="opc.tcp://127.0.0.1")
    return replace(
        loop,
        measurements=tuple(map(with_further_tags, measurements)),
        actuators=tuple(map(with_further_tags, actuators)),
        disturbances=tuple(map(with_further_tags, disturbances)),
        handover=loop.handover and with_further_tags(loop.handover),
        devices={"plc": device},
    )
