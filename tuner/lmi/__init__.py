"""MIMO PID tuning via iterated LMI restriction.

S. Boyd, M. Hast and K. J. Åström, Int. J. Robust Nonlinear Control 26 (2016), 1718–1731.
Equation and section numbers in this package are the paper's. Its problem (1) is

    minimise ‖(P(0) Ki)⁻¹‖  subject to  ‖S‖∞ ≤ s_max, ‖T‖∞ ≤ t_max, ‖Q‖∞ ≤ q_max.

`problem` sets it up for a loop, `restriction` holds one convex step, `readable` and `direct` are
two ways to solve that step, and `iteration` repeats it.
"""

from mimoloop.tuner.lmi.iteration import propose

__all__ = ["propose"]
