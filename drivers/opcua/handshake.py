"""Getting a session, and leaving none behind: a PLC has very few, and keeps them after a drop.

So a session is remembered until its server has ended or disowned it, and a new connection takes it
up again. Some servers merely count their tokens, and after a restart ours may be another client's.
There a new session comes first, and the old is ended once the server's start time proves it ours.
"""

import datetime
import time
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from asyncua import Client, ua

from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.deadlines import time_limit
from mimoloop.drivers.link import LinkError, discard_unsent
from mimoloop.drivers.opcua.credentials import Credentials, what_to_set
from mimoloop.drivers.opcua.status import UNTRUSTED, in_words, name_of

SESSION_SECONDS = 10.0  # after which the server drops the session of a runtime that was killed
CHANNEL_SECONDS = 3600.0
CONNECT_SECONDS = OpcUaSettings.handshake_seconds

_CLOSE_SECONDS = 0.2
_COUNTED_TOKENS = 100_000
_TRIES_FIRST, _TRIES = 2, 10  # at taking a session up: ahead of making a new one, and in all
_FULL = ("BadTooManySessions", "BadMaxConnectionsReached", "BadResourceUnavailable")
_CLOCK = [
    ua.ReadValueId(ua.NodeId(number), ua.AttributeIds.Value)
    for number in (
        ua.ObjectIds.Server_ServerStatus_StartTime,
        ua.ObjectIds.Server_ServerStatus_CurrentTime,
    )
]
_CLOCK_SLACK_SECONDS = 3.0


@dataclass(eq=False)
class _Known:
    """A session that the server may still have, and the client that had it last."""

    client: Client
    tries: int = 0
    ignored: bool = False  # whether the server has met a try with silence

    @property
    def token(self) -> ua.NodeId:
        return self.client.uaclient.session.authentication_token

    @property
    def is_counted(self) -> bool:
        number = self.token.Identifier
        return isinstance(number, int) and number < _COUNTED_TOKENS


