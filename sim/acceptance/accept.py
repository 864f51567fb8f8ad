"""Running every scenario in every case."""

import asyncio
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

from mimoloop.config.approval import subject_of_acceptance
from mimoloop.config.loop import Loop
from mimoloop.config.tables.devices import FieldProtocol
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.control.controller import Controller
from mimoloop.device import Device
from mimoloop.drivers import connect
from mimoloop.errors import InputError
from mimoloop.parallel import spread
from mimoloop.sim.acceptance.expectations import judge
from mimoloop.sim.acceptance.results import Acceptance, Run, ThinnedTrace
from mimoloop.sim.acceptance.stability_checks import with_linear_stability
from mimoloop.sim.acceptance.verdict import Status, Verdict
from mimoloop.sim.plants.models.linearising import with_local_models
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.plants.models.process import tidy_after_others
from mimoloop.sim.scenarios.idle_loads import idle_loads
from mimoloop.sim.scenarios.lookup import find_case, find_scenario
from mimoloop.sim.scenarios.real_time import OWN_DEVICES, Connect, play, play_on_device, usual_speed
from mimoloop.sim.scenarios.rig import for_virtual_plc
from mimoloop.sim.scenarios.trace import Trace
from mimoloop.sim.scenarios.virtual_time import run_scenario

MAX_DRAWS = 10_000
MAX_PLOTTED = 65  # of each scenario's first cases; beyond them, only a run that fails is kept

_SLOWER = (1, 2, 4)  # a run that is in doubt is played again, this many times slower


@dataclass(frozen=True, eq=False)
class _Job:
    loop: Loop
    controller: Controller
    scenario: str
    corner: int
    draw: int
    model: NonlinearPlant | None
    over: Connect | None
    protocol: FieldProtocol | None
    speed: float | None


