"""Devices that speak to a PLC. A protocol's library is loaded only when a loop needs it.

modbus/     Modbus TCP, RTU over TCP, and RTU on a serial line
opcua/      OPC UA
group.py    `connect` and `survey`, for all of a loop's devices
finding.py  what `survey` learns about a tag
link.py     what the protocols share about a connection
"""

from mimoloop.drivers.finding import Finding
from mimoloop.drivers.group import connect, survey

__all__ = ["Finding", "connect", "survey"]
