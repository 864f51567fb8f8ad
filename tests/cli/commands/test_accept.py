import json
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from mimoloop import save_controller
from mimoloop.tuner import tune
from support.commands import mimoloop
from support.loops import COLUMN_GAINS, make_controller, stored
from support.pages import Page

pytestmark = pytest.mark.usefixtures("among_the_loops")


def column(old="", new=""):
    Path("column.toml").write_text(Path("column.toml").read_text().replace(old, new))
    save_controller(tune(stored("column")).controller, "c.json")
    return "accept", "column.toml", "-c", "c.json"


def test_the_published_design_passes_the_wind_tunnel():
    assert mimoloop("tune", "wind-tunnel.toml", "-o", "c.json").returncode == 0
    result = mimoloop("accept", "wind-tunnel.toml", "-c", "c.json")
    assert result.returncode == 0
    assert "settling time of pressure 4.9 s <= 10 s" in " ".join(result.stdout.split())


def test_the_column_fails_in_its_opposed_corners_and_the_worst_can_be_replayed():
    result = mimoloop(*column(), "--junit", "x.xml", "--json")
    assert result.returncode == 1
    root = ElementTree.parse("x.xml").getroot()
    assert (root.get("tests"), root.get("failures")) == ("10", "4")
    assert {test.get("name") for test in root.iterfind(".//testcase[failure]")} == {
        "reflux -20%, boilup +20%, delay +1 min",
        "reflux +20%, boilup -20%, delay +1 min",
    }
    replay = shlex.split(result.stderr.partition("Replay it: mimoloop")[2])
    (replayed,) = json.loads(mimoloop(*replay, "--json").stdout)["scenarios"]
    (run,) = (
        r
        for r in json.loads(result.stdout)["runs"]
        if (r["scenario"], r["case"]) == (replayed["scenario"], replayed["case"])
    )
    assert replayed["status"] == "failed"
    assert replayed["checks"] == run["checks"][:-1]
    assert mimoloop(*column(), "--nominal").returncode == 0


def test_the_report_draws_the_limits_and_keeps_names_as_text():
    name = "<script>$x_{$ & \ufffe"
    arguments = column('"top step"', json.dumps(name))
    assert mimoloop(*arguments, "--report", "r.html", "--junit", "x.xml").returncode == 1
    page = Page("r.html")
    assert f"{name}: FAILED (3 passed, 2 failed)" in page.text
    assert "script" not in page.tags
    # Two sides of the band, the overshoot, two sides of the interaction, and the legend.
    assert [picture.count("stroke: #b3261e") for picture in page.pictures] == [6, 6]
    assert ElementTree.parse("x.xml").getroot()[0].get("name").startswith("<script>$x_{$ &")


def test_scenarios_that_expect_nothing_are_skipped_and_exit_1():
    result = mimoloop("accept", "windup.toml", "-c", "windup.json", "--junit", "x.xml")
    assert result.returncode == 1
    assert "PASSED" not in result.stdout
    assert ElementTree.parse("x.xml").find(".//testcase/skipped") is not None


def test_an_instability_too_slow_for_the_scenario_still_fails():
    arguments = column("expect = {", "expect = { trips = false } # {")
    gains = COLUMN_GAINS | {"ki": -1e-4 * np.array(COLUMN_GAINS["ki"])}
    save_controller(make_controller(stored("column"), **gains), "c.json")
    runs = json.loads(mimoloop(*arguments, "--nominal", "--json").stdout)["runs"]
    assert [c["what"] for c in runs[0]["checks"] if not c["passed"]] == [
        "the linear loop is stable"
    ]


def test_simulate_exits_1_on_a_runaway_that_never_trips():
    column()
    gains = {key: -0.05 * np.array(gain) for key, gain in COLUMN_GAINS.items()}
    save_controller(make_controller(stored("column"), **gains), "c.json")
    result = mimoloop("simulate", "column.toml", "-c", "c.json")
    assert result.returncode == 1
    assert "does not diverge: no" in result.stderr


def test_over_modbus_a_loop_needs_no_tags_of_its_own():
    text = Path("windup.toml").read_text().replace("duration = 600", "duration = 100")
    text = text.replace(
        "{ y1 = 0.63, y2 = 0.79 } }]", "{ y1 = 0.05, y2 = -0.04 } }]\nexpect.settling_time = 80"
    )
    Path("windup.toml").write_text(text)
    result = mimoloop("accept", "windup.toml", "-c", "windup.json", "--over", "modbus")
    assert result.returncode == 0
    assert "over sockets against a virtual PLC" in result.stdout
