"""The discrete LQ-optimal PID.

H. Manum and S. Skogestad, "Design of multivariable LQ-optimal PID controllers based on convex
optimization". The cost is Σ eᵀ Q e + Δuᵀ R Δu over the samples that follow a unit load step on
each actuator in turn, which enters ahead of the dead time.

`velocity` writes the sampled plant in changes per sample and solves its LQR. `convex` is the
paper's problem (5), which fits a PID to that LQR. With dead time the fit can be poor or unstable,
so `tuning` then descends on the true cost.
"""

from mimoloop.tuner.method import Method
from mimoloop.tuner.methods.lq_pid.tuning import propose

METHOD = Method(
    "lq-pid",
    propose,
    caution="Raise effort_weights or lower s_max for a more cautious design",
    needs_equations=True,
    max_elements=100,
)
