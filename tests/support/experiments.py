"""Step tests with a known truth. The responses come from scipy, and not from the product."""

from dataclasses import replace

import numpy as np
from scipy import signal

from mimoloop.sim import simulate_step_test
from mimoloop.tuner.identification import Record
from support.loops import example

# The noise is about 5 % of the response to one step.
NOISE = {
    "wood-berry": {"top": 0.06, "bottom": 0.06},
    "wind-tunnel": {"pressure": 0.08, "temperature": 4.0},
}


def response(num, den, delay, time, moves, points=5000):
    """To steps, given as (time, change)."""
    fine = np.linspace(0, time[-1] - min(moves)[0], points)
    step = signal.step((num, den), T=fine)[1]
    return sum(change * np.interp(time - at - delay, fine, step, left=0) for at, change in moves)


def held(time, moves, first=0.0):
    return float(first) + sum(change * (time >= at) for at, change in moves)


def disturbance(random, count, size, samples):
    """White noise through a lag of so many samples."""
    keep = np.exp(-1 / samples)
    shocks = random.normal(0, size * np.sqrt(1 - keep**2), count)
    return signal.lfilter([1], [1, -keep], shocks, zi=[random.normal(0, size)])[0]


def clean_test(name, **steptest):
    """An example's step test without noise, and the loop."""
    loop = example(name, steptest=steptest)
    return record_of(simulate_step_test(loop)), loop


def record_of(test):
    loop = test.loop
    return Record(
        time=test.time,
        inputs=dict(zip([s.name for s in loop.actuators], test.actuators.T, strict=True)),
        outputs=dict(zip([s.name for s in loop.measurements], test.measurements.T, strict=True)),
        setpoints=dict(zip([s.name for s in loop.measurements], test.setpoints.T, strict=False)),
        time_unit=loop.time_unit,
        computing_delay=loop.computing_delay,
    )


def noisy(record, sizes, seed, wander=0.0):
    """With white noise; and a disturbance `wander` times as large, over a fortieth of the test."""
    random, count = np.random.default_rng(seed), len(record.time)
    outputs = {
        name: values
        + random.normal(0, sizes[name], count)
        + disturbance(random, count, wander * sizes[name], count / 40)
        for name, values in record.outputs.items()
    }
    return replace(record, outputs=outputs)


def truths(loop, model):
    """Each estimate whose true value is known, as (kind, estimate, truth)."""
    plant = loop.plant
    for row, output in enumerate(model.outputs.values()):
        for column, element in enumerate(output.elements.values()):
            if gain := round(plant.steady_gain[row, column], 12):
                yield "gain", element.gain, gain
            if gain and element.delay:
                yield "delay", element.delay, plant.delays[row, column]
            if len(plant.blocks) > 1 and element.lags:
                yield "lag", element.lags[0], -1 / plant.blocks[2 * row + column].poles.real[0]
