"""Rule 14: which gains are in use, and what they leave uncontrolled. All else reads it here."""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from mimoloop.config.approval import least_detune
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import gains_while_held, verified_set
from mimoloop.control.controller import Controller, sources_fed
from mimoloop.control.tables import LawTables, compile_law
from mimoloop.errors import InputError, index_of
from mimoloop.runtime.supervisor.alarms import RUN, Alarms


class Coverage(NamedTuple):
    """`gains` are the set with this `number`. `too_few` actuators are left for its measurements."""

    number: int = 0
    gains: Controller | None = None
    given_up: tuple[str, ...] = ()  # the measurements that it does not control
    idle: tuple[str, ...] = ()  # the actuators that it does not move, or that do not follow
    too_few: bool = False
    unprotected: tuple[str, ...] = ()  # the measurements whose limits it does not keep
    held_by: tuple[str, ...] = ()  # the actuators in local that it needs, and so it moves nothing

    @property
    def reduced(self) -> bool:
        """Whether auto is less than the loop that was designed."""
        return self.number > 0 or self.too_few or bool(self.unprotected or self.held_by)

    @property
    def without(self) -> str | None:
        """The signal that its gains are named for."""
        return self.gains.without if self.gains else None

    def holding_for(self, loop: Loop, local: Collection[str]) -> Self:
        """Rule 18. What is left of it while the slaves of these actuators are out of cascade."""
        if not (held_by := tuple(n for n in local if self.gains and n in self.gains.actuators)):
            return self
        return self._replace(
            given_up=tuple(signal.name for signal in loop.measurements if signal.has_setpoint),
            idle=tuple(signal.name for signal in loop.actuators),
            too_few=False,
            unprotected=tuple(signal.name for signal in loop.measurements if signal.has_limits),
            held_by=held_by,
        )

    def announce(self, loop: Loop, alarms: Alarms, lost: Collection[str], auto: bool) -> None:
        """A measurement that is lost has an alarm already."""
        text = f"auto has given it up, to do without {self.without}"
        if self.held_by:
            text = f"auto holds, until the cascade of {', '.join(self.held_by)} is closed"
        for name in (signal.name for signal in loop.measurements):
            said = auto and name in self.given_up and name not in lost
            alarms.set(name, "not controlled", text * said)
        rest = ", so the targets are not pursued" * bool(self.gains and self.gains.targets)
        for name in (signal.name for signal in loop.measurements if signal.has_limits):
            said = auto and name in self.unprotected
            alarms.set(name, "unprotected", f"auto cannot keep it within its limits{rest}" * said)
        text = f"without {', '.join(self.idle)}, the set points cannot all be held"
        alarms.set(RUN, "too few actuators", text * (auto and self.too_few))


