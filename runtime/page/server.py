"""The web server's process: its socket, its TLS, and a limit on its connections."""

import asyncio
import hashlib
import ipaddress
import json
import logging
import re
import socket
import ssl
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from aiohttp import web

from mimoloop.errors import InputError
from mimoloop.files import read_bytes
from mimoloop.runtime.page.access import AccessControl
from mimoloop.runtime.page.routes import Routes
from mimoloop.runtime.page.runtime_link import RuntimeLink, tell_runtime
from mimoloop.runtime.page.settings import PageSettings
from mimoloop.runtime.storage import RECORDING

MAX_CONNECTIONS = 128

_BACKLOG = 32
_IDLE_SECONDS = 30.0
_HANDSHAKE_SECONDS = 5.0


def main() -> None:
    """Serve until the runtime closes the pipe."""
    if line := sys.stdin.readline():
        first = json.loads(line)
        try:
            asyncio.run(_serve(PageSettings(**first["settings"]), first["frame"]))
        except InputError as error:
            tell_runtime({"error": error.args})


async def _serve(settings: PageSettings, frame: dict[str, Any]) -> None:
    context, fingerprint = _tls(*map(Path, settings.tls)) if settings.tls else (None, "")
    listener = _bind(settings.host, settings.port)
    host, port = listener.getsockname()[:2]
    address, link = ipaddress.ip_address(host), RuntimeLink(frame)
    logging.getLogger().addHandler(_ErrorForwarder(link))

    access = AccessControl(settings, address.is_loopback)
    app, connections = Routes(link, access, Path(settings.state_dir, RECORDING)).app, _Connections()
    app.on_response_prepare.append(connections.heard)
    runner = web.AppRunner(
        app, access_log=None, keepalive_timeout=_IDLE_SECONDS, auto_decompress=False
    )
    await runner.setup()
    server = await asyncio.get_running_loop().create_server(
        lambda: connections.admit(runner),
        sock=listener,
        backlog=_BACKLOG,
        ssl=context,
        ssl_handshake_timeout=_HANDSHAKE_SECONDS if context else None,
    )
    if address.is_unspecified:
        host = "127.0.0.1" if address.version == 4 else "::1"
    url = f"{'https' if context else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
    tell_runtime(
        {"url": url, "port": port, "loopback": address.is_loopback, "fingerprint": fingerprint}
    )
    await server.serve_forever()


class _Connections:
    """When all are taken the least active is dropped, so idlers cannot lock an operator out."""

    def __init__(self) -> None:
        self._answered: dict[web.RequestHandler, float] = {}

    def admit(self, runner: web.AppRunner) -> web.RequestHandler:
        assert runner.server is not None
        now, handlers = time.monotonic(), runner.server.connections
        self._answered = {
            each: self._answered.get(each, now) for each in handlers if each.transport
        }
        for handler in sorted(self._answered, key=self._answered.__getitem__)[
            : 1 - MAX_CONNECTIONS
        ]:
            if handler.transport is not None:
                handler.transport.abort()
        return runner.server()

    async def heard(self, request: web.Request, _: web.StreamResponse) -> None:
        self._answered[request.protocol] = time.monotonic()


class _ErrorForwarder(logging.Handler):
    """The libraries' errors, without their text: that may quote a request, and so a token."""

    def __init__(self, link: RuntimeLink) -> None:
        super().__init__(logging.ERROR)
        self._link = link

    def emit(self, record: logging.LogRecord) -> None:
        cause = record.exc_info[1] if record.exc_info else None
        self._link.note(f"the operator page could not answer a request ({type(cause).__name__})")


def _bind(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        remedy = "Give an address of this PC, and a port above 1023 that no other program has."
        raise InputError("--listen", "", f"cannot use {host}:{port} ({cause})", remedy) from None


def _tls(certificate: Path, key: Path) -> tuple[ssl.SSLContext, str]:
    """Also the certificate's SHA-256, by which the command line knows this server."""
    data, context = read_bytes(certificate), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    read_bytes(key)  # for its message if it cannot be read
    blocks = r"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----"
    chain = re.findall(blocks, data.decode("latin-1"), re.S) or [ssl.DER_cert_to_PEM_cert(data)]
    try:
        with tempfile.TemporaryDirectory() as folder:  # ssl reads PEM alone, and from a file
            Path(folder, "chain.pem").write_text("\n".join(chain))
            context.load_cert_chain(Path(folder, "chain.pem"), key, password=lambda: "")
        return context, hashlib.sha256(ssl.PEM_cert_to_DER_cert(chain[0])).hexdigest()
    except (OSError, ValueError):
        remedy = "Give it as PEM or DER, and its own key as PEM without a passphrase."
        raise InputError(str(certificate), "", f"cannot be used with {key}", remedy) from None
