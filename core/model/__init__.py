"""Linear plants with exact dead time.

plant.py           transfer functions and state space
measured_plant.py  a plant that is known only by its frequency response
sampling.py        a plant behind a zero-order hold
"""
