"""One actuator: where it is, and where the next command may take it."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

from mimoloop.config.loop import Loop
from mimoloop.config.tables import actuators
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.actuator_states import TRANSITIONS, Change, State
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.events import EventLog
from mimoloop.runtime.supervisor.following import Following, Lag, Observation, TagMonitor, UnderWay
from mimoloop.runtime.supervisor.readback import ReadbackMonitor
from mimoloop.runtime.supervisor.slave import OUT_OF_CASCADE, Slave
from mimoloop.time_units import SECONDS

_PROBE_SECONDS, _PROBE_SAMPLES = 30.0, 30  # whichever is longer

# Looking up a member of an enum is slow in Python 3.11, and every cycle needs these.
_GOOD, _PLC, _STUCK = Quality.GOOD, State.PLC, Following.STUCK

_NOT_FOLLOWING = (
    "its tag stays at {held:g}, and is told {told:g}. If nothing pins or clamps it, give it "
    "write_only = true for a tag that cannot be read, tag_lag for a slow gateway, or "
    "tag_tolerance for a device that rounds"
)
_OVERWRITTEN = "something else keeps setting its tag. If it is behind a gateway, give it tag_lag"


@dataclass(frozen=True)
class AsLeft:
    """How the run before a warm restart left an actuator."""

    command: float | None = None
    under_way: UnderWay | None = None
    pinned_at: float | None = None


class Actuator:
    """`command` is where it is taken to be; NaN if that is not known.

    While it is ours, that is the last value that its device accepted. `target` is where it is being
    taken: by the operator, or back from a slide. The law alone has moved it `since` that time.
    `hindered` is shared by all, and has those that do not follow, each with the reason.
    """

    def __init__(
        self,
        loop: Loop,
        signal: actuators.Actuator,
        event_log: EventLog,
        alarms: Alarms,
        hindered: dict[str, str],
    ) -> None:
        self.name, self.signal = signal.name, signal
        self._event_log, self._alarms, self._hindered = event_log, alarms, hindered
        self.lowest, self.highest = signal.limits
        self.step = (signal.rate or math.inf) * loop.sample_time
        self.tag = TagMonitor(loop, signal)
        read_back = signal.shown_by != signal.name
        self.readback = ReadbackMonitor(loop, signal, alarms) if read_back else None
        self.slave = Slave(signal.name, signal.cascade) if signal.cascade else None
        self.state, self.since = State.PLC, math.inf
        self.command = self.target = self._before = math.nan
        self.in_doubt: tuple[float, ...] = ()  # the extremes of the writes that have failed since
        self.left: AsLeft | None = None
        self._settling = False
        self._pace, self._back_until = 0.0, -math.inf  # of the way back from a slide
        self._ordered_at, self._probed_at = -math.inf, math.inf
        self._probe_time = max(
            _PROBE_SECONDS / SECONDS[loop.time_unit], _PROBE_SAMPLES * loop.sample_time
        )

    # Its state.

    def change(self, change: Change) -> None:
        """Follow the table."""
        before, self.state = self.state, TRANSITIONS[self.state, change]
        goes_to_safe = self.state is State.SAFE and self.signal.safe != "hold"
        if goes_to_safe or self.state not in (State.LAW, State.AWAITING, State.SAFE):
            self.since = math.inf
        if goes_to_safe or self.state in (State.PLC, State.OPERATOR, State.LOCAL):
            self._back_until = -math.inf
        if goes_to_safe:
            self.left = None
        if self.state is State.PLC and before is not State.PLC:
            self._let_go(math.nan)
        self._note_hindrance()

    def take_over(self, change: Change, time: float) -> None:
        """Hand it to the operator or the law, or hold it, from where it is."""
        before, tag = self.state, self.tag
        if TRANSITIONS[before, change] is before:
            return
        # The law cannot wait for that, and a tag that has not been seen to lag is seldom late.
        unknown = self.is_unknown(time) and tag.lag is Lag.NONE
        self.change(change)
        if before is State.PLC:
            if tag.may_be_stale(time) and not math.isnan(tag.sent):  # a first takeover has failed
                ramped = not self.lowest <= tag.sent <= self.highest  # such steps must not add up
                self.command = self._before if ramped else tag.sent
        elif before is State.LOCAL:
            self.command = self._after_local()
        elif unknown or self._tag_tells(time):
            # A command a little off a pinned tag shows when that follows again.
            probing = tag.state is _STUCK and self.state is State.HELD
            self.command = self.command if probing else tag.value
        elif self.signal.write_only and self.readback is not None and self.in_doubt:
            self._settle_doubt(self.readback.value)
        blind = before is State.UNREACHABLE and self.signal.write_only
        blind = blind and (self.state is State.LAW or not math.isnan(self.command))
        if self.left is not None:  # so the PLC has not had it
            self._carry_on(self.left, time)
        elif self.readback is not None and (before is State.PLC or blind):
            self._start_from_readback(self.readback, blind)
        if self.state is State.LAW:
            self.since = min(self.since, time)
            if math.isnan(self.command):  # write-only, and not yet written
                safe, usual = self.signal.safe, self.limited(self.signal.nominal)
                self.command = safe if isinstance(safe, float) else usual
                self._warn(f"{self.name} is write-only, so auto starts it from {self.command:g}")
        if not self.is_going_back(time):
            self.target, self._back_until = self.limited(self.command), -math.inf
        inside = self.limited(self.command)
        if abs(inside - self.command) > tag.exact and self.state is not State.LOCAL:
            beyond = f"{self.name} was found at {self.command:g}, beyond its limits"
            self._warn(f"{beyond}; it goes to {inside:g}")

    @property
    def is_local(self) -> bool:
        """Whether it has a slave that ignores it, or has done so too lately for its tag to tell."""
        return self.slave is not None and (self.slave.local or self._settling)

    def is_unknown(self, time: float) -> bool:
        """Whether its tag cannot tell yet where the PLC or a trip has left it."""
        if self.state is State.PLC:
            awaits = self.left is not None and self._awaits_safe(self.left, time)
            return awaits or (math.isnan(self.tag.sent) and self.tag.may_be_stale(time))
        untouched = self.state in (State.SAFE, State.AWAITING, State.UNREACHABLE)
        sent = untouched and self.command == self.signal.safe
        return sent and self.tag.is_undecided(time, bool(self.in_doubt))

    def is_at_safe(self) -> bool | None:
        """None if nothing tells where it is."""
        safe = self.signal.safe
        # A trip's last write may have got through to a pinned tag, which the next reading shows.
        pinned = self.tag.state is _STUCK and self.state is not State.SAFE
        place = self.tag.value if pinned else self.command
        if not isinstance(safe, float):
            return False
        if (left := self.left) and left.command is not None:
            place = left.command if left.under_way or math.isnan(place) else place
        if math.isnan(place) and self.readback is not None:
            return abs(self.readback.value - safe) <= self.signal.allowed_shortfall or None
        return None if math.isnan(place) else abs(place - safe) <= self.tag.lead / 2

    def as_left(self, time: float) -> AsLeft:
        """For a warm restart."""
        if math.isnan(self.command) or self.is_unknown(time):
            return self.left or AsLeft()
        pinned_at = self.tag.value if self.tag.state is _STUCK else None
        under_way = None if self._tag_tells(time) else self.tag.under_way
        return AsLeft(self.command, under_way, pinned_at)

    # What it reads.

    def read_flags(self, readings: Mapping[str, Reading], time: float) -> bool:
        """Ahead of all else in a cycle. Tells whether its slave has changed its mode."""
        was_local = self.is_local
        if self.slave is not None:
            self.slave.read_flags(readings)
            unwritten = self.state is State.LOCAL and math.isnan(self.tag.sent)
            self._settling = unwritten and self.tag.may_be_stale(time)
            self._note_hindrance()
        return self.is_local != was_local

    def observe(self, readings: Mapping[str, Reading], time: float) -> None:
        """Compare the actuator with its command, in any cycle that has a reading of it."""
        reading, tag = readings[self.name], self.tag
        value, quality, _, _ = reading
        local = False  # and then the PLC may well write the tag too
        if self.slave is not None:
            self.slave.read_working(readings)
            local = self.slave.local or self.state is State.LOCAL
            if self.slave.local and math.isnan(self.slave.to_follow):
                tag.disown(time)
        if quality is _GOOD or quality is Quality.FORCED:
            if local:
                self._let_go(value)
            elif self.state is _PLC or tag.value != tag.value:  # that is, NaN
                tag.reset(value)
                self.command = value
            elif self.in_doubt or not (quality is _GOOD and tag.keeps_up(value, self.command)):
                self._compare(reading, time)
            tag.read_at = time
        if self.readback is not None and quality is not Quality.NO_LINK:
            told = math.nan if self.state is _PLC or local else self.command
            self.readback.observe(readings[self.signal.shown_by], told, time)
            self._note_hindrance()

    # What it gets.

    def order(self, value: float, time: float) -> None:
        """Take the operator's value."""
        self.target, self._ordered_at = value, time

    def stop(self) -> None:
        """For the operator: end a move where it has got to, and take none back later."""
        self.target, self._back_until, self.since = self.limited(self.command), -math.inf, math.inf

    def by_hand(self, time: float) -> float:
        """One sample's move towards the operator's value; NaN if there is none."""
        value = self.within_reach(self.target)
        if self.tag.state is _STUCK and time > self._ordered_at + self.tag.allowed_lag:
            ordered, self.target = self.target, self.limited(value)  # lest it set off much later
            if abs(ordered - self.target) > self.tag.lead and math.isfinite(self._ordered_at):
                self._warn(f"{self.name} does not follow, so its move to {ordered:g} has ended")
            self._ordered_at = -math.inf
        return value

    def in_local(self) -> float:
        """Rule 18. What moves nothing when the cascade is closed; NaN for no write."""
        working = self.slave.to_follow if self.slave else math.nan
        inside = self.limited(working)
        return math.nan if inside != working and self.tag.shows(working) else inside

    def reach_of_the_law(self) -> tuple[float, float]:
        """Rule 18. `reach`, but no further in a way in which its slave is limited."""
        (low, high), limited = self.reach(), self.slave.limited if self.slave else ()
        here = min(max(self.command, low), high)
        return here if "low" in limited else low, here if "high" in limited else high

    def go_back(self, position: float, samples: int, until: float) -> None:
        """Rule 11. It is given up if it has not got there by that time."""
        self.target, self._back_until = self.limited(position), until
        self._pace = abs(self.target - self.command) / samples

    def is_going_back(self, time: float) -> bool:
        """Whether it still has some of that way before it."""
        return time <= self._back_until and abs(self.target - self.command) > self.tag.exact

    def way_back(self, time: float) -> float:
        """This sample's part of it."""
        if not self.is_going_back(time):
            self._back_until = -math.inf
            return 0.0
        return min(max(self.target - self.command, -self._pace), self._pace)

    def held(self, time: float, proportional: float, integral: float) -> float:
        """It stays where it is. Rule 15: one that does not follow is tried again, harmlessly.

        A pinned tag is led from either side in turn, since a clamp holds only one way. A stem that
        sticks gets the main gains' `integral` step, until it is led by their `proportional` move.
        """
        move, stem = self.way_back(time), self.readback
        self._probed_at = min(self._probed_at, time) if self.tag.state is _STUCK else math.inf
        if time >= self._probed_at + self._probe_time:
            self._probed_at, move = time, 2 * (self.tag.value - self.command)
            move *= not self.tag.shows(self.limited(self.command + move))  # at a limit
        elif stem is not None and stem.stuck and self.tag.state is not _STUCK:
            eases = integral * stem.gap > 0
            move = integral if eases or abs(stem.shortfall) < abs(proportional) else 0.0
        return self.for_the_law(self.command + move)

    def reach(self) -> tuple[float, float]:
        """Rule 3. The bounds on the next command: within `rate` of wherever the actuator may be.

        They are within its limits, or else one value on the way back to those.
        """
        tag, command = self.tag, self.command
        if math.isnan(command):
            return self.lowest, self.highest
        places, lead = (command, *self.in_doubt), tag.lead
        low, high = max(places) - self.step, min(places) + self.step
        if tag.state is _STUCK:  # a little ahead, to show when it follows again
            lead = 0.0 if tag.forced else lead  # unless its status will tell
            low, high = tag.value - lead, tag.value + lead
        elif tag.state is not Following.FOLLOWING and tag.lag is Lag.NONE:
            lead = max(lead, self.step)
            low, high = max(low, tag.value - lead), min(high, tag.value + lead)
        unmoved = bool(self.in_doubt) and tag.shows(command) and not tag.may_be_stale(tag.read_at)
        # It waits if those places are far apart, and is not drawn to one that the tag denies.
        if low > high or (unmoved and not low <= command <= high):
            beyond = self.limited(command) != command and tag.lag is Lag.NONE
            low = high = tag.value if beyond and not math.isnan(tag.value) else command
        if low > self.highest and self.step < math.inf:
            return low, low
        if high < self.lowest and self.step < math.inf:
            return high, high
        return self.limited(low), self.limited(high)

    def within_reach(self, value: float) -> float:
        """The nearest command that `reach` allows."""
        lowest, highest = self.reach()
        return min(max(value, lowest), highest)

    def for_the_law(self, value: float) -> float:
        """The nearest that `reach_of_the_law` does."""
        lowest, highest = self.reach_of_the_law()
        return min(max(value, lowest), highest)

    def send(self, value: float, time: float) -> None:
        """Take note of a command that is about to be written."""
        self._before, self.command = self.command, value
        self.left = None  # also in a trip, which takes nothing over
        self.tag.expect(value, time)
        if not self.lowest <= value <= self.highest:
            text = f"it is at {value:g}, and is being ramped back"
            self._alarms.switch_on(self.name, "beyond limits", text)
        elif not self.lowest <= self._before <= self.highest:
            self._alarms.switch_off(self.name, "beyond limits")

    def confirm(self, accepted: bool, with_others: bool) -> None:
        """A failed write may have been applied. Usually the command is again what it was.

        But a safe value sent `with_others` probably was, since it may be one of those that failed.
        """
        if accepted:
            self.in_doubt = ()
        elif self.command == self._before:  # applied or not, it leaves the actuator where it was
            return
        elif self.tag.state is _STUCK or (with_others and self.command == self.signal.safe):
            self.in_doubt = (self.command,)
        else:
            tried = (self.command, *self.in_doubt)
            self.command, self.in_doubt = self._before, (min(tried), max(tried))

    def _compare(self, reading: Reading, time: float) -> None:
        tag, before = self.tag, (self.tag.state, self.tag.forced)
        if self.in_doubt and reading.value != tag.value:
            nearest = min(self.command, *self.in_doubt, key=lambda x: abs(x - reading.value))
            self.command = nearest if abs(nearest - reading.value) <= tag.exact else self.command
        taken = tag.jumped_since_write or reading.quality is Quality.FORCED
        moves_on = taken and reading.value != tag.value
        observation, told = tag.observe(reading, self.command, time, self.in_doubt), self.command
        if observation is Observation.FOREIGN or moves_on:  # even back to the last command
            self.target, self._back_until = self.limited(tag.value), -math.inf
            self.since = max(self.since, time)
        if moves_on and tag.state is Following.BEHIND:  # which it is not, as we have sent nothing
            self.command = tag.value
        if tag.state is Following.MOVED:
            self.command, self.in_doubt = tag.value, ()
            self.change(Change.INTERRUPTED)
            sequel = "" if self.state is State.SAFE else "; carrying on from there"
            if not tag.contested:
                self._warn(f"something else set {self.name} to {tag.value:g}{sequel}")
        self._alarms.set(self.name, "overwritten", _OVERWRITTEN * tag.contested)
        if (tag.state, tag.forced) != before:
            text = _NOT_FOLLOWING.format(held=tag.value, told=told)
            text = f"it is overridden at {tag.value:g}: {reading.cause}" if tag.forced else text
            self._alarms.set(self.name, "not following", text * (tag.state is _STUCK))
            self._note_hindrance()

    def _after_local(self) -> float:
        """Its tag may be a gateway's old copy. The working set point tells if our last write is."""
        working = self.slave.working if self.slave else math.nan
        if math.isnan(working):
            return self.command
        if self.signal.write_only:  # and only a write of ours has brought it within its limits
            return working if math.isnan(self.tag.sent) else self.limited(working)
        return min(self.command, self.tag.sent, key=lambda place: abs(place - working))

    def _settle_doubt(self, position: float) -> None:
        """Without a tag to read, only the read-back shows that a failed write was applied."""
        place = min(self.command, *self.in_doubt, key=lambda each: abs(each - position))
        gap = self.signal.readback_gap
        if gap(self.command, position) and not gap(place, position):
            self.command, self.in_doubt = place, ()

    def _let_go(self, value: float) -> None:
        """Nothing that it was told counts any more, and its tag reads this."""
        self.command, self.in_doubt = value, ()
        self.tag.reset(value)
        for kind in ("not following", "overwritten", "beyond limits"):
            self._alarms.switch_off(self.name, kind)

    def _tag_tells(self, time: float) -> bool:
        return self.tag.is_current(time, self.in_doubt == (self.command,))

    def _awaits_safe(self, left: AsLeft, time: float) -> bool:
        """Whether the run before a restart sent a `safe` that a pinned tag may have kept out."""
        if left.under_way is None or left.command is None or left.command != self.signal.safe:
            return False
        off = abs(self.tag.value - left.command) > self.tag.lead
        return off and left.under_way.lag is Lag.NONE and time <= self.tag.allowed_lag

    def _note_hindrance(self) -> None:
        stuck = self.tag.state is _STUCK or (self.readback is not None and self.readback.stuck)
        ours = self.state is not _PLC and self.state is not State.SAFE
        if self.slave is not None:
            self._alarms.set(
                self.name, "cascade", OUT_OF_CASCADE * (self.is_local and self.state is not _PLC)
            )
        if ours and (stuck or self.is_local):
            self._hindered[self.name] = (
                OUT_OF_CASCADE if self.is_local else "it does not follow its command"
            )
        else:
            self._hindered.pop(self.name, None)

    def _carry_on(self, left: AsLeft, time: float) -> None:
        """From the last command, if the tag is still as the run before a restart knew it."""
        self.left, tag = None, self.tag
        if left.command is None:
            return
        if left.pinned_at is not None and tag.shows(left.pinned_at) and self.state is State.HELD:
            tag.state = _STUCK  # or it would be taken back as if it followed
            self.command = self.within_reach(left.command)
            text = _NOT_FOLLOWING.format(held=tag.value, told=self.command)
            self._alarms.switch_on(self.name, "not following", text)
            self._note_hindrance()
        elif math.isnan(self.command) or (
            left.under_way and tag.take_up(left.under_way, left.command, time)
        ):
            self.command = left.command

    def _start_from_readback(self, readback: ReadbackMonitor, blind: bool) -> None:
        """The PLC may have moved the valve and not its tag.

        That is not believed of a read-back that was off its command when the PLC took over. In
        manual it must have agreed with the very command that the tag still holds. One that is
        `blind` has been away, and has no tag to tell.
        """
        gap = self.signal.readback_gap(self.command, readback.value)
        if self.state is State.LAW or blind:
            unknown = math.isnan(self.command) and not math.isnan(readback.value)
            believed = (bool(gap) or unknown) and not readback.suspect
        else:
            believed = bool(gap) and self.tag.shows(readback.agreed_with)
        if gap:
            source = "the read-back" if believed else "the tag, so check the read-back"
            self._warn(f"{gap}; control starts from {source}")
        if believed:
            ends = min(self.lowest, self.command), max(self.highest, self.command)
            self.command = min(max(readback.value, ends[0]), ends[1])

    def limited(self, value: float) -> float:
        """The nearest value within its limits."""
        return min(max(value, self.lowest), self.highest)

    def _warn(self, message: str) -> None:
        self._event_log.add("fault", message, logging.WARNING)
