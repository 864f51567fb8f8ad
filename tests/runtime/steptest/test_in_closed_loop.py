"""Steps of the set points in a run of the test's own, on a virtual clock."""

import asyncio
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError, Quality, Reading
from mimoloop.runtime.steptest.plan import plan_step_test
from mimoloop.tuner import tune
from support.bench import HANDOVER, PERMIT
from support.loops import lags, make_controller, make_loop, node
from support.step_rig import Rig

SIZES = {"y1": 4, "y2": 1}


def stepped(rig, y1=(), u1=(), steptest=(), state_dir=None, **keys):
    limits = {"min": 0, "max": 100, "safe": 3}
    loop = make_loop(
        shape=(2, 2),
        measurements=[dict(y1), {}],
        actuators=[limits | dict(u1), limits],
        steptest={"hold": 2, "setpoint_size": SIZES} | dict(steptest),
        **keys,
    )
    return rig.run(loop, controller=make_controller(loop, ki=5 * np.eye(2)), state_dir=state_dir)


def test_each_set_point_goes_up_down_and_back_and_none_is_saved(tmp_path):
    test = stepped(rig := Rig(), {"setpoint_limits": [-3, 9]}, state_dir=tmp_path)
    levels = [(0, 0), (4, 0), (-3, 0), (0, 0), (0, 1), (0, -1), (0, 0)]
    assert test.setpoints.tolist() == np.repeat(levels, [10] + [20] * 6, axis=0).tolist()
    np.testing.assert_allclose(test.measurements[9::20], levels, atol=0.01)
    assert (test.ended_early, rig.sent[-1]) == ("", (40, 98))
    saved = [json.loads(path.read_text())["setpoints"] for path in tmp_path.glob("state.json")]
    assert not any(saved)


def test_a_reading_out_of_range_sends_the_actuators_back():
    rig = Rig(at_20=lambda rig: rig.faults.update(y2=Reading(7.0)))
    test = stepped(rig, steptest={"within": {"y2": [-3, 5]}})
    assert "y2 reads 7, outside its range of -3 to 5" in test.ended_early
    assert (test.device_failed, rig.sent[-1]) == (False, (40, 98))


def test_a_step_that_would_leave_the_range_is_refused():
    with pytest.raises(InputError, match="6 ± 4 leaves its range of -5 to 9"):
        stepped(rig := Rig(), {"setpoint": 6}, steptest={"within": {"y1": [-5, 9]}})
    assert rig.sent == []


def test_a_plant_that_was_found_far_from_its_set_points_is_put_back_there():
    test = stepped(rig := Rig(), {"setpoint": 20}, {"rate": 30})
    assert (test.ended_early, test.actuators[-1, 0], rig.sent[-1]) == (
        "",
        pytest.approx(60),
        (40, 98),
    )
    assert np.abs(np.diff(rig.sent, axis=0)[:, 0]).max() < 3 + 1e-9


@given(st.integers(1, 125), st.booleans())
def test_an_interrupted_test_returns_within_the_rate_limit(when, in_the_write):
    class Slow(Rig):
        async def write(self, outputs):
            if self.reads == when + 1 and in_the_write:
                self.interrupt.set()
            await asyncio.sleep(0.01)
            await super().write(outputs)

    rig = Slow(**{} if in_the_write else {f"at_{when}": lambda rig: rig.interrupt.set()})
    test = stepped(rig, u1={"rate": 7})
    assert (test.ended_early, rig.sent[-1]) == ("it was interrupted", (40, 98))
    assert np.abs(np.diff(rig.sent, axis=0)[:, 0]).max() < 0.7 + 1e-9


def test_an_actuator_that_something_else_keeps_moving_ends_the_test_and_is_left_to_that():
    rig = Rig(**{f"at_{n}": lambda rig: rig.values.update(u2=20.0) for n in range(15, 130, 3)})
    assert "u2 does not follow, or something else moves it" in stepped(rig).ended_early
    assert (rig.sent[-1][0], rig.sent[-1][1] != 98) == (40, True)


@pytest.mark.parametrize("when", [26, 27, 29])
def test_a_spare_actuator_that_is_lost_on_the_way_back_does_not_hold_up_the_others(when):
    limits = {"min": 0, "max": 100, "safe": "hold", "rate": 5}
    loop = make_loop(
        lags(np.eye(2), 0.1),
        measurements=[{"scale": 1}] * 2,
        actuators=[limits, limits | {"critical": False}],
        steptest={"hold": 2, "setpoint_size": SIZES},
    )
    lose = {f"at_{when}": lambda rig: rig.faults.update(u2=Reading(np.nan, Quality.BAD))}
    rig = Rig(
        at_25=lambda rig: rig.interrupt.set(), at_200=lambda _: pytest.fail("it hangs"), **lose
    )
    test = rig.run(loop, controller=tune(loop, "iae").controller)
    assert (test.ended_early, rig.sent[-1][0]) == ("it was interrupted", 40)
    assert np.abs(np.diff(rig.sent, axis=0)[:, 0]).max() < 0.5 + 1e-9


def test_a_trip_writes_safe_and_a_withdrawn_permit_nothing():
    rig = Rig(at_20=lambda rig: rig.faults.update(y1=Reading(np.nan)))
    assert (stepped(rig).device_failed, rig.sent[-1]) == (True, (3, 3))
    rig = Rig(at_20=lambda rig: rig.values.update({PERMIT: 0.0}))
    test = stepped(rig, handover=HANDOVER, devices={"plc": {"url": "opc.tcp://127.0.0.1"}})
    assert (test.ended_early, len(rig.sent)) == ("the PLC withdrew its permit", 20)


def test_a_set_point_of_the_plc_is_not_stepped():
    with pytest.raises(InputError, match="setpoint_tag: leaves it to the PLC"):
        stepped(
            rig := Rig(),
            {"setpoint_tag": node("sp")},
            devices={"plc": {"url": "opc.tcp://127.0.0.1"}},
        )
    assert rig.sent == []


def test_a_default_step_needs_no_more_than_an_actuators_own_and_half_the_room():
    limits = {"min": 0, "max": 100}
    signals = [{"scale": 50}, {"scale": 50, "setpoint_limits": [-6, 20]}]
    loop = make_loop(lags([[0.2, 0], [0, 4]]), measurements=signals, actuators=[limits] * 2)
    assert plan_step_test(loop, closed_loop=True).sizes == {"y1": 1, "y2": 3}
    with pytest.raises(InputError, match=r"setpoint_size\.y1: is missing"):
        plan_step_test(make_loop(shape=(1, 1)), closed_loop=True)
    with pytest.raises(InputError, match="outnumber the set points"):
        plan_step_test(make_loop(lags([[1, 1]])), closed_loop=True)
