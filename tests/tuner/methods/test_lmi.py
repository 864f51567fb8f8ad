from dataclasses import replace

import numpy as np
import pytest

from mimoloop import DesignError, InputError
from mimoloop.stability.limit import Limit
from mimoloop.tuner import design, tune
from mimoloop.tuner.method import Proposal
from mimoloop.tuner.methods.lmi import clarabel_solver, cvxpy_solver
from mimoloop.tuner.methods.lmi.barrier import Barrier
from mimoloop.tuner.methods.lmi.frequency_grid import FrequencyGrid
from mimoloop.tuner.methods.lmi.problem import Objective, pose
from mimoloop.tuner.methods.lmi.restriction import Restriction
from support import oracle
from support.loops import PAPER_GAINS, keys_of, lags, make_controller, make_loop, stored, tuned_as

DENSE = np.union1d(np.geomspace(1e-5, 1e3, 20_000), np.linspace(1e-3, 40, 40_000))


def test_wood_berry_gives_the_papers_objective_and_gains():
    messages = []
    paper = tuned_as("wood-berry", "lmi", formulation="direct", starts=1)
    result = tune(paper, progress=messages.append)
    assert result.verification.low_frequency_sensitivity == pytest.approx(2.246, abs=0.002)
    for key, printed in PAPER_GAINS.items():
        np.testing.assert_allclose(getattr(result.controller, key), printed, atol=0.001)
    iterations = [each for each in messages if each.startswith("lmi iteration")]
    assert len(iterations) == result.figures["iterations"].value == 7

    # The barrier goes on to the optimum itself, along a valley in which the paper stops.
    polished = tune(stored("wood-berry"))
    assert 2.2455 < polished.figures["objective"].value < result.figures["objective"].value
    for key in PAPER_GAINS:
        gains = (getattr(each.controller, key) for each in (polished, result))
        np.testing.assert_allclose(*gains, atol=0.001)


@pytest.mark.parametrize(
    ("name", "reference"),
    [("quadruple-tank", 3.99), ("ogunnaike-ray", 58.2), ("shell", 18.4), ("hvac", 21.4)],
)
@pytest.mark.long
def test_other_plants_reach_the_best_known_objectives_and_keep_the_limits_everywhere(
    name, reference
):
    loop = stored(name)
    controller, steady = tune(loop).controller, loop.plant.steady_gain
    assert np.linalg.norm(np.linalg.inv(steady @ controller.ki), 2) <= reference
    limits = {"S": 1.4, "T": 1.4, "Q": 3 / np.linalg.norm(steady, -2)}
    for key, peak in oracle.continuous_peaks(keys_of(name)["plant"], controller, DENSE).items():
        assert peak <= 1.0002 * limits[key]


def test_a_plant_with_108_gains_is_tuned_to_its_limits():
    random = np.random.default_rng(0)
    gain = np.eye(6) + 0.2 * random.normal(size=(6, 6))
    plant = lags(gain, random.uniform(5, 20, (6, 6)), random.uniform(1, 5, (6, 6)))
    design = tune(make_loop(plant, tune={"continuous": True, "lmi": {"starts": 1}}))
    peaks = oracle.continuous_peaks(plant, design.controller, np.geomspace(1e-3, 30, 4000))
    assert peaks["S"] == pytest.approx(1.4, rel=2e-4)
    assert peaks["T"] <= 1.4002
    assert not design.warnings


WIDE = make_loop(lags([[1, 0.5, 0.2], [0.3, -1, 0.6]], 2.0, [[0.3, 1, 0.5]]))
TALL = make_loop(lags([[1.0], [2.0]], 2.0, 0.5), tune={"lmi": {"r_max": 3}})
EXTENDED = {"structure": [[1, 0], [1, 1]], "gain_bounds": {"kp": 0.08}, "r_max": 25}


