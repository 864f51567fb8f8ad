"""The virtual PLC: the simulated plant in real time, behind the loop's own tags."""

from mimoloop.sim.plc.virtual_plc import VirtualPlc

__all__ = ["VirtualPlc"]
