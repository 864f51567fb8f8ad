"""What any controller does to the linear loop. It knows nothing of any method.

    verification.py   `verify`: the check that every design passes
    margins.py        gain, phase, delay and disk margins
    step_response.py  set-point steps
    as_simulated.py   a case with the lags and dead times of [simulation]
    steady_gain.py    the RGA, conditioning and pairing
    scales.py         a scale for each signal that has none
    obstacles.py      why a plant allows no robust design

The stability test itself is in core/stability/.
"""
