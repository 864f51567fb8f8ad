"""The first machine: one status for each signal that is read, whatever its role.

A signal that fails is *lost* if the loop can do without it, and *suspect* if not, which makes a
bad cycle. The loop can do without

- a PV or an MV, if there are gains without it and all else that is out (coverage.py);
- a DV, a read-back, a status tag, or a tag of a slave, a limit or a target, always;
- a set point's tag, once that has given a value, unless its PV is controlled and its link is down;
  and always if there is no controller, as in a step test.

In a cycle that is bad anyway, a link that is down says nothing about a signal, and loses none.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop, channels
from mimoloop.config.points import HEARTBEAT, STATUS, Channel
from mimoloop.config.tables.alarms import AlarmPriority
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.control.controller import Controller
from mimoloop.device import NOT_READ, Quality, Reading, Sample
from mimoloop.roles import Role
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.events import Fault
from mimoloop.runtime.supervisor.signal_quality import SignalQuality
from mimoloop.runtime.supervisor.slave import OUT_OF_CASCADE
from mimoloop.runtime.supervisor.slides import a_while, samples_to_keep
from mimoloop.runtime.supervisor.transitions import table


class Status(StrEnum):
    """What becomes of a signal's readings."""

    IN_USE = "in use"
    SUSPECT = "suspect"  # it has failed, and the loop waits for it
    LOST = "lost"  # it has failed, and the loop does without it
    RETURNING = "returning"  # it is good again, but not yet for long enough


class Verdict(Enum):
    """What one cycle shows of a signal."""

    GOOD = auto()
    GOOD_FOR_A_WHILE = auto()
    UNHEARD = auto()  # its link is down, in a cycle that is bad anyway
    SPARED = auto()  # it has failed, and the loop can do without it
    NEEDED = auto()  # it has failed, and the loop cannot


_U, _S, _L, _R = Status
# fmt: off
TRANSITIONS = table(Status, {  # from: in use, suspect, lost, returning
    Verdict.GOOD:                   (_U,     _U,      _R,   _R),
    Verdict.GOOD_FOR_A_WHILE:       (_U,     _U,      _U,   _U),
    Verdict.UNHEARD:                (_S,     _S,      _L,   _L),
    Verdict.SPARED:                 (_L,     _L,      _L,   _L),
    Verdict.NEEDED:                 (_S,     _S,      _S,   _S),
})
# fmt: on


class _Loss(NamedTuple):
    """The alarm on a signal that is lost, and whether it must be good for a while to come back."""

    alarm: str
    sequel: str
    priority: AlarmPriority = "low"
    waits: bool = False


_LOSSES = {
    Role.PV: _Loss("lost", ". Auto controls only {controlled}", "high", waits=True),
    Role.MV: _Loss("lost", ". Auto controls only {controlled}", "high", waits=True),
    Role.DV: _Loss("lost", ". Feedforward holds its last value", waits=True),
    Role.SETPOINT: _Loss("set point", "; it stays at {trusted:g}"),
    Role.GOAL: _Loss("{key} tag", "; it stays as it was"),
    Role.READBACK: _Loss("bad read-back", "; it is not used"),
    Role.FLAG: _Loss("{key} tag", "; it is not used"),
    Role.WORKING: _Loss("{key} tag", "; it is not used"),
    Role.STATUS: _Loss("", ""),  # its sensor is lost with it, and says so
}
_WITH_GAINS = (Role.PV, Role.MV)


@dataclass(eq=False)
class Watch:
    """One signal. Of a PV, a DV or a set point that is not in use, `trusted` is the last value."""

    channel: Channel
    status: Status = Status.IN_USE
    cause: str = ""
    trusted: float = math.nan
    good_at: float = -math.inf  # its last good reading, while there is none
    good_since: float = math.inf  # while it is returning


