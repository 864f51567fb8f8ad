"""Scheduled gains beside fixed ones, and their design's time: `make bench-schedule`."""

import time
from dataclasses import replace

import numpy as np

from mimoloop import Controller, Loop
from mimoloop.sim import simulate
from mimoloop.tuner import tune
from mimoloop.tuner.linear_plants import with_plants
from support.loops import example, make_controller

TANK = example("ph-tank")
STEPS = [{"at": 600 * n, "step": {"pH": x}} for n, x in enumerate([1, 1, 1, -1, -1, -1, -1, 1])]
ACID = [{"at": 0, "load": {"acid": 0.83}}]
RUNS = {
    "steps": (7, 4800, STEPS),
    **{f"acid at pH {ph:g}": (ph, 1800, ACID) for ph in (6, 8.3, 10)},
}


def errors(gains: Controller, **changes: object) -> str:
    """The IAE of each run, nominal / in the worst case."""
    cells = []
    for name, (setpoint, duration, events) in RUNS.items():
        loop = example(
            "ph-tank",
            measurements=[{"name": "pH", "nominal": 7, "setpoint": setpoint}],
            scenarios=[{"name": name, "duration": duration, "events": events}],
            **changes,
        )
        each = [simulate(loop, gains, corner=n).iae.item() for n in range(loop.case_count)]
        cells.append(f"{name} {each[0]:.3g} / {max(each):.4g}")
    return ", ".join(cells)


def one_for_all() -> Controller:
    """The best PI that keeps the limits at every point: they are its other plants."""
    schedule = with_plants(TANK).schedule
    plants = {f"{at:g}": schedule.models[at].plant for at in schedule.at}
    linear = replace(TANK, schedule=None, plant=plants.pop("7"), other_plants=plants)
    gains = tune(linear).controller
    return make_controller(TANK, kp=gains.kp, ki=gains.ki)


def timed(loop: Loop) -> float:
    """With the start of the model's process."""
    began = time.perf_counter()
    tune(loop)
    return time.perf_counter() - began


def design_alone(loop: Loop) -> float:
    """With the model linearised already."""
    return timed(with_plants(loop))


def main() -> None:
    """Print the table, and the times."""
    on_ph = {"schedule": {"on": "pH", "at": TANK.schedule.at}}
    print("one PI for all points:", errors(one_for_all()))
    print("one PI tuned at pH 7:", errors(tune(example("ph-tank", schedule=None)).controller))
    print("scheduled on pH:", errors(tune(example("ph-tank", **on_ph)).controller, **on_ph))
    print("scheduled on the set point:", errors(tune(TANK).controller))
    for measure in (timed, design_alone):
        pairs = [
            [measure(example("ph-tank", **k)) for k in ({}, {"schedule": None})] for _ in range(5)
        ]
        whole, single = np.median(pairs, axis=0)
        times = f"{whole:.1f} s against {single:.2f} s for one point"
        print(f"{measure.__doc__} {times}: {whole / single:.1f} times (target: 10)")


if __name__ == "__main__":
    main()
