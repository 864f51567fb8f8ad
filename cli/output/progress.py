"""Long work shows its stage: in one bar on a terminal, and else in the log."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table

from mimoloop.cli.output.terminal import drawing, stderr

_QUICK_SECONDS = 0.5  # work that is done by then shows no bar
_FRAME_SECONDS = 0.125
_LINE_SECONDS = 4.0
_BAR_WIDTH = 20
_COUNTED = re.compile(r"(.*) \((\d+) of (\d+)\)")

_log = logging.getLogger(__name__)


@contextmanager
def showing_progress(stage: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that takes each later stage. One that is counted ends in "(12 of 65)".

    A thread shows it, so that the time runs on in a stage that has nothing to tell.
    """
    work = _Work(stage)
    thread = threading.Thread(target=work.draw if stderr.is_interactive else work.log, daemon=True)
    thread.start()
    try:
        yield work.tell
    finally:
        work.done.set()
        thread.join()


class _Work:
    def __init__(self, stage: str) -> None:
        self.done = threading.Event()
        self._stage, self._seen = stage, {_kind(stage)}
        self._began = self._logged = time.monotonic()

    def tell(self, stage: str) -> None:
        """The log gets the first of each kind at once."""
        self._stage = stage.strip()
        if not stderr.is_interactive and (kind := _kind(self._stage)) not in self._seen:
            self._seen.add(kind)
            self._log_line()

    def log(self) -> None:
        while not self.done.wait(self._logged + _LINE_SECONDS - time.monotonic()):
            if time.monotonic() >= self._logged + _LINE_SECONDS:
                self._log_line()

    def draw(self) -> None:
        if self.done.wait(_QUICK_SECONDS):
            return
        live = Live(console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)
        with suppress(OSError, MemoryError):  # the work goes on without its bar
            while not self.done.is_set():
                with drawing:
                    live.start()
                    live.update(self._bar(), refresh=True)
                self.done.wait(_FRAME_SECONDS)
            with drawing:
                live.stop()

    def _log_line(self) -> None:
        self._logged = time.monotonic()
        _log.info("%s", self._stage)

    def _bar(self) -> Table:
        """It pulses while the stage is not counted."""
        stage, done, total = self._stage, 0, None
        if counted := _COUNTED.fullmatch(stage):
            done, total = int(counted[2]), int(counted[3])
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        text = Column(no_wrap=True, overflow="ellipsis", ratio=1)
        line = Table.grid(Column(), Column(), text, padding=(0, 1), expand=True)
        line.add_row(ProgressBar(total, done, _BAR_WIDTH), f"{minutes}:{seconds:02}", stage)
        return line


def _kind(stage: str) -> str:
    """Stages that differ only in their figures are of one kind."""
    return re.sub(r"[-+]?\d[\d.,e+-]*", "", _COUNTED.sub(r"\1", stage))
