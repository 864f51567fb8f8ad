"""Limits and targets beside an MPC with soft limits and steady targets: `make bench-limits`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from mpc import LimitedMpc

from mimoloop import Controller, Loop
from mimoloop.config.loop import sample_at
from mimoloop.sim import simulate
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.tuner import tune
from support.loops import stored

# The fractionator's cases, each with its own loads and the least duty that a linear program finds.
CASES = [("up", -0.218), ("down", 0.050), ("down", -0.239), ("mixed", -0.339), ("down", 0.039)]
EFFORTS, FILTERS = (0.3, 3, 30), (1, 5, 20)  # of the MPC; the filters are in samples

Run = tuple[np.ndarray, np.ndarray, np.ndarray]  # measurements, their errors, and the actuators
Play = Callable[[str, int], Run]


def by_law(loop: Loop, controller: Controller, scenario: str, corner: int) -> Run:
    """Through the simulator."""
    trace = simulate(loop, controller, scenario, corner=corner)
    return trace.measurements[:-1], trace.errors[:-1], trace.actuators[:-1]


def by_mpc(loop: Loop, mpc: LimitedMpc, scenario: str, corner: int) -> Run:
    """On the same simulated plant. It is told of no load either."""
    chosen, h = next(each for each in loop.scenarios if each.name == scenario), loop.sample_time
    plant, rows = SimulatedPlant(loop, loop.cases()[corner], h), []
    setpoints = {signal.name: signal.initial_setpoint for signal in loop.measurements}
    mpc.reset()
    for sample in range(round(chosen.duration / h)):
        for event in chosen.events:
            ends = event.duration and sample == sample_at(loop, event.at + event.duration)
            sign = (sample == sample_at(loop, event.at)) - bool(ends)
            for values, changes in ((setpoints, event.step), (plant.loads, event.load)):
                values |= {name: values[name] + sign * x for name, x in (changes or {}).items()}
        r, y = np.array([*setpoints.values()]), np.array(plant.truth)
        command = mpc.step(r, y, np.zeros(len(loop.disturbances)))
        rows.append((y, np.nan_to_num(r - y), command))
        plant.command({a.name: x for a, x in zip(loop.actuators, command, strict=True)})
        plant.advance()
    return tuple(map(np.array, zip(*rows, strict=True)))


def fractionator(loop: Loop, play: Play) -> Iterator[tuple[str, float, float]]:
    """Each figure, nominal and at worst."""
    runs = [play(scenario, corner) for corner, (scenario, _) in enumerate(CASES)]
    optima = (optimum for _, optimum in CASES)
    yield _worst("duty off", [abs(u[-1, 2] - x) for (*_, u), x in zip(runs, optima, strict=True)])
    yield _worst("end points off", [np.abs(errors[-1]).max() for _, errors, _ in runs])
    yield _worst("bottoms below 0", [-y[:, 2].min() for y, *_ in runs])
    yield _worst("IAE", [loop.sample_time * np.abs(errors).sum() for _, errors, _ in runs])


def flooding(loop: Loop, play: Play) -> Iterator[tuple[str, float, float]]:
    """The same."""
    weights = loop.sample_time * np.array([signal.priority for signal in loop.measurements])
    for scenario in loop.scenarios:
        runs = [play(scenario.name, corner) for corner in range(loop.case_count)]
        yield _worst(f"{scenario.name}: highest", [y[:, 2].max() for y, *_ in runs])
        yield _worst("IAE", [np.abs(errors).sum(axis=0) @ weights for _, errors, _ in runs])


def _worst(what: str, values: list[float]) -> tuple[str, float, float]:
    return what, values[0], max(values)


def main() -> None:
    """Print a line for the law, and one for each tuning of the MPC."""
    for figures in (fractionator, flooding):
        loop = stored(f"../hard_loops/{figures.__name__}")
        players = {"the law": partial(by_law, loop, tune(loop).controller)}
        for effort, samples in product(EFFORTS, FILTERS):
            mpc = LimitedMpc(loop, effort, samples * loop.sample_time)
            players[f"MPC, effort {effort}, filter {samples}"] = partial(by_mpc, loop, mpc)
        for name, play in players.items():
            cells = ("{} {:.3f} / {:.3f}".format(*each) for each in figures(loop, play))
            print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
