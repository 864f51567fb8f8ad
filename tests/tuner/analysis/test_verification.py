import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.config.loop_part import part_of
from mimoloop.sim import simulate
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner import conditioning, verify
from support import oracle
from support.loops import (
    COLUMN_GAINS,
    PAPER_GAINS,
    keys_of,
    lags,
    make_controller,
    make_loop,
    steps,
    stored,
)


@settings(max_examples=120)
@given(st.integers(0, 2**32), st.sampled_from([(1, 1), (2, 2), (3, 3), (1, 2), (2, 3)]))
def test_unstable_poles_and_peaks_are_python_controls(seed, shape):
    random, h = np.random.default_rng(seed), 0.1
    gain, lag = random.normal(size=shape), random.uniform(0.05, 5, shape)
    delay = random.integers(0, 12, shape)
    kp, ki, kd = (
        10 ** random.uniform(-2, 0.7)
        * (np.linalg.pinv(gain) + 0.3 * random.normal(size=shape[::-1]))
        for _ in range(3)
    )
    loop = make_loop(lags(gain, lag, delay * h), computing_delay=h)
    (case,) = verify(loop, make_controller(loop, kp=kp, ki=ki, kd=kd / 5, filter_time=0.2)).cases

    plant, pid = oracle.sampled_plant(gain, lag, delay + 1, h), oracle.pid(kp, ki, kd / 5, 0.2, h)
    radii = np.abs(ct.feedback(plant, pid).poles())
    assume(np.abs(radii - 1).min() > 1e-6)
    assert case.unstable_poles == np.sum(radii > 1)
    if case.stable:
        frequencies = np.geomspace(1e-5, np.pi / h, 400)
        z = np.exp(
            1j
            * h
            * np.append(
                frequencies, [p.frequency for p in case.peaks.values() if p.frequency > 1e-7]
            )
        )
        plant, pid = (system(z, squeeze=False).transpose(2, 0, 1) for system in (plant, pid))
        for name, value in oracle.peaks_of(plant, pid).items():
            assert case.peaks[name].value == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize(("factor", "poles"), [(0.999, 0), (1.001, 4)])
def test_two_like_loops_at_the_edge_of_stability(factor, poles):
    # Integral control of a dead time of n samples is stable for h·Ki < 2 sin(π / (4n − 2)).
    loop = make_loop(lags(np.eye(2), 0.0, 4.9))
    edge = 2 * np.sin(np.pi / (4 * 50 - 2)) / 0.1
    (case,) = verify(loop, make_controller(loop, ki=factor * edge * np.eye(2))).cases
    assert case.unstable_poles == poles


@pytest.mark.parametrize(
    ("den", "kp", "ki", "poles"),
    [
        ([1, 0], 1.0, 0.2, 0),  # a tank
        ([1, 0], 1.0, 0.0, 0),
        ([1, 0], 0.0, 0.2, 2),
        ([1, 0], 0.0, 0.0, 1),
        ([1, -1], 2.0, 0.2, 0),  # a plant that runs away
        ([1, -1], 0.5, 0.2, 2),
        ([1, 1], 1.0, -1e-3, 1),  # the wrong sign
        ([1, 1], 30.0, 0.0, 2),  # stable in continuous time, but not when sampled
        ([1, 0.0002, 1], 0.0, 1e-4, 0),  # a narrow resonance: the limit is Ki = 2ζω
        ([1, 0.0002, 1], 0.0, 3e-4, 2),
    ],
)
def test_textbook_cases(den, kp, ki, poles):
    loop = make_loop({"elements": [[{"num": [1], "den": den}]]}, computing_delay=0.1)
    assert (
        verify(loop, make_controller(loop, kp=[[kp]], ki=[[ki]])).cases[0].unstable_poles == poles
    )


def test_integrators_that_cannot_all_come_to_rest_fail():
    loop = make_loop(lags([[1.0, 2.0], [2.0, 4.0]]))
    assert not verify(loop, make_controller(loop, ki=0.01 * np.eye(2))).passed


def test_the_papers_design_has_the_papers_figures():
    loop = stored("wood-berry", sample_time=0.001)
    result = verify(loop, make_controller(loop, **PAPER_GAINS, filter_time=0.3))
    assert result.low_frequency_sensitivity == pytest.approx(2.25, abs=0.005)
    peaks = [result.cases[0].peaks[name].value for name in "STQ"]
    assert peaks == pytest.approx([1.4, 1.4, 0.738], rel=0.005)


