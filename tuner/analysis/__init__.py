"""What any controller does to the linear loop. It knows nothing of any method.

    checks.py         what every set of gains must pass
    verification.py   what they find
    margins.py        gain, phase, delay and disk margins
    held_margins.py   those of a loop with an analyser
    detuning.py       how far its gains may be scaled down
    step_response.py  set-point steps
    circle.py         any response, sample by sample
    as_simulated.py   the cases with the lags and dead times of [simulation]
    steady_gain.py    the RGA, conditioning and pairing
    scales.py         a scale for each signal that has none
    obstacles.py      why a plant allows no robust design

The stability test itself is in core/stability/.
"""
