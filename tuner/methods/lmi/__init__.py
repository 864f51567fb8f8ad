"""MIMO PID tuning via iterated LMI restriction.

S. Boyd, M. Hast and K. J. Åström, Int. J. Robust Nonlinear Control 26 (2016), 1718–1731.
Equation and section numbers in this package are the paper's. Its problem (1) is

    minimise ‖(P(0) Ki)⁻¹‖  subject to  ‖S‖∞ ≤ s_max, ‖T‖∞ ≤ t_max, ‖Q‖∞ ≤ q_max.

`problem` sets it up for a loop, `gain_structure` adds the extensions of section 7, and `search`
leads from a start to the design. It has two ways to get on, and both enforce the limits on a
`frequency_grid`:

- The paper's. `restriction` holds one convex step, `cvxpy_solver` and `clarabel_solver` are two
  ways to solve that, and `steps` chooses where it is enforced.
- A quicker one, `interior_point`, with Newton steps on the `barrier` of the same inequalities.
"""

from mimoloop.tuner.method import Method
from mimoloop.tuner.methods.lmi.search import propose

METHOD = Method(
    "lmi",
    propose,
    caution="Lower s_max or q_max for a more cautious design",
    needs_enough_actuators=False,
)
