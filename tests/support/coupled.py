"""A coupled 2×2 plant under the real cycle. It rests at PV 50 and MV 40, with a sample of 0.2 s."""

import math
from dataclasses import replace

import numpy as np

from mimoloop import DeviceError, Reading, Sample
from mimoloop.config.loop_part import gains_among
from mimoloop.runtime import Supervisor
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.restart import Handoff, parse_handoff
from mimoloop.runtime.supervisor.snapshot import snapshot_of, take_up
from mimoloop.sim.scenarios.virtual_time import run_without_waiting
from support.bench import HANDOVER, PERMIT
from support.loops import make_controller, make_loop, scheduled
from support.site import KEPT

GAIN, PERIOD, VALVES = np.array([[1, 0.3], [0.3, 1]]), 0.2, ("u1", "u2")
HOLD = {name: {"safe": "hold"} for name in VALVES}


class Coupled:
    """`faults` stand in for readings. The DV, d, is fed forward to u1 and does not move the plant.

    Keys named for a signal go to that signal's table, and the others to the loop.
    """

    def __init__(self, spare="", **keys):
        self._spare, self.tags = spare, {"u1": 40.0, "u2": 40.0, "d": 50.0, PERMIT: 1.0}
        self.tags |= keys.pop("tags", {})
        self.faults, self.refused, self.pinned = {}, set(), set()
        self.y, self.load, self.log, self.path = np.full(2, 50.0), np.zeros(2), [], []
        self._start(keys)
        self.run(2)

    def _start(self, keys):
        def table(name, **usual):
            return usual | {"critical": name not in self._spare} | keys.pop(name, {})

        sensor = {"nominal": 50, "valid": [0, 100]}
        loop = make_loop(
            shape=(2, 2),
            sample_time=PERIOD,
            measurements=[table(name, **sensor) for name in ("y1", "y2")],
            actuators=[table(name, nominal=40, min=0, max=100, safe=20) for name in VALVES],
            disturbances=[sensor | {"name": "d"} | keys.pop("d", {})],
            handover=HANDOVER,
            **keys,
        )
        path = {"source": "d", "samples": [0], "moves": [[-0.5], [0]]}
        gains = {"kp": np.eye(2), "ki": 0.5 * np.eye(2)}
        if loop.schedule:
            main = scheduled(loop, *[gains] * len(loop.schedule.at))
        else:
            main = make_controller(loop, format=3, feedforward=[path], **gains)
        sets = tuple(
            replace(gains_among(main, KEPT[name].split()), without=name, verification={})
            for name in self._spare.split()
        )
        self.supervisor = Supervisor(loop, replace(main, sets=(*main.sets, *sets)), auto=True)
        self._samples = 0

    def restart(self, **keys):
        """On a loop file with these keys."""
        handoff = Handoff(snapshot_of(self.supervisor.engine, warm=True)).as_json()
        self._start(keys)
        return take_up(self.supervisor.engine, parse_handoff(handoff).standing, restarted=True)

    async def read(self):
        values = self.tags | dict(zip(("y1", "y2"), self.y.tolist(), strict=True)) | self.faults
        return Sample({n: x if isinstance(x, Reading) else Reading(x) for n, x in values.items()})

    async def write(self, outputs):
        await self.write_in_order({} if self.refused & outputs.keys() else outputs)
        if self.refused & outputs.keys():
            raise DeviceError("it is refused")

    async def write_in_order(self, outputs):
        self.tags |= {n: x for n, x in outputs.items() if n not in self.pinned | self.refused}
        if self.refused & outputs.keys():
            raise DeviceError("it is refused")

    def run(self, seconds):
        """Gives the valves in each cycle."""
        first = len(self.path)
        for _ in range(round(seconds / PERIOD)):
            cycle = run_without_waiting(run_cycle(self.supervisor, self, PERIOD * self._samples))
            self._samples += 1
            self.log += [event.message for event in cycle.events]
            self.path.append(self.valves)
            rest = 50 + GAIN @ (np.array(self.valves) - 40) + self.load
            self.y += -math.expm1(-PERIOD / 2) * (rest - self.y)
        return np.array(self.path[first:])

    def reads(self, **series):
        """One value in each cycle. The last one stays."""
        for values in zip(*series.values(), strict=True):
            self.faults |= dict(zip(series, values, strict=True))
            self.run(PERIOD)

    def trip(self, seconds=2):
        """By a failure of y2, which then ends."""
        self.faults["y2"] = math.nan
        self.run(seconds)
        del self.faults["y2"]
        assert self.supervisor.mode == "tripped"

    @property
    def valves(self):
        return [self.tags[name] for name in VALVES]

    @property
    def alarms(self):
        return {alarm[:2] for alarm in self.supervisor.alarms}