def test_a_design_that_fails_in_one_corner_names_it():
    loop = make_loop(lags([[1.0]], 0.0, 4.9), uncertainty={"actuator_gain": 0.2})
    (failure,) = verify(loop, make_controller(loop, ki=[[0.29]])).failures
    assert "u1 +20%" in failure


@pytest.mark.parametrize(
    ("harm", "failing"),
    [
        ({"signs": [[1], [-1]]}, ["nominal"]),
        ({"plant": keys_of("wood-berry")["plant"] | {"delay": [[5, 7], [11, 7]]}}, ["nominal"]),
        ({"sample_time": 6}, ["nominal"]),
        (
            {"uncertainty": {"actuator_gain": 0.2, "extra_delay": 2.55}},
            ["reflux +20%, steam -20%, delay +2.55 min"],
        ),
    ],
    ids=["sign", "delay", "sampling", "one corner"],
)
def test_a_good_design_that_is_spoilt_on_purpose_fails(harm, failing):
    changes = {"sample_time": 0.1} | harm
    signs = changes.pop("signs", 1)
    loop = stored("wood-berry", **changes)
    gains = {key: np.multiply(gain, signs) for key, gain in PAPER_GAINS.items()}
    controller = make_controller(loop, **gains, filter_time=0.3)
    result = verify(loop, controller)
    assert not result.passed
    assert [case.name for case in result.cases if not case.stable] == failing
    assert [radius > 1 for radius in oracle.largest_poles(loop, controller)] == [
        not case.stable for case in result.cases
    ]


@pytest.mark.parametrize(
    ("name", "gains", "held", "growth"),
    [
        ("column", COLUMN_GAINS, "boilup", 0.227),
        ("wood-berry", PAPER_GAINS | {"filter_time": 0.3}, "reflux", None),
    ],
)
def test_a_held_actuator_that_unsettles_the_rest_is_named(name, gains, held, growth):
    loop = stored(name, sample_time=0.05, uncertainty={})
    controller = make_controller(loop, **gains)
    result = verify(loop, controller)
    assert result.passed
    assert [each.actuator for each in result.held if each.unstable_in] == [held]
    assert f"with {held} held" in result.warnings[0]

    plant = oracle.exact_plant(loop.plant.delayed(0.025), 0.05)
    for index, actuator in enumerate(loop.actuators):
        law = np.diag(np.arange(2) != index) * oracle.feedback_law(controller)
        rate = np.log(np.abs(ct.feedback(plant, law).poles()).max()) / 0.05
        assert (rate > 1e-6) == (actuator.name == held)
        if growth and actuator.name == held:
            assert rate == pytest.approx(growth, abs=0.004)


def test_a_held_actuator_is_checked_in_the_corners_too():
    # The late valve alone is fine, but not when it is later still.
    plant, gains = (
        lags([[1.0, 1.0]], 1.0, [[0.0, 1.0]]),
        {"kp": [[1.0], [0.0]], "ki": [[0.1], [0.8]]},
    )
    loops = make_loop(plant), make_loop(plant, uncertainty={"extra_delay": 0.8})
    nominal, cornered = (verify(loop, make_controller(loop, **gains)).held[0] for loop in loops)
    assert (nominal.unstable_in, cornered.unstable_in) == (None, "delay +0.8 s")


@pytest.mark.parametrize(("delay", "unsettled"), [(0.0, ()), (3.0, ("u1",))])
def test_the_warning_about_a_limit_agrees_with_simulation(delay, unsettled):
    # With the quick valve at its limit, all of the action falls on the late one.
    loop = make_loop(
        lags([[1.0, 1.0]], 1.0, [[0.0, delay]]),
        actuators=[{"min": -1e6, "max": 0.1}, {}],
        scenarios=steps(200, (0, {"y1": 1})),
    )
    controller = make_controller(loop, kp=[[1.5], [0.0]], ki=[[1.5], [0.0]])
    result = verify(loop, controller)
    assert result.passed
    assert result.unstable_at_limit == unsettled
    errors = simulate(loop, controller).measurements[-200:] - 1
    assert (np.abs(errors).max() > 0.01) == bool(unsettled)


