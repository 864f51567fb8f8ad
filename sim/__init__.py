"""The simulated plant: in virtual time, or in real time behind Modbus."""

from mimoloop.sim.simulation import simulate
from mimoloop.sim.trace import Trace, save_traces
from mimoloop.sim.virtual_plc import VirtualPlc

__all__ = ["Trace", "VirtualPlc", "save_traces", "simulate"]