class Handshake:
    """`client` is the connection that is open, or being opened."""

    def __init__(self, settings: OpcUaSettings, credentials: Credentials, timeout: float) -> None:
        self._settings, self._credentials = settings, credentials
        self.patience = max(CONNECT_SECONDS, timeout)
        self.client: Client | None = None
        self._sessions: list[_Known] = []  # the newest last
        self._clock: tuple[object, object, float] | None = None  # its start, its time, and ours

    async def join(self) -> Client:
        """A client with an active session, or a `LinkError`."""
        self.cut()
        try:
            async with time_limit(self.patience):
                earlier, own = list(self._sessions), await self._session()
                restarted = own.is_counted and await self._has_restarted(own.client)
                if restarted:
                    self._sessions = [] if own in earlier else [own]
                    if own in earlier:  # so it is another client's, and is left as it is
                        raise LinkError("has restarted, and is full; close another client")
        except Exception as error:  # asyncua passes on whatever its parsers and ciphers raise
            await self.leave()
            raise error if isinstance(error, LinkError) else _not_opened(error) from None
        proven = restarted is not None
        for old in [s for s in self._sessions if proven and s is not own and not s.ignored]:
            with suppress(Exception):  # it is tried again with the next connection
                await self._end(old)
        return own.client

    def cut(self) -> None:
        """Drop the connection, and keep its session for `join`."""
        if self.client is not None:
            _cut(self.client)

    async def leave(self) -> None:
        """End the session if the server can be reached, and close the connection."""
        try:
            with suppress(Exception):
                async with time_limit(_CLOSE_SECONDS):
                    for own in [each for each in self._sessions if each.client is self.client]:
                        await self._close(own)
                    if self.client is not None:
                        await self.client.close_secure_channel()
                        self.client.disconnect_socket()
        finally:
            self.cut()

    async def _session(self) -> _Known:
        self._sessions = [each for each in self._sessions[-_TRIES:] if each.tries < _TRIES]
        for old in self._sessions[::-1]:
            if not (old.is_counted or old.ignored) and old.tries < _TRIES_FIRST:  # noqa: SIM102
                if await self._resumed(old):
                    return old
        try:
            return await self._created()
        except ua.UaStatusCodeError as refusal:
            if name_of(refusal.code) in _FULL:  # most likely of our own sessions
                await self.leave()
                for old in self._sessions[::-1]:
                    if await self._resumed(old):
                        return old
            raise

    async def _created(self) -> _Known:
        client = self.client = self._new_client()
        try:
            await self._connect(client)
            await _create_session(client)
        except ua.UaError as error:
            code = getattr(error, "code", 0)
            unsafe = "No matching endpoints" in str(error) or "BadSecurity" in name_of(code)
            if not (unsafe and self._settings.security == "none"):
                raise
            endpoints = await self._new_client().connect_and_get_server_endpoints()
            raise LinkError(f"wants a secure connection: {what_to_set(endpoints)}") from None
        finally:
            if not (new := _Known(client)).token.is_null():
                self._sessions = [*(s for s in self._sessions if s.token != new.token), new]
        await client.activate_session(self._credentials.user, self._credentials.password)
        return new

    async def _resumed(self, old: _Known) -> bool:
        client = self.client = self._new_client()
        await self._connect(client)
        with suppress(OSError, ua.UaError):  # it stays listed, and a new one may work
            if await self._take_up(old, client):
                return True
        self.cut()
        return False

    async def _end(self, old: _Known) -> None:
        client = self._new_client()
        try:
            async with time_limit(self.patience / 5):
                await self._connect(client)
                if await self._take_up(old, client):
                    await self._close(old)
        except TimeoutError:
            old.ignored = True
        finally:
            _cut(client)

    async def _take_up(self, old: _Known, client: Client) -> bool:
        """Move a session to this client, or forget it if the server has disowned it."""
        before, old.tries = old.client, old.tries + 1
        certificate = before.security_policy.peer_certificate
        if (
            self._settings.security == "none"
            or client.security_policy.peer_certificate == certificate
        ):
            client.security_policy.peer_certificate = certificate
            client._server_nonce, client._policy_ids = before._server_nonce, before._policy_ids
            client.session_timeout = before.session_timeout
            client.uaclient.session.restore_authentication_token(old.token)
            login = self._credentials.user, self._credentials.password
            try:
                async with time_limit(self.patience / 2):
                    await client.activate_session(*login)
            except TimeoutError:
                old.ignored = True
                raise
            except ua.UaStatusCodeError:
                if not old.is_counted:  # one that was never activated can only be closed
                    with suppress(OSError):
                        await _ask_to_close(client)
            else:
                old.client, old.tries, old.ignored = client, 0, False
                return True
        self._sessions.remove(old)
        return False

    async def _close(self, own: _Known) -> None:
        await _ask_to_close(own.client)
        self._sessions.remove(own)

    async def _has_restarted(self, client: Client) -> bool | None:
        """Since the last connection; None if it does not tell.

        A PLC without a battery has the same start time after every boot, and its clock falls back.
        """
        answers = [await client.uaclient.read(ua.ReadParameters(NodesToRead=[n])) for n in _CLOCK]
        started, now = (answer.Value and answer.Value.Value for (answer,) in answers)
        before, self._clock = self._clock, (started, now, time.monotonic())
        if not isinstance(started, datetime.datetime):
            return None
        if before is None or before[0] != started:
            return before is not None
        if isinstance(now, datetime.datetime) and isinstance(before[1], datetime.datetime):
            theirs, ours = (now - before[1]).total_seconds(), self._clock[2] - before[2]
            return theirs != 0 and theirs < 0.99 * ours - _CLOCK_SLACK_SECONDS
        return False

    def _new_client(self) -> Client:
        url = urlsplit(self._settings.url)
        if url.port is None:
            url = url._replace(netloc=f"{url.netloc.rstrip(':')}:{self._settings.port}")
        client = Client(url.geturl(), self.patience)
        client.name = client.description = "mimoloop"
        client.application_uri = self._credentials.application_uri
        client.product_uri = "urn:mimoloop"
        client.session_timeout = round(1000 * SESSION_SECONDS)
        client.secure_channel_timeout = round(1000 * CHANNEL_SECONDS)
        return client

    async def _connect(self, client: Client) -> None:
        await self._credentials.secure(client)
        try:
            await client.connect_sessionless()
        except (AssertionError, ConnectionError):  # how asyncua shows a refusal without a reason
            if self._settings.security == "none":
                raise
            raise LinkError(f"refused a secure channel ({UNTRUSTED})") from None


async def _create_session(client: Client) -> None:
    """Small servers leave their endpoints out of the reply, where asyncua looks for its own."""
    create = client.uaclient.create_session

    async def with_endpoints(parameters: ua.CreateSessionParameters) -> ua.CreateSessionResult:
        reply = await create(parameters)
        if not any(each.EndpointUrl for each in reply.ServerEndpoints or ()):
            policy = client.security_policy
            in_use = ua.EndpointDescription(
                parameters.EndpointUrl, SecurityMode=policy.Mode, SecurityPolicyUri=policy.URI
            )
            reply.ServerEndpoints = await client.get_endpoints() or [in_use]
        return reply

    client.uaclient.create_session = with_endpoints
    await client.create_session()


async def _ask_to_close(client: Client) -> None:
    """asyncua's own would pass over a lost connection. A refusal means that the session is gone."""
    if (protocol := client.uaclient.protocol) is None:
        raise ConnectionError
    with suppress(ua.UaStatusCodeError):
        await protocol.send_request(ua.CloseSessionRequest(DeleteSubscriptions=True))


def _cut(client: Client) -> None:
    if (protocol := client.uaclient.protocol) is not None:
        discard_unsent(protocol.transport)
    client.disconnect_socket()


def _not_opened(error: Exception) -> LinkError:
    if isinstance(error, ua.UaStatusCodeError):
        return LinkError(f"refused the session with {in_words(error.code)}")
    if isinstance(error, TimeoutError):
        return LinkError("did not finish the handshake; check the url, and the server's load")
    if isinstance(error, OSError) and error.errno is not None:
        return LinkError("accepts no connection; check the host and the port")
    if isinstance(error, OSError | AssertionError):
        return LinkError("dropped the connection in the handshake; check the url and the network")
    return LinkError(f"failed in the handshake ({error!r:.200})")
