"""Where the page is served, and the tokens that open it."""

import os
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from mimoloop.errors import InputError
from mimoloop.files import create_file, read_text

TOKEN, VIEW_TOKEN = "token", "view-token"

_ADDRESS = re.compile(r"(?:(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class PageSettings:
    """What the server's process is told when it starts."""

    host: str
    port: int
    state_dir: str
    tls: Sequence[str]  # the certificate's file and the key's, or nothing
    allow_hosts: Sequence[str]
    token: str = field(default="", repr=False)
    view_token: str = field(default="", repr=False)


def page_settings(
    address: str,
    state_dir: Path,
    certificate: str | os.PathLike[str] | None,
    key: str | os.PathLike[str] | None,
    allow_hosts: Sequence[str],
) -> PageSettings:
    """Check what was given."""
    host, port = parse_address(address)
    if (certificate is None) != (key is None):
        missing = "--tls-key" if key is None else "--tls-certificate"
        raise InputError(missing, "", "is missing", "TLS needs both a certificate and its key.")
    for name in allow_hosts:
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
            problem = f"{name!r:.60} is not a host name"
            raise InputError("--allow-host", "", problem, "Give the name alone, without a port.")
    tls = [os.fspath(path) for path in (certificate, key) if path is not None]
    for path in tls:
        if not os.path.lexists(path):
            raise InputError(path, "", "does not exist", "Check the path.")
    return PageSettings(host, port, str(state_dir), tls, list(allow_hosts))


def with_tokens(settings: PageSettings) -> PageSettings:
    """They are made unless the state folder has them. A power cut can leave a file blank."""
    paths = [Path(settings.state_dir, name) for name in (TOKEN, VIEW_TOKEN)]
    for path in paths:
        with suppress(OSError):
            if not (path.is_symlink() or path.read_bytes().strip(b"\0 \t\r\n")):
                path.unlink()
        if not os.path.lexists(path):
            create_file(path, f"{secrets.token_hex(16)}\n".encode(), 0o600)
    return replace(settings, token=read_token(paths[0]), view_token=read_token(paths[1]))


def parse_address(address: str) -> tuple[str, int]:
    """HOST:PORT, or a port alone for loopback. Port 0 is any that is free."""
    match = _ADDRESS.fullmatch(address.strip())
    if match is None or int(match[3]) > 65535:
        remedy = "Write it as 127.0.0.1:8080, or as 0.0.0.0:8080 for every network."
        raise InputError("--listen", "", f"{address!r:.60} is not HOST:PORT", remedy)
    return match[1] or match[2] or "127.0.0.1", int(match[3])


def read_token(path: Path) -> str:
    """The token in a file, which a user may have replaced by one of their own."""
    token = read_text(path).strip()
    if not re.fullmatch(r"[!-~]{16,200}", token):
        remedy = "Write 16 to 200 ASCII characters without spaces, or delete it for a new one."
        raise InputError(str(path), "", "holds no usable token", remedy)
    return token
