import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError, Quality, Reading, Sample
from mimoloop.runtime import Mode, Supervisor
from support.loops import make_controller, make_loop

DOWN = Reading(math.nan, Quality.NO_LINK, "the cable is out")
FAULTS = {
    "nan": {"y1": Reading(math.nan)},
    "flagged": {"y1": Reading(1.0, Quality.BAD, "sensor fault")},
    "out of range": {"y1": Reading(51.0)},
    "link": dict.fromkeys(("y1", "u1", "u2"), DOWN),
    "write": {"failure": "refused"},
}


class Bench:
    """A supervisor, and the registers of its device."""

    def __init__(self, auto=True):
        limits = {"min": 0, "max": 100, "rate": 50}
        loop = make_loop(
            shape=(1, 2),
            measurements=[{"setpoint": 2, "valid": [-50, 50]}],
            actuators=[limits | {"safe": 3}, limits | {"safe": "hold"}],
        )
        gains = {"kp": [[2], [1]], "ki": [[1], [1]], "kd": [[0.1], [0]]}
        self.supervisor = Supervisor(loop, make_controller(loop, **gains), auto)
        self.device, self.log = {"y1": 1.0, "u1": 40.0, "u2": 60.0}, []

    def cycle(self, failure="", reconnected=False, **faults):
        readings = {name: Reading(value) for name, value in self.device.items()} | faults
        outputs = self.supervisor.decide(Sample(readings, reconnected)).outputs
        self.log += [
            event.message for event in self.supervisor.conclude(failure if outputs else "")
        ]
        if not failure:
            self.device |= outputs
        return outputs


def test_auto_starts_from_the_devices_values():
    bench = Bench()
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.cycle() == pytest.approx({"u1": 40.1, "u2": 60.1})


def test_manual_holds_and_then_ramps_to_the_operators_value():
    bench = Bench(auto=False)
    assert [bench.cycle(), bench.cycle()] == [{"u1": 40, "u2": 60}] * 2
    bench.supervisor.set_output("u1", 52)
    assert [bench.cycle()["u1"] for _ in range(4)] == [45, 50, 52, 52]
    bench.supervisor.switch_to_auto()
    assert [bench.cycle()["u1"] for _ in range(2)] == pytest.approx([52, 52.1])


def test_a_device_that_is_not_up_is_waited_for_with_one_message():
    bench = Bench()
    assert not any(bench.cycle(**FAULTS["link"]) for _ in range(50))
    assert bench.log == ["waiting for the device: the cable is out"]
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.supervisor.mode is Mode.AUTO


@pytest.mark.parametrize("fault", FAULTS)
def test_five_bad_cycles_in_a_row_trip_until_a_reset(fault):
    bench = Bench()
    for _ in range(3):
        bench.cycle()
        for _ in range(4):
            assert fault == "write" or not bench.cycle(**FAULTS[fault])
    assert bench.supervisor.mode is Mode.AUTO
    for _ in range(5 if fault == "write" else 1):
        bench.cycle(**FAULTS[fault])
    assert bench.supervisor.mode is Mode.TRIPPED
    assert [bench.cycle() for _ in range(9)] == [{"u1": 3}] * 9
    assert sum("tripped after 5 bad" in message for message in bench.log) == 1
    with pytest.raises(InputError, match="Reset the trip"):
        bench.supervisor.switch_to_auto()
    bench.supervisor.reset()
    assert bench.cycle()["u1"] == 3
    assert bench.supervisor.mode is Mode.MANUAL


def test_a_lone_bad_cycle_only_pauses_the_law():
    steady, shaky = Bench(), Bench()
    for y in np.linspace(1, 3, 20):
        steady.device["y1"] = shaky.device["y1"] = y
        assert shaky.cycle() == steady.cycle()
        shaky.cycle(**FAULTS["nan"])


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize("missed", [0, 1, 3])
def test_a_restarted_device_is_not_kicked(auto, missed):
    bench = Bench(auto)
    bench.cycle()
    for _ in range(missed):
        bench.cycle(**FAULTS["link"])
    bench.device = {"y1": -20.0, "u1": 7.0, "u2": 8.0}
    assert bench.cycle(reconnected=True) == {"u1": 7, "u2": 8}


@pytest.mark.parametrize("auto", [True, False])
def test_a_move_by_someone_else_is_reported_and_not_undone_at_a_jump(auto):
    bench = Bench(auto)
    bench.cycle()
    bench.device["u1"] = 80.0
    assert [bench.cycle()["u1"], bench.cycle()["u1"]] == pytest.approx([80, 80 + 0.1 * auto])
    assert sum("something else set u1 to 80" in message for message in bench.log) == 1


@pytest.mark.parametrize("shown", [round, lambda u: min(u, 41.0), lambda u: (u + 40) / 2])
def test_a_device_that_rounds_clamps_or_trails_does_not_disturb_the_law(shown):
    exact, coarse = Bench(), Bench()
    for _ in range(60):
        assert coarse.cycle() == exact.cycle()
        coarse.device["u1"] = shown(coarse.device["u1"])


def test_a_gateways_old_copy_of_a_command_is_no_foreign_move():
    exact, cached, copies = Bench(), Bench(), [40.0] * 3
    for y in 5 * np.random.default_rng(0).normal(size=60):
        exact.device["y1"] = cached.device["y1"] = y
        assert cached.cycle() == exact.cycle()
        copies.append(cached.device["u1"])
        cached.device["u1"] = copies.pop(0)


def test_an_actuator_found_beyond_its_limits_is_reported():
    bench = Bench()
    bench.device["u1"] = 120.0
    assert bench.cycle()["u1"] == 100
    assert any("u1 was found at 120" in message for message in bench.log)


@pytest.mark.parametrize(
    ("command", "name", "value"),
    [
        ("set_setpoint", "y1", math.nan),
        ("set_setpoint", "y1", 99),
        ("set_setpoint", "y9", 1),
        ("set_output", "u1", math.inf),
        ("set_output", "u1", -1),
    ],
)
def test_a_bad_command_moves_nothing(command, name, value):
    bench = Bench(auto=False)
    bench.cycle()
    with pytest.raises(InputError):
        getattr(bench.supervisor, command)(name, value)
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.supervisor.setpoints == [2]


actions = st.sampled_from([*FAULTS, "switch_to_auto", "switch_to_manual", "reset"]) | st.floats(
    -60, 60
)


@given(st.lists(st.tuples(actions, st.integers(1, 6)), max_size=30))
def test_whatever_happens_a_write_is_safe_or_within_the_limits(script):
    bench = Bench()
    for action in (action for action, times in script for _ in range(times)):
        if isinstance(action, float):
            bench.device["y1"] = action
        elif action not in FAULTS:
            if (action == "reset") == (
                bench.supervisor.mode is Mode.TRIPPED
            ) and bench.supervisor.mode is not Mode.WAITING:
                getattr(bench.supervisor, action)()
            continue
        before, was_tripped = dict(bench.device), bench.supervisor.mode is Mode.TRIPPED
        outputs = bench.cycle(**FAULTS.get(action, {}))
        if was_tripped or outputs.keys() == {"u1"}:
            assert (outputs, bench.supervisor.mode) == ({"u1": 3}, Mode.TRIPPED)
        else:
            assert all(0 <= u <= 100 and abs(u - before[n]) <= 5 + 1e-3 for n, u in outputs.items())
