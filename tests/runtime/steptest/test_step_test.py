"""The step test's rules, on a virtual clock."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError, Reading
from mimoloop.runtime import Supervisor
from mimoloop.runtime.steptest.plan import plan_step_test
from support.bench import DOWN, HANDOVER, PERMIT
from support.loops import lags, make_controller, make_loop, node
from support.step_rig import Rig


def loop_with(y1=(), u1=(), steptest=(), **keys):
    limits = {"min": 0, "max": 100}
    return make_loop(
        shape=(1, 2),
        measurements=[dict(y1)],
        actuators=[limits | {"safe": 3} | dict(u1), limits | {"safe": "hold"}],
        steptest={"hold": 1} | dict(steptest),
        **keys,
    )


def test_each_actuator_goes_up_down_and_back_within_its_limits():
    test = (rig := Rig()).run(loop_with())
    levels = [(40, 98), (45, 98), (35, 98), (40, 98), (40, 100), (40, 93), (40, 98)]
    assert test.actuators.tolist() == np.repeat(levels, [5] + [10] * 6, axis=0).tolist()
    assert test.measurements[1:, 0].tolist() == (test.actuators[:-1, 0] - 40).tolist()
    assert (test.ended_early, rig.sent[-1]) == ("", (40, 98))


@pytest.mark.parametrize(
    "guard",
    [
        {"steptest": {"within": {"y1": [-4, 9]}}},
        {"y1": {"alarms": {"low": -4}}},
        {"y1": {"valid": [-4, 9]}},
    ],
)
def test_it_aborts_at_the_first_reading_out_of_range_and_restores_the_outputs(guard):
    test = (rig := Rig()).run(loop_with(**guard))
    assert "y1 reads -5, outside its range of -4 to" in test.ended_early
    assert (len(test.time), test.device_failed, rig.sent[-1]) == (17, False, (40, 98))


@pytest.mark.parametrize("fault", [Reading(50.0), Reading(np.nan)])
def test_nothing_is_moved_if_it_starts_out_of_range_or_with_a_bad_sensor(fault):
    rig = Rig(at_0=lambda rig: rig.faults.update(y1=fault))
    test = rig.run(loop_with(steptest={"within": {"y1": [-4, 9]}}))
    assert test.ended_early.startswith("nothing was moved, since y1")
    assert set(rig.sent) <= {(40, 98)}


def test_a_disturbance_is_recorded_and_its_silent_device_changes_nothing():
    loop = loop_with(disturbances=[{"name": "d"}])
    rig = Rig(
        at_0=lambda rig: rig.values.update(d=7.0), at_60=lambda rig: rig.faults.update(d=DOWN)
    )
    test = rig.run(loop)
    np.testing.assert_array_equal(test.disturbances[:, 0], [7] * 60 + [np.nan] * 5)
    assert test.ended_early == ""
    rig = Rig(at_0=lambda rig: rig.faults.update(y1=Reading(np.nan), d=DOWN))
    assert rig.run(loop).ended_early.startswith("nothing was moved, since y1")


@given(st.integers(1, 70), st.booleans())
def test_an_interrupted_test_returns_within_the_rate_limit_unless_asked_twice(when, twice):
    def interrupt(rig):
        rig.interrupt.set()

    rig = Rig(**{f"at_{when + n}": interrupt for n in range(1 + twice)})
    test = rig.run(loop_with(u1={"rate": 7}))
    assert rig.sent[-1] == (40, 98)
    assert np.abs(np.diff(rig.sent[:-1] if twice else rig.sent, axis=0)[:, 0]).max() < 0.7 + 1e-9
    assert len(test.time) >= min(when, 65)
    assert test.ended_early == "it was interrupted" or when > 62


def test_a_short_loss_of_the_link_is_a_gap_and_the_ramp_goes_on():
    rig = Rig(at_7=lambda rig: rig.faults.update(y1=DOWN), at_10=lambda rig: rig.faults.clear())
    test = rig.run(loop_with(u1={"rate": 20}))
    assert np.flatnonzero(np.isnan(test.measurements)).tolist() == [7, 8, 9]
    assert (test.ended_early, test.actuators[14, 0]) == ("", 45)


def test_a_trip_writes_safe_holds_no_step_and_blocks_the_next_test(tmp_path):
    rig = Rig(at_40=lambda rig: rig.faults.update(y1=Reading(np.nan)))
    test = rig.run(loop_with(), state_dir=tmp_path)
    assert (test.device_failed, rig.sent[-1]) == (True, (3, 98))
    assert "tripped after 5 bad" in test.ended_early
    with pytest.raises(InputError, match="still tripped"):
        (rig := Rig()).run(loop_with(), state_dir=tmp_path)
    assert rig.sent == []


def test_it_waits_for_the_permit_and_writes_nothing_once_that_is_withdrawn():
    def permit(value):
        return lambda rig: rig.values.update({PERMIT: value})

    rig = Rig(at_0=permit(0.0), at_20=permit(1.0), at_30=permit(0.0))
    devices = {"plc": {"url": "opc.tcp://127.0.0.1"}}
    test = rig.run(loop_with(handover=HANDOVER, devices=devices))
    assert (test.ended_early, len(rig.sent)) == ("the PLC withdrew its permit", 10)


def test_an_actuator_that_someone_else_moves_ends_the_test_and_stays_there():
    rig = Rig(at_10=lambda rig: rig.values.update(u2=20.0))
    assert "something else moved u2" in rig.run(loop_with()).ended_early
    assert rig.sent[-1] == (40, 20)


def test_an_actuator_that_does_not_follow_ends_the_test_and_is_not_sent_on():
    class Pinned(Rig):
        async def write(self, outputs):
            await super().write(outputs | {"u1": 40.0})

        write_in_order = Rig.write

    test = (rig := Pinned()).run(loop_with(steptest={"hold": 10}))
    assert (test.ended_early, len(test.time) < 100) == ("u1 does not follow", True)
    assert rig.sent[-1] == (40, 98)


def test_a_write_only_actuator_is_not_step_tested():
    with pytest.raises(InputError, match=r"u1\].write_only: leaves a step test no value"):
        Rig().run(loop_with(u1={"write_only": True}))


@pytest.mark.parametrize("count", [1, 2, 6, 20])
def test_prbs_is_white_and_no_two_actuators_share_a_sequence(count):
    loop = make_loop(shape=(1, count), steptest={"pattern": "prbs", "hold": 0.5})
    signs = np.array([stage.changes for stage in plan_step_test(loop).stages[1:-1]]).T
    spectra = np.fft.fft(signs)
    products = np.fft.ifft(spectra[:, None] * spectra.conj()).real / signs.shape[1]
    np.testing.assert_allclose(products[range(count), range(count), 1:], -1 / signs.shape[1])
    assert np.abs(products[~np.eye(count, dtype=bool)]).max(initial=0) < 0.4


def test_a_model_keeps_the_default_steps_within_half_the_room():
    loop = make_loop(
        lags([[4.0, 0.1]], 10.0, 2.5),
        actuators=[{"min": 0, "max": 100}] * 2,
        steptest={"within": {"y1": [-8, 20]}},
    )
    assert (plan_step_test(loop).sizes, plan_step_test(loop).hold) == ({"u1": 1, "u2": 5}, 50)
    assert plan_step_test(replace(loop, plant=None)).sizes == {"u1": 5, "u2": 5}


@pytest.mark.parametrize("given", [Reading(0.0), DOWN])
def test_it_needs_no_set_point_from_the_plc(given):
    rig, y1 = Rig(), {"setpoint": 2, "setpoint_limits": [1, 3], "setpoint_tag": node("sp")}
    rig.faults["y1.setpoint"] = given
    test = rig.run(loop_with(y1))
    assert (test.ended_early, len(test.time)) == ("", 65)


def test_it_needs_none_in_the_loop_file_although_control_does():
    loop = loop_with({"setpoint_limits": [1, 3]})
    assert Rig().run(loop).ended_early == ""
    with pytest.raises(InputError, match=r"y1\].setpoint: is missing, and so is `nominal`"):
        Supervisor(loop, make_controller(loop))