@pytest.mark.parametrize(("scales", "warned"), [((1, 1), True), ((2500, 0.0004), False)])
def test_signals_in_unlike_units_are_told_to_get_scales(scales, warned):
    gain = np.array([[2500, -400], [0.0004, 0.0002]])
    loop = make_loop(lags(gain), measurements=[{"scale": scale} for scale in scales])
    warnings = verify(loop, make_controller(loop, ki=0.2 * np.linalg.inv(gain))).warnings
    assert any("`scale`" in line for line in warnings) == warned


def test_the_relative_gain_of_wood_and_berry():
    expected = 1 / (1 - 18.9 * 6.6 / (12.8 * 19.4))
    assert conditioning(stored("wood-berry")).rga[0] == pytest.approx([expected, 1 - expected])


def test_a_singular_gain_is_refused_but_odd_units_are_not():
    with pytest.raises(InputError, match="singular"):
        conditioning(make_loop(lags([[0.1, 0.3], [0.7, 2.1]])))
    assert conditioning(make_loop(lags([[1e-7, 2e-7], [3e5, 1e5]]))).rga[0, 0] == pytest.approx(
        -0.2
    )


def test_a_peak_between_the_points_is_found_beside_a_rough_plateau_of_nearly_its_height():
    loop = make_loop(lags([[1.0]], 1.0, 0.1))
    closed = ClosedLoop(open_loops(loop)[0], make_controller(loop, ki=[[0.2]]))
    grid = closed.swept.frequencies
    centre = np.sqrt(grid[-40] * grid[-41])

    def measure(response):
        w = response.frequencies
        plateau = (1 + 1e-9 * np.sin(1e12 * w)) * (w < 0.01)
        return plateau + 1.001 / (1 + (10 * (w / centre - 1)) ** 2) * (w >= 0.01)

    assert closed.maxima(measure)[0].value == pytest.approx(1.001, abs=1e-4)


def test_each_actuator_may_have_its_own_gain_error():
    uncertainty = {"actuator_gain": [0.5, 0, 0.1], "extra_delay": 0.2}
    loop = make_loop(lags(np.eye(3), delay=0.5), uncertainty=uncertainty)
    corners = [(a, 0, b) for a in (-0.5, 0.5) for b in (-0.1, 0.1)]
    assert [case.gain_errors for case in loop.cases()] == [(0, 0, 0), *corners]
    assert (loop.case_count, loop.cases()[1].name) == (5, "u1 -50%, u3 -10%, delay +0.2 s")
    drawn = np.abs([loop.drawn_case(n).gain_errors for n in range(1, 200)])
    assert drawn.max(axis=0) == pytest.approx([0.5, 0, 0.1], rel=0.05)
    rest = part_of(loop, ["y2", "y3", "u2", "u3"])
    assert [case.gain_errors for case in rest.cases()] == [(0, 0), (0, -0.1), (0, 0.1)]

    for kp, stable in (([1.5, 2, 2], True), ([2, 1.5, 2], False)):
        gains = make_controller(loop, kp=np.diag(kp), ki=0.1 * np.eye(3))
        assert verify(loop, gains).passed == stable == (max(oracle.largest_poles(loop, gains)) < 1)


@pytest.mark.parametrize(
    ("given", "words"),
    [([0.1], "1 value.*not 2.*one per actuator"), ([0.1, 20], "0.2 is ±20 %"), ([], "0 value")],
)
def test_a_list_of_gain_errors_must_fit(given, words):
    with pytest.raises(InputError, match=f"uncertainty.actuator_gain: .*{words}"):
        make_loop(lags(np.eye(2)), uncertainty={"actuator_gain": given})


def test_a_corner_that_shares_its_plants_response_is_that_corners_own_plant():
    other = lags([[2, 1], [-1, 3]], 0.4, 0.13) | {"name": "other"}
    uncertainty = {"actuator_gain": [0.2, 0.3], "extra_delay": 0.27, "plants": [other]}
    loop = make_loop(lags([[1, 0.5], [0.2, 1]], 2, 0.31), uncertainty=uncertainty)
    s = 1j * np.geomspace(0.01, 30, 200)
    for shared, case in zip(open_loops(loop), loop.cases(), strict=True):
        np.testing.assert_allclose(shared.response(s), OpenLoop(loop, case).response(s))
