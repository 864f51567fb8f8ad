"""A 2×2 loop with signals that are not critical, on a device that fails on request."""

import math
from dataclasses import replace

import numpy as np

from mimoloop import DeviceError, Quality, Reading, Sample
from mimoloop.config.loop_part import gains_among
from mimoloop.runtime import Supervisor
from mimoloop.runtime.cycle import run_cycle
from mimoloop.sim.scenarios.virtual_time import run_without_waiting
from support.bench import HANDOVER, PERMIT, STATUS
from support.loops import make_controller, make_loop

BAD = Reading(math.nan, Quality.BAD, "it is bad")
KEPT = {"y1": "y2 u1 u2", "y2": "y1 u1 u2", "u1": "y2 u2", "u2": "y1 u1"}
BACK = 50  # cycles


class Site:
    """Both measurements stay 1 below their set points, so each integral adds 0.1 in a cycle."""

    def __init__(self, spare="y1 y2 u1", provided=None, auto=True, handover=HANDOVER, **further):
        def keys(name, **more):
            return more | further.get(name, {}) | {"critical": name not in spare}

        self.loop = make_loop(
            shape=(2, 2),
            measurements=[keys(name, setpoint=1) for name in ("y1", "y2")],
            actuators=[keys(name, min=0, max=100, safe=3) for name in ("u1", "u2")],
            handover=handover,
        )
        main = make_controller(self.loop, kp=2 * np.eye(2), ki=np.eye(2), kd=np.eye(2))
        sets = tuple(
            replace(gains_among(main, KEPT[name].split()), without=name, verification={})
            for name in (spare if provided is None else provided).split()
        )
        self.gains = replace(main, sets=sets)
        self.supervisor = Supervisor(
            self.loop, self.gains, auto=auto, shadow=further.get("shadow", False)
        )
        self.tags = {"y1": 0.0, "y2": 0.0, "u1": 40.0, "u2": 60.0, PERMIT: 1.0}
        self.tags |= further.get("tags", {})
        self.faults, self.refused, self.pinned, self.samples = {}, set(), set(), 0
        self.log = []
        self.cycles(3)

    async def read(self):
        return Sample({name: Reading(value) for name, value in self.tags.items()} | self.faults)

    async def write(self, outputs):
        if self.refused & outputs.keys():
            raise DeviceError("it is refused")
        self.tags |= {name: x for name, x in outputs.items() if name not in self.pinned}

    write_in_order = write

    def cycles(self, count):
        """The moves of both actuators in each."""
        moves = []
        for _ in range(count):
            before, self.samples = (self.tags["u1"], self.tags["u2"]), self.samples + 1
            cycle = run_without_waiting(run_cycle(self.supervisor, self, 0.1 * self.samples))
            self.log += [event.message for event in cycle.events]
            moves.append(
                np.round(np.subtract((self.tags["u1"], self.tags["u2"]), before), 9).tolist()
            )
        return moves

    @property
    def state(self):
        return self.supervisor.mode, self.supervisor.lost, self.tags.get(STATUS)
