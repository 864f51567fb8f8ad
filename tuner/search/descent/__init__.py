"""Local descent on a cost in the frequency domain, with every case kept stable.

Such costs are blind to stability. So each step stays within a trust region, and is judged on the
exact loops before it is accepted (`rounds`). Its gradients are analytic (`linearised`). A limit on
‖S‖∞ in every case keeps it away from the edge.

`trust_region` takes a step by SLSQP, on the few frequencies that matter: for a cost made of norms
(`problem` and `slsqp`), and for the method `spec`. The method `iae` takes its own.
"""
