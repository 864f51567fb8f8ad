"""Rule 4: whether an actuator's tag follows what is written to it."""

import math
from collections import deque
from enum import Enum, StrEnum, auto
from itertools import islice
from typing import NamedTuple

from mimoloop.config.loop import Loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.transitions import table
from mimoloop.time_units import SECONDS

_LAG_SECONDS = 3.0  # the default of `tag_lag`, for which a gateway may show an old copy
_TOLERANCE = (0.001, 0.01)  # of the range: the bounds on the default of `tag_tolerance`
_JUMPS, _QUIET_LAGS = 3, 10  # so many jumps are an alarm, until there is none for so many lags
_PROMPT_READS = 2  # which show that a tag is not delayed after all
_MOST_COMMANDS = 100_000  # that are remembered
_FLOAT32 = 1e-6  # more than its rounding, as a fraction


class Following(StrEnum):
    """How a tag stands to the last command."""

    FOLLOWING = "following"
    BEHIND = "behind"  # it does not show it yet
    MOVED = "moved"  # something else has just set it, so control starts anew from there
    STUCK = "stuck"  # pinned, clamped or driven by something else: an alarm


class Lag(StrEnum):
    """What is known of a tag's delay. One that is behind may be an old copy, or pinned.

    `TagMonitor._learn` changes it, and a restart hands it on.
    """

    NONE = "none"  # so if it is behind, the actuator is where the tag says
    CATCHES_UP = "catches up"  # as a polled copy does: the actuator is at the last command
    DELAYED = "delayed"  # it shows older commands, or has `tag_lag`: even a jump is old news


class UnderWay(NamedTuple):
    """The range of the commands that a tag may yet show, and what is known of its delay."""

    least: float
    most: float
    lag: Lag


class Observation(Enum):
    """What one reading of the tag shows."""

    LAST = auto()  # the last command
    ROUNDED = auto()  # the last command, within the tolerance
    PROGRESS = auto()  # it has just moved to a command, or within the tolerance of one
    NOTHING_YET = auto()
    OVERDUE = auto()  # none of these, for longer than the lag that is allowed
    FOREIGN = auto()  # it has jumped to no command of ours, and not towards the last
    FORCED = auto()  # its device says that something else holds it


_NO_LAG = Lag.NONE
_F, _B, _M, _S = Following
# fmt: off
TRANSITIONS = table(Following, {  # from: following, behind, moved, stuck
    Observation.LAST:                  (_F,        _F,     _F,    _F),
    Observation.ROUNDED:               (_B,        _B,     _B,    _S),
    Observation.PROGRESS:              (_B,        _B,     _B,    _B),
    Observation.NOTHING_YET:           (_B,        _B,     _B,    _S),
    Observation.OVERDUE:               (_S,        _S,     _S,    _S),
    Observation.FOREIGN:               (_M,        _M,     _S,    _S),
    Observation.FORCED:                (_S,        _S,     _S,    _S),
})
# fmt: on


