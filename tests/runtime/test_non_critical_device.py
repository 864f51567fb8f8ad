"""A failing device that has only spare signals or disturbances, on a virtual clock."""

import asyncio

import pytest

from mimoloop import Reading, Sample
from mimoloop.runtime.non_critical_device import _NonCriticalDevice
from support.bench import DOWN
from support.soak.history import FED, SPARE, history
from support.soak.play import play
from support.virtual_clock import run_virtually


@pytest.mark.parametrize("wire", ["own", "tcp", "rtu"])
def test_it_neither_trips_the_loop_nor_slows_it_and_is_taken_back(wire):
    story = history(SPARE)
    valve = story["setup"]["valves"][0] | {"device": 0, "lag": 0, "tag_lag": None}
    story["setup"] |= {"period": 0.1, "duration": 40, "wire": wire, "auto": True, "ki": 0.8}
    story["setup"] |= {"sensors": [0, 1], "spare": ["y1"], "valves": [valve] * 2, "kd": 0}
    story["setup"] |= {"devices": [{"timeout": 2.0, "latency": 0}] * 2, "max_bad_cycles": 1}
    story["setup"]["handover"] = {"timeout": None, "watchdog": True, "plc_heartbeat": False}
    story["events"] = [{"at": 5, "kind": "silent", "on": 1, "lasts": 15, "value": 0}]
    writes = [(entry[0], entry[3]) for entry in play(story).log if entry[1] == "write"]
    statuses = [
        (time, each["handover.status"]) for time, each in writes if "handover.status" in each
    ]
    assert [status for time, status in statuses if 6.95 < time < 16.95] == [5] * 100
    assert {status for time, status in statuses if 35 < time < 39} == {3}


def with_a_meter(fault, timeout, **setup):
    """The statuses that are written in 20 s, while the DV's own device has a fault."""
    story = history(FED)
    valve = story["setup"]["valves"][0] | {"device": 0, "lag": 0, "tag_lag": None}
    story["setup"] |= {"period": 0.1, "duration": 40, "auto": True, "ki": 0.8, "kd": 0}
    story["setup"] |= {"sensors": [0], "spare": [], "valves": [valve], "max_bad_cycles": 3}
    story["setup"] |= {"devices": [{"timeout": t, "latency": 0} for t in (0.25, timeout)]}
    story["setup"] |= {"dv": {"device": 1, "own": True, "gain": -0.4}} | setup
    story["setup"]["handover"] = {"timeout": None, "watchdog": True, "plc_heartbeat": False}
    story["events"] = [{"at": 5, "on": 1, "lasts": 30} | fault]
    writes = [entry[3] for entry in play(story).log if entry[1] == "write" and 9 < entry[0] < 29]
    return [each["handover.status"] for each in writes if "handover.status" in each]


@pytest.mark.parametrize("fault", [{"kind": "silent", "value": 0}, {"kind": "slow", "value": 0.9}])
def test_a_meter_that_is_silent_or_too_slow_costs_no_cycles(fault):
    statuses = with_a_meter(fault, 2.0, wire="tcp")
    assert (set(statuses), len(statuses) >= 199) == ({3}, True)


@pytest.mark.parametrize("wire", ["tcp", "rtu"])
def test_a_silent_meter_on_a_shared_line_does_not_trip_the_loop(wire):
    shared = {"wire": wire, "quirks": {"one connection": True}}
    assert set(with_a_meter({"kind": "silent", "value": 0}, 1.2, **shared)) == {3}


def test_a_tag_without_a_source_does_not_freeze_the_others():
    class Server:
        reads = 0

        async def read(self):
            self.reads += 1
            return await asyncio.sleep(0.01, Sample({"y": Reading(self.reads), "d": DOWN}))

    async def values():
        device = _NonCriticalDevice(Server(), 1.0, Sample({"y": DOWN, "d": DOWN}), failed=False)
        return [(await device.read()).readings["y"].value for _ in range(3)]

    assert run_virtually(values()) == [1, 2, 3]
