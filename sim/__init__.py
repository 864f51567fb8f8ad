"""Scenarios on a simulated plant, in virtual time or over the wire, and their acceptance.

plants/      what is simulated
plc/         the virtual PLC, which serves that over Modbus and OPC UA
scenarios/   playing one scenario, which gives a trace
acceptance/  judging traces, in every case
steptest.py  a step test in virtual time
"""

from typing import TYPE_CHECKING

from mimoloop.lazy import lazy_names

if TYPE_CHECKING:
    from mimoloop.sim.acceptance.accept import accept, accept_on_device
    from mimoloop.sim.acceptance.evaluate import rehearse
    from mimoloop.sim.acceptance.expectations import judge
    from mimoloop.sim.acceptance.junit import save_junit
    from mimoloop.sim.acceptance.results import Acceptance, Run
    from mimoloop.sim.acceptance.verdict import Check, Status, Verdict
    from mimoloop.sim.plants.models.column_a import column_a
    from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
    from mimoloop.sim.plc import VirtualPlc
    from mimoloop.sim.scenarios.real_time import play
    from mimoloop.sim.scenarios.trace import Trace, save_traces
    from mimoloop.sim.scenarios.virtual_time import simulate
    from mimoloop.sim.steptest import simulate_step_test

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

# The tuner plays scenarios in virtual time, and should not wait for the servers.
_HOMES = {
    "acceptance.accept": "accept accept_on_device",
    "acceptance.evaluate": "rehearse",
    "acceptance.expectations": "judge",
    "acceptance.junit": "save_junit",
    "acceptance.results": "Acceptance Run",
    "acceptance.verdict": "Check Status Verdict",
    "plants.models.column_a": "column_a",
    "plants.models.nonlinear": "NonlinearPlant",
    "plc": "VirtualPlc",
    "scenarios.real_time": "play",
    "scenarios.trace": "Trace save_traces",
    "scenarios.virtual_time": "simulate",
    "steptest": "simulate_step_test",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_names(__name__, _HOMES)
