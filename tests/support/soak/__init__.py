"""Seeded loops and fault histories, played through the real runtime on a virtual clock.

history.py   makes a loop and what happens to it from a seed, and shrinks one that fails
field.py     the PLC, its links and its plant, which keep a log of all that they see
wiring.py    puts the runtime on that field: through devices of its own, or the Modbus drivers
modbus_server.py  that field as those drivers meet it, with the quirks of odd devices
play.py      plays a history: faults, an operator, stops and crashes
judge.py     checks rules 1 to 10 against the log. It imports nothing from mimoloop
outcomes.py  adds rules 11 to 16
sabotage.py  breaks each rule in turn, to show that the judge notices
"""
