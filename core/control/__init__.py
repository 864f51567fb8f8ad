"""The control law. It needs numpy alone: no file format, no I/O and no clock.

law.py          the PID's equations, bumpless transfer, and its transfer function
feedforward.py  moves in answer to disturbances and set points
schedule.py     where the loop is among the points of a gain schedule
saturation.py   magnitude and rate limits, and anti-windup
box_qp.py       the feasible command nearest to the wanted one
controller.py   the gains
loop_data.py    what all these need to know of a loop
"""
