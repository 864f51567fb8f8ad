"""One simulated plant, with a server for each address in the loop file."""

import asyncio
import ipaddress
import logging
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

from mimoloop.config.loop import Case, Loop
from mimoloop.config.points import PERMIT
from mimoloop.config.tables.devices import DeviceSettings, ModbusSettings
from mimoloop.errors import DeviceError, InputError
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.plc.program import Program

_SHORTEST_SLEEP_SECONDS = 0.004
_LONGEST_SLEEP_SECONDS = 0.1

_log = logging.getLogger(__name__)


class _Server(Protocol):
    async def start(self, host: str, port: int) -> int: ...
    async def pause(self) -> None: ...
    async def stop(self) -> None: ...


@dataclass
class _Listener:
    server: _Server
    names: list[str]  # of the devices that it stands for
    host: str
    port: int


class VirtualPlc:
    """Servers around the simulated plant, with the loop file's [simulation] and its watchdog.

    The plant moves five times per sample, and `speed` makes its time run faster. It starts at rest
    at the operating point or, given a `case`, as that case at the set points.
    """

    def __init__(
        self,
        loop: Loop,
        *,
        speed: float = 1.0,
        model: NonlinearPlant | None = None,
        case: Case | None = None,
    ) -> None:
        self._loop, self._by_address = loop, dict[tuple[str, str], list[str]]()
        for name in loop.require_tags():
            settings = loop.devices[name]
            own = settings.line if isinstance(settings, ModbusSettings) else settings.url
            self._by_address.setdefault((settings.scheme, own), []).append(name)
        self.program = Program(loop, speed, model, case)
        self.plant = self.program.plant

    def set_permit(self, permit: bool = True) -> None:
        """Do what the operator does on the PLC's own panel."""
        self.program.write({PERMIT: float(permit)})

    @asynccontextmanager
    async def serving(
        self,
        host: str | None = None,
        *,
        free_ports: bool = False,
        serial_port: str | None = None,
        key: str | os.PathLike[str] | None = None,
    ) -> AsyncIterator[Loop]:
        """Serve while the block runs, and give the loop with the URLs at which it is served.

        Each device is at the port in its URL, on loopback whatever host that names. A serial line
        is served on `serial_port`, its other end. `key` is that of a pinned server certificate.
        If a model from a file fails, the block is cancelled, and its error is raised.
        """
        if sum(scheme == "serial" for scheme, _ in self._by_address) != (serial_port is not None):
            problem = "--serial goes with a loop that has exactly one serial line"
            remedy = "Name that line's other end, such as the second port of a socat pair."
            raise InputError(self._loop.source, "devices", problem, remedy)
        listeners = []
        for names in self._by_address.values():
            settings, server = self._loop.devices[names[0]], self._server(names, key)
            if serial_port is not None and settings.scheme == "serial":
                listeners.append(_Listener(server, names, serial_port, 0))
            else:
                port = 0 if free_ports else settings.port
                listeners.append(_Listener(server, names, host or _loopback(settings), port))
        async with AsyncExitStack() as servers:
            for listener in listeners:
                servers.push_async_callback(listener.server.stop)
                await _listen(listener)
            self.program.start()
            block = asyncio.timeout(None)
            running = asyncio.create_task(self._keep_time(listeners, block))
            try:
                async with block:
                    yield replace(self._loop, devices=self._as_served(listeners))
            finally:
                running.cancel()
                await asyncio.wait([running])
                if not running.cancelled():
                    running.result()

    def _server(self, names: list[str], key: str | os.PathLike[str] | None) -> _Server:
        if self._loop.devices[names[0]].protocol == "modbus":
            from mimoloop.sim.plc.modbus_server import ModbusServer

            return ModbusServer(self._loop, names, self.program)
        from mimoloop.sim.plc.opcua_server import OpcUaServer

        return OpcUaServer(self._loop, names, self.program, None if key is None else Path(key))

    def _as_served(self, listeners: list[_Listener]) -> Mapping[str, DeviceSettings]:
        devices = dict(self._loop.devices)
        for listener in listeners:
            host = f"[{listener.host}]" if ":" in listener.host else listener.host
            for name in listener.names:
                if devices[name].scheme != "serial":
                    url = urlsplit(devices[name].url)._replace(netloc=f"{host}:{listener.port}")
                    devices[name] = devices[name].model_copy(update={"url": url.geturl()})
        return devices

    async def _keep_time(self, listeners: list[_Listener], block: asyncio.Timeout) -> None:
        """Move the plant between requests too. While its link is lost, the ports are closed."""
        warned = closed = False
        pause = min(max(self.program.step_seconds, _SHORTEST_SLEEP_SECONDS), _LONGEST_SLEEP_SECONDS)
        while True:
            if self.program.catch_up() > 1 and not warned:
                warned = True
                _log.warning("the virtual PLC has fallen over a second behind real time")
            if self.program.failure is not None:
                block.reschedule(0)
                raise self.program.failure
            if self.program.link_lost != closed:
                closed = not closed
                for listener in listeners:
                    await (listener.server.pause() if closed else _listen(listener))
            await asyncio.sleep(pause)


def _loopback(settings: DeviceSettings) -> str:
    """The URL's host if that is a loopback address, and 127.0.0.1 if not."""
    with suppress(ValueError):
        if ipaddress.ip_address(settings.host).is_loopback:
            return settings.host
    return "127.0.0.1"


async def _listen(listener: _Listener) -> None:
    try:
        listener.port = await listener.server.start(listener.host, listener.port)
    except OSError:
        place = f"{listener.host}:{listener.port}" if listener.port else listener.host
        raise DeviceError(
            f"cannot listen on {place}. Stop the program that has this port, or choose another "
            "in the loop file: each device needs its own, and one below 1024 needs privileges."
        ) from None
