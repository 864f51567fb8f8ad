"""Scaling the feedback of a running loop."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.control import law
from mimoloop.control.controller import scaled_by
from mimoloop.control.tables import compile_law
from mimoloop.runtime import Supervisor
from mimoloop.runtime.supervisor.snapshot import snapshot_of, take_up
from mimoloop.tuner import tune
from support.loops import example, lags, make_controller, make_loop
from support.site import BAD, Site


def verified_to(gains, least):
    return replace(gains, verification={"least_detune": least})


@pytest.fixture
def site():
    site = Site()
    site.supervisor.swap(verified_to(site.gains, 0.25))
    site.cycles(2)
    return site


def test_it_scales_the_very_next_move_and_costs_no_sample(site):
    site.supervisor.detune(0.5)
    assert site.cycles(2) == [[0.05, 0.05]] * 2
    site.supervisor.detune(1)
    assert site.cycles(2) == [[0.1, 0.1]] * 2
    assert "detune from 1 to 0.5" in site.log


def test_it_holds_for_the_gains_of_a_loss_and_for_new_ones(site):
    site.supervisor.detune(0.5)
    site.supervisor.swap(verified_to(scaled_by(site.gains, 4), 0.5))
    assert site.cycles(3)[-1] == [0.2, 0.2]
    site.faults["y1"] = BAD
    assert site.cycles(10)[-1] == [0, 0.05]


@pytest.mark.parametrize("factor", [0.24, 1.01, 0, -1, np.nan, np.inf, "0.5"])
def test_a_factor_that_is_not_verified_is_refused(site, factor):
    with pytest.raises(InputError):
        site.supervisor.detune(factor)
    assert (site.supervisor.detuning, site.cycles(1)) == (1, [[0.1, 0.1]])


def test_gains_without_a_range_cannot_be_detuned_nor_take_over_a_detuned_loop(site):
    with pytest.raises(InputError, match="analyze --approve"):
        Site().supervisor.detune(0.9)
    site.supervisor.detune(0.3)
    with pytest.raises(InputError, match=r"not verified below 0\.5"):
        site.supervisor.swap(verified_to(site.gains, 0.5))
    assert site.cycles(1) == [[0.03, 0.03]]


@pytest.mark.parametrize(("least", "factor", "auto"), [(0.25, 0.3, True), (0.5, 0.5, False)])
def test_a_start_keeps_it_or_else_is_in_manual(site, least, factor, auto):
    site.supervisor.detune(0.3)
    new = Supervisor(site.loop, verified_to(site.gains, least), auto=True)
    taken = take_up(new.engine, snapshot_of(site.supervisor.engine, warm=False), restarted=False)
    assert (new.detuning, new.auto_pending, not taken.not_kept) == (factor, auto, auto)
    saved = snapshot_of(new.engine, warm=False)  # so that a second start does just the same
    assert (saved.detune, saved.manual) == (0.3, False)


@pytest.mark.parametrize("factors", [(0.2, 1), (0.5, 0.25)])
def test_a_loop_that_rests_against_a_limit_stays_there(factors):
    loop = example("fractionator")
    tables, gain = (
        compile_law(loop, [tune(loop).controller.matched_to(loop)]),
        loop.plant.steady_gain,
    )
    load, y, before, moves = np.array([0, 0, -2.0]), np.zeros(3), 1.0, []
    state = law.engage(tables, law.Inputs(np.zeros(3), y), [0, 0, 0])
    for factor in (1, *factors):
        own = tables.detuned(factor)
        state, before = law.detuned(state, own.sets[0].gains[0], factor / before), factor
        for _ in range(600 if moves else 6000):
            y = y + 0.03 * (gain @ state.u + load - y)
            state = law.step(own, state, law.Inputs(np.zeros(3), y))
            moves += [state.u] * (factor != 1 or bool(moves))
        moves = moves or [state.u]
    assert any(state.limiting.sides)
    assert np.ptp(moves, axis=0).max() < 0.002


@given(factor=st.floats(0.1, 1), seed=st.integers(0, 999), with_model=st.booleans())
def test_detuned_tables_are_those_of_the_scaled_gains_also_at_the_limits(factor, seed, with_model):
    plant = lags([[1, 0.6], [0.5, 1]]) if with_model else None
    loop = make_loop(plant, shape=(2, 2), actuators=[{"min": -1, "max": 1, "rate": 3}] * 2)
    kp, chance = np.array([[3, -1], [-0.5, 2]]), np.random.default_rng(seed)
    gains = make_controller(loop, kp=kp, ki=kp, kd=0.1 * kp, kp_feedback=0.2 * kp)
    both = compile_law(loop, [gains]).detuned(factor), compile_law(loop, [scaled_by(gains, factor)])
    states = [law.engage(each, law.Inputs(np.zeros(2), np.zeros(2)), [0, 0]) for each in both]
    for _ in range(30):
        inputs = law.Inputs(3 * chance.normal(size=2), chance.normal(size=2))
        states = [law.step(each, state, inputs) for each, state in zip(both, states, strict=True)]
        assert states[0].u == pytest.approx(states[1].u, abs=1e-7)
        assert law.shortfalls(states[0]) == pytest.approx(law.shortfalls(states[1]), abs=1e-6)
