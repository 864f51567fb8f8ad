"""The control law. It needs numpy alone: no file format, no I/O and no clock.

law.py          the equations, and one pure step of them
tables.py       all that a step needs, worked out once from a loop and its gains
feedforward.py  moves in answer to disturbances and set points
schedule.py     where the loop is among the points of a gain schedule
saturation.py   magnitude and rate limits, and anti-windup
overrides.py    limits on measurements
drift.py        targets for actuators
extras.py       what those two add to the tables
projection.py   the feasible command nearest to the wanted one
row_projection.py  the same, within limits on measurements
response.py     the law's transfer functions, for design and verification
control_law.py  `ControlLaw`: the tables and their state as one object, for users' programs
controller.py   the gains
loop_data.py    what all these need to know of a loop
"""
