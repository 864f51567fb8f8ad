"""Who may look, and who may command.

A command always needs the token, in a header that no other web page can make a browser send.
Looking is free only from this PC. The checks of Host and Origin keep other web pages from that.
"""

import hmac
import ipaddress
import re
import socket
from typing import NamedTuple

from aiohttp import web

from mimoloop.runtime.page.settings import TOKEN, VIEW_TOKEN, PageSettings


class Refusal(NamedTuple):
    """An HTTP status, and its explanation."""

    status: int
    problem: str
    remedy: str


class AccessControl:
    """`loopback` is whether the server can be reached from this PC alone."""

    def __init__(self, settings: PageSettings, loopback: bool) -> None:
        self._settings, self._loopback = settings, loopback
        own = [] if loopback else [socket.gethostname()]
        self._names = {name.lower() for name in (settings.host, *own, *settings.allow_hosts)}

    def refuse_cross_site(self, request: web.Request) -> Refusal | None:
        """Refuse what another web page has sent, or has had sent here under a name of its own."""
        host = _host_of(request)
        if not (host == "localhost" or host in self._names or _address(host)):
            remedy = "Use this PC's address, or start the run with --allow-host and that name."
            return Refusal(403, "this server does not go by that host name", remedy)
        origin, here = request.headers.get("Origin"), request.headers["Host"].lower()
        if origin is not None and origin.lower() not in (f"http://{here}", f"https://{here}"):
            return Refusal(403, "the request comes from another web page", "Use the page itself.")
        return None

    def refuse_without_token(self, request: web.Request) -> Refusal | None:
        """Refuse a request that lacks the token which it needs."""
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")

        def holds(token: str) -> bool:
            offered = given.strip().encode(errors="replace")
            return scheme.lower() == "bearer" and hmac.compare_digest(offered, token.encode())

        if holds(self._settings.token):
            return None
        if request.method not in ("GET", "HEAD"):
            problem = "that token gives no commands" if given else "a command needs the token"
            return Refusal(401, problem, f"Give the one in the state folder's file `{TOKEN}`.")
        host = _host_of(request)
        local = host == "localhost" or ((address := _address(host)) and address.is_loopback)
        if (self._loopback and local) or holds(self._settings.view_token):
            return None
        problem = "that token is not known" if given else "looking needs a token"
        remedy = f"Give the one in the state folder's file `{VIEW_TOKEN}` or `{TOKEN}`."
        return Refusal(401, problem, remedy)


def _host_of(request: web.Request) -> str:
    """Without the port, which a tunnel or a container may change."""
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::\d+)?", request.headers.get("Host", ""))
    return (match[1] or match[2]).lower() if match else ""


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
