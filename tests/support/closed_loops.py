"""Plants under single PI loops, with a known truth. Nothing here comes from the product."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from mimoloop.tuner.identification import Record
from support.experiments import disturbance
from support.loops import element, make_loop


class Rig(NamedTuple):
    """First order with dead time; a lag of inf is an integrator. `noise` is for steps of one."""

    gain: list
    lag: list
    delay: list
    kp: list
    reset_time: list
    period: float
    hold: float
    noise: float = 0.03

    def loop(self, **keys):
        rows = zip(self.gain, self.lag, self.delay, strict=True)
        elements = [
            [
                element([k], [1, 0] if lag == np.inf else [lag, 1], d)
                for k, lag, d in zip(*row, strict=True)
            ]
            for row in rows
        ]
        return make_loop({"elements": elements}, sample_time=self.period, computing_delay=0, **keys)

    def changed(self, key, row, column, factor):
        values = np.array(getattr(self, key), float)
        values[row, column] *= factor
        return self._replace(**{key: values.tolist()})


# The column's loops have Luyben's BLT settings.
WOOD_BERRY = Rig(
    *([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]),
    *([0.375, -0.075], [8.29, 23.6], 0.5, 110),
)
FLOW = Rig([[2.0]], [[4]], [[2]], [0.2], [4], 1, 100, 0.05)
HEATER = Rig([[0.8]], [[120]], [[20]], [3.0], [110], 4, 600)
LEVEL = Rig([[-0.01]], [[np.inf]], [[5]], [-4.0], [120], 2, 300)
RIGS = {"column": WOOD_BERRY, "flow": FLOW, "heater": HEATER, "level": LEVEL}


def kiln(zones):
    """Each burner warms its own zone, and the two to either side less and later."""
    apart = np.abs(np.subtract.outer(range(zones), range(zones)))
    near = apart <= 2
    plant = 3 * 0.3**apart * near, 8 + 2 * apart, (1 + apart) * near
    return Rig(*(each.tolist() for each in plant), [0.6] * zones, [8] * zones, 0.5, 40, 0.01)


def step_pattern(rig, size=1.0, repeats=1):
    """Each set point in turn goes up, down and back."""
    hold, each = round(rig.hold / rig.period), np.eye(len(rig.kp))
    levels = [sign * size * row for row in each for sign in (1, -1, 0)] * repeats
    return np.vstack([np.zeros((hold // 2, len(each))), np.repeat(levels, hold, axis=0)])


def random_steps(random, count, columns, steps, size):
    changes = np.zeros((count, columns))
    at = random.integers(count // 20, count, steps), random.integers(0, columns, steps)
    changes[at] = size * random.uniform(0.4, 1, steps) * random.choice([-1, 1], steps)
    return np.cumsum(changes, axis=0)


def wandering(rig, random, count, size):
    """A disturbance of each output that lasts about half as long as a step of the test."""
    samples = rig.hold / rig.period / 2
    each = np.transpose([disturbance(random, count, size, samples) for _ in rig.kp])
    return each - each[0]


def through_the_feed(random, count, size):
    """The column's published disturbance, unmeasured, which reaches both products."""
    feed = disturbance(random, count, size / 4, 100)
    paths = [(3.8, 14.9, 16), (4.9, 13.2, 7)]
    keeps = [(gain, np.exp(-0.5 / lag), late) for gain, lag, late in paths]
    return np.transpose([lfilter([0] * n + [k * (1 - a)], [1, -a], feed) for k, a, n in keeps])


def run(rig, setpoints, random, upsets=0.0, loads=0.0, stiction=(0, 0), limit=np.inf, master=None):
    """`upsets` add to the outputs, `loads` to the inputs. The first valve has (band, slip).

    `master(sample, outputs)` gives the set points, as in a cascade.
    """
    gain, lag, kp = np.array(rig.gain), np.array(rig.lag), np.array(rig.kp)
    late = np.round(np.array(rig.delay) / rig.period).astype(int)
    keep = np.exp(-rig.period / lag)
    fresh = gain * np.where(np.isinf(lag), rig.period, 1 - keep)
    (count, size), (band, slip) = setpoints.shape, stiction
    seen = upsets + random.normal(0, rig.noise, (count, size))
    felt = np.vstack([loads + np.zeros((count, size)), np.zeros((late.max(), size))])
    told, valves = np.zeros((2, count, size))
    state, integral, position, columns = np.zeros(gain.shape), 0.0, 0.0, np.arange(size)
    for k in range(count):
        # A sticky loop is chaotic: unrounded, a seed would give another run on another processor.
        seen[k] = (seen[k] + state.sum(axis=1)).round(6)
        if master is not None:
            setpoints[k] = master(k, seen[k])
        push = kp * (setpoints[k] - seen[k])
        told[k] = valves[k] = np.clip(push + integral, -limit, limit)
        integral = integral + (told[k] - integral) * rig.period / np.array(rig.reset_time)
        if abs(gap := told[k, 0] - position) > (band + slip) / 2:
            position = told[k, 0] - np.sign(gap) * (band - slip) / 2
        valves[k, 0] = position
        felt[k] += valves[k]
        state = keep * state + fresh * felt[k - late, columns]

    def named(letter, table):
        return {f"{letter}{n + 1}": column for n, column in enumerate(table.T)}

    return Record(
        time=rig.period * np.arange(count),
        inputs=named("u", told),
        outputs=named("y", seen),
        setpoints=named("y", setpoints),
        readbacks=named("u", valves),
    )


def column_test(seed, feed=False):
    """The column's set points step by one, among noise and a slow disturbance of a tenth."""
    random, setpoints = np.random.default_rng(seed), step_pattern(WOOD_BERRY)
    count = len(setpoints)
    upsets = (
        through_the_feed(random, count, 0.1) if feed else wandering(WOOD_BERRY, random, count, 0.1)
    )
    return run(WOOD_BERRY, setpoints, random, upsets)
