"""Results go to stdout; progress and logs go to stderr. Users' text is never taken for markup."""

import io
import json
import logging
import math
import queue
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler, QueueListener

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from mimoloop.cli.output.text_table import TextTable

stdout = Console(markup=False, emoji=False, highlight=False)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)
drawing = threading.Lock()  # keeps a log line from cutting into a frame of the live view

_NARROWEST_NAMES = 20
_MOST_WAITING_LINES = 10_000  # of the log, while the terminal is stalled


def say(text: str = "", style: str | None = None) -> None:
    """Print a line of the result."""
    stdout.print(text, style=style, soft_wrap=True)


def show(content: TextTable, console: Console = stdout) -> None:
    """Print a table. On a narrow screen the names wrap, and no number is ever cut short."""
    table = make_table(content.header, content.rows)
    size = console.measure(table, options=console.options.update_width(10_000))
    numbers = size.maximum - max(map(cell_len, map(str, table.columns[0].cells)), default=0)
    table.width = min(size.maximum, max(console.width, numbers + _NARROWEST_NAMES))
    console.print(table, crop=False)
    console.print()


def make_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """A table with names down the left, and numbers to the right of them."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(
            title, justify="right" if index else "left", no_wrap=index > 0, overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    return table


def print_json(document: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(document), indent=2, allow_nan=False), flush=True)


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        style = {logging.WARNING: "yellow", logging.ERROR: "bold red"}.get(record.levelno)
        with drawing, suppress(OSError):  # a log on a full disk
            stderr.print(f"{stamp} {level}{record.getMessage()}", style=style, soft_wrap=True)


def _brief(record: logging.LogRecord) -> bool:
    """Leave out the libraries' own complaints, which the drivers report with device and tag."""
    cause, libraries = record.exc_info[1] if record.exc_info else None, ("pymodbus", "asyncua")
    return not (record.name.startswith(libraries) or type(cause).__module__.startswith(libraries))


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Print the log from a thread, so that a stalled terminal never holds up the control loop."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    handler, listener = QueueHandler(records), QueueListener(records, _Printer())
    handler.addFilter(lambda record: _brief(record) and records.qsize() < _MOST_WAITING_LINES)
    logging.getLogger().addHandler(handler)
    logging.getLogger("mimoloop").setLevel(logging.INFO)
    listener.start()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        listener.stop()
