"""One OPC UA session, kept alive and never leaked: a PLC has very few."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar
from urllib.parse import urlsplit

from asyncua import Client, ua

from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.deadlines import time_limit
from mimoloop.drivers.link import LinkError, discard_unsent
from mimoloop.drivers.opcua.credentials import Credentials

SESSION_SECONDS = 10.0  # after which the server drops the session of a runtime that was killed
CHANNEL_SECONDS = 3600.0
CONNECT_SECONDS = OpcUaSettings.handshake_seconds

_CLOSE_SECONDS = 0.2
_SILENCES = 2  # unanswered requests in a row that end the connection
_COUNTED_TOKENS = 100_000
_SERVER_STATE = ua.ReadValueId(
    ua.NodeId(ua.ObjectIds.Server_ServerStatus_State), ua.AttributeIds.Value
)
_UNTRUSTED = "have the server trust this client's certificate"
_ADVICE = {
    "BadUserAccessDenied": "check the user and the password",
    "BadIdentityTokenRejected": "check the user and the password",
    "BadIdentityTokenInvalid": "check the user and the password, or give one",
    "BadSecurityChecksFailed": _UNTRUSTED,
    "BadCertificateUntrusted": _UNTRUSTED,
    "BadCertificateTimeInvalid": "check both clocks, and the certificate's dates",
    "BadSecurityPolicyRejected": "check `security`",
    "BadTooManySessions": "close another client",
}

_T = TypeVar("_T")
_Item = TypeVar("_Item")


class Session:
    """Replies carry their request's number, so one late reply need not end the connection."""

    def __init__(self, settings: OpcUaSettings, credentials: Credentials, timeout: float) -> None:
        self._settings, self._credentials, self._timeout = settings, credentials, timeout
        self._client: Client | None = None  # kept after a lost connection, for its session
        self._upkeep: asyncio.Task[None] | None = None
        self._silences = 0
        self.most_reads = self.most_writes = 0  # nodes in one request; 0 is any number

    @property
    def is_open(self) -> bool:
        """Whether a request can go out."""
        protocol = None if self._client is None else self._client.uaclient.protocol
        kept_up = self._upkeep is not None and not self._upkeep.done()
        return kept_up and protocol is not None and not protocol.is_closed

    async def open(self) -> None:
        """Connect, and take up the last session if the server still has it."""
        self.abort()
        try:
            async with time_limit(max(CONNECT_SECONDS, self._timeout)):
                client = await self._resumed() or await self._created()
        except Exception as error:  # asyncua passes on whatever its parsers and ciphers raise
            await self.close()
            raise error if isinstance(error, LinkError) else _not_opened(error) from None
        self._silences, self._upkeep = 0, asyncio.create_task(self._keep_alive(client))

    async def read(
        self, items: Sequence[ua.ReadValueId], patient: bool = False
    ) -> list[ua.DataValue]:
        """Each attribute with its status. MaxAge 0 asks the server for a fresh value."""

        def send(client: Client, batch: list[ua.ReadValueId]) -> Awaitable[list[ua.DataValue]]:
            neither = ua.TimestampsToReturn.Neither
            return client.uaclient.read(ua.ReadParameters(0, neither, batch))

        return await self._in_batches("a read", send, items, self.most_reads, patient)

    async def write(self, items: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        """Each item's own status."""

        def send(client: Client, batch: list[ua.WriteValue]) -> Awaitable[list[ua.StatusCode]]:
            return client.uaclient.write(ua.WriteParameters(batch))

        what = "a write, which may or may not have been applied"
        return await self._in_batches(what, send, items, self.most_writes, False)

    def abort(self) -> None:
        """Cut the connection, and keep the session for `open` to take up or `close` to end."""
        if self._upkeep is not None:
            self._upkeep.cancel()
        self._upkeep = None
        if self._client is not None:
            if (protocol := self._client.uaclient.protocol) is not None:
                discard_unsent(protocol.transport)
            self._client.disconnect_socket()

    async def close(self) -> None:
        """End the session if the server can be reached, and close the connection."""
        client = self._client
        try:
            if client is not None and (protocol := client.uaclient.protocol) and protocol.transport:
                with suppress(Exception):
                    async with time_limit(_CLOSE_SECONDS):
                        await client.disconnect()
        finally:
            self.abort()

    async def _resumed(self) -> Client | None:
        client = self._client
        if client is None or client.uaclient.is_disconnect_requested:
            return None
        token = client.uaclient.session.authentication_token
        # A restarted server that merely counts its tokens may have given ours to another client.
        if isinstance(token.Identifier, int) and token.Identifier < _COUNTED_TOKENS:
            return None
        await client.connect_socket()
        await client.send_hello()
        try:
            async with time_limit(CONNECT_SECONDS / 2):
                await client.open_secure_channel()
                client.uaclient.session.restore_authentication_token(token)
                await client.activate_session(self._credentials.user, self._credentials.password)
        except (ua.UaError, OSError):  # the session is gone, or the server has a new certificate
            self.abort()
            return None
        return client

    async def _created(self) -> Client:
        credentials, url = self._credentials, urlsplit(self._settings.url)
        if url.port is None:
            url = url._replace(netloc=f"{url.netloc.rstrip(':')}:{self._settings.port}")
        client = self._client = Client(url.geturl(), max(CONNECT_SECONDS, self._timeout))
        client.name = client.description = "mimoloop"
        client.application_uri, client.product_uri = credentials.application_uri, "urn:mimoloop"
        client.session_timeout = round(1000 * SESSION_SECONDS)
        client.secure_channel_timeout = round(1000 * CHANNEL_SECONDS)
        await credentials.secure(client)
        try:
            await client.connect_sessionless()
        except (AssertionError, ConnectionError):  # how asyncua shows a refusal without a reason
            if self._settings.security == "none":
                raise
            raise LinkError(f"refused a secure channel ({_UNTRUSTED})") from None
        await client.create_session()
        await client.activate_session(credentials.user, credentials.password)
        return client

    async def _keep_alive(self, client: Client) -> None:
        """Keep the session through a long sample time, and renew the channel's keys."""
        clock = asyncio.get_running_loop().time
        renewed = clock()
        with suppress(Exception):  # with this task ended, the next read connects anew
            while True:
                lifetime = client.secure_channel_timeout / 1000
                await asyncio.sleep(max(min(client.session_timeout / 3000, lifetime / 8), 0.05))
                if clock() > renewed + 0.6 * lifetime:
                    renewed = clock()
                    await client.open_secure_channel(renew=True)
                    client.uaclient.revolve_security_token()
                await client.uaclient.read(ua.ReadParameters(NodesToRead=[_SERVER_STATE]))

    async def _in_batches(
        self,
        what: str,
        send: Callable[[Client, list[_Item]], Awaitable[list[_T]]],
        items: Sequence[_Item],
        most: int,
        patient: bool,
    ) -> list[_T]:
        if self._client is None or not self.is_open:
            raise LinkError("is not connected")
        results: list[_T] = []
        timeout = max(CONNECT_SECONDS * patient, self._timeout)
        try:
            for first in range(0, len(items), most or len(items) or 1):
                async with time_limit(timeout):
                    batch = list(items[first : first + (most or len(items))])
                    results += await send(self._client, batch) or []
            if len(results) != len(items):
                raise ValueError("results are missing")
        except TimeoutError:
            self._silences += 1
            if self._silences >= _SILENCES:
                self.abort()
            raise LinkError(f"gave no answer within {timeout:g} s to {what}") from None
        except ua.UaStatusCodeError as error:
            self.abort()
            raise LinkError(f"answered {_explained(error)} to {what}") from None
        except Exception as error:  # asyncua passes on whatever its parsers raise
            self.abort()
            how = (
                "lost its connection during"
                if isinstance(error, OSError)
                else "gave a reply that does not fit"
            )
            raise LinkError(f"{how} {what}") from None
        self._silences = 0
        return results


def _not_opened(error: Exception) -> LinkError:
    if isinstance(error, ua.UaStatusCodeError):
        return LinkError(f"refused the session with {_explained(error)}")
    if isinstance(error, TimeoutError):
        return LinkError("did not finish the handshake")
    if isinstance(error, OSError):
        return LinkError("accepts no connection")
    if "No matching endpoints" in str(error):
        return LinkError('wants a secure connection: set security = "Basic256Sha256"')
    return LinkError(f"failed in the handshake ({error!r:.200})")


def _explained(error: ua.UaStatusCodeError) -> str:
    name = ua.StatusCode(error.code).name
    return f"{name} ({_ADVICE[name]})" if name in _ADVICE else name
