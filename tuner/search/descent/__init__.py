"""Local descent on a cost in the frequency domain, with every case kept stable.

Such costs are blind to stability. So SLSQP works within a trust region and on a few frequencies
(`slsqp`), with analytic gradients (`linearised`), and each answer is judged on the exact loops
before it is accepted (`problem`). A limit on ‖S‖∞ in every case keeps it away from the edge.
"""
