"""Scenarios in real time, through the real runtime and a real driver.

Each run is written as a generator that is sent one cycle after another.
"""

import asyncio
import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeAlias, TypeVar

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.tables.devices import FieldProtocol
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.control.controller import Controller
from mimoloop.device import Device
from mimoloop.drivers import connect
from mimoloop.errors import DeviceError, InputError
from mimoloop.runtime import Cycle, Mode, Runtime, Supervisor
from mimoloop.runtime.preflight import SHORTEST_PERIOD_SECONDS
from mimoloop.runtime.runner import refuse_unless_fit_to_test
from mimoloop.sim.plants.logic import Logic
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.plc import VirtualPlc
from mimoloop.sim.scenarios.episodes import episodes, last_sample
from mimoloop.sim.scenarios.lookup import find_case, find_scenario
from mimoloop.sim.scenarios.recorder import Recorder
from mimoloop.sim.scenarios.rig import for_virtual_plc, without_setpoint_tags
from mimoloop.sim.scenarios.script import Script
from mimoloop.sim.scenarios.trace import Trace

Connect: TypeAlias = Callable[[Loop], Device]
OnCycle: TypeAlias = Callable[[Cycle], None]
_T = TypeVar("_T")
_Sequence: TypeAlias = Generator[None, Cycle, _T]

OWN_DEVICES = "own devices"  # the name of a real plant's one case

_PERIOD_SECONDS, _HEAVY_PERIOD_SECONDS = 0.01, 0.04  # to which a slow plant is sped up
_ANSWER_SECONDS = 10.0
_AT_REST = 0.02  # of the largest step: how near the set points a real plant must be at the start


def usual_speed(loop: Loop, model: NonlinearPlant | None = None) -> float:
    """As fast as an ordinary PC keeps up with, and never slower than real time."""
    heavy = (
        model or loop.simulation.model or any(d.protocol == "opcua" for d in loop.devices.values())
    )
    period = _HEAVY_PERIOD_SECONDS if heavy else _PERIOD_SECONDS
    return max(loop.seconds(loop.sample_time) / period, 1.0)


async def play(
    loop: Loop,
    controller: Controller,
    scenario: str | None = None,
    *,
    over: Connect = connect,
    protocol: FieldProtocol | None = None,
    corner: int = 0,
    draw: int = 0,
    model: NonlinearPlant | None = None,
    speed: float | None = None,
    on_cycle: OnCycle | None = None,
) -> Trace:
    """Run a scenario as `simulate` does, but against a virtual PLC on a free loopback port.

    The tags are the loop's own, unless it has none or some are not of `protocol`. `over` makes the
    driver for them. The loop's own devices are never touched.
    """
    chosen, case = find_scenario(loop, scenario), find_case(loop, corner, draw)
    wired = for_virtual_plc(loop, protocol)
    speed = speed or usual_speed(wired, model)
    if not speed > 0:
        raise InputError("speed", "", f"cannot be {speed:g}", "Give a factor above 0.")
    if speed > (most := loop.seconds(loop.sample_time) / SHORTEST_PERIOD_SECONDS) >= 1:
        problem = f"{speed:g} leaves under {SHORTEST_PERIOD_SECONDS:g} s for a cycle"
        raise InputError("speed", "", problem, f"Give at most {most:g}.")
    plc, traces = VirtualPlc(wired, speed=speed, model=model, case=case), []

    def sequence(supervisor: Supervisor) -> _Sequence[None]:
        cycle = yield from _wait_for_contact(supervisor)
        plc.program.follow(Script(loop, chosen))
        traces.append(
            (
                yield from _play_scenario(
                    loop, chosen, case.name, supervisor, plc.program.logic, cycle, speed
                )
            )
        )

    async with plc.serving("127.0.0.1", free_ports=True) as served:
        runtime = Runtime(served, controller, over(served), auto=True, speed=speed)
        try:
            await _run(runtime, sequence(runtime.supervisor), on_cycle)
        except DeviceError:
            if not traces:  # or else the scenario has ended with the link lost
                raise
    pairs = zip(loop.sensors, wired.sensors, strict=True)
    lacking = any(own.stale_after != played.stale_after for own, played in pairs)
    note = "stale_after is left out, as Modbus has no time stamps: play this over OPC UA"
    return replace(traces[0], notes=traces[0].notes + (note,) * lacking)