class TagMonitor:
    """Compares one actuator's tag with its commands, and learns how late it shows them."""

    def __init__(self, loop: Loop, signal: Actuator) -> None:
        size, step = signal.span or signal.scale, (signal.rate or math.inf) * loop.sample_time
        least, most = (share * size for share in _TOLERANCE)
        self.tolerance = signal.tag_tolerance or min(max(step / 2, least), most)
        self._rounding = self.exact = _FLOAT32 * (size + abs(signal.nominal))
        self._period = loop.sample_time
        self.allowed_lag = signal.tag_lag or _LAG_SECONDS / SECONDS[loop.time_unit]
        self.allowed_lag = max(self.allowed_lag, 1.5 * loop.sample_time)
        self.lag = self._least_lag = Lag.DELAYED if signal.tag_lag else Lag.NONE
        self.state, self.value, self.forced = Following.FOLLOWING, math.nan, False
        self.sent = math.nan  # the last value that it was given; NaN after the PLC has had it
        # The commands that the tag may yet show, the newest last.
        samples = min(self.allowed_lag / loop.sample_time, _MOST_COMMANDS)
        self._due = deque[float](maxlen=2 + math.ceil(samples))
        self._unread = 0  # how many of those have been sent since it was last read
        self._prompt = 0  # readings in a row that have shown a new command at once
        self._jumps = 0  # by another hand, lately
        self.jumped_since_write = False  # whether that has had the last word
        self._excused = False  # whether a write had failed when it was last read
        self._since_jump = deque[float](maxlen=self._due.maxlen)  # our own commands since then
        # When it was last written, perhaps changed, seen to move, behind, and made to jump.
        self._sent_at = self._told_at = self._moved_at = self._behind_at = -math.inf
        self._jumped_at = self.read_at = -math.inf
        self._off_since = math.inf  # the sample before the first that showed no command

    @property
    def contested(self) -> bool:
        """Whether something else keeps writing it."""
        return self._jumps >= _JUMPS

    @property
    def lead(self) -> float:
        """By how much a command must be off the tag, to show whether that follows."""
        return 2 * max(self.tolerance, self.exact)

    @property
    def under_way(self) -> UnderWay | None:
        """For the successor in a restart; None if the tag has shown every command."""
        if self.state not in (_F, _B) or not self._due or math.isnan(self.value):
            return None
        return UnderWay(min(self.value, *self._due), max(self.value, *self._due), self.lag)

    def take_up(self, under_way: UnderWay, command: float, time: float) -> bool:
        """Whether it shows a command of the run before a restart, of which this was the last."""
        least, most, lag = under_way
        within = least - self.tolerance <= self.value <= most + self.tolerance
        if ours := within and time <= self.allowed_lag:
            self.lag = self._least_lag if lag is Lag.NONE else lag
            self.state = self.state if self.shows(command) else Following.BEHIND
            self._told_at = self._behind_at = time
            self._due.append(command)
        return ours

    def reset(self, value: float) -> None:
        """The actuator is not ours, and so there is nothing to follow."""
        self.state, self.value, self._off_since = Following.FOLLOWING, value, math.inf
        self._due.clear()
        self.forced = False
        self._jumps, self._sent_at = 0, -math.inf  # what was written before says nothing now
        self.jumped_since_write = math.isfinite(self._jumped_at)

    def disown(self, time: float) -> None:
        """Another has the actuator, and may just have moved it."""
        self.sent, self._told_at = math.nan, time

    def expect(self, command: float, time: float) -> None:
        """Take note of a command that is about to be written."""
        before, self.sent, self._sent_at = self.sent, command, time
        self.jumped_since_write = False
        if not abs(command - before) <= self._rounding:
            self._told_at, self._unread = time, self._unread + 1
            self._due.append(command)
            if time - self._jumped_at <= self.allowed_lag and not self.shows(command):
                self._since_jump.append(command)
        elif self.lag is Lag.DELAYED:
            self._due.append(command)

    def keeps_up(self, value: float, command: float) -> bool:
        """The short way through `observe`, for a prompt tag that shows its command once again."""
        prompt = self.state is _F and self.lag is _NO_LAG and abs(value - command) <= self.exact
        if prompt and not self._jumps and len(self._due) <= (value != self.value):
            self.value, self._unread = value, 0
            self._due.clear()
            return True
        return False

    def observe(
        self, reading: Reading, command: float, time: float, in_doubt: tuple[float, ...]
    ) -> Observation:
        """Take a usable reading. `in_doubt` are failed writes, which the tag need not show."""
        before, self.value = self.value, reading.value
        self.forced = reading.quality is Quality.FORCED
        self.exact = self._rounding + reading.resolution
        if self._since_jump and self.value != before:
            self._recognise_echo(command, time)
        if command in in_doubt:  # which it may never have got, however long it was behind before
            self._off_since = math.inf
        observation, was = self._classify(before, command, time), self.state
        self.state = TRANSITIONS[was, observation]
        self._moved_at = time if self.value != before else self._moved_at
        self._behind_at = time if self.state is not Following.FOLLOWING else self._behind_at
        if not in_doubt:
            self._learn(was, time)
        self._excused, self._unread = bool(in_doubt), 0
        # A command that went away and came back may yet show, though the tag has not moved.
        quiet_since = max(self._moved_at, self._told_at)
        if observation is Observation.FOREIGN:
            # Control goes on from there, which a gateway will show again.
            if self.lag is Lag.NONE and time - self._jumped_at > self.allowed_lag:
                self._due.clear()
            self._due.append(self.value)
            self._jumps += self.state is Following.MOVED
            self.sent, self._told_at, self._jumped_at = self.value, time, time
            self.jumped_since_write = True
        elif observation is Observation.LAST and time - quiet_since > self.allowed_lag:
            self._due.clear()
        if time - self._jumped_at > _QUIET_LAGS * self.allowed_lag:
            self._jumps = 0
        waiting = (
            observation in (Observation.NOTHING_YET, Observation.OVERDUE)
            and command not in in_doubt
        )
        self._off_since = min(self._off_since, time - self._period) if waiting else math.inf
        return observation

    def is_current(self, time: float, in_doubt: bool = False) -> bool:
        """Whether the tag tells where the actuator is, better than the last command does.

        That may be `in_doubt`, until the tag has had the time to show it.
        """
        unwritten = time - self._sent_at > self.allowed_lag or self.jumped_since_write
        decides = unwritten or (in_doubt and not self.may_be_stale(time))
        return (decides and not math.isnan(self.value)) or self.state is Following.STUCK

    def may_be_stale(self, time: float) -> bool:
        """Whether it has been seen to lag, and may still show what came before the last change."""
        return self.lag is not Lag.NONE and time - self._told_at <= self.allowed_lag

    def is_undecided(self, time: float, in_doubt: bool) -> bool:
        """Whether it has just been read, is off the last value, and may either lag or be pinned.

        A value `in_doubt` may also have failed, which takes any tag all its allowed lag to tell.
        """
        off = abs(self.value - self.sent) > self.lead and self.read_at == time
        if in_doubt:
            return off and self.state is not _S and time - self._told_at <= self.allowed_lag
        return off and self.state is _B and self.lag is Lag.NONE

    def shows(self, command: float) -> bool:
        """Whether the tag holds this command, as nearly as it can."""
        return abs(self.value - command) <= self.exact

    def _recognise_echo(self, command: float, time: float) -> None:
        """A delayed ramp can look prompt. A jump back to a command of our own gives it away."""
        if time - self._jumped_at > self.allowed_lag:
            self._since_jump.clear()
        elif not self.shows(command) and any(map(self.shows, self._since_jump)):
            self._due.extend([*self._since_jump, command])
            self._since_jump.clear()

    def _classify(self, before: float, command: float, time: float) -> Observation:
        if self.forced:
            return Observation.FORCED
        if self.shows(command):
            return Observation.LAST
        value, near = self.value, max(self.tolerance, self.exact)
        if time - self._sent_at > self.allowed_lag:
            self._due.clear()
        if value != before:
            if any(abs(value - each) <= near for each in (command, *self._due)):
                return Observation.PROGRESS
            # To take up what has been overwritten since would make it echo for ever.
            on_its_way = min(before, command) - near <= value <= max(before, command) + near
            if not (on_its_way or (self.lag is Lag.DELAYED and self.may_be_stale(time))):
                return Observation.FOREIGN
        if abs(value - command) <= near:
            return Observation.ROUNDED
        return (
            Observation.OVERDUE
            if time - self._off_since > self.allowed_lag
            else Observation.NOTHING_YET
        )

    def _learn(self, was: Following, time: float) -> None:
        """Which command the tag has just moved to tells how late it is."""
        due = enumerate(self._due if self._moved_at == time else ())
        shown = next((index for index, command in due if self.shows(command)), None)
        # No old copy can hold a command that was first sent in the last cycle.
        fresh = (
            shown == len(self._due) - 1 and self._unread and time - self.read_at < 2 * self._period
        )
        self._prompt = (self._prompt + 1) * bool(fresh)
        if shown is not None and not self.shows(self._due[-1]):
            prompt = any(map(self.shows, islice(reversed(self._due), self._unread)))  # perhaps
            if not prompt and time - self.read_at <= self.allowed_lag:
                self.lag = Lag.DELAYED
        elif self.lag is Lag.DELAYED:  # it can meet the last command by chance, but not for long
            over = self._prompt >= _PROMPT_READS or time - self._behind_at > self.allowed_lag
            self.lag = self._least_lag if over else self.lag
        elif shown is not None and not self._excused:
            self.lag = Lag.CATCHES_UP if was is Following.BEHIND else Lag.NONE
        elif self.state not in (_F, _B) or time - self._behind_at > self.allowed_lag:
            self.lag = Lag.NONE
        if shown is not None and self.lag is not Lag.DELAYED:
            for _ in range(shown + 1):
                self._due.popleft()
