"""A state folder with the recording of a simulated run, made in virtual time."""

import numpy as np

from mimoloop.runtime import Supervisor
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.storage.recording import Recording
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.scenarios.virtual_time import run_without_waiting

START = 1_772_352_000.0  # 2026-03-01T08:00Z


def record_run(loop, controller, folder, samples, each=None, start=START):
    """`each(sample, supervisor, plant)` is called before each cycle."""
    (folder / "recording").mkdir(parents=True, exist_ok=True)
    recording, period = Recording(folder / "recording", loop), loop.seconds(loop.sample_time)
    recording._cycles.room = samples
    supervisor = Supervisor(loop, controller, auto=True)
    plant = SimulatedPlant(loop, loop.cases()[0], loop.sample_time)

    async def run():
        for sample in range(samples):
            if each is not None:
                each(sample, supervisor, plant)
            cycle = await run_cycle(supervisor, plant, sample * loop.sample_time)
            recording.record(cycle, utc := start + sample * period)
            for event in cycle.events:
                recording._events.add(event, utc)
            plant.advance()

    run_without_waiting(run())
    recording.finish(sync=False)
    recording.writer.wait()
    return folder


def ordinary_day(loop, seed, samples, steps, loads, moves=4):
    """Now and then a set point moves, or a load comes. Both are given by name, with their sizes."""
    random, plan = np.random.default_rng(seed), {}
    for name, size in (steps | loads).items():
        for sample in random.integers(samples // 20, samples * 19 // 20, moves).tolist():
            plan[sample] = name, size * random.uniform(-1, 1)
    first = {signal.name: signal.initial_setpoint for signal in loop.measurements}

    def each(sample, supervisor, plant):
        name, value = plan.get(sample, (None, 0.0))
        if name in steps:
            supervisor.set_setpoint(name, first[name] + value)
        elif name in loads:
            plant.loads[name] = value

    return each