async def play_on_device(
    loop: Loop,
    controller: Controller,
    scenarios: Sequence[str],
    device: Device,
    state_dir: str | os.PathLike[str] | None,
) -> list[Trace]:
    """Move a real plant through set-point scenarios in one run, and write `safe` at the end.

    Each starts once the plant is at rest at the loop's set points. If it does not get there, or
    trips, the run ends with fewer traces than scenarios.
    """
    chosen, traces = [find_scenario(loop, name) for name in scenarios], []
    runtime = Runtime(
        without_setpoint_tags(loop),
        controller,
        device,
        auto=True,
        state_dir=state_dir,
        save_setpoints=False,
    )
    await refuse_unless_fit_to_test(runtime, state_dir)

    def sequence(supervisor: Supervisor) -> _Sequence[None]:
        yield from _wait_for_contact(supervisor)
        for scenario in chosen:
            if (cycle := (yield from _wait_for_rest(loop, scenario, supervisor))) is None:
                return
            traces.append(
                (
                    yield from _play_scenario(
                        loop, scenario, OWN_DEVICES, supervisor, None, cycle, 1.0
                    )
                )
            )

    await _run(runtime, sequence(runtime.supervisor), None)
    if not traces and runtime.supervisor.trip_reason:
        remedy = "`mimoloop check --connect` shows each tag."
        raise DeviceError(
            f"the loop tripped at once, after {runtime.supervisor.trip_reason}. {remedy}"
        )
    return traces


async def _run(runtime: Runtime, sequence: _Sequence[None], on_cycle: OnCycle | None) -> None:
    def each(cycle: Cycle) -> None:
        if on_cycle is not None:
            on_cycle(cycle)
        try:
            sequence.send(cycle)
        except StopIteration:
            runtime.stop()

    next(sequence)
    await runtime.run(on_cycle=each)


def _wait_for_contact(supervisor: Supervisor) -> _Sequence[Cycle]:
    """Wait for the device and its permit, and one more cycle, which no longer has to connect."""
    now = asyncio.get_running_loop().time
    deadline, first = now() + _ANSWER_SECONDS, True
    while (yield).mode in (Mode.WAITING, Mode.TRACKING):
        if now() > deadline and not first:
            cause = supervisor.fault or "the PLC gives no permit"
            raise DeviceError(f"{cause}. `mimoloop check --connect` shows each tag.")
        first = False
    return (yield)


def _wait_for_rest(
    loop: Loop, scenario: Scenario, supervisor: Supervisor
) -> _Sequence[Cycle | None]:
    """Until the mean errors are small over two stretches, each a twentieth of the scenario."""
    controlled = [signal.has_setpoint for signal in loop.measurements]
    for signal in compress(loop.measurements, controlled):
        supervisor.set_setpoint(signal.name, signal.initial_setpoint)
    supervisor.engine.regulator.goals.put_in_force({n: g.value for n, g in loop.goals.items()})
    scales, samples = loop.measurement_scales, last_sample(loop, scenario)
    step = max(part.size for part in episodes(loop, scenario))
    block = max(samples // 20, 5)
    sums = deque([np.zeros(len(scales))], maxlen=2 * block + 1)  # running totals of the errors
    for _ in range(3 * samples + 2 * block):
        if (cycle := (yield)).mode is not Mode.AUTO:
            break
        errors = (supervisor.setpoints - [cycle.value(s.name) for s in loop.measurements]) / scales
        if np.isfinite(errors := np.where(controlled, errors, 0.0)).all():
            sums.append(sums[-1] + errors)
        if len(sums) == sums.maxlen:
            means = np.diff([sums[0], sums[block], sums[-1]], axis=0) / block
            if np.abs(means).max() <= _AT_REST * (step or 1.0):
                return cycle
    return None


def _play_scenario(
    loop: Loop,
    scenario: Scenario,
    case: str,
    supervisor: Supervisor,
    plc: Logic | None,
    before: Cycle,
    speed: float,
) -> _Sequence[Trace]:
    """The scenario, with its time 0 at the cycle after `before`."""
    script, recorder = Script(loop, scenario), Recorder(loop, supervisor, plc, before)
    script.attach_supervisor(supervisor)
    now, period = asyncio.get_running_loop().time, loop.seconds(loop.sample_time) / speed
    sample, lateness = -1, []
    while sample < last_sample(loop, scenario):
        script.play_until(sample + 1)
        cycle = yield
        sample = round((cycle.time - before.time) / loop.sample_time) - 1
        recorder.add(sample * loop.sample_time, cycle)
        lateness.append(now() / period - sample)
    late = int(np.sum(np.array(lateness) > min(lateness) + 0.5))
    return recorder.trace(scenario.name, case, script.refusals, sample + 1 - len(lateness) + late)
