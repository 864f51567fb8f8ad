"""Known plants, simulated by scipy, must be found again."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import DesignError, InputError
from mimoloop.tuner.identification import Record, identify, read_record
from mimoloop.tuner.identification.feedback import inputs_under_feedback
from mimoloop.tuner.identification.responses import Dynamics, Form, HeldInput
from support.experiments import NOISE, clean_test, disturbance, held, noisy, response, truths

TIME = np.arange(0.0, 1200, 2)
MOVES = [(50, 10), (350, -20), (650, 10), (1000, 5)], [(200, 5), (500, -10), (650, 5), (850, -4)]
SLOW, QUICK, NOTHING = ([0.8], [60, 1], 12.5), ([-0.5], [40, 1], 25), ([1e-12], [1, 1], 0)
MEASURED = Path(os.environ.get("TCLAB_DATA", "tclab-data"))


def recorded(a=SLOW, b=QUICK, added=0, time=TIME, rows=slice(None), before=()):
    moves = [[(time[np.searchsorted(time, at)], size) for at, size in each] for each in MOVES]
    moves[0] += before
    y = 20 + response(*a, time, moves[0]) + response(*b, time, moves[1]) + added
    y += np.random.default_rng(1).normal(0, 0.03, len(time))
    inputs = {"a": held(time, moves[0], 40)[rows], "b": held(time, moves[1], 30)[rows]}
    return Record(time=time[rows], inputs=inputs, outputs={"y": y[rows]})


def assert_finds(output, *truth):
    for element, (num, den, delay) in zip(output.elements.values(), truth, strict=True):
        found = element.transfer_function
        assert found.num == pytest.approx(num, rel=0.03)
        assert found.den == pytest.approx(den, rel=0.06)
        assert found.delay == pytest.approx(delay, abs=1.5)
        assert not element.doubt


@given(
    form=st.sampled_from(list(Form)[1:]),
    delay=st.floats(0, 9),
    lag=st.floats(0.5, 50),
    damping=st.one_of(st.just(1.0), st.floats(0.2, 5)),
)
def test_a_response_is_exact_between_uneven_times(form, delay, lag, damping):
    time = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 30))
    steps = HeldInput(time[[0, 3, 4, 11]], np.array([0, 2.0, -1, 0.5]), 7.0)
    den = [(lag / 2 / damping) ** 2, lag, 1][3 - len(form.shape) :] + [0] * form.integrates
    found = steps.responses(Dynamics(form, delay, lag, damping), time)
    moves = list(zip(steps.times[1:], np.diff(steps.levels), strict=True))
    expected = response([3, 1] if form.has_lead else [1], den, delay, time, moves, points=1500)
    np.testing.assert_allclose(np.dot([1, 3][: len(found)], found), expected, atol=0.03, rtol=0.01)


@pytest.mark.parametrize(
    "truth",
    [
        (([0.8], [1500, 85, 1], 5), ([-0.5], [400, 12, 1], 10)),
        (([-24, 0.8], [1200, 80, 1], 5), QUICK),
        (([0.002], [1, 0], 10), ([-0.004], [30, 1, 0], 5)),
        (([0.002], [1, 0], 10), QUICK),
        (([0.8], [20, 1], 140), QUICK),
    ],
    ids=["two lags, and a swing", "inverse response", "integrators", "mixed", "long delay"],
)
def test_the_form_is_chosen_from_the_data(truth):
    output = identify(recorded(*truth)).outputs["y"]
    assert_finds(output, *truth)
    assert output.held_out_fit == pytest.approx(output.fit, abs=1)


@pytest.mark.parametrize(
    ("flaw", "start"),
    [
        ({"time": np.cumsum(np.random.default_rng(0).uniform(0.4, 4, 540))}, "at rest"),
        ({"rows": (TIME < 320) | (TIME > 400)}, "at rest"),
        ({"before": [(-20, 15)]}, "not at rest"),
        ({"before": [(0, 40)]}, "not at rest"),
        ({"added": 0.003 * TIME}, "at rest, and it drifts"),
        ({"added": 1e5 + 500 * (TIME == 300)}, "at rest"),
    ],
    ids=["uneven", "a gap that hides a move", "moving", "stepped at once", "drift", "spike"],
)
def test_a_flawed_record_gives_the_same_plant(flaw, start):
    output = identify(recorded(**flaw)).outputs["y"]
    assert_finds(output, SLOW, QUICK)
    assert output.start == start


def test_a_cold_start_a_sentinel_value_and_inputs_that_were_stored_on_change():
    record = recorded(before=[(0, 40)])
    record.inputs["a"][:] -= 40
    record.inputs["b"][:] -= 30
    record.inputs["b"][1:][np.diff(record.inputs["b"]) == 0] = np.nan
    record.outputs["y"][100:120] = -9999
    model = identify(record)
    assert_finds(model.outputs["y"], SLOW, QUICK)
    assert model.outputs["y"].start == "at rest with the inputs at zero"
    assert model.warnings == ("y reads -9999 in 20 row(s), taken as missing",)
    a, b, y = (model.operating_point[name] for name in "aby")
    assert y == pytest.approx(20 + 0.8 * a - 0.5 * b, abs=0.05)


def test_a_cross_effect_far_slower_than_the_record_is_flagged_and_kept_small():
    model = identify(recorded(b=([3.0], [15_000, 1], 0)))
    cross = model.outputs["y"].elements["b"]
    assert model.outputs["y"].fit > 97
    assert cross.doubt
    assert abs(cross.gain.value) < 0.1
    assert all(lag.value < 200 for lag in cross.lags)


def test_a_disturbance_is_not_taken_for_an_effect():
    wander = disturbance(np.random.default_rng(3), len(TIME), 0.4, 50)
    main, cross = identify(recorded(b=NOTHING, added=wander)).outputs["y"].elements.values()
    assert main.gain.low < 0.8 < main.gain.high
    assert cross.gain.low < cross.gain.value == 0 < cross.gain.high


@pytest.mark.long
@pytest.mark.parametrize("name", NOISE)
def test_noisy_step_tests_give_the_gains_within_intervals_that_hold(name):
    """`make bench-identification` measures the share over many more runs."""
    record, loop = clean_test(name, **{"hold": 40 if name == "wood-berry" else 4})
    found = [
        each
        for seed in range(6)
        for each in truths(loop, identify(noisy(record, NOISE[name], seed)))
    ]
    gains = [(estimate, truth) for kind, estimate, truth in found if kind == "gain"]
    assert all(estimate.value == pytest.approx(truth, rel=0.05) for estimate, truth in gains)
    assert all(estimate.spread < 0.05 for estimate, _ in gains)
    assert np.mean([estimate.low <= truth <= estimate.high for _, estimate, truth in found]) > 0.85


def test_a_closed_loop_is_told_from_an_open_one():
    def run(kp, moves):
        random, y, u, integral = np.random.default_rng(0), [0.0], [], 0.0
        for k, move in enumerate(moves):
            error = 2.0 * (k // 200 % 2) - (seen := y[-1] + random.normal(0, 0.05))
            integral += 0.05 * kp * error
            u.append((kp * error + integral + move, seen))
            y.append(0.95 * y[-1] + 0.05 * u[max(k - 3, 0)][0])
        valve, seen = np.transpose(u)
        return Record(time=np.arange(len(u)), inputs={"u": valve}, outputs={"y": seen})

    random = np.random.default_rng(1)
    assert "seem to come from a closed loop" in identify(run(1.5, np.zeros(800))).warnings[0]
    for moves in (
        random.choice([-1, 1], 800),
        np.sin(np.arange(800) / 9),
        np.arange(800) // 99 % 2,
    ):
        assert inputs_under_feedback(run(0.0, moves)) == []


def test_data_that_can_give_no_model_are_refused():
    record = recorded()
    a, y = record.inputs["a"], record.outputs
    with pytest.raises(InputError, match="b: never moves"):
        identify(Record(time=TIME, inputs={"a": a, "b": 0 * a}, outputs=y))
    with pytest.raises(InputError, match="a and b: always move together"):
        identify(Record(time=TIME, inputs={"a": a, "b": 7 - 2 * a}, outputs=y))
    with pytest.raises(InputError, match="time: does not rise"):
        identify(Record(time=-TIME, inputs={"a": a}, outputs=y))
    with pytest.raises(DesignError, match="no input has an effect on y"):
        identify(recorded(NOTHING, NOTHING))


def test_a_frozen_stretch_is_left_out():
    time, moves = np.arange(600.0), [(20, 1), (100, -2), (180, 1), (400, 2), (500, -2)]
    y = response([1.5], [8, 1], 2, time, moves) + np.random.default_rng(0).normal(0, 0.05, 600)
    y[300:] = y[300]
    model = identify(Record(time=time, inputs={"u": held(time, moves)}, outputs={"y": y}))
    assert model.outputs["y"].elements["u"].gain.value == pytest.approx(1.5, rel=0.02)
    assert "y is frozen" in model.warnings[0]


@pytest.mark.parametrize("seed", range(2))
def test_a_square_wave_does_not_add_its_period_to_the_dead_time(seed):
    u = np.sign(np.sin(2 * np.pi * (np.arange(1000) + 0.5) / 125))
    load = np.cumsum(np.random.default_rng(seed).normal(0, 0.03, 1000))
    y = 0.02 * np.cumsum(np.append([u[0]] * 3, u[:-3]) + load)
    record = Record(time=np.arange(1000.0), inputs={"u": u}, outputs={"y": y})
    assert identify(record, integrating="y").outputs["y"].elements["u"].delay.value < 15


@pytest.mark.skipif(not MEASURED.is_dir(), reason="TCLAB_DATA names no folder of recordings")
class TestMeasuredRecordings:
    """Two heaters, as published by APMonitor and BYU PRISM."""

    @pytest.mark.parametrize(
        ("name", "baseline"), [("steps_1s", (94.8, 94.2)), ("random_a_3s", (90.3, 96.3))]
    )
    def test_the_fit_is_near_that_of_a_constrained_model(self, name, baseline):
        names = [[f"{word} {n}" for n in (1, 2)] for word in ("Heater", "Temperature")]
        model = identify(read_record(MEASURED / f"tclab_apm_{name}.txt", *names))
        for row, (output, least) in enumerate(zip(model.outputs.values(), baseline, strict=True)):
            assert output.fit > least - 2
            own, cross = np.roll(list(output.elements.values()), row)
            assert 0 <= cross.gain.value < own.gain.value < 1
            assert cross.doubt
            assert all(50 < lag.value < 500 for each in (own, cross) for lag in each.lags)

    def test_the_failed_run_is_refused(self):
        with pytest.raises(InputError, match="'Q1' and 'Q2' are blank"):
            read_record(MEASURED / "tclab_byu_240min.csv", ["Q1", "Q2"], ["T1", "T2"])


def test_inputs_that_move_a_moment_apart_are_refused_or_warned_of():
    def apart(seconds):
        a, b = [(100, 5), (600, -5)], [(100 + seconds, 3), (600 + seconds, -3)]
        y = response(*SLOW, TIME, a) + response(*QUICK, TIME, b)
        y += np.random.default_rng(0).normal(0, 0.02, len(TIME))
        inputs = {"a": held(TIME, a, 40), "b": held(TIME, b, 30)}
        return Record(time=TIME, inputs=inputs, outputs={"y": y})

    with pytest.raises(InputError, match="a and b: move together but for 4 s at a time"):
        identify(apart(4))
    assert "far outside their intervals" in " ".join(identify(apart(40)).warnings)
    assert not identify(apart(240)).warnings


def test_a_delays_interval_allows_for_the_rows_that_are_missing_before_a_move():
    moves = [at for each in MOVES for at, _ in each]
    rows = [not any(at <= time < at + 6 for at in moves) for time in TIME]
    delay = identify(recorded(rows=rows)).outputs["y"].elements["a"].delay
    assert delay.value == pytest.approx(SLOW[2] - 6, abs=1)
    assert delay.low < SLOW[2] < delay.high
