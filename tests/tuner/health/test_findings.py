"""Each kind of finding, on loops whose simulation shares no code with the product."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from mimoloop.tuner.health import assess
from mimoloop.tuner.identification import Record, read_record
from support import health_runs as runs
from support.closed_loops import FLOW, HEATER, Rig, kiln, random_steps, run, step_pattern, wandering

DATA = Path(os.environ.get("LOOP_DATA", "loop-data"))
REFINERY = DATA / "refinery"


def evidence(health, kind):
    return {each.signal: each.evidence for each in health.findings if each.kind == kind}


def undecided(health):
    return {each.kind for each in health.undecided}


def rows_of(record, rows):
    signals = {key: getattr(record, key) for key in ("inputs", "outputs", "setpoints")}
    signals = {key: {n: x[rows] for n, x in each.items()} for key, each in signals.items()}
    return Record(time=record.time[rows], **signals)


@pytest.mark.long
def test_at_most_one_in_twenty_healthy_runs_has_a_finding():
    assert sum(bool(assess(*runs.healthy(seed)).findings) for seed in range(200, 240)) <= 2


@pytest.mark.long
@pytest.mark.parametrize(("kind", "count"), [(runs.short, 40), (runs.slave, 20), (runs.large, 6)])
def test_so_it_is_with_short_records_and_slaves_and_large_loops(kind, count):
    assert sum(bool(assess(*kind(seed)[:2]).findings) for seed in range(count)) <= count / 20


@pytest.mark.parametrize("with_limits", [True, False])
def test_a_valve_at_its_limit_is_found_with_the_error_that_it_leaves(with_limits):
    record, loop = runs.saturated(1)
    (found,) = evidence(assess(record, loop if with_limits else None), "saturation").values()
    assert (found["side"], found["limit"]) == ("lower", -3)
    assert (found["share"], found["errors"]["y1"]) == pytest.approx((0.5, 2 * 0.5), rel=0.1)


@settings(max_examples=12)
@given(period=st.floats(6, 400), size=st.floats(1e-3, 1e3), interval=st.floats(0.01, 600))
def test_a_sine_is_found_with_its_period_and_its_size(period, size, interval):
    samples = np.arange(round(max(12 * period, 300)))
    noise = np.random.default_rng(0).normal(0, 0.2, len(samples))
    swing = size * (50 + np.sin(2 * np.pi * samples / period) + noise)
    record = Record(time=interval * samples, inputs={"u": 0 * samples + 9}, outputs={"y": swing})
    found = evidence(assess(record), "oscillation")["y"]
    assert found["period"] == pytest.approx(period * interval, rel=0.03)
    assert found["amplitude"] == pytest.approx(size, rel=0.15)


def test_a_loop_with_too_much_gain_swings_at_its_ultimate_period_and_does_not_stick():
    health = assess(*runs.too_tight(2))
    # PI on 0.8 exp(-22 s) / (120 s + 1), with half a sample: the phase is -180° at 0.0706 rad/s.
    assert evidence(health, "oscillation")["y1"]["period"] == pytest.approx(89, rel=0.1)
    assert not evidence(health, "stiction")


def test_a_set_point_that_swings_is_no_oscillation():
    setpoints = np.sin(np.arange(1000) / 5)[:, None]
    assert not assess(run(FLOW, setpoints, np.random.default_rng(0))).findings


def test_a_swing_that_the_set_point_shares_is_named_as_one_that_it_cannot_tell():
    setpoints = np.sin(2 * np.pi * np.arange(1000) / 30)[:, None]
    health = assess(run(FLOW, setpoints, np.random.default_rng(0)))
    (reason,) = (each.reason for each in health.undecided if each.kind == "oscillation")
    period = re.search(r"period of (\S+) s, but so does its set point", reason)[1]
    assert float(period) == pytest.approx(30, rel=0.03)


def test_a_slave_whose_set_point_is_logged_a_row_early_sticks_only_if_it_does():
    assert not assess(*runs.slave(35)[:2]).findings
    found = evidence(assess(*runs.slave(35, band=1.0)[:2]), "stiction")
    assert found["u1"]["band"] == pytest.approx(1, rel=0.3)


def test_a_set_point_that_is_logged_seldom_tests_no_model():
    health = assess(*runs.seldom_logged(9))
    assert not health.findings
    assert any("more often than it is logged" in each.reason for each in health.undecided)


def test_nor_does_it_make_a_free_valve_seem_sticky():
    """Against such a set point, the controller's gain seems to have the wrong sign."""
    rig, rows = FLOW._replace(lag=[[8]], kp=[0.45], reset_time=[9], noise=0), np.arange(3000)
    random = np.random.default_rng(84)
    drift, noise = random.normal(size=(len(rows), 2)).T
    setpoints, upsets = 3 * np.sin(rows / 20), lfilter([0.02], [1, -0.99], drift) + 0.03 * noise
    record = run(rig, setpoints[:, None], random, upsets[:, None])
    logged = {"y1": setpoints[rows // 30 * 30]}
    assert not assess(replace(record, setpoints=logged, readbacks={})).findings


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_command_that_wanders_beside_a_standing_offset_is_no_stiction(seed):
    """So it does under proportional control, or while another actuator is in manual."""
    rig, random = FLOW._replace(reset_time=[np.inf], noise=0.005), np.random.default_rng(seed)
    setpoints = 10 + random_steps(random, 600, 1, 1, 0.3)
    upsets = lfilter([0.1], [1, -0.9], wandering(rig, random, 600, 0.3), axis=0)
    assert not assess(rows_of(run(rig, setpoints, random, upsets), slice(50, None))).findings


def test_a_sticky_valve_is_found_where_the_plant_is_most_of_what_no_valve_explains():
    record, _, band = runs.sticky(28, steps=False)
    assert evidence(assess(record), "stiction")["u1"]["band"] == pytest.approx(band, rel=0.3)


def test_faint_signs_of_stiction_are_neither_a_finding_nor_left_unsaid():
    health = assess(runs.sticky(22, steps=False)[0])
    (reason,) = (each.reason for each in health.undecided if each.kind == "stiction")
    assert (evidence(health, "stiction"), "signs of it" in reason) == ({}, True)


@pytest.mark.parametrize(
    ("seed", "readback", "steps"),
    [(1, True, True), (5, False, True), (9, False, False), (4, False, True)],
)
def test_a_sticky_valve_is_found_with_its_band_and_keeps_the_model_from_being_judged(
    seed, readback, steps
):
    record, loop, band = runs.sticky(seed, readback, steps)
    ((name, found),) = evidence(health := assess(record, loop), "stiction").items()
    assert (name, found["from"]) == ("u1", "readback" if readback else "y1")
    assert found["band"] == pytest.approx(band, rel=0.1 if readback else 0.3)
    assert "model" in undecided(health)


def test_the_band_in_a_long_record_is_not_narrowed_by_averaging():
    columns = [runs.sticky(seed) for seed in (0, 12, 20)]
    bands = [evidence(assess(record), "stiction")["u1"]["band"] / b for record, _, b in columns]
    assert np.median(bands) == pytest.approx(1, abs=0.15)


def test_a_sticky_valve_is_found_behind_a_long_dead_time():
    rig = Rig([[1.0]], [[2]], [[45]], [0.25], [22], 1, 400, 0.02)
    record = run(rig, step_pattern(rig, 3), np.random.default_rng(0), stiction=(0.5, 0.2))
    found = evidence(assess(replace(record, readbacks={})), "stiction")
    assert found["u1"]["band"] == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize(("band", "slip"), [(0, 0), (1, 0), (1, 0.6)])
def test_data_without_any_noise_tell_a_sticky_valve_from_a_free_one(band, slip):
    rig, random = HEATER._replace(noise=0), np.random.default_rng(0)
    record = run(rig, step_pattern(rig, repeats=2), random, stiction=(band, slip))
    found = evidence(assess(replace(record, readbacks={})), "stiction").values()
    assert [each["band"] for each in found] == pytest.approx([band] * band, rel=0.2)


def test_loads_are_no_stiction_in_data_that_are_slower_than_the_loop():
    random = np.random.default_rng(0)
    setpoints, loads = (random_steps(random, 30_000, 1, 6, size) for size in (2, 0.5))
    health = assess(rows_of(run(FLOW, setpoints, random, loads=loads), slice(None, None, 60)))
    assert (health.findings, "stiction" in undecided(health)) == ((), True)


def stored(values, how, step):
    """As a historian keeps them."""
    if how == "rounded":
        return step * np.round(values / step)
    kept = [0]
    for row, value in enumerate(values):
        kept += [row] * bool(abs(value - values[kept[-1]]) >= step)
    rows = np.arange(len(values))
    if how == "held":
        return values[kept][np.searchsorted(kept, rows, "right") - 1]
    return np.interp(rows, kept, values[kept])


@pytest.mark.parametrize("how", ["rounded", "held", "interpolated"])
def test_coarse_storage_is_no_stiction_and_says_that_it_cannot_tell(how):
    record, _ = runs.healthy(30)
    health = assess(
        replace(record, outputs={"y1": stored(record.outputs["y1"], how, 0.25)}, readbacks={})
    )
    assert (evidence(health, "stiction"), "stiction" in undecided(health)) == ({}, True)


def test_a_frozen_transmitter_is_named_and_its_valve_is_not_blamed():
    record = run(FLOW, step_pattern(FLOW, repeats=3), np.random.default_rng(0))
    record.outputs["y1"][380:] = record.outputs["y1"][380]
    (found,) = assess(replace(record, readbacks={}), FLOW.loop()).findings
    assert (found.kind, found.signal, found.evidence["frozen_for"]) == ("service", "y1", 569)


@pytest.mark.parametrize(
    ("seed", "key", "factor", "element", "truth"),
    [
        (0, "gain", 1.5, "u2 → y2", -29.1),
        (1004, "gain", 0.6, "u2 → y2", -11.64),
        (1, "delay", 3, "u1 → y1", 6),
        (2, "lag", 2, "u1 → y1", 240),
    ],
)
def test_the_element_that_has_changed_is_named_with_its_new_value(
    seed, key, factor, element, truth
):
    ((name, found),) = evidence(assess(*runs.changed(seed, key, factor)), "model").items()
    assert (name, found["left_uncertainty"]) == (element, True)
    assert found[key]["value"] == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize(("spread", "left"), [(0.5, False), (0.1, True)])
def test_a_change_is_held_against_the_uncertainty(spread, left):
    record = run(FLOW.changed("gain", 0, 0, 1.3), step_pattern(FLOW, 2), np.random.default_rng(0))
    health = assess(record, FLOW.loop(uncertainty={"actuator_gain": spread}))
    assert evidence(health, "model")["u1 → y1"]["left_uncertainty"] is left


def test_without_a_move_of_the_set_point_it_cannot_tell_a_changed_plant():
    random = np.random.default_rng(0)
    loads = random_steps(random, 1000, 1, 6, 1)
    health = assess(
        run(FLOW.changed("gain", 0, 0, 1.5), 0 * loads, random, loads=loads), FLOW.loop()
    )
    assert (health.findings, "model" in undecided(health)) == ((), True)
    assert health.verdict == "No finding in 16.6 min of data, as far as they can tell."


def test_one_move_of_a_large_loop_blames_no_element():
    health = assess(*runs.large(1))
    assert (health.findings, "model" in undecided(health)) == ((), True)


def test_one_move_shows_a_change_of_the_element_that_does_nearly_all_of_it():
    health = assess(*runs.one_zone_changed(0))
    ((name, found),) = evidence(health, "model").items()
    assert (name, found["gain"]["low"] < 4.5 < found["gain"]["high"]) == ("u6 → y6", True)
    (reason,) = (each.reason for each in health.undecided if each.kind == "model")
    assert "23 of its 24 elements" in reason


@pytest.mark.parametrize("together", [True, False])
def test_set_points_that_always_move_together_do_not_tell_the_elements_apart(together):
    rig = kiln(2)
    setpoints = step_pattern(rig) @ (np.ones((2, 2)) if together else np.eye(2))
    record = run(rig.changed("gain", 0, 1, 2), setpoints, np.random.default_rng(0))
    health = assess(record, rig.loop())
    assert list(evidence(health, "model")) == ["u2 → y1"] * (not together)
    assert ("model" in undecided(health)) == together


def test_a_move_that_is_lost_among_the_loads_tests_no_model():
    random, setpoints = np.random.default_rng(0), 0.05 * step_pattern(FLOW)
    record = run(FLOW, setpoints, random, wandering(FLOW, random, len(setpoints), 0.3))
    (reason,) = (e.reason for e in assess(record, FLOW.loop()).undecided if e.kind == "model")
    assert "too little in these data tests the plant" in reason


@pytest.mark.parametrize("seed", [29, 43])
def test_some_seventy_samples_blame_no_model(seed):
    health = assess(*runs.short(seed))
    assert (health.findings, "model" in undecided(health)) == ((), True)


def test_an_export_shows_manual_by_its_mode_or_by_a_valve_that_stands_still():
    record = run(FLOW, step_pattern(FLOW), np.random.default_rng(0))
    manual = replace(record, modes=["manual"] * 70 + ["auto"] * 280)
    assert evidence(assess(manual), "service")["loop"]["time_by_cause"] == {"manual": 70}
    still = replace(
        record, inputs={"u1": 40 + 0 * record.time}, setpoints={"y1": 5 + 0 * record.time}
    )
    assert evidence(assess(still), "service")["u1"]["share_standing_still"] > 0.99


@pytest.mark.long
@pytest.mark.skipif(not REFINERY.is_dir(), reason="LOOP_DATA names no folder of industrial records")
def test_the_refinerys_sticky_valves_are_told_from_the_others():
    def sticks(path):
        tag = path.name.split("_")[1]
        record = read_record(path, [f"{tag}.MV"], [f"{tag}.PV"], setpoints=[f"{tag}.SV"])
        return bool(evidence(assess(record), "stiction"))

    assert np.mean(list(map(sticks, (REFINERY / "stiction_data").iterdir()))) >= 0.7
    assert np.mean(list(map(sticks, (REFINERY / "non-stiction_data").iterdir()))) <= 0.12


@pytest.mark.parametrize(("valve", "kinds"), [("free", []), ("sticky", ["stiction"])])
def test_the_tennessee_eastman_cooling_valve_is_judged_rightly_as_a_slave(valve, kinds):
    if not (path := DATA / f"te_cooling_{valve}.csv").is_file():
        pytest.skip(f"LOOP_DATA names no folder with {path.name}")
    health = assess(read_record(path, ["valve"], ["cwT"], setpoints=["sp"]))
    assert [each.kind for each in health.findings] == kinds
