"""Looking at a running loop and commanding it, from another program on the same PC."""

import hashlib
import http.client
import json
import logging
import os
import ssl
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mimoloop.errors import DeviceError, InputError, suggestion
from mimoloop.files import read_text
from mimoloop.runtime.page.settings import TOKEN, read_token
from mimoloop.runtime.storage import ADDRESS
from mimoloop.runtime.storage.disk import disk_trouble
from mimoloop.runtime.storage.lock import is_in_use

COMMANDS = (
    "setpoint",
    "limit",
    "target",
    "output",
    "detune",
    "auto",
    "manual",
    "reset",
    "acknowledge",
)

_ANSWER_SECONDS = 10.0

_log = logging.getLogger(__name__)


def read_status(state_dir: str | os.PathLike[str]) -> dict[str, Any]:
    """What `/api/status` gives, of the loop that is running with this state folder."""
    return _request(Path(state_dir), "status", None)


def send_command(
    state_dir: str | os.PathLike[str],
    command: str,
    name: str | None = None,
    value: float | None = None,
    duration: float | None = None,
    side: str | None = None,
) -> str:
    """Give that loop one of the operator's commands, and return what was done.

    They are setpoint, limit, target, output, detune, auto, manual, reset and acknowledge. A limit
    needs its `side`, "low" or "high". The factor of detune is its `value`.
    A set point with a `duration`, in the loop's unit, goes back by itself after that long.
    Raises `InputError` if it is refused, and `DeviceError` if the runtime does not answer.
    """
    if command not in COMMANDS:
        raise InputError("command", repr(command), "is not known", suggestion(command, COMMANDS))
    keys = {"name": name, "value": value, "duration": duration, "side": side}
    body = {key: given for key, given in keys.items() if given is not None}
    answer = _request(Path(state_dir), command, json.dumps(body, default=float))
    if "warning" in answer:
        _log.warning("%s", answer["warning"])
    return str(answer["done"])


def _request(folder: Path, route: str, body: str | None) -> dict[str, Any]:
    if not is_in_use(folder):
        remedy = "Start `mimoloop run` with --listen, or give the --state-dir that it has."
        raise InputError(str(folder), "", "no loop is running with this state folder", remedy)
    if not (folder / ADDRESS).exists():
        if trouble := disk_trouble(folder):
            problem = f"{trouble}, so the running loop could not say where it listens"
            raise InputError(str(folder), "", problem, "Make room. The loop carries on meanwhile.")
        remedy = "If it has --listen, its log says why, such as a port in use or a full disk."
        remedy += " Or else start it anew with that, which writes `safe`."
        problem = "is in use by a running mimoloop that does not listen"
        raise InputError(str(folder), "", problem, remedy)
    headers = {"Authorization": f"Bearer {read_token(folder / TOKEN)}"}
    try:
        address = json.loads(read_text(folder / ADDRESS))
        with closing(_connect(address["url"], address["fingerprint"])) as connection:
            connection.request("GET" if body is None else "POST", f"/api/{route}", body, headers)
            response = connection.getresponse()
            answer = dict(json.load(response))
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DeviceError(f"the running loop did not answer ({error}). See its log.") from None
    if response.status >= 500:
        raise DeviceError(f"{answer['error']}. {answer['remedy']}")
    if response.status == 404:
        problem = f"the running loop is of an earlier release, which has no `{route}`"
        raise InputError("command", "", problem, "Upgrade it with `mimoloop restart`.")
    if response.status != 200:
        raise InputError("command", "", answer["error"], answer["remedy"])
    return answer


def _connect(url: str, fingerprint: str) -> http.client.HTTPConnection:
    """With TLS, the server must show the very certificate that the runtime has loaded."""
    place = urlsplit(url).netloc
    if not fingerprint:
        return http.client.HTTPConnection(place, timeout=_ANSWER_SECONDS)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection(place, timeout=_ANSWER_SECONDS, context=context)
    connection.connect()
    shown = connection.sock.getpeercert(binary_form=True) or b""
    if hashlib.sha256(shown).hexdigest() != fingerprint:
        connection.close()
        raise ValueError(f"{url} shows another certificate")
    return connection
