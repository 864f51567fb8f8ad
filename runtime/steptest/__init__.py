"""A step test: move each actuator or set point, record the response, and put it back.

plan.py             the steps or the PRBS, from [steptest]
sequencer.py        gives the supervisor each move, and aborts. No I/O
setpoint_steps.py   the moves of a test in closed loop. No I/O
on_device.py        runs that on a real plant; ../../sim/steptest.py does on a simulated one
on_running_loop.py  has a loop that is in auto already make the moves, through its API
data.py             the record, and its CSV file
"""
