"""Carrying on without a signal, through the real cycle and a device that fails on request."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimoloop import InputError, Quality, Reading
from support.bench import DOWN
from support.site import BACK, BAD, Site


@pytest.mark.parametrize("fault", [BAD, DOWN, Reading(30, Quality.FORCED, "it is forced")])
def test_a_measurement_is_lost_and_taken_back_without_a_bump(fault):
    site = Site()
    site.faults = {"y1": fault}
    assert site.cycles(20) == [[0, 0]] + [[0, 0.1]] * 19
    assert site.state == ("auto", "y1", 5)
    assert [(a.signal, a.kind) for a in site.supervisor.alarms] == [("y1", "lost")]
    assert site.supervisor.gains.measurements == ("y2",)
    site.faults, site.tags["y1"] = {}, -9.0  # where it has drifted to meanwhile
    assert site.cycles(BACK) == [[0, 0.1]] * BACK
    moves = site.cycles(3)
    assert (moves[0], moves[2], site.state) == ([0, 0], [1, 0.1], ("auto", None, 3))
    assert not site.supervisor.alarms


def test_one_that_flickers_is_not_taken_back():
    site = Site()
    for _ in range(5):
        site.faults = {"y1": BAD}
        site.cycles(1)
        site.faults = {}
        site.cycles(BACK - 1)
        assert site.state == ("auto", "y1", 5)


@pytest.mark.parametrize(
    ("keys", "faults"),
    [
        ({"spare": "y2"}, ["y1"]),
        ({"provided": "y2"}, ["y1"]),
        ({}, ["y1", "y2"]),
        ({}, ["y1", "u2"]),
    ],
    ids=str,
)
def test_a_loss_without_gains_trips_and_so_does_a_second(keys, faults):
    site = Site(**keys)
    for name in faults:
        site.faults[name] = BAD
        site.cycles(6)
    assert (site.supervisor.mode, site.tags["u2"]) == ("tripped", 3)


@pytest.mark.parametrize("how", ["unread", "refused", "pinned"])
def test_an_actuator_is_lost_and_taken_back(how):
    site = Site()
    site.faults = {"u1": DOWN} if how == "unread" else {}
    site.refused, site.pinned = ({"u1"} if how == each else set() for each in ("refused", "pinned"))
    site.cycles(60)
    assert site.cycles(200) == [[0, 0.1]] * 200
    assert (site.state, site.supervisor.fault) == (("auto", "u1", 5), "")
    site.faults, site.refused, site.pinned = {}, set(), set()
    moves = np.array(site.cycles(BACK + 5 + BACK * (how == "refused")))  # until it is tried again
    assert np.abs(moves).max() <= (2 if how == "pinned" else 0.1)  # which it leads a pinned tag by
    assert (moves[-1].tolist(), site.state) == ([0.1, 0.1], ("auto", None, 3))


def test_an_actuator_that_refuses_is_seldom_tried_since_that_may_cost_a_time_out():
    class Counting(Site):
        tries = 0

        async def write(self, outputs):
            self.tries += bool(self.refused & outputs.keys())
            await super().write(outputs)

    site = Counting()
    site.refused = {"u1"}
    site.cycles(4 * BACK - 5)
    assert (site.state, site.tries) == (("auto", "u1", 5), 2 + 3)  # two to see who is to blame


@pytest.mark.parametrize("rate", [100, 200, 300, 400])
def test_a_safe_value_that_was_refused_does_not_draw_the_valve_once_it_takes_writes(rate):
    site = Site(u1={"rate": rate})
    site.refused, start = {"u1"}, site.tags["u1"]
    site.cycles(5)
    site.faults = {"y2": BAD}
    site.cycles(20)
    assert site.supervisor.mode == "tripped"
    site.faults = {}
    site.supervisor.reset()
    site.cycles(2 * BACK)
    site.refused = set()
    assert [move for move, _ in site.cycles(3 * BACK)] == [0] * 3 * BACK
    assert (site.tags["u1"], site.state[:2]) == (start, ("manual", None))


def test_the_ramp_of_a_measurement_that_comes_back_starts_there_and_not_at_its_bad_value():
    site = Site(auto=False, y1={"valid": [-50, 50], "setpoint_rate": 0.1})
    site.tags["y1"] = 3276.7
    site.cycles(2)
    site.supervisor.switch_to_auto()
    site.cycles(5)
    site.tags["y1"] = 0.5
    site.cycles(BACK + 11)
    assert site.supervisor.working_setpoints[0] == pytest.approx(0.5 + 10 * 0.01)


def test_a_second_valve_that_is_pinned_is_at_a_limit_as_a_critical_one_would_be():
    site = Site(spare="u1 u2")
    site.pinned = {"u1", "u2"}
    site.cycles(200)
    assert site.state == ("auto", "u1", 5)
    assert ("run", "too few actuators") in [alarm[:2] for alarm in site.supervisor.alarms]
    site.pinned = set()
    assert (site.cycles(BACK + 10)[-1], site.state) == ([0.1, 0.1], ("auto", None, 3))


def test_an_actuator_that_is_only_clamped_is_taken_back():
    class Clamping(Site):
        async def write(self, outputs):
            await super().write({n: min(x, 41) if n == "u1" else x for n, x in outputs.items()})

    site = Clamping()
    site.cycles(80)
    assert site.supervisor.lost == "u1"
    site.tags["y1"] = 2.0  # so that it has to come down
    site.cycles(500)
    assert (site.supervisor.lost, site.tags["u1"] < 30) == (None, True)


def test_a_refusal_of_a_critical_actuator_is_not_blamed_on_a_spare_one():
    site = Site()
    site.refused = {"u2"}
    site.cycles(6)
    assert site.state[:2] == ("tripped", None)


def test_one_actuator_in_manual_uses_the_same_gains_and_counts_as_the_one_loss():
    site = Site()
    site.supervisor.switch_to_manual("u1")
    assert site.cycles(3) == [[0, 0], [0, 0.1], [0, 0.1]]
    assert (site.supervisor.gains.without, site.state) == ("u1", ("auto", None, 5))
    assert "u1 switched to manual, so auto controls only y2" in site.log
    site.faults = {"y2": BAD}
    site.cycles(6)
    assert site.supervisor.mode == "tripped"


def test_while_a_signal_is_lost_neither_manual_nor_a_swap_may_take_its_gains_away():
    site = Site()
    site.faults = {"y2": BAD}
    site.cycles(1)
    with pytest.raises(InputError, match="y2 is lost already"):
        site.supervisor.switch_to_manual("u1")
    with pytest.raises(InputError, match="no verified gains for the loss of y2"):
        site.supervisor.swap(replace(site.gains, sets=()))
    assert site.cycles(2)[-1] == [0.1, 0]


def test_in_manual_a_lost_measurement_is_only_an_alarm():
    site = Site(auto=False)
    site.faults = {"y1": BAD}
    assert site.cycles(20) == [[0, 0]] * 20
    assert site.state == ("manual", "y1", 2)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([None, "y1", "y2", "u1"]), st.integers(1, 70)), max_size=6)
)
def test_no_switch_moves_a_valve_by_more_than_a_step_of_the_integral(stretches):
    site = Site()
    for name, count in stretches:
        site.faults = {name: BAD} if name else {}
        for _ in range(count):
            (move,) = site.cycles(1)
            assert site.supervisor.mode == "tripped" or set(move) <= {0, 0.1}
