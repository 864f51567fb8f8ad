"""The virtual PLC's Modbus units on one port, on pymodbus."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import cast

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from mimoloop.config.loop import Loop
from mimoloop.config.points import Point
from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.config.tables.tags import BIT_TABLES, ModbusTag
from mimoloop.errors import DeviceError
from mimoloop.registers import decode, encode
from mimoloop.roles import Suffix
from mimoloop.sim.plc.program import Program, accepts_writes, as_held

_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}  # by function; else holding
_WRITES_OF_SEVERAL = (15, 16, 23)


class ModbusServer:
    """Only the tags' own addresses exist, with any gaps that `max_gap` allows."""

    def __init__(self, loop: Loop, names: Sequence[str], program: Program) -> None:
        self._program, self._units = program, {}
        self._points: dict[tuple[int, str], list[Point[ModbusTag]]] = {}
        for name in names:
            self._settings = cast(ModbusSettings, loop.devices[name])
            self._units[self._settings.unit] = self._settings
            for point in cast(list[Point[ModbusTag]], loop.require_tags()[name]):
                self._points.setdefault((self._settings.unit, point.tag.table), []).append(point)
        self._server: ModbusTcpServer | ModbusSerialServer | None = None

    async def start(self, host: str, port: int) -> int:
        """Listen, and return the port. For a serial line, `host` is the serial port."""
        settings, placeholder = self._settings, SimDevice(0, SimData(0))
        if settings.scheme == "serial":
            self._server = ModbusSerialServer(
                placeholder,
                port=host,
                baudrate=settings.baud,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                ignore_missing_devices=True,
            )
        else:
            framer = FramerType.RTU if settings.rtu else FramerType.SOCKET
            self._server = ModbusTcpServer(placeholder, framer=framer, address=(host, port))
        self._server.context = self  # type: ignore[assignment]  # its own tables hold bits by 16
        try:
            listening = await self._server.listen()
        except Exception as error:  # termios has an error of its own, which is no OSError
            self._server, remedy = None, 'A pseudo-terminal takes only parity = "none".'
            raise DeviceError(f"{host} refuses the line's settings: {error}. {remedy}") from None
        if not listening:
            raise OSError
        sockets = getattr(cast(asyncio.Server, self._server.transport), "sockets", None)
        return int(sockets[0].getsockname()[1]) if sockets else 0

    async def pause(self) -> None:
        """Close the port and every connection."""
        if self._server is not None:
            self._server.close()
        self._server = None

    stop = pause

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int = 1
    ) -> list[int] | list[bool] | ExcCodes:
        """What pymodbus calls for a read."""
        readings, words = self._program.read(), dict[int, int]()
        points = self._touched(unit, function, address, count)
        if self._program.link_lost:  # and the port is about to close
            return ExcCodes.GATEWAY_NO_RESPONSE
        if _TABLES.get(function) not in BIT_TABLES and count > self._units[unit].max_registers:
            return ExcCodes.ILLEGAL_VALUE
        for point in points:
            tag, value = point.tag, readings[point.name].value
            if (
                tag.kind.whole
                and not math.isfinite(value)
                and point.name + Suffix.STATUS not in readings
            ):
                return ExcCodes.DEVICE_FAILURE  # the only way left to tell of a bad sensor
            held = encode(as_held(point, value, tag.kind), tag.kind, tag.order)
            for at, word in enumerate(held, tag.address):
                words[at] = words.get(at, 0) | word  # flags share theirs
        wanted = range(address, address + count)
        if (
            not {wanted[0], wanted[-1]} <= words.keys()
            or _widest_gap(words) > self._units[unit].max_gap
        ):
            return ExcCodes.ILLEGAL_ADDRESS
        values = [words.get(each, 0) for each in wanted]
        return list(map(bool, values)) if _TABLES.get(function) in BIT_TABLES else values

    async def async_setValues(
        self, unit: int, function: int, address: int, values: list[int] | list[bool]
    ) -> ExcCodes | None:
        """What pymodbus calls for a write."""
        points = self._touched(unit, function, address, len(values))
        self._program.catch_up()
        if self._program.link_lost:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if function in _WRITES_OF_SEVERAL and self._units[unit].single_writes:
            return ExcCodes.ILLEGAL_FUNCTION
        whole = [
            point
            for point in filter(accepts_writes, points)
            if address <= point.tag.address and point.tag.end <= address + len(values)
        ]
        if sum(point.tag.kind.size for point in whole) != len(values):
            return ExcCodes.ILLEGAL_ADDRESS
        written = {}
        for point in whole:
            tag = point.tag
            words = values[tag.address - address : tag.end - address]
            written[point.name] = tag.from_raw(decode(words, tag.kind, tag.order))
        if not all(map(math.isfinite, written.values())):
            return ExcCodes.ILLEGAL_VALUE
        self._program.write(written)
        return None

    def _touched(
        self, unit: int, function: int, address: int, count: int
    ) -> list[Point[ModbusTag]]:
        if unit not in self._units:
            raise NoSuchIdException(str(unit))
        points = self._points.get((unit, _TABLES.get(function, "holding")), [])
        return [p for p in points if p.tag.address < address + count and address < p.tag.end]


def _widest_gap(words: Mapping[int, int]) -> int:
    return max((b - a - 1 for a, b in pairwise(sorted(words))), default=0)
