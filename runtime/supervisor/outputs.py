"""The actuators' commands in a good cycle: the law's, the operator's, and those that hold."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.control import law
from mimoloop.control.holds import Held
from mimoloop.control.law import Inputs
from mimoloop.control.tables import LawTables
from mimoloop.device import Reading
from mimoloop.roles import Role, Suffix
from mimoloop.runtime.supervisor.actuator import Actuator
from mimoloop.runtime.supervisor.actuator_states import Change, State
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.coverage import Coverage
from mimoloop.runtime.supervisor.events import EventLog
from mimoloop.runtime.supervisor.following import Following
from mimoloop.runtime.supervisor.slides import Slide, a_while, samples_to_keep

# Looking up a member of an enum is slow in Python 3.11, and every cycle needs these.
_LAW, _FOLLOWING = State.LAW, Following.FOLLOWING

_BRIEF = 3.5  # samples, across which the law still knows when each result came

_Step: TypeAlias = tuple[law.State, float, float]  # with when its sample was due, and had arrived
_Written: TypeAlias = tuple[float, list[float], Array, Array]  # its time, u, f and r


class Outputs:
    """`stepped` tells whether the last command was a step of the law, and not a takeover."""

    def __init__(self, loop: Loop, event_log: EventLog, alarms: Alarms) -> None:
        self._period, self._while = loop.sample_time, a_while(loop)
        self.hindered: dict[str, str] = {}
        self.actuators = {
            signal.name: Actuator(loop, signal, event_log, alarms, self.hindered)
            for signal in loop.actuators
        }
        self._read_back = any(each.readback for each in self.actuators.values())
        self._tables: LawTables | None = None
        self._in_auto: dict[str, tuple[int, Actuator]] = {}  # those that the law has gains for
        self._last: _Step | None = None
        self._before: _Step | None = None
        self._trail = deque[_Written](maxlen=samples_to_keep(loop))
        self._moved_at = self._changed_at = -math.inf  # the last step; and the last of other gains
        self._setpoints: Array = np.empty(0)  # those of the last step
        self._owed: dict[Actuator, float] = {}  # of its way back, once this step is written
        self._held: tuple[Held | None, float] = None, -math.inf  # the analysers' state, and when
        self._would: dict[str, float] = {}
        self.stepped = self._going_back = False

    def use(self, tables: LawTables | None, coverage: Coverage) -> None:
        """Take up other gains, in the next good cycle."""
        names = coverage.gains.actuators if coverage.gains and not coverage.held_by else ()
        each = enumerate(self.actuators.values())
        self._in_auto = {a.name: (n, a) for n, a in each if a.name in names}
        self._would = self._would if tables is self._tables else {}
        self._tables, self._changed_at = tables, self._moved_at
        self.interrupt()

    def retune(self, tables: LawTables, ratio: float) -> None:
        """Carry on with the same gains, scaled. That is no takeover, and costs no sample."""

        def scaled(state: law.State, due: float, received: float) -> _Step:
            gains = tables.sets[state.gain_set].gains_at(state.at)
            return law.detuned(state, gains, ratio), due, received

        self._tables = tables
        self._last, self._before = (step and scaled(*step) for step in (self._last, self._before))

    def interrupt(self) -> None:
        """Have the law take over anew."""
        self._last = self._before = None
        self.change(Change.INTERRUPTED)

    def change(self, change: Change) -> None:
        """For every actuator."""
        for actuator in self.actuators.values():
            actuator.change(change)

    @property
    def law_state(self) -> law.State | None:
        """After its last step, unless it must take over anew."""
        return None if self._last is None else self._last[0]

    def shares(self) -> dict[str, dict[str, float]]:
        """The law's `Shares` and any feedforward's, for each actuator that it has."""
        if self._last is None or any(a.state is not _LAW for _, a in self._in_auto.values()):
            return {}
        state = self._last[0]
        terms = law.shares(state)._asdict() | ({"feedforward": state.f} if state.past else {})
        columns = {term: values.tolist() for term, values in terms.items()}
        return {
            name: {term: values[n] for term, values in columns.items()}
            for name, (n, _) in self._in_auto.items()
        }

    def by_law(self, inputs: Inputs, due: float, received: float) -> dict[str, float]:
        """Raises `FloatingPointError` before a command is not finite."""
        tables, last, self._setpoints = self._tables, self._last, inputs.setpoints
        assert tables is not None
        ordinary = True  # whether each one's reach is just what the law's own limits allow
        for _, each in self._in_auto.values():
            if each.state is not _LAW:
                last = None
            elif (
                each.in_doubt
                or each.tag.state is not _FOLLOWING
                or not each.lowest <= each.command <= each.highest
                or (each.slave is not None and each.slave.limited)
            ):
                ordinary = False
        if last is None:
            return self._engage(tables, inputs, due, received)
        state, inputs = last[0], self._with_samples_since(last, inputs, due, received)
        if self._read_back:
            state = self._conditioned(state)
        if self._going_back:
            state = self._on_the_way_back(state, due)
        if ordinary:
            state = law.step(tables, state, inputs)
            commands = {name: state.u[n] for name, (n, _) in self._in_auto.items()}
        else:
            state = law.step(tables, state, inputs._replace(bounds=self._bounds()))
            commands = {name: a.for_the_law(state.u[n]) for name, (n, a) in self._in_auto.items()}
        self._before, self._last, self.stepped = last, (state, due, received), True
        return commands

    def with_the_others(
        self,
        commands: Mapping[str, float],
        inputs: Inputs | None,
        manual: str | None,
        cut_off: Collection[str],
        time: float,
    ) -> dict[str, float]:
        """The law's, if it has had these inputs, and the rest. One that is cut off gets none."""
        every = {}
        for n, (name, actuator) in enumerate(self.actuators.items()):
            if name in commands:
                every[name] = commands[name]
            elif actuator.is_local and name not in cut_off:
                actuator.take_over(Change.TO_LOCAL, time)
                every[name] = actuator.in_local()
            elif name in cut_off or actuator.is_unknown(time):
                continue
            elif inputs is None or name == manual:
                actuator.take_over(Change.TO_OPERATOR, time)
                every[name] = actuator.by_hand(time)
            else:
                actuator.take_over(Change.TO_HOLD, time)
                every[name] = actuator.held(time, *self._wish(n, inputs))
        return {name: value for name, value in every.items() if not math.isnan(value)}

    def in_shadow(
        self, inputs: Inputs, readings: Mapping[str, Reading], due: float, received: float
    ) -> dict[str, Reading]:
        """What the law would write. It starts from the actuators, and then runs free."""
        assert self._tables is not None
        if self._last is None:
            found = [self._would.get(name, readings[name].value) for name in self.actuators]
            start = np.where(
                np.isnan(found), [a.signal.nominal for a in self.actuators.values()], found
            )
            state = law.engage(self._tables, inputs, start.tolist())
        else:
            inputs = self._with_samples_since(self._last, inputs, due, received)
            state = law.step(self._tables, self._last[0], inputs)
        self._last = state, due, received
        self._would = {name: state.u[n] for name, (n, _) in self._in_auto.items()}
        return {name + Suffix.SHADOW: Reading(value) for name, value in self._would.items()}

    def undo(self) -> None:
        """A step that was not written is a lost sample, and so nothing builds up."""
        if self.stepped:
            self._last, self.stepped, self._owed = self._before, False, {}
        else:
            self.interrupt()

    def note_written(self) -> None:
        """After a cycle in auto whose commands have been written."""
        self._moved_at = -math.inf if self._last is None else self._last[1]
        if self._last is not None:
            self._held = self._last[0].held, self._moved_at
        if self._going_back:
            for actuator, owed in self._owed.items():
                actuator.target = actuator.command + owed
            self._owed = {}
        elif self._last is not None:
            state = self._last[0]
            self._trail.append((self._moved_at, state.u, state.f, self._setpoints))

    # Rule 11.

    def setpoints_followed(self, measurement: int) -> list[tuple[float, float]]:
        """Lately, each with its time."""
        return [(time, float(setpoints[measurement])) for time, _, _, setpoints in self._trail]

    def take_back(
        self, slide: Slide, role: Role, names: Collection[str], time: float
    ) -> dict[str, float]:
        """Send these back to where the law had them before a slide, and tell where that is.

        What has been fed forward since then stays, unless the slide is a disturbance's.
        """
        trail, positions = self._trail, {}
        names = names if slide.time < self._moved_at else ()
        for n, actuator in enumerate(self.actuators.values()):
            own = [each for each in trail if each[0] >= actuator.since] * (actuator.name in names)
            if own:
                then, u, f, _ = next((e for e in reversed(own) if e[0] <= slide.time), own[0])
                fed = own[-1][2][n] - f[n] if role is Role.PV and then > self._changed_at else 0.0
                position = actuator.limited(u[n] + float(fed))
                aim = actuator.target if actuator.is_going_back(time) else actuator.command
                if abs(position - actuator.limited(aim)) > actuator.tag.exact:
                    positions[actuator] = position
        # All go together, as slowly as the slide came, and as the slowest can.
        ways = (abs(position - each.command) / each.step for each, position in positions.items())
        samples = math.ceil(max([slide.samples, 1, *ways]))
        for actuator, position in positions.items():
            actuator.go_back(position, samples, time + samples * self._period + self._while)
        while positions and len(trail) > 1 and trail[-1][0] > slide.time:
            trail.pop()
        self._going_back |= bool(positions)
        if names:
            self.interrupt()  # which also drops what the slide has left in the law's filters
        return {actuator.name: position for actuator, position in positions.items()}

    def remembers(self, time: float) -> bool:
        """Whether a slide that shows now may have begun while the law had the actuators."""
        return time - self._moved_at < self._period * (self._trail.maxlen or 0)

    def is_going_back(self, time: float) -> bool:
        """Whether any actuator is on that way."""
        return self._going_back and any(a.is_going_back(time) for a in self.actuators.values())

    def _on_the_way_back(self, state: law.State, time: float) -> law.State:
        """The feedback goes on meanwhile, and its moves add to these."""
        moves, self._going_back = np.zeros(len(state.u)), self.is_going_back(time)
        for n, actuator in self._in_auto.values():
            if move := actuator.way_back(time):
                moves[n], self._owed[actuator] = move, actuator.target - actuator.command - move
        return law.shifted(state, moves)

    # The law's inputs.

    def _engage(
        self, tables: LawTables, inputs: Inputs, due: float, received: float
    ) -> dict[str, float]:
        """Start from where the actuators are, without a bump."""
        for _, actuator in self._in_auto.values():
            actuator.take_over(Change.TO_LAW, due)
        commands = {name: a.within_reach(a.command) for name, (_, a) in self._in_auto.items()}
        self._last = None  # also if this fails
        held, stepped_at = self._held
        held = held if due < stepped_at + _BRIEF * self._period else None
        start = [commands.get(name, 0.0) for name in self.actuators]
        self._last = law.engage(tables, inputs, start, held), due, received
        return commands

    def _with_samples_since(
        self, last: _Step, inputs: Inputs, due: float, received: float
    ) -> Inputs:
        """Rule 8: however many samples were lost, the integral gets one, and D gives no kick."""
        by_due, by_arrival = (
            (due - last[1]) / self._period + 0.5,
            (received - last[2]) / self._period,
        )
        if by_due < 2 and by_arrival < 2:
            return inputs
        return inputs._replace(samples=int(max(by_due, by_arrival)))

    def _bounds(self) -> tuple[list[float], list[float]]:
        """To the law, one that is held back is at a limit: nothing winds up, and others help."""
        lowest, highest = [-math.inf] * len(self.actuators), [math.inf] * len(self.actuators)
        for n, each in self._in_auto.values():
            lowest[n], highest[n] = map(each.limited, each.reach_of_the_law())
        return lowest, highest

    def _conditioned(self, state: law.State) -> law.State:
        shortfalls = [0.0] * len(self.actuators)
        for n, actuator in self._in_auto.values():
            shortfalls[n] = actuator.readback.shortfall if actuator.readback else 0.0
        return law.conditioned(state, np.array(shortfalls)) if any(shortfalls) else state

    def _wish(self, actuator: int, inputs: Inputs) -> tuple[float, float]:
        """The main gains' proportional move and integral step for it, on the errors known."""
        if not (self.hindered and self._in_auto) or self._tables is None:
            return 0.0, 0.0
        gains = self._tables.sets[0].gains_at(inputs.at)
        errors = np.nan_to_num(inputs.setpoints - inputs.measurements)
        integral = float(gains.ki_h[actuator] @ errors)
        return float(gains.kp[actuator] @ errors) + integral, integral
