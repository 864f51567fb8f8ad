"""What is simulated: linear and nonlinear dynamics, behind imperfect sensors and valves.

device.py         the plant as a `Device`: noise, stiction, quantisation and faults
logic.py          a PLC's own tags around it, with the handover's watchdog.py
disturbances.py   its measured disturbances
initial_state.py  which dynamics a case has, and where they start
dynamics.py       what the linear and the nonlinear ones share
linear.py         exact steps, with dead time
scheduled.py      linear plants along a schedule
models/           nonlinear ones: a user's own equations or FMU
"""
