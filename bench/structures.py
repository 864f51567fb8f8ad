"""An analyser, and a cold start, each beside a plain PI: `make bench-structures`."""

from dataclasses import replace

import numpy as np

from mimoloop import ControlLaw, Controller, Loop
from mimoloop.sim import simulate
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.tuner import tune, verify
from support.loops import make_loop, scenario

COLUMN = {
    "gain": [[-0.1, 0.02], [-0.02, -0.1]],
    "time_constant": [[25, 20], [5, 4]],
    "delay": [[7, 7], [0.5, 0.5]],
}
# As `identify` finds it in the TCLab's recording of steps.
TCLAB = {
    "gain": [[0.61, 0], [0.19, 0.27]],
    "time_constant": [[210, 1], [479, 176]],
    "delay": [[8.4, 0], [109, 0]],
}
WARM = np.array([30.0, 20.0])  # the set points, above the room


def column(update_every: float | None) -> Loop:
    """An impurity from a chromatograph, and a quick pressure."""
    return make_loop(
        COLUMN,
        time_unit="min",
        sample_time=0.5,
        measurements=[{"scale": 0.5, "update_every": update_every}, {"scale": 0.5}],
        actuators=[{"scale": 5, "min": -50, "max": 50}] * 2,
        tune={"method": "iae"},
    )


def purer(known_to_the_law: Loop, controller: Controller) -> str:
    """The IAE of the impurity after a step, and the reflux's travel and its largest later move."""
    held, setpoints = column(10), np.array([-0.5, 0.0])
    plant, law = (
        SimulatedPlant(held, held.cases()[0], 0.5),
        ControlLaw(known_to_the_law, controller),
    )
    error, reflux = 0.0, [0.0]
    for _ in range(800):
        read = plant.sample().readings
        u = law.step(setpoints, np.array([read["y1"].value, read["y2"].value]))
        plant.command({"u1": u[0], "u2": u[1]})
        error, reflux = error + 0.5 * abs(plant.truth[0] - setpoints[0]), [*reflux, u[0]]
        plant.advance()
    moves = np.abs(np.diff(reflux))
    return f"{error:.1f} | {moves.sum():.1f} | {moves[3:].max():.1f}"


def analyser() -> None:
    """Print its table, and the gain margin that is reported beside the true one."""
    held, quick = column(10), column(None)
    gains = tune(held).controller
    print(f"| Tuned without the hold, as a plain PID | {purer(quick, tune(quick).controller)} |")
    print(f"| Tuned for it, as a plain PI | {purer(quick, gains)} |")
    print(f"| Tuned for it, and moving once for each result | {purer(held, gains)} |")
    low, high = 1.0, 10.0
    while high - low > 0.005:
        factors = np.array([middle := (low + high) / 2, 1])
        more = {key: getattr(gains, key) * factors for key in ("kp", "ki", "kp_feedback")}
        stable = verify(held, replace(gains, **more)).passed
        low, high = (middle, high) if stable else (low, middle)
    reported = verify(held, gains).least_break_margins[0].highest_gain
    print(f"The impurity's gain margin is given as {reported:.2f}, and is {low:.2f}.")


def heaters(quick_start: bool) -> Loop:
    """They rest in the cold, and go to auto after 10 s."""
    warm = {"at": 4, "step": dict(zip(("y1", "y2"), WARM.tolist(), strict=True))}
    return make_loop(
        TCLAB,
        sample_time=2,
        measurements=[{"scale": 10, "quick_start": quick_start}] * 2,
        actuators=[{"scale": 50, "min": 0, "max": 100}] * 2,
        uncertainty={"actuator_gain": 0.5, "extra_delay": 31},
        tune={"method": "iae", "iae": {"derivative": False, "feedback": False}},
        scenarios=scenario(3010, {"at": 0, "mode": "manual"}, warm, {"at": 10, "mode": "auto"}),
    )


def cold_start() -> None:
    """The plain PI has the same gains, starts without integral, and stops that at a limit."""
    gains = tune(loop := heaters(False)).controller
    plant, integral, plain = SimulatedPlant(loop, loop.cases()[0], 2), np.zeros(2), 0.0
    for _ in range(1500):
        error = WARM - plant.truth
        wanted = gains.kp @ error + integral + (step := 2 * gains.ki @ error)
        integral += step * (wanted == (u := np.clip(wanted, 0, 100)))
        plant.command({"u1": u[0], "u2": u[1]})
        plain += 2 * np.abs(error).sum()
        plant.advance()
    for quick_start in (False, True):
        errors = 2 * np.abs(simulate(heaters(quick_start), gains).errors[5:-1]).sum()
        print(
            f"With quick_start = {quick_start}, the IAE is {errors / plain:.2f} of the plain PI's."
        )


if __name__ == "__main__":
    analyser()
    cold_start()