class Signals:
    """`gains_without` gives the gains that do without these PVs and MVs, if there are any.

    After each `update`, `sample` has every quality set, and `fault` says why the cycle is bad.
    `history` has the latest times, and the `columns` as read then; NaN for what was not good.
    """

    def __init__(
        self,
        loop: Loop,
        alarms: Alarms,
        gains_without: Callable[[Collection[str]], Controller | None],
    ) -> None:
        self._alarms, self._gains_without, self._wait = alarms, gains_without, a_while(loop)
        self.quality = SignalQuality(loop)
        read = [each for each in channels(loop) if each.name not in (HEARTBEAT, STATUS)]
        self.watches = {channel.name: Watch(channel) for channel in read}
        taken = (c for role in (Role.PV, Role.DV, Role.SETPOINT) for c in read if c.role is role)
        self.columns = {channel.name: n for n, channel in enumerate(taken)}
        self._write_only = {a.name: NOT_READ for a in loop.actuators if a.write_only}
        self.history = deque[tuple[float, Array]](maxlen=samples_to_keep(loop))
        self.out: dict[str, Watch] = {}  # those that are not in use
        self.spoilt: dict[str, Reading] = {}
        self.newly_spoilt: set[str] = set()
        self.refusals: dict[str, tuple[str, float]] = {}  # why, and when to try again
        self.newly_lost: list[Watch] = []
        self.sample, self.time = Sample({}), -math.inf
        self.fault: Fault | None = None

    def update(self, sample: Sample, time: float, hindered: Mapping[str, str]) -> bool:
        """Take a sample, and the actuators that do not follow. Tells if anything is amiss."""
        before, spoilt = self.spoilt, self.quality.spoilt(sample.readings, time)
        if spoilt or self._write_only:
            sample = sample._replace(readings={**sample.readings, **self._write_only, **spoilt})
        readings = sample.readings
        values = np.array([readings[name].value for name in self.columns], float)
        self.sample, self.spoilt, self.fault = sample, spoilt, None
        if amiss := bool(spoilt or self.out or hindered):
            self.newly_spoilt = spoilt.keys() - before.keys()
            for name in self.newly_spoilt:
                self.watches[name].good_at = self.time
            values[[n for name, n in self.columns.items() if name in spoilt]] = math.nan
            self._judge(time, hindered)
        self.time = time
        self.history.append((time, values))
        return amiss

    @property
    def lost(self) -> list[str]:
        """The PVs and MVs that the loop does without."""
        return self._done_without(_WITH_GAINS)

    @property
    def suspects(self) -> list[Watch]:
        """Those that it waits for."""
        return [watch for watch in self.out.values() if watch.status is Status.SUSPECT]

    @property
    def held_disturbances(self) -> list[str]:
        """The DVs that it does without."""
        return self._done_without((Role.DV,))

    @property
    def overridden(self) -> list[str]:
        """The actuators that something else holds, by their device's word."""
        return list(filter(self._is_overridden, self.spoilt))

    @property
    def link_failed(self) -> bool:
        """Whether a device did not answer, other than one that has only disturbances."""
        silent = (name for name, each in self.spoilt.items() if each.quality is Quality.NO_LINK)
        return not all(isinstance(self.watches[name].channel.of, Disturbance) for name in silent)

    def value(self, name: str) -> float:
        """The reading of a PV, a DV or a set point that is in use; or else its trusted value."""
        if name in self.out or not self.history:
            return self.watches[name].trusted
        return float(self.history[-1][1][self.columns[name]])

    def age(self, name: str) -> float:
        """How long a signal that is not good has been so; infinite if it never was good."""
        return self.time - self.watches[name].good_at if name in self.spoilt else math.inf

    def cannot_reach(self, actuator: str, time: float = -math.inf) -> str:
        """Why it cannot be reached; empty if it can. One that refuses is tried again in time."""
        if actuator in self.spoilt and not self._is_overridden(actuator):
            return self.spoilt[actuator].cause
        cause, retry_at = self.refusals.get(actuator, ("", -math.inf))
        return cause * (time < retry_at)

    def spare(self, refusals: Mapping[str, str]) -> bool:
        """Do without these actuators, which have refused a write, if there are gains for that."""
        if (gains := self._gains_without({*self.lost, *refusals})) is None:
            return False
        for name, cause in refusals.items():
            self.refusals[name] = cause, self.time + self._wait
            self.lose(name, cause, gains)
        return True

    def lose(self, name: str, cause: str, gains: Controller | None) -> None:
        """Do without a signal, with these gains."""
        watch = self._move(name, Verdict.SPARED, cause)
        kind, sequel, priority, _ = _LOSSES[watch.channel.role]
        if kind and watch.channel.of is not None and cause != OUT_OF_CASCADE:  # which has its own
            controlled = ", ".join(gains.measurements if gains else ())
            sequel = sequel.format(controlled=controlled, trusted=watch.trusted)
            self._alarms.switch_on(watch.channel.of.name, _kind(watch), cause + sequel, priority)

    def _done_without(self, roles: Collection[Role]) -> list[str]:
        out = (watch for watch in self.out.values() if watch.status is not Status.SUSPECT)
        return [watch.channel.name for watch in out if watch.channel.role in roles]

    def _judge(self, time: float, hindered: Mapping[str, str]) -> None:
        failures = {name: cause for name, (cause, _) in self.refusals.items()}
        failures |= {n: each.cause for n, each in self.spoilt.items() if not self._is_overridden(n)}
        held = {n: hindered[n] for n in self.watches if n in hindered}
        held |= {n: each.cause for n, each in self.spoilt.items() if self._is_overridden(n)}
        for name in [name for name in self.out if name not in failures and name not in held]:
            self._recover(self.out[name], time)

        lost = self.lost
        new = [n for n in failures if n not in lost and self.watches[n].channel.role in _WITH_GAINS]
        local = [n for n in lost if held.get(n) == OUT_OF_CASCADE and n not in failures]
        if new and local and not self._gains_without([*lost, *new]):  # auto can hold for those
            for name in local:
                self._recover(self.out[name], time, at_once=True)
            lost = self.lost
        lost += new if new and self._gains_without([*lost, *new]) else []
        # One that does not follow is, without gains for that, just an actuator at a limit.
        for name in [name for name in held if name not in failures]:
            signal = self.watches[name].channel.of
            if name in lost or (
                signal and not signal.critical and self._gains_without([*lost, name])
            ):
                lost, failures[name] = [*lost, name], held[name]
            elif name in self.out:
                self._recover(self.out[name], time)

        gains = self._gains_without(lost)
        needed = [name for name in failures if not self._can_spare(name, lost, gains)]
        kept = self.lost
        if needed and not self._gains_without(
            [name for name in lost if name in kept or not self._is_silent(name)]
        ):  # those gains were for one that is only unheard
            needed += [name for name in lost if name not in kept]
        for name, cause in failures.items():
            if name in needed:
                self._move(name, Verdict.NEEDED, cause)
            elif needed and self._is_silent(name):
                self._move(name, Verdict.UNHEARD, cause)
            else:
                self.lose(name, cause, gains)
        if needed:
            self.fault = self._fault_of(self.out[max(needed, key=self._is_silent)])

    def _can_spare(self, name: str, lost: Collection[str], gains: Controller | None) -> bool:
        _, role, signal, *_ = self.watches[name].channel
        if role is Role.SETPOINT and signal is not None:
            controlled = gains is None or signal.name in gains.measurements
            lacking = math.isnan(self.value(name)) or (controlled and self._is_silent(name))
            return not (lacking and self._gains_without(()))
        return name in lost if role in _WITH_GAINS else role in _LOSSES

    def _recover(self, watch: Watch, time: float, at_once: bool = False) -> None:
        name, role, signal, *_ = watch.channel
        loss, watch.good_since = _LOSSES.get(role), min(watch.good_since, time)
        soon = loss is not None and loss.waits and time < watch.good_since + self._wait
        soon = soon and not at_once
        self._move(name, Verdict.GOOD if soon else Verdict.GOOD_FOR_A_WHILE, watch.cause)
        if watch.status is Status.IN_USE and loss is not None and signal is not None:
            self._alarms.switch_off(signal.name, _kind(watch))

    def _move(self, name: str, verdict: Verdict, cause: str) -> Watch:
        watch = self.watches[name]
        if name in self.columns:
            watch.trusted = self.value(name)
        before, watch.cause = watch.status, cause
        watch.status = TRANSITIONS[before, verdict]
        if watch.status is not Status.RETURNING:
            watch.good_since = math.inf
        if watch.status is Status.LOST and before in (Status.IN_USE, Status.SUSPECT):
            self.newly_lost.append(watch)
        if watch.status is Status.IN_USE:
            del self.out[name]
        else:
            self.out[name] = watch
        return watch

    def _fault_of(self, watch: Watch) -> Fault:
        (name, role, signal, *_), cause = watch.channel, watch.cause
        quality = self.spoilt.get(name, NOT_READ).quality
        identity = (name, quality) if quality is Quality.OUT_OF_RANGE else cause
        if role is Role.MV and quality is not Quality.NO_LINK:
            cause += "; if that tag cannot be read, give it write_only = true"
        elif role is Role.SETPOINT and signal is not None and quality is not Quality.NO_LINK:
            cause = f"the set point of {signal.name} cannot be used: {cause}"
        return Fault(cause, identity)

    def _is_silent(self, name: str) -> bool:
        return self.spoilt.get(name, NOT_READ).quality is Quality.NO_LINK

    def _is_overridden(self, name: str) -> bool:
        """Such an actuator is there, and is where its tag says."""
        return (
            self.spoilt[name].quality is Quality.FORCED
            and self.watches[name].channel.role is Role.MV
        )


def _kind(watch: Watch) -> str:
    """Of the alarm on its loss."""
    return _LOSSES[watch.channel.role].alarm.format(key=watch.channel.name.rpartition(".")[2])
