"""Devices that speak to a PLC. A protocol's library is loaded only when a loop needs it."""

from mimoloop.drivers.finding import Finding
from mimoloop.drivers.group import connect, survey

__all__ = ["Finding", "connect", "survey"]
