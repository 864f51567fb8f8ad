"""What is on record for gains, and what `require` makes of it."""

import json
from dataclasses import replace

import pytest

from mimoloop import InputError, approval_of, load_controller, parse_controller
from mimoloop.config.controller_file import controller_document, gains_fingerprint
from mimoloop.control.controller import scaled_by
from mimoloop.runtime import Runtime
from mimoloop.sim import accept
from mimoloop.tuner import approve, tune
from support.commands import mimoloop
from support.loops import lags, make_controller, make_loop
from support.site import Site

STEP = {"name": "step", "duration": 40, "events": [{"at": 1, "step": {"y1": 1}}]}
VALVE = {"min": -9, "max": 9, "safe": 0}


def loop_with(settling_time=30, **keys):
    scenarios = [STEP | {"expect": {"settling_time": settling_time}}]
    usual = {"plant": lags([[2.0]], 5.0, 1.0), "actuators": [VALVE], "scenarios": scenarios}
    return make_loop(**usual | {"uncertainty": {"actuator_gain": 0.1}} | keys)


def saved(controller):
    return parse_controller(controller_document(controller))


@pytest.fixture(scope="module")
def gains():
    loop = loop_with()
    typed, strict = make_controller(loop, kp=[[1]], ki=[[0.2]]), loop_with(2)
    return {
        "typed": typed,
        "verified": saved(approve(loop, typed)),
        "accepted": saved(approve(loop, typed, accept(loop, typed))),
        "unstable": saved(approve(loop, scaled_by(typed, 7))),
        "too slow": saved(approve(strict, typed, accept(strict, typed))),
    }


@pytest.mark.parametrize(
    ("which", "changes", "state", "words"),
    [
        ("typed", {}, "edited", "by hand"),
        ("verified", {}, "verified", "no acceptance"),
        ("accepted", {}, "accepted", "3 runs"),
        ("unstable", {}, "failed", "failed verification"),
        ("too slow", {"settling_time": 2}, "failed", "in 3 of 3"),
        ("too slow", {}, "failed", "in 3 of 3"),
        ("accepted", {"measurements": [{"alarms": {"high": 85}}]}, "accepted", ""),
        ("accepted", {"settling_time": 20}, "verified", "the scenarios have changed"),
        ("accepted", {"scenarios": []}, "verified", "the scenarios have changed"),
        ("accepted", {"actuators": [VALVE | {"rate": 0.01}]}, "verified", "priority has changed"),
        ("accepted", {"measurements": [{"scale": 3}]}, "verified", "priority has changed"),
        ("accepted", {"simulation": {"noise": {"y1": 1}}}, "verified", "[simulation] has changed"),
        ("accepted", {"plant": lags([[9.0]], 5.0, 1.0)}, "edited", "the model"),
        ("accepted", {"uncertainty": {"actuator_gain": 0.5}}, "edited", "[uncertainty]"),
        ("accepted", {"computing_delay": 4}, "edited", "computing_delay"),
    ],
)
def test_a_record_counts_for_just_what_it_is_about(gains, which, changes, state, words):
    found = approval_of(loop_with(**changes), gains[which])
    assert (found.state, words in found.reason) == (state, True), found


def test_an_edit_of_the_gains_ends_the_record(gains):
    keys = controller_document(gains["accepted"])
    assert approval_of(loop_with(), parse_controller(keys | {"kp": [[1.01]]})).state == "edited"
    kicking = parse_controller(keys | {"derivative_on": "error"})  # which is just as stable
    assert approval_of(loop_with(), kicking).state == "verified"
    assert approval_of(loop_with(), approve(loop_with(), gains["accepted"])).state == "accepted"


def test_with_limits_a_new_priority_needs_a_new_verification(gains):
    def loop(**keys):
        return make_loop(
            lags([[1], [2]], 5.0, 1.0),
            measurements=[keys, {"setpoint": "none", "limits": {"high": 1}}],
        )

    tuned = tune(loop()).controller
    assert [approval_of(each, tuned).state for each in (loop(), loop(priority=10))] == [
        "verified",
        "edited",
    ]


def test_a_record_of_an_earlier_release_says_what_it_cannot_tell(gains):
    record = {
        key: x for key, x in gains["verified"].verification.items() if key != "cases_fingerprint"
    }
    old = replace(gains["verified"], verification=record)
    assert "does not say for which [uncertainty]" in approval_of(loop_with(), old).reason
    assert approval_of(loop_with(uncertainty={}), old).state == "edited"


def test_an_earlier_release_cannot_take_a_failure_for_a_pass(gains):
    keys = controller_document(gains["unstable"])
    assert keys["gains_fingerprint"] != gains_fingerprint(gains["unstable"])
    assert controller_document(gains["accepted"])["format"] == keys["format"] == 1


@pytest.mark.parametrize(
    ("require", "allowed"),
    [
        (None, "typed verified accepted unstable"),
        ("verified", "verified accepted"),
        ("accepted", "accepted"),
    ],
)
def test_a_start_and_a_swap_take_only_what_is_required(gains, require, allowed):
    loop, device = loop_with(require=require), Site()
    device.close = device.read
    supervisor = Runtime(loop, gains["accepted"], device).supervisor
    for name in ("typed", "verified", "accepted", "unstable"):
        Runtime(loop, gains[name], device, shadow=True)
        for take in (supervisor.swap, lambda each: Runtime(loop, each, device)):
            if name in allowed.split():
                take(gains[name])
            else:
                with pytest.raises(InputError, match=f'require = "{require}"'):
                    take(gains[name])


def test_only_a_whole_acceptance_of_these_gains_can_be_recorded(gains):
    loop, typed = loop_with(), gains["typed"]
    for result in (accept(loop, typed, corners=False), accept(loop, scaled_by(typed, 0.9))):
        with pytest.raises(InputError, match="no verdict on these gains"):
            approve(loop, typed, result)


def test_the_gains_for_a_loss_are_approved_with_the_rest():
    loop = make_loop(lags([[1, 0.3], [0.3, 1]], 2.0, 0.2), measurements=[{}, {"critical": False}])
    tuned = tune(loop).controller
    edited = replace(tuned, sets=(replace(scaled_by(tuned.sets[0], 0.8), verification=None),))
    assert approval_of(loop, edited).reason.startswith("without y2, ")
    assert approval_of(loop, saved(approve(loop, edited))).state == "verified"
    wild = replace(tuned, sets=(scaled_by(tuned.sets[0], 99),))
    assert approval_of(loop, saved(approve(loop, wild))).state == "failed"


def test_the_commands_record_only_when_asked(tmp_path):
    loop, path = tmp_path / "loop.toml", tmp_path / "c.json"
    assert mimoloop("init", "wood-berry", "-o", loop).returncode == 0
    assert mimoloop("tune", loop, "-o", path).returncode == 0
    keys = json.loads(path.read_text())
    path.write_text(text := json.dumps(keys | {"filter_time": keys["filter_time"] * 1.01}))

    def start():
        return mimoloop("run", loop, "-c", path, "--only-check")

    assert mimoloop("analyze", loop, "-c", path).returncode == 0
    assert mimoloop("accept", loop, "-c", path, "--approve", "--nominal").returncode == 2
    assert (path.read_text(), "analyze --approve" in start().stderr) == (text, True)
    assert start().returncode == 2
    assert mimoloop("accept", loop, "-c", path, "--approve").returncode == 0
    assert (start().returncode, "and accepted in" in start().stderr) == (0, True)
    assert load_controller(path).filter_time == keys["filter_time"] * 1.01
