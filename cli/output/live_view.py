"""The running loop on a terminal. It draws from a thread, so it never holds up a cycle."""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from types import TracebackType
from typing import Self

from rich.console import Group
from rich.live import Live
from rich.text import Text

from mimoloop.cli.output.tables import label
from mimoloop.cli.output.terminal import drawing, make_table, stderr
from mimoloop.config.goals import AT_LIMIT
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.device import NOT_READ, Quality
from mimoloop.roles import Suffix
from mimoloop.runtime import Cycle, Mode

_FRAME_SECONDS = 0.25
_FRAMES_PER_TREND_POINT = 2
_TREND_POINTS = 32
_BARS = "▁▂▃▄▅▆▇█"


class LiveView:
    """A table with trends; where stderr is no terminal, a line every `line_seconds`."""

    def __init__(self, loop: Loop, line_seconds: float) -> None:
        self._loop, self._line_seconds = loop, line_seconds
        self._latest: Cycle | None = None
        self._detuning = 1.0
        self._history: deque[Cycle] = deque(maxlen=_TREND_POINTS)
        self._done = threading.Event()
        draw = self._draw_tables if stderr.is_terminal else self._print_lines
        self._thread = threading.Thread(target=draw, daemon=True)

    def update(self, cycle: Cycle, detuning: float = 1.0) -> None:
        """Take note of a cycle, and return at once."""
        self._latest, self._detuning = cycle, detuning

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._done.set()
        self._thread.join(timeout=2 * _FRAME_SECONDS)

    def _print_lines(self) -> None:
        due = -math.inf
        while not self._done.wait(_FRAME_SECONDS):
            if (cycle := self._latest) is not None and time.monotonic() >= due:
                due = time.monotonic() + self._line_seconds - _FRAME_SECONDS / 2
                cells = [self._cells(cycle, signal) for signal in self._loop.all_signals]
                parts = [
                    f"{name} {value}"
                    + f" (set {setpoint})" * bool(setpoint)
                    + f" ({goals})" * bool(goals)
                    for name, value, setpoint, goals in cells
                ]
                with suppress(OSError):  # a log on a full disk
                    stderr.print("  ".join([self._heading(cycle), *parts]), soft_wrap=True)

    def _draw_tables(self) -> None:
        frame, last = 0, False
        live = Live(console=stderr, auto_refresh=False, redirect_stdout=False)
        while not last:
            last = self._done.wait(_FRAME_SECONDS)
            if (cycle := self._latest) is not None:
                if frame % _FRAMES_PER_TREND_POINT == 0:
                    self._history.append(cycle)
                frame += 1
                with drawing:
                    live.start()
                    live.update(self._table(cycle), refresh=True)
        with drawing:
            live.stop()

    def _table(self, cycle: Cycle) -> Group:
        rows, headings = [], ["Signal", "Value", "Set point"]
        headings += ["Limits, target"] * bool(self._loop.goals)
        for signal in self._loop.all_signals:
            values = [past.value(signal.name) for past in self._history]
            cells = self._cells(cycle, signal)[: len(headings)]
            rows.append([*cells, _trend(values, 0.01 * signal.scale)])
        style = {Mode.TRIPPED: "bold red", Mode.WAITING: "bold yellow"}.get(cycle.mode, "bold")
        heading = Text(f"\n{self._loop.name}  {self._heading(cycle)}", style)
        return Group(heading, make_table([*headings, "Trend"], rows))

    def _heading(self, cycle: Cycle) -> str:
        detuned = f", DETUNED to {self._detuning:g}" * (self._detuning != 1)
        return f"{cycle.time:8.1f} {self._loop.time_unit}  {cycle.mode.upper()}{detuned}"

    def _cells(self, cycle: Cycle, signal: Signal) -> tuple[str, str, str, str]:
        value = cycle.value(signal.name)
        setpoints = zip(self._loop.measurements, cycle.setpoints, strict=True)
        setpoint = next((x for each, x in setpoints if each is signal), math.nan)
        quality = cycle.sample.readings[signal.name].quality
        shown = f"{value:#.5g}" if quality is Quality.GOOD else quality.upper()
        if (would := cycle.sample.readings.get(signal.name + Suffix.SHADOW)) is not None:
            shown += f" (law {would.value:#.5g})"
        aim = "" if math.isnan(setpoint) else f"{setpoint:#.5g}"
        is_off = quality is Quality.GOOD and abs(setpoint - value) > AT_LIMIT * signal.scale
        if is_off and any(_in_control(cycle, each) for each in self._loop.measurements):
            aim += f", {abs(setpoint - value):.3g} {'below' if value < setpoint else 'above'} it"
        return label(signal), shown, aim, self._goals(cycle, signal)

    def _goals(self, cycle: Cycle, signal: Signal) -> str:
        readings, in_control = cycle.sample.readings, _in_control(cycle, signal)
        return ", ".join(
            f"{goal.suffix[1:]} {readings[name].value:g}"
            + " IN CONTROL" * (goal.suffix is in_control)
            for name, goal in self._loop.goals.items()
            if goal.signal is signal and name in readings
        )


def _in_control(cycle: Cycle, signal: Signal) -> Suffix | None:
    """Which of its limits."""
    flag = cycle.sample.readings.get(signal.name + Suffix.LIMITING, NOT_READ).value
    return {-1.0: Suffix.LOW, 1.0: Suffix.HIGH}.get(flag)


def _trend(values: Sequence[float], least_span: float) -> str:
    """A line of bars. A span of at least `least_span` keeps a steady signal looking steady."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    lowest, span = min(finite), max(max(finite) - min(finite), least_span)
    bars = [
        _BARS[round((value - lowest) / span * (len(_BARS) - 1))] if math.isfinite(value) else " "
        for value in values
    ]
    return "".join(bars).rjust(_TREND_POINTS)
