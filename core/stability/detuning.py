"""How far all the feedback's gains can be scaled down together.

With the factor k, the return difference is D₀ + k (D − D₀). So with z the eigenvalues of
D₀⁻¹ (D − D₀), which for a plain loop are its characteristic loci, a pole can only cross the axis
where some k z = −1. As k falls, each point of a locus moves straight towards zero. The range ends
before any that lies beyond −1 comes near to that. Only a plant that integrates or is unstable has
such points as a rule.
"""

import math

import numpy as np

from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.response import may_exceed

LEAST_FACTOR = 0.1

# A mode's S may rise to 3. No locus can pass between two frequencies of a sweep unnoticed.
_NEAR = 1 / 3
_RELEVANT = 1.05  # the least size of z / (1 + z) at which a factor in the range gets that near


def least_factor(closed: ClosedLoop) -> float:
    """Of a stable loop. It stays so at every factor from this one up to 1."""
    whole, rest = closed.return_differences()
    shares = np.linalg.solve(whole, whole - rest)
    t = np.linalg.eigvals(shares[may_exceed(shares.conj().mT @ shares, _RELEVANT**2)]).ravel()
    w = 1 / t[t.real > 1] - 1  # 1/z, of the points beyond −1
    room = _NEAR**2 * np.abs(w) ** 2 - w.imag**2  # of |k + w| = _NEAR |w|
    highest = np.max(np.sqrt(room[room >= 0]) - w.real[room >= 0], initial=LEAST_FACTOR)
    return min(math.ceil(100 * highest - 1e-9) / 100, 1.0)
