import pytest

from mimoloop.sim import NonlinearPlant, accept, judge, simulate
from support.loops import lags, make_controller, make_loop, scenario


def warned(notes):
    return [note.split("the load on ")[1].split()[0] for note in notes if "moves nothing" in note]


def loop_with(*events, **keys):
    """u2 has no effect, and u3 has a dead time of 8."""
    plant = lags([[1.0, 0.0, 1.0]], 2) | {"delay": [[0, 0, 8]]}
    scenarios = scenario(20, {"at": 0, "step": {"y1": 1}}, *events, iae=100)
    return make_loop(plant, sample_time=0.5, scenarios=scenarios, **keys)


def pi_controller(loop):
    return make_controller(loop, kp=[[1], [0], [0]], ki=[[0.5], [0], [0]])


@pytest.mark.parametrize(
    ("at", "load", "idle"),
    [
        (0, {"u1": 1, "u2": 1}, ["u2"]),
        (0, {"u1": 1e-4, "y1": 1e-4}, []),
        (5, {"u1": 0}, ["u1"]),
        (5, {"u3": 1}, []),
        (15, {"u3": 1}, ["u3"]),
    ],
)
def test_a_load_that_moves_nothing_is_found_amid_noise_and_other_events(at, load, idle):
    loop = loop_with({"at": at, "load": load}, simulation={"noise": {"y1": 0.05}})
    assert warned(judge(simulate(loop, pi_controller(loop))).notes) == idle


@pytest.mark.parametrize("protocol", [None, pytest.param("modbus", marks=pytest.mark.long)])
def test_accept_warns_once_for_all_cases(protocol):
    loop = loop_with({"at": 1, "load": {"u1": 1, "u2": 1}}, uncertainty={"extra_delay": 0.2})
    result = accept(loop, pi_controller(loop), protocol=protocol)
    assert len(result.runs) > 1
    assert warned(result.notes) == ["u2"]
    assert result.notes[0].startswith("in 'test', ")


def test_a_disturbance_without_an_effect_is_idle():
    loop = loop_with(
        {"at": 1, "load": {"rain": 1, "moon": 1}},
        disturbances=[{"name": "rain"}, {"name": "moon"}],
        disturbance_model=lags([[1.0, 0.0]], 2),
    )
    assert warned(simulate(loop, pi_controller(loop)).notes) == ["moon"]


@pytest.mark.parametrize(("opening", "idle"), [(1, ["toll"]), (0, ["inlet", "toll"])])
def test_a_models_load_is_judged_where_the_scenario_takes_the_plant(opening, idle):
    """The inlet acts only once the valve is open, and the toll only on a state that is unseen."""
    model = NonlinearPlant(
        derivative=lambda x, u, d: [u[0] * d[0] - x[0], 5 * (d[1] - x[1])],
        measure=lambda x: x[:1],
        state=[0.0, 1.0],
        measurements=["y1"],
        actuators={"u1": 0},
        loads={"inlet": 1, "toll": 1},
    )
    events = {"at": 0, "load": {"inlet": 1, "toll": 1}}, {"at": 2, "step": {"y1": opening}}
    loop = make_loop(lags([[1.0]], 1), sample_time=0.2, scenarios=scenario(10, *events))
    trace = simulate(loop, make_controller(loop, kp=[[1]], ki=[[1]]), model=model)
    assert warned(trace.notes) == idle
