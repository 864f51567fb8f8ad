"""Scenarios on a simulated plant, in virtual time or over the wire, and their acceptance."""

from mimoloop.sim.acceptance import Acceptance, Run
from mimoloop.sim.campaign import accept, accept_on_device
from mimoloop.sim.judging import judge
from mimoloop.sim.junit import save_junit
from mimoloop.sim.plants.column_a import column_a
from mimoloop.sim.plants.nonlinear import NonlinearPlant
from mimoloop.sim.plc import VirtualPlc
from mimoloop.sim.rehearsing import rehearse
from mimoloop.sim.simulation import simulate
from mimoloop.sim.step_test import simulate_step_test
from mimoloop.sim.trace import Trace, save_traces
from mimoloop.sim.verdict import Check, Status, Verdict
from mimoloop.sim.wire import play

__all__ = [
    "Acceptance",
    "Check",
    "NonlinearPlant",
    "Run",
    "Status",
    "Trace",
    "Verdict",
    "VirtualPlc",
    "accept",
    "accept_on_device",
    "column_a",
    "judge",
    "play",
    "rehearse",
    "save_junit",
    "save_traces",
    "simulate",
    "simulate_step_test",
]
