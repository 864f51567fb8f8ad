"""Skogestad's column A: binary distillation in 41 stages, with its two level loops closed.

Units are minutes, kmol and mole fractions of the light component. Index 0 is the reboiler and 40
the total condenser. The state holds each stage's composition, then each stage's liquid holdup.
"""

import numpy as np

from mimoloop.arrays import Array
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant

STAGES, FEED_STAGE = 41, 20
VOLATILITY = 1.5
REFLUX, BOILUP, FEED = 2.70629, 3.20629, 1.0
HOLDUP, PRODUCT = 0.5, 0.5  # of every stage, and the flow of each product
HYDRAULIC_LAG = 0.063
LEVEL_GAIN = 10.0

_USUAL_LIQUID = np.where(np.arange(STAGES) <= FEED_STAGE, REFLUX + FEED, REFLUX)


def _derivative(state: Array, inputs: Array, loads: Array) -> Array:
    x, holdup = state[:STAGES], state[STAGES:]
    (reflux, boilup), (feed, feed_composition) = inputs, loads
    vapour = VOLATILITY * x / (1 + (VOLATILITY - 1) * x)  # the composition above each stage
    liquid = _USUAL_LIQUID + (holdup - HOLDUP) / HYDRAULIC_LAG  # the flow down from each stage
    liquid[0], liquid[-1] = PRODUCT + LEVEL_GAIN * (holdup[0] - HOLDUP), reflux
    distillate = PRODUCT + LEVEL_GAIN * (holdup[-1] - HOLDUP)

    filling = -liquid
    filling[:-1] += liquid[1:]
    filling[0] -= boilup
    filling[-1] += boilup - distillate
    filling[FEED_STAGE] += feed

    # d(M x)/dt − x dM/dt: each stream counts by how far its composition is from the stage's.
    enriching = np.zeros(STAGES)
    enriching[:-1] = liquid[1:] * (x[1:] - x[:-1]) - boilup * (vapour - x)[:-1]
    enriching[1:] += boilup * (vapour[:-1] - x[1:])
    enriching[FEED_STAGE] += feed * (feed_composition - x[FEED_STAGE])
    return np.concatenate([enriching / holdup, filling])


def _products(state: Array) -> Array:
    return state[[STAGES - 1, 0]]


def column_a() -> NonlinearPlant:
    """Reflux and boilup act on the top and bottom compositions, against the feed."""
    profile = 1 / (1 + 99 ** np.linspace(1, -1, STAGES))  # a guess, from 0.01 to 0.99
    return NonlinearPlant(
        derivative=_derivative,
        measure=_products,
        state=np.append(profile, np.full(STAGES, HOLDUP)),
        measurements=("top", "bottom"),
        actuators={"reflux": REFLUX, "boilup": BOILUP},
        loads={"feed_rate": FEED, "feed_composition": 0.5},
        time_unit="min",
    )
