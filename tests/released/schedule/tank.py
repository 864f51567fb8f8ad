"""A stirred tank in which caustic neutralises nitric acid and a bicarbonate buffer.

The level is held. The figures are those of Henson and Seborg's tank, in ml, s and mmol/l.
To bring a model of your own, write its equations in the same way.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from mimoloop.sim import NonlinearPlant

Vector = NDArray[np.floating]

# No reaction changes these two: the excess of acid over base, and all the carbonate.
ACID = np.array([3.0, 0.0])
BUFFER = np.array([-30.0, 30.0])
CAUSTIC = np.array([-3.05, 0.05])
K1, K2, KW = 10**-6.35, 10**-10.25, 1e-14  # of carbonic acid, and of water


def ph_of(state: Vector) -> list[float]:
    """The pH at which the charges in the tank balance."""
    excess, carbonate = state / 1000

    def charge(ph: float) -> float:
        h = 10**-ph
        return float(h - KW / h - excess - carbonate * K1 * (h + 2 * K2) / (h * h + K1 * (h + K2)))

    return [brentq(charge, -2, 16, xtol=1e-13)]


def tank(volume: float = 2900, buffer_flow: float = 0.55) -> NonlinearPlant:
    """The loop file may give these, as `parameters` in [simulation]."""

    def mixing(state: Vector, actuators: Vector, loads: Vector) -> Vector:
        flows = np.array([loads[0], buffer_flow, actuators[0]])
        return np.asarray(flows @ ([ACID, BUFFER, CAUSTIC] - state) / volume)

    return NonlinearPlant(
        derivative=mixing,
        measure=ph_of,
        state=[-0.4, 0.5],  # near the steady state
        measurements=["pH"],
        actuators={"caustic": 15.55},  # with their values at the operating point
        loads={"acid": 16.6},
        input_delay={"caustic": 10},
    )
