"""From a step test to a loop file, as a user does it."""

import json
import re
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest

from mimoloop import load_loop
from mimoloop.cli.examples import example_path
from support.commands import PROGRAM, background, mimoloop
from support.experiments import held, response
from support.field import rows, write_files
from support.pages import Page


def succeeds(*arguments):
    result = mimoloop(*arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time, moves = np.arange(300.0), ([(20, 5), (90, -10), (160, 5)], [(50, 4), (200, -8), (250, 4)])
    columns = [time, held(time, moves[0], 40), held(time, moves[1], 30)]
    for gains in ((0.8, 0.3), (-0.2, 0.6)):
        parts = [
            response([k], [12, 1], 3, time, each) for k, each in zip(gains, moves, strict=True)
        ]
        columns.append(20 + sum(parts) + np.random.default_rng(0).normal(0, 0.02, len(time)))
    header = 'Time (min),Air (%),"Fuel, <b> (%)",Pressure (bar),Temperature (K)'
    np.savetxt("data.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return "data.csv", "--inputs", 'air,"Fuel, <b>"', "--outputs", "Pressure (bar), temperature"


def test_a_new_loop_file_is_tuned_as_it_is(data):
    result = succeeds("identify", *data, "-o", "new.toml", "--report", "r.html", "--json")
    loop, found = load_loop("new.toml"), json.loads(result.stdout)
    assert [(s.name, s.unit, s.scale) for s in loop.actuators] == [
        ("air", "%", 5),
        ("Fuel, <b>", "%", 4),
    ]
    assert [s.nominal for s in loop.signals] == pytest.approx([20, 20, 40, 30], abs=0.02)
    assert (loop.time_unit, loop.sample_time, loop.uncertainty.actuator_gain) == ("min", 1, 0.1)
    np.testing.assert_allclose(loop.plant.steady_gain, [[0.8, 0.3], [-0.2, 0.6]], rtol=0.01)
    assert found["outputs"]["Pressure"]["elements"]["air"]["lags"][0]["value"] == pytest.approx(
        12, 0.02
    )
    page = Page("r.html")
    assert "b" not in page.tags
    assert "Fuel, <b> → temperature" in page.text
    assert "measured − fitted" in page.pictures[0]
    assert "Tuned by iae" in succeeds("tune", "new.toml", "-o", "c.json").stdout


def test_a_loop_file_that_exists_keeps_all_but_its_model(data, tmp_path):
    old = (
        example_path("wind-tunnel").read_text().replace("input_delay =", "# ask Ops\ninput_delay =")
    )
    (path := tmp_path / "loop.toml").write_text(old.replace("\n", "\r\n"), "utf-16")
    arguments = ("data.csv", "--inputs", '"Fuel, <b>",air', "--outputs", "temperature,pressure")
    assert "are air, fuel, but the data" in mimoloop("identify", *arguments, "-o", path).stderr
    (tmp_path / "data.csv").write_text((tmp_path / "data.csv").read_text().replace(", <b>", ""))
    succeeds("identify", "data.csv", "-o", path)
    first = path.read_text()
    succeeds("identify", "data.csv", "--inputs", "fuel,air", "-o", path)

    text, loop = path.read_text(), load_loop(path)
    assert tomllib.loads(text).keys() == tomllib.loads(old).keys()
    assert (text.count("#"), text.count("\n")) == (first.count("#"), first.count("\n"))
    assert set(re.findall("#.*", old)) <= set(re.findall("#.*", text))
    for key, value in tomllib.loads(old).items():
        assert tomllib.loads(text)[key] == value or key in ("plant", "measurements", "actuators")
    assert [s.initial_setpoint for s in loop.measurements] == [10.36, 623]
    assert [(s.nominal, s.max, s.tag.address) for s in loop.actuators] == [
        (40, 100, 0),
        (30, 100, 2),
    ]
    np.testing.assert_allclose(loop.plant.steady_gain, [[0.8, 0.3], [-0.2, 0.6]], rtol=0.01)
    np.testing.assert_allclose(loop.plant.delays, 180, rtol=0.1)
    assert (tmp_path / "loop.toml.1.bak").read_text("utf-16") == old


def test_a_loop_file_of_inline_tables_takes_a_model_too(data, tmp_path):
    path, *_ = write_files(tmp_path, 5020, more="plant.gain = [[1, 0], [0, 1]]\n")
    path.write_text(path.read_text() + "plant.time_constant = [[1, 1], [1, 1]]\nname = 'Rig'")
    result = succeeds("identify", *data, "--loop", path, "-o", "new.toml")
    assert "u1 is 'air', u2 is 'Fuel, <b>'" in result.stderr
    assert load_loop("new.toml").plant.steady_gain[1, 0] == pytest.approx(-0.2, abs=0.01)
    assert load_loop("new.toml").name == "Rig"
    assert load_loop("new.toml").tune.method == "iae"
    assert "now names the method iae, in place of lmi" in result.stderr


@pytest.mark.long
def test_the_nonlinear_column_goes_from_a_step_test_without_a_model_to_acceptance(tmp_path):
    loop, data, controller = (tmp_path / name for name in ("loop.toml", "data.csv", "c.json"))
    text = re.sub(
        r"\[plant\].*?(?=\[simulation\])", "", example_path("column-a").read_text(), flags=re.S
    )
    loop.write_text(
        text.replace('"column-a"\n', '"column-a"\nnoise = { top = 1e-5, bottom = 1e-5 }\n')
    )
    assert load_loop(loop).plant is None
    succeeds("steptest", loop, "--simulate", "-o", data)
    assert "weakest direction" not in succeeds("identify", data, "-o", loop).stdout
    gains, published = load_loop(loop).plant.steady_gain, [[0.8754, -0.8618], [1.0846, -1.0982]]
    np.testing.assert_allclose(gains, published, rtol=0.05)
    assert np.linalg.det(gains) == pytest.approx(np.linalg.det(published), rel=0.3)
    # With spec, `tune` also runs `accept`, here on the nonlinear equations.
    accepted = succeeds("tune", loop, "-o", controller, "--method", "spec").stdout
    assert "Acceptance PASSED (15 passed), in virtual time, on the nonlinear model" in accepted


def test_steptest_over_modbus_is_interrupted_and_keeps_its_data(libmodbus_server, tmp_path):
    with background(libmodbus_server, "ABCD") as plant:
        loop, *_ = write_files(tmp_path, int(plant.stdout.readline()), more="steptest.repeats = 50")
        assert "or the test aborts" in succeeds("steptest", loop, "--plan").stdout
        assert json.loads(succeeds("steptest", loop, "--plan", "--json").stdout)["sizes"]["u1"] == 5
        command = [PROGRAM, "steptest", loop, "-o", tmp_path / "data.csv", "--hold", "400 ms"]
        with background(*command) as test:
            before = rows(plant.stdout.readline() for _ in range(20))
            while rows([plant.stdout.readline()])[0, 2] != 25.25:
                pass
            for _ in range(4):  # by when the cycle that wrote it has ended, and is in the data
                plant.stdout.readline()
            test.send_signal(signal.SIGINT)
            assert test.wait(timeout=20) == 1
            assert "it was interrupted" in test.stderr.read()
        plant.terminate()
        after = rows(plant.stdout)
    assert before[0, 2:].tolist() == after[-1, 2:].tolist() == [30.25, 30.25]
    data = np.genfromtxt(tmp_path / "data.csv", delimiter=",", names=True)
    assert list(dict.fromkeys(data["u1"]))[:3] == [30.25, 35.25, 25.25]
    assert data["y1"].max() > 42


@pytest.fixture
def upset_data(tmp_path, monkeypatch):
    """A feed that wanders while the valve is stepped."""
    monkeypatch.chdir(tmp_path)
    time, random = np.arange(400.0), np.random.default_rng(1)
    valve, feed = [(20, 5), (120, -10), (260, 5)], [(t, random.normal()) for t in range(7, 400, 30)]
    level = response([0.8], [12, 1], 3, time, valve) + response([-2], [25, 1], 8, time, feed)
    columns = [time, held(time, valve, 40), held(time, feed, 100), random.normal(7, 0.1, len(time))]
    table = np.transpose([*columns, 20 + level + random.normal(0, 0.02, len(time))])
    np.savetxt("data.csv", table, delimiter=",", header="time,u,feed (t/h),air,y", comments="")
    return "data.csv", "--inputs", "u", "--outputs", "y"


def test_a_disturbance_is_fitted_with_the_plant_and_then_fed_forward(upset_data):
    succeeds(
        "identify", *upset_data, "--disturbances", "feed", "-o", "new.toml", "--report", "r.html"
    )
    keys = tomllib.loads(Path("new.toml").read_text())
    found = [np.ravel([*keys[table].values()]) for table in ("plant", "disturbance_model")]
    np.testing.assert_allclose(found, [[0.8, 12, 3], [-2, 25, 8]], rtol=0.02)
    assert [(s.name, s.unit) for s in load_loop("new.toml").disturbances] == [("feed", "t/h")]
    assert succeeds("identify", "data.csv", "-o", "new.toml")  # which names them all
    assert tomllib.loads(Path("new.toml").read_text()) == keys
    assert Path("new.toml").read_text().count("# identify: from") == 2
    tuned = json.loads(
        succeeds("tune", "new.toml", "-o", "c.json", "--method", "lqr-pi", "--json").stdout
    )
    assert tuned["feedforward"][0]["moves"][0][-1] == pytest.approx(2.5, rel=0.1)


def loop_with(names, model, inline=False):
    lines = ["format = 1", 'time_unit = "s"', "sample_time = 1"]
    lines += ['measurements = [{ name = "y" }]', 'actuators = [{ name = "u" }]']
    if inline:
        lines.append(f"disturbances = [{', '.join(f'{{ name = {n!r} }}' for n in names)}]")
    else:
        lines += [f"[[disturbances]]\nname = {name!r}" for name in names]
    model = model and f"[disturbance_model]\n{model}  # mine\n\n# next\n[tune]"
    Path("l.toml").write_text("\n".join([*lines, model, ""]))


OLD = "elements = [[{ num = [4, 6], den = [9, 2], delay = '1 min' }, { num = [1], den = [1] }]]"


@pytest.mark.parametrize(
    ("names", "model", "inline", "flags", "gains"),
    [
        (["air"], "gain = [[3]]\ntime_constant = [[9]]", False, [], [3]),
        (["air", "feed"], OLD, False, [], [3, -2]),
        (["air", "feed"], "", True, [], [0, -2]),
        (["feed"], "gain = [[3]]\ntime_constant = [[9]]", True, ["air,feed"], [-2, 0]),
        (["air", "sun"], OLD, False, ["feed"], [3, 1, -2]),
    ],
    ids=["only noise", "one of two", "no model yet", "a further one", "further to others"],
)
def test_what_is_known_of_a_disturbance_is_kept(upset_data, names, model, inline, flags, gains):
    loop_with(names, model, inline)
    succeeds("identify", "data.csv", "-o", "l.toml", *["--disturbances"] * len(flags), *flags)
    found, text = load_loop("l.toml").disturbance_model, Path("l.toml").read_text()
    assert found.steady_gain[0] == pytest.approx(gains, rel=0.02)
    assert (text.count("# mine"), text.count("# next")) == (bool(model),) * 2
    assert model != OLD or "{ num = [4.0, 6.0], den = [9.0, 2.0], delay = 60.0 }" in text


def test_a_part_of_a_model_in_state_space_is_not_replaced(upset_data):
    loop_with(["air", "feed"], "a = [[-1]]\nb = [[1, 1]]\nc = [[1]]")
    result = mimoloop("identify", "data.csv", "-o", "l.toml")
    assert (result.returncode, "cannot be replaced" in result.stderr) == (2, True)


def test_a_step_test_records_the_disturbances(tmp_path):
    succeeds("steptest", example_path("wood-berry"), "-o", tmp_path / "t.csv", "--simulate")
    assert (tmp_path / "t.csv").read_text().startswith("time,top,bottom,reflux,steam,feed,utc,")
