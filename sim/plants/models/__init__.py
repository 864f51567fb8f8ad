"""Nonlinear models: a user's own equations or FMU, simulated and linearised.

model.py        what every kind of model offers
loading.py      the model that a loop names
linearising.py  linear plants from it: at the operating point, and along a schedule
equilibrium.py  steady states and derivatives of state equations, by newton.py
unseen.py       the states that those leave out, such as a shaft's angle
nonlinear.py    `NonlinearPlant`; equations.py makes it a model, and integration.py steps it
column_a.py     a nonlinear distillation column
fmu.py          an FMU as a model
fmu_code.py     its archive and code; fmu_file.py matches its variables, and fmu_instance.py runs it
solver_step.py  whether its solver has a fixed step
experiments.py  what only running an FMU can tell: its step, its rest, its step responses
process.py      a model from a file, kept in a process of its own
worker.py       that process; python_file.py reads FILE.py:NAME for it
"""
