"""Health from the loop's own recording, which a real supervisor has made in virtual time."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest

from mimoloop import load_loop
from mimoloop.tuner import tune
from mimoloop.tuner.health import assess_recording
from support.commands import mimoloop
from support.loops import make_controller
from support.pages import Page
from support.recordings import START, record_run

NAME = "<b>left"
LOOP = f"""
format = 1
time_unit = "s"
sample_time = 1
measurements = [{{ name = "{NAME}", scale = 5 }}, {{ name = "right", scale = 5 }}]
actuators = [
  {{ name = "u1", min = -9, max = 9, safe = 0 }},
  {{ name = "u2", min = -9, max = 9, safe = 0 }},
]
[plant]
gain = [[1, 0.3], [0.2, 1]]
time_constant = [[9, 9], [9, 9]]
delay = [[2, 2], [2, 2]]
[simulation]
noise = {{ right = 0.02 }}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loop.toml").write_text(LOOP)


def recorded(samples=300, start=START, controller=None, **script):
    """`at_12` is called with the supervisor and the plant before that sample."""
    loop = load_loop("loop.toml")
    controller = controller or make_controller(loop, kp=np.eye(2), ki=np.eye(2) / 9)

    def each(sample, *both):
        script.get(f"at_{sample}", lambda *_: None)(*both)

    return loop, record_run(loop, controller, Path("loop.state"), samples, each, start)


def service(recording, **span):
    found = assess_recording(*recording, **span).findings
    return [(each.signal, each.evidence) for each in found if each.kind == "service"]


def fails(kind, name):
    return lambda _, plant: plant.faults.update([(kind, name)])


def mended(_, plant):
    plant.faults.clear()


def test_a_trip_is_reported_with_its_cause_and_the_time_that_it_cost():
    reset, auto = lambda loop, _: loop.reset(), lambda loop, _: loop.switch_to_auto()
    script = {"at_100": fails("bad", "right"), "at_110": mended, "at_150": reset, "at_180": auto}
    (_, out), (_, trips), (_, bad) = service(recorded(**script))
    assert out["time_by_cause"] == pytest.approx({"tripped": 46, "manual": 30}, abs=1)
    assert (trips["trips"], "right" in next(iter(trips["by_cause"]))) == (1, True)
    assert bad["by_cause"] == {"right is bad": 4}


def test_bad_cycles_that_trip_nothing_are_counted_by_cause():
    script = {"at_50": fails("bad", "right"), "at_53": mended, "at_90": fails("link", "lost")}
    ((_, bad),) = service(recorded(**script, at_92=mended))
    assert bad["by_cause"] == {"right is bad": 3, "no link": 2}


def test_a_signal_that_the_loop_did_without_is_named():
    text = LOOP.replace('"right", scale', '"right", critical = false, scale')
    Path("loop.toml").write_text(text)
    gains = tune(load_loop("loop.toml"), "iae").controller
    ((name, lost),) = service(recorded(controller=gains, at_50=fails("bad", "right"), at_90=mended))
    assert (name, lost) == ("right", {"alarms": {"lost": 1}, "cycles_by_cause": {"bad": 40}})


def test_the_time_between_two_runs_counts_unless_the_span_leaves_it_out():
    recorded(200)
    recording = recorded(200, START + 300)
    ((_, out),) = service(recording)
    assert out["time_by_cause"] == {"stopped": pytest.approx(100, abs=1)}
    assert not service(recording, start=datetime.datetime.fromtimestamp(START + 250, datetime.UTC))


def test_the_command_exits_with_0_for_a_healthy_loop_and_says_what_it_cannot_tell():
    recorded()
    result = mimoloop("health", "loop.toml")
    assert (result.returncode, "No finding in 4.98 min" in result.stdout) == (0, True)
    assert "model, loop: too little in these data tests the plant" in result.stdout


def test_a_finding_is_in_the_json_and_the_report_and_the_same_in_the_export():
    recorded(at_100=lambda loop, _: loop.set_setpoint(NAME, 20))
    result = mimoloop("health", "loop.toml", "--json", "--report", "r.html")
    (found,) = json.loads(result.stdout)["findings"]
    assert (result.returncode, found["kind"], found["signal"]) == (1, "saturation", "u1")
    assert (found["evidence"]["limit"], "its range" in found["next_step"]) == (9, True)
    page = Page("r.html")
    assert ("b" in page.tags, found["summary"] in page.text) == (False, True)
    assert f"{NAME} is 11 too low" in found["summary"]
    assert "limit" in page.pictures[-1]
    assert mimoloop("export", "loop.toml", "-o", "all.csv").returncode == 0
    again = mimoloop("health", "all.csv", "--loop", "loop.toml", "--json")
    assert json.loads(again.stdout)["findings"] == [found]


def test_an_export_with_a_makers_codes_and_no_times_is_read_as_the_user_says():
    Path("dcs.csv").write_text("op,pv,code\n" + "40,5,16\n" * 75 + "40,5,8\n" * 25)
    words = ["health", "dcs.csv", "--inputs=op", "--outputs=pv", "--mode=code", "--period=2"]
    assert "--auto" in mimoloop(*words).stderr
    result = json.loads(mimoloop(*words, "--auto=16,32", "--json").stdout)
    assert result["duration"] == 198
    assert result["findings"][0]["evidence"]["share_out_of_auto"] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["loop.toml", "--state-dir", "none"], "holds no recording"),
        (["loop.toml", "--last", "5"], "It runs from 2026-03-01T08:00"),
        (["loop.toml", "--inputs", "u1"], "--inputs: is for a file of data"),
        (["all.csv", "--last", "5"], "--last: is for a loop's own recording"),
        (["all.csv"], "--inputs"),
        (["all.csv", "--loop", "loop.toml", "--setpoints", "u1"], "Name one for each"),
        (["all.csv", "--loop", "loop.toml", "--mode", "right"], "is not a mode"),
        (["all.csv", "--loop", "loop.toml", "--report", "all.csv"], "all.csv"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(words, message):
    recorded(20)
    mimoloop("export", "loop.toml", "-o", "all.csv")
    result = mimoloop("health", *words)
    assert (result.returncode, message in " ".join(result.stderr.split())) == (2, True), (
        result.stderr
    )
