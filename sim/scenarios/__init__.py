"""Playing one scenario in one case, which gives a `Trace`.

virtual_time.py  `simulate`
real_time.py     `play`, through a real driver; and on a real plant
lookup.py        a scenario by its name, and a case by its number
script.py        its events
episodes.py      the stretches between those
rig.py           the loop as a simulation or a virtual PLC needs it
idle_loads.py    the loads that move nothing
recorder.py      cycles into a trace
trace.py         the trace, and its CSV file
metrics.py       settling time, overshoot and the like
"""
