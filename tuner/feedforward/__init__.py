"""Feedforward for given gains. Every response is affine in it, so the design is convex.

design.py     a path from each source, unless it does harm
sources.py    the disturbances and set points, and what the loop file asks of a step in each
responses.py  the linear loop's answer to those steps, in one case
program.py    the convex program for one source
convex.py     its solver
study.py      what a feedforward gains, in all cases and in the simulator
"""