class GainSets:
    """A controller's main gains, and those that are verified for doing without a signal.

    In the `tables`, their feedback is scaled by `factor`. A lower one may have been `asked` of
    other gains: that is remembered until an operator chooses auto, or another factor.
    """

    def __init__(self, loop: Loop, controller: Controller | None) -> None:
        self._loop, self.controller = loop, controller
        self._sets: list[Controller] = []
        self.tables: LawTables | None = None
        self.factor = self.asked = self.least_factor = 1.0
        self._for_a_loss: set[str] = set()
        self._needs: list[set[str]] = []
        if controller is not None:
            loop.require_setpoints()
            main = controller.matched_to(loop)
            own = {
                s.name: gains for s in loop.signals if (gains := verified_set(loop, main, s.name))
            }
            others = (signal.name for signal in loop.actuators if signal.name not in own)
            held = [gains for name in others if (gains := gains_while_held(loop, main, name))]
            self._sets = [main, *own.values(), *held]
            critical = {signal.name for signal in loop.measurements if signal.critical}
            self._needs = [
                {*gains.measurements, *gains.actuators, *critical.intersection(_limited(gains))}
                for gains in self._sets
            ]
            self.tables = compile_law(loop, [main, *own.values()], held)
            self._for_a_loss = {s.name for s in loop.signals if s.name in own and not s.critical}
            self.least_factor = least_detune(loop, controller)
        self._as_tuned = self.tables

    def detune(self, factor: float) -> LawTables:
        """Refuse a factor for which not every set is verified."""
        if self.controller is None or self._as_tuned is None:
            raise InputError("command", "detune", "there is no controller", "Give one.")
        if not self.least_factor <= factor <= 1:
            problem = f"a detuning to {factor:g} is not verified"
            remedy = f"Give a factor from {self.least_factor:g} to 1."
            if self.least_factor == 1:
                remedy = "Only 1 is. `mimoloop analyze --approve` records what they allow."
            raise InputError(self.controller.source, "", problem, remedy)
        self.factor = self.asked = factor
        self.tables = self._as_tuned if factor == 1 else self._as_tuned.detuned(factor)
        return self.tables

    def cover(
        self,
        lost: Collection[str],
        manual: str | None,
        present: str | None,
        hindered: Collection[str] = (),
    ) -> Coverage | None:
        """With the widest gains that use no signal that is lost or in manual; None without any.

        A set is taken up only for its own signal. The `present` one stays as long as it is needed,
        so a signal that it does not use can fail and trip nothing.
        """
        out = {*lost, manual} - {None}
        if not self._sets:
            return None if out else Coverage()
        reasons = {None, present, manual, *self._for_a_loss.intersection(lost)}
        choices = [
            (len(gains.measurements), len(gains.actuators), gains.without == present, -number)
            for number, gains in enumerate(self._sets)
            if gains.without in reasons and out.isdisjoint(self._needs[number])
        ]
        if not choices:
            return None
        gains, loop = self._sets[number := -max(choices)[-1]], self._loop
        working = [name for name in gains.actuators if name not in hindered]
        left_out = (signal for signal in loop.measurements if signal.name not in gains.measurements)
        given_up = tuple(signal.name for signal in left_out if signal.has_setpoint)
        kept = set(_limited(gains)) - out
        unprotected = tuple(
            s.name for s in loop.measurements if s.has_limits and s.name not in kept
        )
        idle = tuple(signal.name for signal in loop.actuators if signal.name not in working)
        too_few = bool(idle) and len(working) < len(gains.measurements)
        return Coverage(number, gains, given_up, idle, too_few, unprotected)

    def require(self, auto: bool, manual: str | None = None) -> None:
        """Refuse auto without gains, and an actuator in manual by itself that was not verified."""
        controller = self.controller
        if manual is not None:
            index_of(manual, [signal.name for signal in self._loop.actuators])
        if controller is None and (auto or manual):
            raise InputError("command", "auto", "there is no controller", "Give one.")
        if controller and manual and all(gains.without != manual for gains in self._sets):
            reason = controller.unverified_for(self._loop)
            reason = reason or f"{controller.source} was not verified stable with it held"
            remedy = "Switch the whole loop to manual; or give it critical = false, and tune again."
            raise InputError("command", manual, f"cannot be in manual by itself: {reason}", remedy)

    def moved_by(self, sensor: str, number: int) -> list[str]:
        """The actuators that it can move with this set: by a gain, a row, or another's limit."""
        if self.tables is None:
            return []
        gains, loop, places = self._sets[number], self._loop, self.tables.sets[number].gains
        if sensor in gains.measurements:
            column = [signal.name for signal in loop.measurements].index(sensor)
            direct = np.any([matrix[:, column] for each in places for matrix in each[:4]], axis=0)
        else:
            direct = np.full(len(loop.actuators), sensor in sources_fed(gains))
        for rows in filter(
            None, (each.extras.rows for each in places if sensor in _limited(gains))
        ):
            direct |= rows.rows[_limited(gains).index(sensor)] != 0
        moved = np.any([each.metric for each in places], axis=0) @ direct
        names = (signal.name for signal, each in zip(loop.actuators, moved, strict=True) if each)
        return [name for name in names if name in gains.actuators]


def detuning_not_kept(sets: GainSets, factor: float) -> InputError:
    """For new gains, which are not verified at the factor that is in force."""
    source, least = sets.controller.source if sets.controller else "controller", sets.least_factor
    problem = f"the loop is detuned to {factor:g}, and these gains are not verified below {least:g}"
    return InputError(
        source,
        "",
        problem,
        f"Approve them with `mimoloop analyze --approve`, or first `detune` the run to {least:g}.",
    )


def _limited(gains: Controller) -> list[str]:
    return [each.measurement for each in gains.limits]
