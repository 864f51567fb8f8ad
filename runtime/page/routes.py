"""The page, the API, /metrics and /healthz."""

import asyncio
import json
import time
from bisect import bisect_right
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import web
from aiohttp.typedefs import Handler

from mimoloop.errors import InputError
from mimoloop.runtime.page.access import AccessControl, Refusal
from mimoloop.runtime.page.client import COMMANDS
from mimoloop.runtime.page.metrics import CONTENT_TYPE, metrics_text
from mimoloop.runtime.page.runtime_link import RuntimeLink
from mimoloop.runtime.storage.history import Row, envelope, recorded_rows
from mimoloop.runtime.storage.journal import Journal, Line
from mimoloop.runtime.supervisor.modes import Mode

MAX_BODY_BYTES = 4096
TREND_POINTS = 2000
LONGEST_TREND_SECONDS = 7 * 86_400

_BODY_SECONDS = 5.0
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", "": "text/plain"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; "
    "base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "mimoloop",
}


class Routes:
    """`app` is the application that answers them."""

    def __init__(self, link: RuntimeLink, access: AccessControl, recording: Path) -> None:
        self._link, self._access, self._recording = link, access, recording
        self._disk = asyncio.Lock()
        self._journal, self._journal_turn = Journal(recording), asyncio.Lock()
        files = (path for path in _STATIC.rglob("*") if path.is_file())
        self._files = {path.relative_to(_STATIC).as_posix(): path.read_bytes() for path in files}
        self.app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[self._guarded])
        self.app.router.add_get("/", self._file)
        self.app.router.add_get("/static/{name:.+}", self._file)
        self.app.router.add_get("/healthz", self._health)
        self.app.router.add_get("/metrics", self._metrics)
        self.app.router.add_get("/api/status", self._status)
        self.app.router.add_get("/api/trend", self._trend)
        self.app.router.add_get("/api/journal", self._lines)
        for command in COMMANDS:
            self.app.router.add_post(f"/api/{command}", partial(self._command, command))

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """The page's own files hold no data. It needs them to ask for the token."""
        refusal = self._access.refuse_cross_site(request)
        looking = request.method in ("GET", "HEAD")
        if refusal is None and not (looking and request.path.startswith("/static/")):
            refusal = self._access.refuse_without_token(request)
        try:
            response = await handler(request) if refusal is None else _refused(refusal)
        except web.HTTPException as error:
            remedy = f"Check the path and the method. A body may have {MAX_BODY_BYTES} bytes."
            response = _refused(Refusal(error.status, error.reason.lower(), remedy))
        if refusal is not None and not looking:
            self._link.note(f"refused a command from {request.remote}: {refusal.problem}")
        if response.status == 401:
            if request.path == "/" and looking:
                (response := await self._file(request)).set_status(401)
            response.headers["WWW-Authenticate"] = "Bearer"
        response.headers.update(_HEADERS)
        return response

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _health(self, _: web.Request) -> web.Response:
        problem = _unhealthy(self._link.status())
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        text = metrics_text(self._link.status(), self._link.frame)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE})

    async def _status(self, _: web.Request) -> web.Response:
        return web.json_response(self._link.status())

    async def _trend(self, request: web.Request) -> web.Response:
        """The last `seconds` from the recording; or what is newer than `after`, from memory."""
        try:
            seconds = float(request.query.get("seconds", 600))
            after = float(request.query.get("after", 0))
            if not (1 <= seconds <= LONGEST_TREND_SECONDS and after >= 0):
                raise ValueError
        except ValueError:
            remedy = f"Give seconds from 1 to {LONGEST_TREND_SECONDS}, and a Unix time as after."
            return _refused(Refusal(400, "the span is not usable", remedy))
        columns = self._link.frame["columns"]
        start, step = time.time() - seconds, seconds / TREND_POINTS
        rows: list[Row] = []
        if "after" not in request.query:
            async with self._disk:
                read = partial(
                    recorded_rows, self._recording, columns, start, step, time.time() + 1
                )
                with suppress(InputError):  # a disk that has failed is an alarm already
                    rows = await asyncio.to_thread(read)
        last = max(start, after, *(row[0] or 0 for row in rows[-1:]))
        live = self._link.rows
        if rows and live and (live[0][0] or 0) > last:  # the recording ends with an earlier run
            rows.append([last + 0.001, *[None] * len(columns)])
        newer = islice(live, bisect_right(live, last + 0.0015, key=lambda row: row[0] or 0), None)
        rows += envelope(np.array([*newer], float), step)
        return web.json_response({"columns": ["unix_time", *columns], "rows": rows})

    async def _lines(self, _: web.Request) -> web.Response:
        own = [Line(**event, first=event["unix_time"]) for event in self._link.status()["events"]]
        async with self._journal_turn:
            lines = await asyncio.to_thread(self._journal.lines, own)
        return web.json_response({"lines": list(map(vars, lines))})

    async def _command(self, command: str, request: web.Request) -> web.Response:
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                body = json.loads(await request.read() or "{}")
            if not isinstance(body, dict) or any(isinstance(v, list | dict) for v in body.values()):
                raise ValueError
        except (ValueError, RecursionError, TimeoutError, ConnectionError, web.RequestPayloadError):
            remedy = 'Send one like {"name": "pressure", "value": 11.5}.'
            self._link.note(f"refused a command from {request.remote}: its body is not usable")
            return _refused(Refusal(400, "the body is not a flat JSON object", remedy))
        try:
            answer = await self._link.ask(command, body, str(request.remote))
        except TimeoutError:
            remedy = "Look at the status before you give the command again."
            return _refused(Refusal(503, "the runtime did not answer", remedy))
        if "error" in answer:
            error = InputError(*answer["error"])
            problem = f"{error.key}: {error.problem}" if error.key else error.problem
            return _refused(Refusal(422, problem, error.remedy))
        return web.json_response(answer)


def _unhealthy(status: dict[str, Any]) -> str:
    """Why the loop needs someone's attention; empty if it does not."""
    if status["stale"]:
        return f"stale: the last cycle was {status['age_seconds']:.0f} s ago"
    if status["mode"] == Mode.TRIPPED:
        return f"tripped after {status['trip_reason']}"
    if status["mode"] == Mode.WAITING:
        return f"waiting for the device: {status['fault'] or 'not read yet'}"
    return f"bad cycle: {status['fault']}" if status["fault"] else ""


def _refused(refusal: Refusal) -> web.Response:
    answer = {"error": refusal.problem, "remedy": refusal.remedy}
    return web.json_response(answer, status=refusal.status)
