"""Stored gains move the valves as they did.

behaviour.json is what `python test_stored_behaviour.py` printed with release 0d5f096.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from mimoloop import Reading, Sample, load_controller, load_loop, parse_controller, parse_loop
from mimoloop.runtime import Supervisor
from mimoloop.sim import simulate

HERE = Path(__file__).parent
GAIN = np.array([[2.0, 1.2, 0.4], [0.7, 1.5, -0.6]])
FEATURES = "derivative error roll-off feedback feedforward limits rate schedule loss manual shadow"
# What may differ, as a share of the commands' range. At a limit, a tie among redundant actuators is
# broken by a weight of 1e-10, which magnifies rounding as much.
ROUNDING, AMONG_REDUNDANT, ON_A_SCHEDULE = 1e-9, 1e-5, 0.01


def scenario(folder, name, **limits):
    loop = load_loop(HERE / folder / "loop.toml")
    loop = replace(loop, actuators=tuple(each.model_copy(update=limits) for each in loop.actuators))
    commands = simulate(loop, load_controller(HERE / folder / "controller.json"), name).actuators
    return commands[:: len(commands) // 20]


def files(has):
    actuator = {"nominal": 40} | ({"min": 37, "max": 43} if "limits" in has else {})
    actuator |= {"rate": 3} if "rate" in has else {}
    common = {"time_unit": "s", "sample_time": 0.1}
    keys = {
        "measurements": [
            {"name": "y1", "nominal": 50, "critical": "loss" not in has},
            {"name": "y2", "nominal": 50, "priority": 2},
        ],
        "actuators": [actuator | {"name": name} for name in ("u1", "u2", "u3")],
        "disturbances": [{"name": "d", "nominal": 10, "valid": [-500, 500]}],
    }
    keys |= {"schedule": {"on": "d", "at": [8, 10, 13]}} if "schedule" in has else {}

    def gains(at, rows):
        gain = (GAIN + (at - 10) * np.array([[0.3, 0, 0.1], [0, 0.2, 0]]))[rows]
        inverse = np.linalg.pinv(gain)
        path = {"source": "d", "samples": [0, 3, 11], "moves": np.outer(inverse[:, 0], [0, -1, -2])}
        return {
            "measurements": ["y1", "y2"][rows],
            "actuators": ["u1", "u2", "u3"],
            "steady_gain": gain,
            "kp": 0.8 * inverse,
            "ki": at / 15 * inverse,
            "kd": 0.1 * inverse * ("derivative" in has),
            "kp_feedback": 0.3 * inverse * ("feedback" in has),
            "filter_time": at / 50,
            "roll_off": "roll-off" in has,
            "derivative_on": "error" if "error" in has else "measurement",
            "feedforward": [path] * ("feedforward" in has),
        } | ({"at": at} if "schedule" in has else {})

    points = [10, 8, 13] if "schedule" in has else [10]
    main, *sets = [gains(at, slice(2)) for at in points]
    sets += [gains(at, slice(1, 2)) | {"without": "y1"} for at in points]
    main |= {"format": 4, "sets": sets} | ({"scheduled_on": "d"} if "schedule" in has else {})
    controller = parse_controller(common | main)
    sets = tuple(replace(each, verification={}) for each in controller.sets)
    verification = {"stable_when_held": ["u3"]}
    loop = parse_loop(common | keys | {"format": 1})
    return loop, replace(controller, sets=sets, verification=verification)


def field(seed):
    """A seeded mix of features, with steps, gaps, refused writes and a DV that fails."""
    random = np.random.default_rng(seed)
    has = {each for each in FEATURES.split() if random.random() < 0.2 + 0.3 * (each != "shadow")}
    has -= {"manual"} if has & {"loss", "shadow"} else set()
    supervisor = Supervisor(*files(has), auto=True, shadow="shadow" in has)
    held, y, commands = {"u1": 40.0, "u2": 40.0, "u3": 40.0}, np.full(2, 50.0), []
    for k in range(400):
        d = 10 + 2.5 * np.sin(k / 25)
        y += 0.08 * (50 + GAIN @ (np.array([*held.values()]) - 40) + 0.5 * (d - 10) - y)
        values = dict(zip(("y1", "y2"), y + 0.02 * random.normal(size=2), strict=True))
        values |= held | {"d": np.nan if 300 < k < 310 else d}
        if k in (10, 120, 260):
            supervisor.set_setpoint("y1" if k == 120 else "y2", 50 + random.uniform(-6, 6))
        if "loss" in has and 150 < k < 180:
            values["y1"] = np.nan
        if "manual" in has and k in (150, 220):
            supervisor.switch_to_manual("u3") if k == 150 else supervisor.switch_to_auto()
        if k not in (20, 40, 41, 42, 119, 120):
            sample = Sample({name: Reading(float(value)) for name, value in values.items()})
            outputs, failure = supervisor.decide(sample, k / 10).outputs, "busy" * (k in (60, 263))
            supervisor.signal(failure)
            supervisor.conclude()
            held |= {} if failure else outputs
        would = (supervisor.sample.readings.get(f"{name}.shadow") for name in held)
        commands.append([each.value for each in would if each] or [*held.values()])
    at_a_limit = ON_A_SCHEDULE if "schedule" in has else AMONG_REDUNDANT
    return np.array(commands)[21::21], at_a_limit if has & {"limits", "rate"} else ROUNDING


def stored(*given, **limits):
    return scenario(*given, **limits), ON_A_SCHEDULE if limits else 1e-6


CASES = {f"seed {seed}": partial(field, seed) for seed in range(30)}
CASES["schedule at a limit"] = partial(stored, "schedule", None, rate=0.05)
for folder in ("format-1", "iae", "sets", "feedforward", "schedule"):
    for each in load_loop(HERE / folder / "loop.toml").scenarios:
        CASES[f"{folder}: {each.name}"] = partial(stored, folder, each.name)


@pytest.mark.parametrize("case", CASES)
def test_the_commands_are_those_of_the_release(case):
    expected = np.array(json.loads((HERE / "behaviour.json").read_text())[case])
    commands, share = CASES[case]()
    np.testing.assert_allclose(commands, expected, rtol=1e-9, atol=share * np.ptp(expected))


if __name__ == "__main__":
    rows = {
        name: [[float(f"{x:.11g}") for x in row] for row in case()[0]]
        for name, case in CASES.items()
    }
    print("{\n" + ",\n".join(f"{json.dumps(n)}: {json.dumps(x)}" for n, x in rows.items()) + "\n}")
