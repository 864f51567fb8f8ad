"""What the tuning methods share.

gain_form.py     the matrices that are tuned, as one array
plant_scales.py  the plant's scales of time and gain, from which defaults come
bandwidth.py     the quickest design of a family that keeps limits on its peaks
stable_start.py  gains that keep every case stable
starts.py        further starts, for a search with several local optima
descent/         local descent in the frequency domain
soft_maximum.py  the largest of several values, made smooth
rational.py      Padé models and their reduction, for methods in state space
"""
