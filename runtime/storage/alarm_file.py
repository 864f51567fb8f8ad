"""alarms.json: the annunciator's marks, so that none is lost to a restart or a crash."""

import logging
import math
import time
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter

from mimoloop.runtime.annunciator import Mark
from mimoloop.runtime.storage.disk import save_vital

_COUNT_SECONDS = 30.0  # for which mere counts may wait, lest chatter wear out a flash card

_log = logging.getLogger(__name__)


class AlarmFile:
    """`found` is what the last run has left. Set `marks`; only `flush` writes."""

    def __init__(self, path: Path) -> None:
        self._path, self._written_at = path, -math.inf
        self.found = list[Mark]()
        try:
            if path.exists():
                self.found = TypeAdapter(dict[str, list[Mark]]).validate_json(path.read_bytes())[
                    "marks"
                ]
        except (OSError, ValueError, KeyError):
            _log.warning("%s is damaged. The journal has the earlier alarms.", path)
        self.marks = self._written = self.found

    def flush(self, last: bool) -> None:
        """Raises `OSError`."""
        if (marks := self.marks) != self._written:
            due = last or time.monotonic() > self._written_at + _COUNT_SECONDS
            if due or _states(marks) != _states(self._written):
                save_vital(self._path, {"marks": [asdict(mark) for mark in marks]})
                self._written, self._written_at = marks, time.monotonic()


def _states(marks: Collection[Mark]) -> set[tuple[str, str, bool]]:
    return {(mark.signal, mark.kind, mark.acknowledged) for mark in marks}
