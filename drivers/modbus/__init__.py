"""Modbus TCP, RTU over TCP and RTU on a serial line, on pymodbus.

pymodbus's own retries and reconnection are off, since they replay old commands. Instead:

- Only a read opens a connection, so a write never reaches a device that was not just read.
- After any doubt about a reply, the line makes sure that it cannot answer a later request.
"""

from mimoloop.drivers.modbus.device import modbus_devices

__all__ = ["modbus_devices"]
