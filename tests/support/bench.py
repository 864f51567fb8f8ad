"""A supervisor, and the tags of its device, in virtual time."""

import math
from dataclasses import replace

from mimoloop import Quality, Reading, Sample
from mimoloop.runtime import Supervisor
from support.loops import make_controller, make_loop, node

DOWN = Reading(math.nan, Quality.NO_LINK, "the cable is out")
GAINS = {"kp": [[2], [1]], "ki": [[1], [1]], "kd": [[0.1], [0]]}
HANDOVER = {key: node(key) for key in ("heartbeat", "permit", "status")}
PERMIT, HEARTBEAT, STATUS = (f"handover.{key}" for key in ("permit", "heartbeat", "status"))


class Bench:
    """One measurement, 1 below its set point, and two actuators that move at most 5 a sample."""

    def __init__(self, auto=True, shadow=False, y1=(), u1=(), tags=(), controller=None, **keys):
        limits = {"min": 0, "max": 100, "rate": 50}
        self.loop = make_loop(
            shape=(1, 2),
            measurements=[{"setpoint": 2, "valid": [-50, 50]} | dict(y1)],
            actuators=[limits | {"safe": 3} | dict(u1), limits | {"safe": "hold"}],
            **keys,
        )
        gains = (controller or make_controller)(self.loop, **GAINS)
        self.supervisor = Supervisor(self.loop, gains, auto=auto, shadow=shadow)
        self.device = {"y1": 1.0, "u1": 40.0, "u2": 60.0, PERMIT: 1.0} | dict(tags)
        self.log, self.samples, self.signals = [], 0, {}

    @property
    def mode(self):
        return self.supervisor.mode

    def cycle(self, failure="", reconnected=False, signal_failure="", **faults):
        """What the actuators were told."""
        readings = {name: Reading(value) for name, value in self.device.items()} | faults
        supervisor, time = self.supervisor, self.samples * self.loop.sample_time
        outputs = supervisor.decide(Sample(readings, reconnected), time).outputs
        self.signals = supervisor.signal(failure if outputs else "").outputs
        events = supervisor.conclude(signal_failure if self.signals else "")
        self.log += [event.message for event in events]
        self.samples += 1
        self.device |= ({} if failure else outputs) | ({} if signal_failure else self.signals)
        return outputs

    def cycles(self, count, **faults):
        return [self.cycle(**faults) for _ in range(count)]

    def link_down(self):
        return dict.fromkeys(self.device, DOWN)

    def said(self, words):
        return sum(words in message for message in self.log)


def verified(*stable):
    """Makes a controller that is on record as stable with each of these held."""
    return lambda loop, **gains: replace(
        make_controller(loop, **gains), verification={"stable_when_held": list(stable)}
    )
