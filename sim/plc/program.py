"""The virtual PLC's program: the plant and the PLC's logic, kept in step with the clock."""

import asyncio
import logging
import math
from collections.abc import Mapping

import numpy as np

from mimoloop.config.loop import Case, Loop
from mimoloop.config.points import PERMIT, PLC_HEARTBEAT, Access, Point
from mimoloop.config.tables.tags import Tag
from mimoloop.device import Reading
from mimoloop.errors import DesignError, InputError, MimoloopError
from mimoloop.registers import NumberType
from mimoloop.roles import Role
from mimoloop.sim.plants.device import LINK, SimulatedPlant
from mimoloop.sim.plants.logic import Logic
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.scenarios.script import Script

_STEPS_PER_SAMPLE = 5  # odd, so that a heartbeat on a coil differs from one sample to the next
_LONGEST_BURST_SECONDS = 0.05  # of catching up, after which requests get their turn

_log = logging.getLogger(__name__)


class Program:
    """What the servers read and write, by the names of the loop's tags, in engineering units."""

    def __init__(
        self, loop: Loop, speed: float, model: NonlinearPlant | None, case: Case | None
    ) -> None:
        step = loop.sample_time / _STEPS_PER_SAMPLE
        self.step_seconds = loop.seconds(step) / speed
        self.plant = SimulatedPlant(loop, case or loop.cases()[0], step, model, case is not None)
        self.logic = Logic(loop, self.plant, loop.seconds(loop.watchdog_time))
        self._scenario_timeout = loop.seconds(loop.watchdog_time) / speed
        self._script: Script | None = None
        self.failure: MimoloopError | None = None  # of the model, which ends the serving
        self._origin, self._steps = math.inf, 0  # when step 0 is, and how far the plant has got

    @property
    def link_lost(self) -> bool:
        """Whether a scenario has cut the link."""
        return LINK in self.plant.faults

    def start(self) -> None:
        """Let the plant's time run from now."""
        self._origin = asyncio.get_running_loop().time() - self._steps * self.step_seconds

    def follow(self, script: Script) -> None:
        """Play a scenario's loads and faults, with its time 0 at the next sample.

        Call it just after a cycle. Later ones then arrive in the first step of each sample.
        """
        script.attach_plant(self.plant)
        script.attach_watchdog(self.logic.watchdog)
        self.logic.watchdog.timeout = self._scenario_timeout
        self._script, self._steps = script, -_STEPS_PER_SAMPLE
        now = asyncio.get_running_loop().time()
        self._origin = now + (_STEPS_PER_SAMPLE - 0.75) * self.step_seconds

    @np.errstate(over="ignore", invalid="ignore")  # a plant that runs away reads as not finite
    def catch_up(self) -> float:
        """Bring the plant to the present, and return the seconds that it is still behind."""
        clock = asyncio.get_running_loop().time
        if self.logic.scan(now := clock()) and self._script is None:
            _log.warning(
                "the heartbeat has stopped: the actuators go to safe, and the permit is off"
            )
        while (behind := now - self._origin - (self._steps + 1) * self.step_seconds) >= 0:
            if clock() > now + _LONGEST_BURST_SECONDS:
                return behind
            self._advance()
            self._steps += 1
            if self._script is not None:
                self._script.play_until(self._steps / _STEPS_PER_SAMPLE)
        return 0.0

    def _advance(self) -> None:
        """A scenario tells of a breakdown in its verdict. Without one, nobody else would."""
        try:
            if self.failure is None:
                self.plant.advance()
        except InputError as error:
            self.failure = error
        if self.plant.breakdown and self._script is None:
            self.failure = DesignError(f"{self.plant.breakdown}.")

    def read(self) -> dict[str, Reading]:
        """Every tag, as it is now."""
        self.catch_up()
        counter = {PLC_HEARTBEAT: Reading(float(self._steps))}
        return self.logic.tags() | counter | dict(self.plant.sample().readings)

    def write(self, values: Mapping[str, float]) -> None:
        """Some tags, now."""
        self.catch_up()
        self.logic.write(values, asyncio.get_running_loop().time())


def accepts_writes(point: Point[Tag]) -> bool:
    """The runtime's tags do, and so do those that an operator would set on the PLC's own panel."""
    return (
        point.access is not Access.READ
        or point.name == PERMIT
        or point.role in (Role.SETPOINT, Role.GOAL, Role.WORKING)
        or point.key[-1] == "in_cascade"
    )


def as_held(point: Point[Tag], value: float, kind: NumberType) -> float:
    """A value as a tag of this type has it. Counters wrap, and an analogue input saturates."""
    if point.tag.bit is not None:
        flag = point.tag.to_raw(value % 2 if point.name == PLC_HEARTBEAT else value)
        return int(flag if flag <= kind.highest else -flag)
    raw = point.tag.to_raw(value)
    if not kind.whole:
        return raw if abs(raw) <= kind.highest else math.nan
    if point.name == PLC_HEARTBEAT:
        return int(raw) % (int(kind.highest) + 1)
    return round(min(max(raw, kind.lowest), kind.highest)) if math.isfinite(raw) else 0
