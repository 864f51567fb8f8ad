"""What a command checks, its function checks too."""

from dataclasses import replace

import numpy as np
import pytest

from mimoloop import InputError, Reading, Sample, load_loop
from mimoloop.cli.examples import example_path
from mimoloop.drivers import survey
from mimoloop.runtime import Runtime, export_recording, save_step_test, step_test
from mimoloop.sim import accept, simulate_step_test
from mimoloop.tuner import check, compare, tune
from mimoloop.tuner.identification import identify, read_record, save_model
from support.bench import HANDOVER
from support.loops import lags, make_controller, make_loop, scenario, tuned_as, wired_loop
from support.scripted_server import ScriptedServer
from support.virtual_clock import run_virtually

PLANT, STEP = lags([[1.0]], 2.0, 0.5), {"at": 0, "step": {"y1": 1}}
VALVE = {"min": -10, "max": 10, "safe": 0}


class Tags(dict):
    """A device that holds what is written to it."""

    async def read(self):
        return Sample({name: Reading(self.get(name, 0.0)) for name in ("y1", "u1")})

    async def write(self, outputs):
        self.update(outputs)

    write_in_order = write

    async def close(self):
        pass


@pytest.mark.parametrize("ki", [1e-4, -1e-4])
def test_accept_fails_an_instability_that_is_too_slow_to_show(ki):
    loop = make_loop(PLANT, scenarios=scenario(20, STEP, iae=20))
    (run,) = accept(loop, make_controller(loop, kp=[[1]], ki=[[ki]])).runs
    assert [each.what for each in run.verdict.failures] == ["the linear loop is stable"] * (ki < 0)


def test_accept_with_a_protocol_goes_over_the_wire():
    loop = make_loop(PLANT, scenarios=scenario(20, STEP, iae=20))
    result = accept(loop, make_controller(loop, kp=[[1]], ki=[[0.5]]), protocol="modbus")
    assert (result.passed, result.how.startswith("over sockets")) == (True, True)


@pytest.mark.parametrize(
    ("protocol", "speed"), [("profinet", None), ("modbus", -1), ("opcua", np.nan)]
)
def test_accept_refuses_what_the_flags_refuse(protocol, speed):
    loop = make_loop(PLANT, scenarios=scenario(20, STEP, iae=20))
    with pytest.raises(
        InputError, match="speed: cannot be" if speed else "'profinet' is not known"
    ):
        accept(loop, make_controller(loop), protocol=protocol, speed=speed)


@pytest.mark.long
def test_tune_and_compare_bring_their_own_simulator_for_spec():
    loop = make_loop(PLANT, scenarios=scenario(20, STEP, settling_time=6, overshoot=0.05))
    (entry,) = (each for each in compare(loop) if each.method == "spec")
    for design in (tune(loop, "spec"), entry.design):
        assert accept(loop, design.controller).passed


def test_check_refuses_settings_that_no_gains_can_meet():
    steady = check(tuned_as("wood-berry", "lmi"))
    assert steady.rga[0, 0] == pytest.approx(2.01, abs=0.01)
    assert check(make_loop(shape=(1, 1))) is None
    with pytest.raises(InputError, match=r"tune\.lmi\.q_max: no controller"):
        check(tuned_as("wood-berry", "lmi", q_max=0.2))


async def test_survey_judges_a_reading_as_a_run_would():
    server = await ScriptedServer().start()
    server.put(4, 0, 12.0)
    server.put(4, 2, 45.0)
    try:
        y1, y2, *_ = await survey(
            wired_loop(server.port, timeout=9, measurements=[{"valid": [30, 50]}] * 2)
        )
    finally:
        await server.stop()
    assert (y1.reading.quality, "12" in y1.problem, y2.problem) == ("out of range", True, "")


@pytest.mark.parametrize(
    ("keys", "options", "warned"),
    [
        ({}, {}, True),
        ({}, {"shadow": True}, False),
        ({}, {"speed": 1}, False),
        ({"handover": HANDOVER}, {}, False),
    ],
)
def test_a_runtime_warns_without_a_handover(keys, options, warned, caplog):
    Runtime(make_loop(PLANT, actuators=[VALVE], **keys), None, Tags(), **options)
    assert ("without [handover]" in caplog.text) == warned


def test_a_real_step_test_warns_of_what_is_unguarded_and_keeps_the_old_data(tmp_path, caplog):
    loop, path = make_loop(PLANT, actuators=[VALVE], steptest={"hold": 1}), tmp_path / "test.csv"
    save_step_test(simulate_step_test(loop), path)
    save_step_test(simulate_step_test(loop), path)
    assert (list(tmp_path.iterdir()), "nothing guards" in caplog.text) == ([path], False)
    old = path.read_text()
    save_step_test(run_virtually(step_test(loop, Tags())), path)
    assert "nothing guards y1" in caplog.text
    assert (tmp_path / "test.csv.1.bak").read_text() == old != path.read_text()


def test_a_record_for_a_loop_takes_its_unit_and_its_computing_delay(tmp_path):
    loop = make_loop(lags([[1.0]], 2.0, 0.5), actuators=[VALVE], computing_delay=0.1)
    save_step_test(simulate_step_test(loop), path := tmp_path / "test.csv")
    in_minutes = replace(loop, time_unit="min", computing_delay=0.1 / 60)
    model = identify(read_record(path, ["u1"], ["y1"], loop=in_minutes))
    element = model.outputs["y1"].elements["u1"]
    np.testing.assert_allclose(
        [element.delay.value, element.lags[0].value], [0.5 / 60, 2 / 60], 0.01
    )


@pytest.mark.parametrize("given", [False, True])
def test_a_model_that_allows_for_another_computing_delay_is_warned_of(tmp_path, caplog, given):
    text = example_path("wind-tunnel").read_text()
    (path := tmp_path / "loop.toml").write_text(f"computing_delay = 0.05\n{text}")
    save_step_test(simulate_step_test(loop := load_loop(path)), data := tmp_path / "test.csv")
    record = read_record(
        data, ["air", "fuel"], ["pressure", "temperature"], loop=loop if given else None
    )
    save_model(identify(record), path)
    assert ("allow for a computing delay of 0.025" in caplog.text) != given


def test_export_never_writes_into_the_state_folder(tmp_path):
    with pytest.raises(InputError, match="is inside the state folder"):
        export_recording(tmp_path, tmp_path / "state.json")
