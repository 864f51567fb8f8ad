"""Modbus TCP, RTU over TCP and RTU on a serial line.

pymodbus codes the requests and opens serial ports. Its clients are not used: they replay old
commands, and do not tell what came in place of a reply.

device.py      one unit, behind the `Device` interface
heartbeat.py   reading our own heartbeat, to notice another run
spans.py       which tags share a request
requests.py    a request, and what its reply must look like
line.py        units that take turns on one connection, and what holds for their requests
tcp.py         Modbus TCP's frames
rtu.py         RTU's frames, and its doubt about late replies
connection.py  the socket or the serial port, kept open and quiet
survey.py      `check --connect`: the settings that a unit needs
diagnosis.py   `check --connect`: the mistake in a tag
"""

from mimoloop.drivers.modbus.device import modbus_devices, warn_of_long_pauses, warn_of_slow_meters
from mimoloop.drivers.modbus.survey import survey_units

__all__ = ["modbus_devices", "survey_units", "warn_of_long_pauses", "warn_of_slow_meters"]