@pytest.mark.parametrize(
    ("loop", "elastic"),
    [
        (stored("wood-berry"), "I"),
        (WIDE, "I"),
        (TALL, "STQR"),
        (tuned_as("wood-berry", "lmi", **EXTENDED, size_penalty=5, sparsity_penalty=3), "I"),
    ],
    ids=["continuous", "sampled and wide", "tall, for a start", "with extensions"],
)
@pytest.mark.long
def test_both_solvers_solve_the_same_restriction(loop, elastic):
    problem, at = pose(loop), np.geomspace(0.01, 30, 6)
    gains, case = problem.start, problem.cases[0]
    data = case.response(1j * at), problem.form.terms(at, case.continuous)
    limits = {name: limit.at(at) for name, limit in problem.limits.items()}
    everywhere = dict.fromkeys(limits, np.arange(len(at)))
    for _ in range(2):  # the second step starts from full matrices
        error = problem.action.error(gains)
        objective = Objective(frozenset(elastic), 1.5 * error, penalty_weight=2 / error)
        step = Restriction(*data, limits, problem.action, problem.structure, objective, gains)
        solutions = clarabel_solver.solve(step, everywhere), cvxpy_solver.solve(step, everywhere)
        found, expected = (
            each.g + objective.penalty_weight * problem.structure.penalty(each.gains)
            for each in solutions
        )
        assert found == pytest.approx(expected, rel=1e-3)
        for solution in solutions:
            worst = max(values.max() for values in step.violations(solution).values())
            assert worst == pytest.approx(0, abs=1e-4)
        gains = solutions[0].gains


@pytest.mark.parametrize(
    ("loop", "elastic"),
    [
        (WIDE, "I"),
        (TALL, "STQR"),
        (
            tuned_as("wood-berry", "lmi", **EXTENDED | {"r_max": 90, "gain_bounds": {"ki": 1e-3}}),
            "Q",
        ),
    ],
    ids=["wide", "tall, for a start", "with extensions"],
)
def test_the_barriers_derivatives_are_those_of_its_merit(loop, elastic):
    problem, random = pose(loop), np.random.default_rng(0)
    points, basis, size = (
        FrequencyGrid(problem),
        problem.structure.basis,
        np.abs(problem.start).max(),
    )
    points.add_grid(0, stride=5)
    gains = 0.4 * problem.start + 0.02 * size * np.tensordot(
        random.normal(size=len(basis)), basis, 1
    )
    objective = Objective(frozenset(elastic), 2 * problem.action.error(gains))
    barrier = Barrier(problem, points, problem.limits, objective, mu=0.01)
    gradient, hessian, metric = barrier.at(gains).model()
    assert np.linalg.eigvalsh(metric)[0] > 0
    for x in 3e-5 * size * random.normal(size=(3, len(basis))):
        back, here, on = (
            barrier.at(gains + n * np.tensordot(x, basis, 1)).merit for n in (-1, 0, 1)
        )
        assert (on - back) / 2 == pytest.approx(gradient @ x, rel=1e-3)
        assert on + back - 2 * here == pytest.approx(x @ hessian @ x, rel=1e-3)


@pytest.mark.long
def test_all_formulations_reach_the_same_design():
    barrier_gains, direct_gains, cvxpy_gains = (
        tune(
            make_loop(
                lags([[2.0]], 5.0, 1.0), tune={"lmi": {"formulation": name, "derivative": False}}
            )
        ).controller
        for name in ("barrier", "direct", "cvxpy")
    )
    for key in ("kp", "ki"):
        assert getattr(direct_gains, key) == pytest.approx(getattr(cvxpy_gains, key), rel=0.01)
        assert getattr(direct_gains, key) == pytest.approx(getattr(barrier_gains, key), rel=0.01)


