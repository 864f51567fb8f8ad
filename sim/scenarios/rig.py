"""A loop as a scenario needs it: with the script as its operator, and wired to a virtual PLC."""

from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import TypeVar, get_args

from mimoloop.arrays import LARGEST
from mimoloop.config.loop import Loop
from mimoloop.config.tables.devices import (
    DeviceSettings,
    FieldProtocol,
    ModbusSettings,
    OpcUaSettings,
)
from mimoloop.config.tables.signals import Signal
from mimoloop.config.tables.tags import ModbusTag, NodeTag, Tag
from mimoloop.errors import InputError

_UNLIMITED = {"min": -LARGEST, "max": LARGEST, "safe": "hold"}

_SignalT = TypeVar("_SignalT", bound=Signal)


def without_setpoint_tags(loop: Loop) -> Loop:
    """The scenario gives the set points, and no tag does."""
    measurements = (
        signal.model_copy(update={"setpoint_tag": None}) for signal in loop.measurements
    )
    return replace(loop, measurements=tuple(measurements))


def for_simulation(loop: Loop) -> Loop:
    """Also as if it had long been in auto: there is no permit to give, and no valve to find."""
    actuators = (signal.model_copy(update={"write_only": False}) for signal in loop.actuators)
    return replace(without_setpoint_tags(loop), handover=None, actuators=tuple(actuators))


def for_virtual_plc(loop: Loop, protocol: FieldProtocol | None) -> Loop:
    """The loop with the tags, limits and safe values that it lacks for a virtual PLC."""
    if protocol not in (None, *get_args(FieldProtocol)):
        raise InputError("protocol", "", f"{protocol!r:.40} is not known", "Use modbus or opcua.")
    actuators = tuple(
        signal.model_copy(
            update={k: v for k, v in _UNLIMITED.items() if getattr(signal, k) is None}
        )
        for signal in for_simulation(loop).actuators
    )
    loop = replace(for_simulation(loop), actuators=actuators)
    with suppress(InputError):
        own = {name: loop.devices[name] for name in loop.require_tags()}
        if all(protocol in (None, settings.protocol) for settings in own.values()):
            return replace(loop, devices={name: _plain(each) for name, each in own.items()})
    return _with_generated_tags(loop, protocol or "modbus")


def _plain(settings: DeviceSettings) -> DeviceSettings:
    """Without secrets or certificates, and with a serial line's frames sent over TCP."""
    if isinstance(settings, OpcUaSettings):
        return OpcUaSettings(url=settings.url, timeout=settings.timeout, array_writes="element")
    if settings.scheme == "serial":  # any address will do that is this line's alone
        return settings.model_copy(update={"url": f"modbus-rtu://{settings.line.encode().hex()}"})
    return settings


def _with_generated_tags(loop: Loop, protocol: FieldProtocol) -> Loop:
    numbers = count()

    def new_tag() -> Tag:
        if protocol == "opcua":
            return NodeTag(node=f"nsu=urn:mimoloop:plant;i={1 + next(numbers)}")
        return ModbusTag(table="holding", address=2 * next(numbers), type="float32")

    def tagged(signal: _SignalT) -> _SignalT:
        return signal.model_copy(update={"tag": new_tag()})

    def with_further_tags(signal: _SignalT) -> _SignalT:
        keys = [key for key in ("status", "readback") if getattr(signal, key, None)]
        return signal.model_copy(update={key: new_tag() for key in keys})

    # The actuators come next to each other, so that a move is one request.
    measurements, actuators = (
        list(map(tagged, loop.measurements)),
        list(map(tagged, loop.actuators)),
    )
    device: DeviceSettings = ModbusSettings(url="modbus://127.0.0.1")
    if protocol == "opcua":
        device = OpcUaSettings(url="opc.tcp://127.0.0.1")
    return replace(
        loop,
        measurements=tuple(map(with_further_tags, measurements)),
        actuators=tuple(map(with_further_tags, actuators)),
        devices={"plc": device},
    )
