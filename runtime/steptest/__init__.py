"""A step test: move each actuator, record the response, and put the actuators back.

plan.py       the steps or the PRBS, from [steptest]
sequencer.py  gives the supervisor each move, and aborts. No I/O
on_device.py  runs that on a real plant; ../../sim/steptest.py does on a simulated one
data.py       the record, and its CSV file
"""