def test_the_default_design_keeps_its_limits_on_the_sampled_loop():
    gain, lag, samples = [[1.0, 0.4], [-0.5, 1.0]], np.full((2, 2), 2.0), np.array([[1, 2], [3, 1]])
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 1500))

    def sampled_peak(continuous):
        keys = {"sample_time": 0.5, "computing_delay": 0.5, "tune": {"continuous": continuous}}
        c = tune(make_loop(lags(gain, lag, samples * 0.5), **keys)).controller
        systems = (
            oracle.sampled_plant(gain, lag, samples + 1, 0.5),
            oracle.pid(c.kp, c.ki, c.kd, c.filter_time, 0.5),
        )
        return oracle.peaks_of(*(system(z).transpose(2, 0, 1) for system in systems))["S"]

    assert sampled_peak(continuous=False) == pytest.approx(1.4, rel=0.002)
    assert sampled_peak(continuous=True) > 1.6


def test_a_pi_has_no_derivative_and_less_integral_action():
    pi, pid = (
        tune(
            make_loop(lags([[1.0]], 3.0, 2.0), tune={"lmi": {"derivative": derivative}})
        ).controller
        for derivative in (False, True)
    )
    assert not pi.kd.any()
    assert 0 < pi.ki.item() < 0.9 * pid.ki.item()


@pytest.mark.parametrize(("time", "size"), [(3600.0, 1e5), (0.01, 1e-4)])
def test_units_do_not_change_the_design(time, size):
    def integral_gain(time, size):
        plant = lags(np.array([[1, 0.5], [-0.4 * size, size]]), 4 * time, time)
        loop = make_loop(plant, measurements=[{}, {"scale": size}], sample_time=0.2 * time)
        return tune(loop).verification.low_frequency_sensitivity / time

    assert integral_gain(time, size) == pytest.approx(integral_gain(1.0, 1.0), rel=0.02)


@pytest.mark.parametrize(
    ("plant", "settings", "key", "words"),
    [
        (lags([[1, 2], [2, 4]]), {}, "plant", "singular"),
        (lags([[0.0]]), {}, "plant", "singular"),
        (lags([[0.5]]), {"q_max": 1.9}, "tune.lmi.q_max", "gain of 2"),
        (lags([[1], [2]]), {"structure": [[1, 0]]}, "tune.lmi", "more measurements"),
        (
            {"elements": [[{"num": [1], "den": [1, 0]}]]},
            {"objective": "setpoint"},
            "tune.lmi.objective",
            "integrates",
        ),
        (lags(np.eye(21)), {}, "plant", "at most"),
    ],
)
def test_a_problem_that_cannot_be_solved_is_refused(plant, settings, key, words):
    with pytest.raises(InputError, match=words) as caught:
        tune(make_loop(plant, tune={"lmi": settings}))
    assert caught.value.key == key


def test_a_huge_q_max_means_no_limit_on_effort():
    loop = make_loop(lags([[1, 0.5], [0.2, 1]], 3, 1), tune={"lmi": {"q_max": 1e6}})
    assert tune(loop).reached["S"] == pytest.approx(1, rel=1e-3)


@pytest.mark.long
def test_a_continuous_problem_with_no_optimum_is_refused():
    with pytest.raises(DesignError, match="continuous"):
        tune(make_loop(lags([[2.0]], 0, 0), tune={"continuous": True}))


def test_a_method_is_not_believed_about_its_limits(monkeypatch):
    loop = make_loop(lags([[1.0]], 1.0, 1.0))
    boast = Proposal(make_controller(loop, ki=[[0.8]]), {"S": Limit.of(1.4)})
    monkeypatch.setitem(
        design.METHODS, "lmi", replace(design.METHODS["lmi"], propose=lambda *_: boast)
    )
    with pytest.raises(DesignError, match="S peaks at"):
        tune(loop)


@pytest.mark.long
def test_a_start_that_inverts_the_plant_leads_past_the_first_optimum():
    first, three = (
        tune(tuned_as("../hard_loops/sidestream", "lmi", starts=n)).figures["objective"].value
        for n in (1, 3)
    )
    assert (first, three) == pytest.approx((7.003, 6.631), rel=0.003)
