"""Devices that speak to a PLC."""

from mimoloop.drivers.modbus import ModbusDevice

__all__ = ["ModbusDevice"]
