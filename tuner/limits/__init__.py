"""Limits on measurements and targets for actuators, for any gains.

design.py    their gains, for each set and each point of a schedule
override.py  those for one limit
checks.py    the loops that they make, in every case
rest.py      where the loop comes to rest, and which limits hold it there
"""
