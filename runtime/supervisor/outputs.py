"""The actuators' commands: the law's, the operator's and the safe ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import gains_among, part_for, part_of, verified_set
from mimoloop.control.control_law import ControlLaw
from mimoloop.control.controller import Controller, sources_fed
from mimoloop.errors import InputError
from mimoloop.runtime.supervisor.actuator import ActuatorState
from mimoloop.runtime.supervisor.alarms import RUN, Alarms
from mimoloop.runtime.supervisor.events import EventLog
from mimoloop.runtime.supervisor.modes import Owner

_LAW = Owner.LAW


class Measured(NamedTuple):
    """The measurements of one cycle: when they were due, and when they had arrived."""

    values: Array
    due: float
    received: float
    disturbances: Array | None = None
    scheduled_at: float | None = None


class Outputs:
    """`stepped` tells whether the last command was a step of the law, and not a takeover.

    `columns` are the measurements that it controls, or None for all.
    """

    def __init__(
        self, loop: Loop, controller: Controller | None, event_log: EventLog, alarms: Alarms
    ) -> None:
        self._loop, self._alarms = loop, alarms
        self.actuators = {a.name: ActuatorState(loop, a, event_log, alarms) for a in loop.actuators}
        self.controller, self.stepped = controller, False
        self._read_back = any(signal.readback for signal in loop.actuators)
        self._failed: set[str] = set()  # in their last write
        self._law: ControlLaw | None = None
        self.in_use: Controller | None = None  # the law's own set of gains
        self._feeds_forward = False
        self._in_auto: list[ActuatorState] = []  # those that the law has gains for
        self._last = self._before = Measured(np.zeros(0), 0.0, 0.0)  # that the law has seen
        self.configure(controller, None)

    def configure(
        self, controller: Controller | None, manual_actuator: str | None, lost: str | None = None
    ) -> None:
        """Change the gains, or which signal the law does without. A refusal changes nothing."""
        if controller is not None:
            gains, self._law = law_without(self._loop, controller, lost or manual_actuator)
            self.in_use = gains
            self._feeds_forward = bool(sources_fed(gains))
        self.controller, self._manual = controller, manual_actuator
        names = self.in_use.actuators if self.in_use else self.actuators
        self._in_auto = [actuator for name, actuator in self.actuators.items() if name in names]
        kept = self.in_use.measurements if self.in_use else ()
        columns = [n for n, signal in enumerate(self._loop.measurements) if signal.name in kept]
        self.columns = columns if 0 < len(columns) < len(self._loop.measurements) else None
        self._in_auto_names = [actuator.name for actuator in self._in_auto]
        self._hold_those_of_the_law()

    def assign(self, owner: Owner) -> None:
        """The mode has changed. The law and the operator get theirs in the next good cycle."""
        for actuator in self.actuators.values():
            if owner is Owner.PLC:
                actuator.release()
            elif owner is Owner.SAFE:
                actuator.owner = owner
            elif actuator.owner is not Owner.PLC:
                actuator.hold()

    @property
    def _engaged(self) -> bool:
        """Whether the law has all of its actuators."""
        for actuator in self._in_auto:  # noqa: SIM110, as this is quicker
            if actuator.owner is not _LAW:
                return False
        return True

    def shares(self) -> dict[str, dict[str, float]]:
        """The law's `Shares` and any feedforward's, for each actuator that it has."""
        if self._law is None or not self._engaged:
            return {}
        proportional, integral, derivative, limited = map(np.ndarray.tolist, self._law.shares)
        shares = {
            actuator.name: {"proportional": p, "integral": i, "derivative": d, "limited": rest}
            for actuator, p, i, d, rest in zip(
                self._in_auto, proportional, integral, derivative, limited, strict=True
            )
        }
        if self._feeds_forward:
            for own, share in zip(
                shares.values(), self._law.feedforward_share.tolist(), strict=True
            ):
                own["feedforward"] = share
        return shares

    def move(
        self, auto: bool, setpoints: Array, measured: Measured, left_out: str | None = None
    ) -> dict[str, float]:
        """The commands of a good cycle. Raises `FloatingPointError` before one is not finite.

        An actuator that is `left_out` gets none.
        """
        commands: dict[str, float] = {}
        if auto and (law := self._law) is not None:
            if (columns := self.columns) is not None:
                setpoints, measured = (
                    setpoints[columns],
                    measured._replace(values=measured.values[columns]),
                )
            act = self._step if self._engaged else self._engage
            commands = dict(zip(self._in_auto_names, act(law, setpoints, measured), strict=True))
        if len(commands) == len(self.actuators):
            return commands
        for name, actuator in self.actuators.items():
            if name == left_out:
                commands[name] = math.nan
            elif name not in commands:
                by_hand = not auto or name == self._manual
                commands[name] = (_ramp if by_hand else _keep)(actuator, measured.due)
        return {name: commands[name] for name in self.actuators if not math.isnan(commands[name])}

    def confirm(self, commands: Mapping[str, float], failure: str) -> None:
        """A step that was not written is a lost sample, and so nothing builds up."""
        if failure or self._failed:
            self._alarms.set(RUN, "write", failure)
            for name in commands:
                self.actuators[name].confirm(accepted=not failure)
                (self._failed.add if failure else self._failed.discard)(name)
        if failure and self.stepped and self._law is not None:
            self._law.undo()
            self._last, self.stepped = self._before, False
        elif failure:
            self._hold_those_of_the_law()

    def _hold_those_of_the_law(self) -> None:
        for actuator in self.actuators.values():
            actuator.owner = Owner.HOLD if actuator.owner is Owner.LAW else actuator.owner

    def _engage(self, law: ControlLaw, setpoints: Array, measured: Measured) -> list[float]:
        """Start from where the actuators are, without a bump."""
        for actuator in self._in_auto:
            if actuator.owner is not Owner.LAW:
                actuator.take_over(Owner.LAW, measured.due)
        values = [_within(actuator.command, actuator.reach()) for actuator in self._in_auto]
        try:
            given = measured.disturbances, measured.scheduled_at
            law.engage(setpoints, measured.values, np.array(values), *given)
        except FloatingPointError:
            self._hold_those_of_the_law()
            raise
        self._last = measured
        return values

    def _step(self, law: ControlLaw, setpoints: Array, measured: Measured) -> list[float]:
        """Rule 8: however many samples were lost, the integral gets one, and D gives no kick."""
        last, h, actuators = self._last, self._loop.sample_time, self._in_auto
        samples = max((measured.due - last.due) / h + 0.5, (measured.received - last.received) / h)
        if samples >= 2:
            law.bridge(measured.values - last.values, int(samples))
        ordinary, given = True, (measured.disturbances, measured.scheduled_at)
        for actuator in actuators:
            ordinary = ordinary and actuator.is_ordinary
        if self._read_back:
            shortfalls = [a.readback.shortfall if a.readback else 0.0 for a in actuators]
            if any(shortfalls):
                law.condition(np.array(shortfalls))
        if ordinary:
            commands = law.step(setpoints, measured.values, None, *given)
        else:
            # To the law, one that is held back is at a limit: nothing winds up, and others help.
            reach = np.array([actuator.reach() for actuator in actuators]).T
            lowest, highest = np.clip(
                reach, *np.array([(a.lowest, a.highest) for a in actuators]).T
            )
            commands = law.step(setpoints, measured.values, (lowest, highest), *given)
            commands = commands.clip(*reach)
        self._before, self._last, self.stepped = last, measured, True
        values: list[float] = commands.tolist()
        return values


def _ramp(actuator: ActuatorState, time: float) -> float:
    """One sample's move towards the operator's target; NaN if there is none."""
    if actuator.owner is not Owner.OPERATOR:
        actuator.take_over(Owner.OPERATOR, time)
    return _within(actuator.target, actuator.reach())


def _keep(actuator: ActuatorState, time: float) -> float:
    """One that the law has no gains for is held."""
    if actuator.owner is not Owner.HOLD:
        actuator.take_over(Owner.HOLD, time)
    return _within(actuator.kept(time), actuator.reach())


def _within(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])


def law_without(
    loop: Loop, controller: Controller, name: str | None
) -> tuple[Controller, ControlLaw]:
    """With that signal's own set; or for an actuator, the others' gains if they are stable."""
    main = controller.matched_to(loop)
    if name is None:
        return main, ControlLaw(loop, main)
    if (gains := verified_set(loop, controller, name)) is not None:
        return gains, ControlLaw(part_for(loop, gains), gains)
    stable = (controller.verification or {}).get("stable_when_held")
    reason = controller.unverified_for(loop)
    if reason or not (isinstance(stable, list) and name in stable):
        reason = reason or f"{controller.source} was not verified stable with it held"
        problem = f"cannot be in manual by itself: {reason}"
        remedy = "Switch the whole loop to manual; or give it critical = false, and tune again."
        raise InputError("command", name, problem, remedy)
    others = [signal.name for signal in loop.signals if signal.name != name]
    # These gains were verified with Ki standing in for the model at the limits.
    gains = gains_among(main, others)
    points = tuple(replace(each, steady_gain=None) for each in gains.sets)
    gains = replace(gains, without=name, steady_gain=None, sets=points)
    return gains, ControlLaw(replace(part_of(loop, others), plant=None), gains)