def accept(
    loop: Loop,
    controller: Controller,
    *,
    scenario: str | None = None,
    corners: bool = True,
    draws: int = 0,
    model: NonlinearPlant | None = None,
    over: Connect | None = None,
    protocol: FieldProtocol | None = None,
    speed: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Acceptance:
    """Judge each scenario on the nominal plant, in every other case, and in random draws.

    Where the loop has a linear model, each case must also be stable. Runs are in virtual time or,
    given a `protocol` or `over` as for `play`, in real time against virtual PLCs. They go to
    `executor`, by default local processes. `progress` gets the runs done, and the total.
    """
    over = over or (connect if protocol else None)
    controller, chosen = controller.matched_to(loop), _scenarios(loop, scenario)
    if not 0 <= draws <= MAX_DRAWS:
        raise InputError("draws", "", f"cannot be {draws}", f"Give 0 to {MAX_DRAWS:,}.")
    if draws and loop.case_count == 1 and not loop.simulation.noise:
        remedy = "Add [uncertainty], or noise in [simulation]."
        raise InputError(loop.source, "uncertainty", "is missing, so all draws are alike", remedy)
    lacks_plants = loop.schedule or (loop.model_file and loop.plant is None)
    linear = with_local_models(loop, model) if lacks_plants else loop
    count = len(loop.cases()) if corners else 1
    cases = [(corner, 0) for corner in range(count)] + [(0, draw + 1) for draw in range(draws)]
    jobs = [
        _Job(loop, controller, each.name, corner, draw, model, over, protocol, speed)
        for each in chosen
        for corner, draw in cases
    ]

    runs, notes = [], []
    try:
        with spread(_run, jobs, executor=executor) as results:
            for run, warnings in results:
                runs.append(run)
                notes += warnings
                if progress is not None:
                    progress(len(runs), len(jobs))
    except BaseException:
        if executor is None and loop.model_file is not None:
            tidy_after_others(loop.model_file)
        raise

    if linear.plant is not None and (linear.schedule is None or linear.schedule.models):
        runs = with_linear_stability(linear, controller, runs)
    elif lacks_plants:
        notes.append("no linear loop was checked for stability: `tune` and `analyze` do that")
    pace = "in virtual time" if over is None else "over sockets against a virtual PLC"
    plant = "the nonlinear model" if model or loop.simulation.model else "the linear model"
    if count < loop.case_count:
        which = "a repeatable sample of the corners" if corners else "the nominal plant alone"
        notes.append(f"only {count} of {loop.case_count} cases were run: {which}")
    whole = len(chosen) == len(loop.scenarios) and count == len(loop.cases()) and model is None
    subject = subject_of_acceptance(loop, controller) if whole else None
    return Acceptance(tuple(runs), f"{pace}, on {plant}", tuple(notes), subject)


async def accept_on_device(
    loop: Loop,
    controller: Controller,
    device: Device,
    *,
    scenario: str | None = None,
    state_dir: str | os.PathLike[str] | None = None,
) -> Acceptance:
    """Judge the set-point scenarios on a real plant, in real time. This moves its actuators.

    With the `state_dir` that `run` uses, it keeps clear of a run and of a saved trip, and records.
    """
    chosen = _scenarios(loop, scenario)
    playable = [
        each.name
        for each in chosen
        if all(event.actions <= {"step", "ramp"} for event in each.events)
    ]
    if not playable:
        problem, remedy = "none moves only set points", "A real plant plays steps and ramps alone."
        raise InputError(loop.source, "scenarios", problem, remedy)
    played = await play_on_device(loop, controller, playable, device, state_dir)
    traces = {trace.scenario: trace for trace in played}

    def outcome(name: str) -> Run:
        if name in traces:
            return Run(
                judge(traces[name]),
                sketch=ThinnedTrace.of(traces[name]),
                seconds=loop.seconds(traces[name].time[-1]),
            )
        if name in playable:
            doubt = "not run, as the plant was not at rest at its set points, or had tripped"
            return Run(Verdict(name, OWN_DEVICES, (), doubt=doubt))
        return Run(
            Verdict(name, OWN_DEVICES, (), ("not run, as it does more than move set points",))
        )

    return Acceptance(tuple(outcome(each.name) for each in chosen), "on the loop's own devices")


def _scenarios(loop: Loop, name: str | None) -> Sequence[Scenario]:
    if not loop.scenarios:
        remedy = "Add [[scenarios]] with events and an `expect` table."
        raise InputError(
            loop.source, "scenarios", "is missing, so there is nothing to judge", remedy
        )
    names = [each.name for each in loop.scenarios] if name is None else [name]
    return [find_scenario(loop, each) for each in names]


def _run(job: _Job) -> tuple[Run, list[str]]:
    started, speeds = time.perf_counter(), [job.speed or 1.0]
    if job.over is not None and job.speed is None:
        usual = usual_speed(for_virtual_plc(job.loop, job.protocol), job.model)
        speeds = sorted({max(usual / factor, 1.0) for factor in _SLOWER}, reverse=True)
    for speed in speeds:
        verdict = judge(trace := _trace(job, speed))
        if verdict.status is not Status.INCONCLUSIVE:
            break
    drawn = job.corner + job.draw < MAX_PLOTTED or verdict.failures
    sketch = ThinnedTrace.of(trace) if drawn else None
    run = Run(verdict, job.corner, job.draw, sketch, time.perf_counter() - started)
    return run, _warnings(job, trace)


def _warnings(job: _Job, trace: Trace) -> list[str]:
    """Of idle loads, once for each scenario. Only runs in virtual time can be compared."""
    scenario = find_scenario(job.loop, job.scenario)
    if job.corner or job.draw or not any(event.load for event in scenario.events):
        return []
    run = _in_virtual_time(job)
    found = idle_loads(trace if job.over is None else run(scenario), run)
    return [f"in '{job.scenario}', {each}" for each in found]


def _in_virtual_time(job: _Job) -> Callable[..., Trace]:
    case = find_case(job.loop, job.corner, job.draw)
    return partial(run_scenario, job.loop, job.controller, case, job.model)


def _trace(job: _Job, speed: float) -> Trace:
    if job.over is None:
        return _in_virtual_time(job)(find_scenario(job.loop, job.scenario))
    return asyncio.run(
        play(
            job.loop,
            job.controller,
            job.scenario,
            over=job.over,
            protocol=job.protocol,
            corner=job.corner,
            draw=job.draw,
            model=job.model,
            speed=speed,
        )
    )
