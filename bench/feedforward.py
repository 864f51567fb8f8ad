"""Feedforward beside feedback alone and an MPC, and its design's time: `make bench-feedforward`."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from mpc import Mpc

from mimoloop import Controller, Loop
from mimoloop.sim import simulate
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.tuner import Design, tune
from support.loops import example, stored

EVENTS = {
    "feed step": [{"load": {"feed": 0.34}}],
    "both set-point steps": [{"step": {"top": 1}}, {"step": {"bottom": 1}}],
    "steps of 2.4, into the limits": [{"step": {"top": 2.4}}, {"step": {"bottom": 2.4}}],
    "unmeasured load on the steam": [{"load": {"steam": 0.05}}],
}
DURATION, EFFORTS = 150, (0.01, 0.1, 1, 10)
S_LIMITS = (2.0, 3.0)  # the PID's own, and a far livelier one

Play = Callable[[dict, int], np.ndarray]  # the errors after an event, in a corner


def by_pid(controller: Controller) -> Play:
    """Through the simulator."""

    def play(event: dict, corner: int) -> np.ndarray:
        scenario = {"name": "run", "duration": DURATION, "events": [{"at": 0} | event]}
        played = stored("wood-berry-feed", scenarios=[scenario])
        trace = simulate(played, controller, corner=corner)
        return (trace.measurements - trace.setpoints)[:-1]

    return play


def by_mpc(loop: Loop, mpc: Mpc) -> Play:
    """On the same simulated plant."""

    def play(event: dict, corner: int) -> np.ndarray:
        plant, errors = SimulatedPlant(loop, loop.cases()[corner], loop.sample_time), []
        plant.loads |= event.get("load", {})
        setpoint = np.array([event.get("step", {}).get(m.name, 0.0) for m in loop.measurements])
        mpc.reset()
        for _ in range(round(DURATION / loop.sample_time)):
            errors.append(plant.truth - setpoint)
            command = mpc.step(setpoint, np.array(plant.truth), np.array(plant.disturbances))
            plant.command({a.name: x for a, x in zip(loop.actuators, command, strict=True)})
            plant.advance()
        return np.array(errors)

    return play


def scores(loop: Loop, play: Play) -> tuple[list[tuple[float, float]], float]:
    """Each test's nominal and worst IAE, and the worst overshoot after a step of 1."""
    found, overshoot = [], 0.0
    for events in EVENTS.values():
        runs = np.array([[play(event, n) for event in events] for n in range(loop.case_count)])
        iaes = loop.sample_time * np.abs(runs).sum(axis=(1, 2, 3))
        found.append((iaes[0], iaes.max()))
        if events is EVENTS["both set-point steps"]:
            overshoot = runs.diagonal(axis1=1, axis2=3).max()
    return found, overshoot


def tuned_mpc(loop: Loop, effort: float, s_max: float) -> Mpc:
    """With the quickest filter that keeps S within this limit."""
    low, high = 0.01, 100.0
    for _ in range(10):
        middle = (low * high) ** 0.5
        low, high = (
            (low, middle) if Mpc(loop, effort, middle).peak_of_s() <= s_max else (middle, high)
        )
    return Mpc(loop, effort, high)


def timed(loop: Loop) -> Design:
    """Print the feedforward's time over the feedback's."""
    began = []
    start = time.perf_counter()
    design = tune(loop, progress=lambda text: began.append((text, time.perf_counter())))
    middle = next(when for text, when in began if text.startswith("feedforward"))
    seconds = middle - start, time.perf_counter() - middle
    print(
        f"{loop.name}: feedback {seconds[0]:.1f} s, and feedforward {seconds[1]:.1f} s more,",
        end=" ",
    )
    print(f"{seconds[1] / seconds[0]:.2f} times (target: 3)")
    return design


def main() -> None:
    """Print the times, the comparison, and the gain on the nonlinear column."""
    loop = stored("wood-berry-feed")
    design = timed(loop)
    others = {name: timed(example(name)) for name in ("wood-berry", "wind-tunnel", "column-a")}
    for name, runs in others["column-a"].feedforward.scenarios.items():
        print(f"column-a, {name}:", " to ".join("{:.3g} / {:.3g}".format(*r.errors) for r in runs))

    players = {
        "feedback alone": by_pid(replace(design.controller, feedforward=())),
        "with feedforward": by_pid(design.controller),
    }
    for s_max, effort in product(S_LIMITS, EFFORTS):
        mpc = tuned_mpc(loop, effort, s_max)
        players[f"MPC, effort {effort}, S {mpc.peak_of_s():.2f}"] = by_mpc(loop, mpc)
    print("IAE nominal / worst:", *EVENTS, "overshoot", sep=" | ")
    for name, play in players.items():
        iaes, overshoot = scores(loop, play)
        cells = ("{:.3g} / {:.3g}".format(*each) for each in iaes)
        print(name, *cells, f"{overshoot:.0%}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
