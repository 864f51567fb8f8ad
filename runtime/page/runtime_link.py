"""The web server's end of the pipe: what it knows of the runtime, and how it commands it."""

import asyncio
import json
import os
import sys
import threading
import time
from collections import deque
from typing import Any

from mimoloop.runtime.storage.history import Row

_SILENCE_SECONDS = 2.0  # without a frame, after which the runtime counts as stalled
_COMMAND_SECONDS = 2.0  # after which the runtime drops a command
_COMMAND_GAP_SECONDS = 0.05  # so that no client can keep the runtime busy
_NOTE_SECONDS = 10.0
_LIVE_ROWS = 3000


def tell_runtime(message: dict[str, Any]) -> None:
    """Send a message."""
    print(json.dumps(message), flush=True)


class RuntimeLink:
    """`frame` is the last one, and `rows` are the newest of the trend."""

    def __init__(self, frame: dict[str, Any]) -> None:
        self.frame, self.rows = frame, deque[Row](maxlen=_LIVE_ROWS)
        self._answer: asyncio.Future[dict[str, Any]] = asyncio.Future()
        self._turn = asyncio.Lock()
        self._noted, self._unnoted = -_NOTE_SECONDS, 0
        threading.Thread(target=self._read, args=[asyncio.get_running_loop()], daemon=True).start()

    def status(self) -> dict[str, Any]:
        """The runtime's, with how old it is."""
        now, frame = time.monotonic(), self.frame
        age = now - frame["cycle_ended"]
        stale = age > frame["stale_after"] or now - frame["sent"] > _SILENCE_SECONDS
        return {"stale": stale, "age_seconds": round(age, 3), **frame["status"]}

    async def ask(self, command: str, body: object, sender: str) -> dict[str, Any]:
        """The runtime's answer. After a `TimeoutError` the command can no longer take effect.

        The next command is sent only once this one is answered, so the pipe never fills.
        """
        deadline = time.monotonic() + _COMMAND_SECONDS
        async with asyncio.timeout(_COMMAND_SECONDS + 1):
            await self._turn.acquire()
            self._answer = asyncio.get_running_loop().create_future()
            tell_runtime({"command": command, "body": body, "sender": sender, "deadline": deadline})
            return await self._answer

    def note(self, text: str) -> None:
        """Have a warning recorded. Most are only counted, or strangers could fill the disk."""
        if time.monotonic() < self._noted + _NOTE_SECONDS:
            self._unnoted += 1
            return
        more = f" ({self._unnoted} more since the last such warning)" if self._unnoted else ""
        self._noted, self._unnoted = time.monotonic(), 0
        tell_runtime({"note": text + more})

    def _read(self, event_loop: asyncio.AbstractEventLoop) -> None:
        try:
            for line in sys.stdin:
                if line.endswith("\n"):
                    event_loop.call_soon_threadsafe(self._take, json.loads(line))
        finally:
            os._exit(0)  # the runtime is gone, however that came about

    def _take(self, message: dict[str, Any]) -> None:
        self.frame = message["frame"]
        for row in self.frame["rows"]:
            if self.rows and row[0] <= self.rows[-1][0]:  # the PC's clock was set back
                self.rows.clear()
            self.rows.append(row)
        if "answer" in message:
            if not self._answer.done():  # or else its sender has given up
                self._answer.set_result(message["answer"])
            asyncio.get_running_loop().call_later(_COMMAND_GAP_SECONDS, self._turn.release)
