"""A linear loop in the frequency domain. The tuner and acceptance both judge stability by this.

open_loop.py    one case's plant, sampled and scaled
closed_loop.py  the Nyquist test, and the peaks of S, T and Q
response.py     those transfer matrices
detuning.py     how far the gains can be scaled down
limit.py        a limit on a peak, which may vary with frequency
"""
