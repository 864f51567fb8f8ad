"""`steptest --closed-loop` beside a real run, on a server that is not ours."""

import csv
import json
import signal
from contextlib import contextmanager

import pytest

from mimoloop.runtime.page import read_status, send_command
from mimoloop.runtime.storage.segments import segments_in
from support.commands import PROGRAM, background, mimoloop, wait_for
from support.field import eventually, exported
from support.listening import site_in

pytestmark = pytest.mark.long


@pytest.fixture
def site(libmodbus_server, tmp_path):
    with site_in(libmodbus_server, tmp_path) as site:
        yield in_auto(site)


def in_auto(site):
    site.start_run("--auto")
    eventually(lambda: read_status(site.state)["mode"] == "auto")
    return site


def stop(site):
    """After this the recording is whole."""
    site.run.terminate()
    site.run.wait(30)


def steps_in_the_data(site):
    with site.loop.with_name("test.csv").open() as file:
        return list(dict.fromkeys(row["y1.setpoint"] for row in csv.DictReader(file)))


def words(site, hold):
    folder = site.loop.parent
    flags = "--closed-loop", "-c", folder / "c.json", "--size", 2, "--hold", hold
    return "steptest", site.loop, *flags, "-o", folder / "test.csv"


def working(site):
    return [each["working_setpoint"] for each in read_status(site.state)["measurements"]]


@contextmanager
def at_the_first_step(site):
    with background(PROGRAM, *words(site, 4)) as test:
        wait_for(test.stderr, "set point of y1 from 45.3 to 47.3")
        yield test


def test_the_loop_makes_the_steps_and_stays_in_auto(site):
    result = mimoloop(*words(site, 1.5))
    assert result.returncode == 0, result.stderr
    assert steps_in_the_data(site) == ["45.3", "47.3", "43.3"]
    assert (working(site), read_status(site.state)["mode"]) == ([45.3, 38.7], "auto")
    modes = [row["mode"] for row in exported(site.loop)]
    assert set(modes[modes.index("auto") :]) == {"auto"}
    assert json.loads((site.state / "state.json").read_text())["setpoints"] == {}


def test_the_data_are_not_those_of_the_run_before(site, monkeypatch):
    stop(site)
    in_auto(site)
    # As when the test begins before the new run has written its first rows.
    listing = "mimoloop.runtime.steptest.on_running_loop.segments_in"
    monkeypatch.setattr(listing, lambda *where: segments_in(*where)[:1])
    result = mimoloop(*words(site, 1))
    assert (result.returncode, steps_in_the_data(site)) == (0, ["45.3", "47.3", "43.3"])


@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 1), (signal.SIGKILL, -9)])
def test_however_the_test_dies_the_loop_goes_back_to_its_set_points(site, how, code):
    with at_the_first_step(site) as test:
        eventually(lambda: working(site) == [47.3, 38.7])
        test.send_signal(how)
        assert test.wait(30) == code
    eventually(lambda: working(site) == [45.3, 38.7])
    assert read_status(site.state)["mode"] == "auto"


@pytest.mark.parametrize("given", [(44,), (45.3,), (44, 60)])
def test_an_operators_set_point_ends_the_test_and_stays(site, given):
    with at_the_first_step(site) as test:
        send_command(site.state, "setpoint", "y1", *given)
        assert "an operator moved the set point of y1" in test.communicate()[1]
    assert (test.returncode, working(site)) == (1, [given[0], 38.7])


def test_nothing_is_stepped_with_other_gains_or_in_manual(site):
    gains = site.loop.with_name("c.json")
    gains.write_text(gains.read_text().replace("[[10,", "[[9,"))
    assert "is not what the loop is running with" in mimoloop(*words(site, 1)).stderr
    send_command(site.state, "manual")
    eventually(lambda: read_status(site.state)["mode"] == "manual")
    refused = mimoloop(*words(site, 1))
    assert (refused.returncode, "Put all of it in auto" in refused.stderr) == (2, True)
    stop(site)
    assert {row["y1.setpoint"] for row in exported(site.loop)} == {"45.3"}
