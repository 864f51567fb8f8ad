"""The steptest command."""

import asyncio
import math
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.options import (
    Json,
    LoopPath,
    StateDir,
    check_output,
    positive,
    state_folder,
)
from mimoloop.cli.output.live_view import LiveView
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.tables import label
from mimoloop.cli.output.terminal import print_json, say, show, stderr, stdout
from mimoloop.cli.output.text_table import TextTable
from mimoloop.cli.signals import stopping_on_signals
from mimoloop.config.controller_file import load_controller
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import load_loop
from mimoloop.config.schema import validate
from mimoloop.config.tables.steptest import StepTestSettings
from mimoloop.control.controller import Controller
from mimoloop.drivers import connect
from mimoloop.errors import DesignError, DeviceError, InputError
from mimoloop.runtime import StepTest, save_step_test, step_test
from mimoloop.runtime.preflight import warn_without_handover
from mimoloop.runtime.steptest.plan import StepPlan, narrowed, plan_step_test
from mimoloop.runtime.storage.lock import is_in_use


def steptest(
    loop_path: LoopPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DATA.csv", help="The data to write.")
    ] = None,
    pattern: Annotated[
        str | None, typer.Option(metavar="P", help="steps or prbs. Default: the file's.")
    ] = None,
    hold: Annotated[
        str | None, typer.Option(metavar="TIME", help="How long a step lasts: 90, or '15 min'.")
    ] = None,
    size: Annotated[
        float | None,
        typer.Option(metavar="STEP", callback=positive, help="Of every step, in its own unit."),
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Step the set points, in auto. Needs -c.")
    ] = False,
    controller_path: Annotated[
        Path | None, typer.Option("--controller", "-c", metavar="C.json", help="Its gains.")
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Test the simulated plant, in virtual time.")
    ] = False,
    plan: Annotated[bool, typer.Option("--plan", help="Show the plan, and move nothing.")] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="On a terminal, start without asking.")
    ] = False,
    state_dir: StateDir = None,
    json: Json = False,
) -> None:
    """MOVE each actuator within its limits, record the response, and put the actuators back.

    With --closed-loop it moves the set points. A loop that is running stays in auto meanwhile.
    """
    if closed_loop != (controller_path is not None):
        missing, remedy = (
            "--controller" if closed_loop else "--closed-loop",
            "Give both, or neither.",
        )
        raise InputError(missing, "", "is missing", f"--closed-loop and -c go together. {remedy}")
    loop = _with_options(load_loop(loop_path), pattern, hold, size, closed_loop)
    controller = None if controller_path is None else load_controller(controller_path)
    planned = plan_step_test(loop, closed_loop)
    if not (plan or simulate or loop.devices):
        remedy = "Add the device and its tags, or test the simulated plant with --simulate."
        raise InputError(loop.source, "devices", "is missing", remedy)
    if output is not None:
        check_output(output, loop_path, controller_path or loop_path)
    elif not plan:
        raise InputError(
            "--output", "", "is missing", "Name the data file with -o, or give --plan."
        )
    _show_plan(planned, simulate, json)
    if plan or output is None:
        if not simulate:
            planned.warn_of_blind_spots()
        if json:
            keys = ("duration", "hold", "sizes", "ranges")
            print_json({key: getattr(planned, key) for key in keys})
        return
    if simulate:
        from mimoloop.sim import simulate_step_test

        with showing_progress("simulating the test"):
            test = simulate_step_test(loop, controller=controller)
    else:
        test = _on_the_plant(planned, controller, state_folder(loop_path, state_dir), yes)

    if len(test.time):
        save_step_test(test, output)
    kept = f"{len(test.time)} rows are in {output}" if len(test.time) else "Nothing was recorded"
    if json:
        print_json({"rows": len(test.time), "ended_early": test.ended_early})
    if test.ended_early:
        failure = DeviceError if test.device_failed else DesignError
        remedy = " `mimoloop check --connect` shows each tag." * test.device_failed
        raise failure(f"the test ended early: {test.ended_early}. {kept}.{remedy}")
    if not json:
        say(f"{kept}. Next: mimoloop identify {output} -o {loop_path}")


def _with_options(
    loop: Loop, pattern: str | None, hold: str | None, size: float | None, closed: bool
) -> Loop:
    given: dict[str, object] = {"pattern": pattern, "hold": hold}
    with suppress(ValueError):
        given["hold"] = float(hold or "")
    stepped = [signal for signal in loop.measurements if signal.has_setpoint]
    sized, signals = ("setpoint_size", stepped) if closed else ("size", loop.actuators)
    given[sized] = size and {signal.name: size for signal in signals}
    keys = dict(loop.step_test) | {key: value for key, value in given.items() if value is not None}
    try:
        settings = validate(StepTestSettings, keys, "", time_unit=loop.time_unit)
    except InputError as error:
        flag = error.key.split(".")[0].removeprefix("setpoint_")
        raise InputError(f"--{flag}", "", error.problem, error.remedy) from None
    return replace(loop, step_test=settings)


def _show_plan(plan: StepPlan, simulate: bool, json: bool) -> None:
    loop, settings, console = plan.loop, plan.loop.step_test, stderr if json else stdout
    unit, minutes = loop.time_unit, loop.seconds(plan.duration) / 60
    where = "the simulated plant" if simulate else ", ".join(map(str, loop.devices.values()))
    what, end = ("set point", "set points") if plan.closed_loop else ("actuator", "outputs")
    moves = f"Each {what} in turn goes up, down and back, for {plan.hold:g} {unit} each."
    if settings.pattern == "prbs":
        bit = (plan.stages[1].end - plan.stages[0].end) * loop.sample_time
        moves = f"All {what}s switch up and down at random, at most once in {bit:g} {unit}."
    console.print(f"Step test of {loop.name}, on {where or 'no device yet'}", style="bold")
    console.print(f"After a rest of {plan.stages[0].end * loop.sample_time:g} {unit}: {moves}")
    clock = (
        f"{minutes // 60:.0f} h {minutes % 60:.0f} min" if minutes > 99 else f"{minutes:.2g} min"
    )
    console.print(f"It takes {plan.duration:g} {unit} ({clock}), and ends at the starting {end}.\n")
    goals = {name: goal.value for name, goal in loop.goals.items()}
    limits = {s.name: s.limits for s in loop.actuators} | {
        s.name: narrowed(s.setpoint_limits or s.valid or (-math.inf, math.inf), s.name, goals)
        for s in loop.measurements
    }
    together = ["Then together"] * bool(settings.together and not plan.closed_loop)
    rows = [
        [label(signal), f"±{plan.sizes[signal.name]:g}"]
        + [f"±{settings.together.get(signal.name, 0):g}"] * len(together)
        + [_span(*limits[signal.name])]
        for signal in loop.signals
        if signal.name in plan.sizes
    ]
    show(TextTable([what.capitalize(), "Step", *together, "Kept within"], rows), console)
    guards = (*loop.measurements, *plan.other_guards)
    rows = [[label(signal), _span(*plan.ranges[signal.name])] for signal in guards]
    show(
        TextTable(
            ["Signal" if plan.other_guards else "Measurement", "Allowed, or the test aborts"], rows
        ),
        console,
    )
    if plan.closed_loop and (kept := [s.name for s in loop.measurements if s.has_limits]):
        console.print(f"Auto keeps the limits of {', '.join(kept)}. If it cannot, the test aborts.")


def _span(lowest: float, highest: float) -> str:
    if lowest == -math.inf:
        return "no limits" if highest == math.inf else f"up to {highest:g}"
    return f"from {lowest:g}" if highest == math.inf else f"{lowest:g} to {highest:g}"


def _on_the_plant(
    plan: StepPlan, controller: Controller | None, folder: Path, yes: bool
) -> StepTest:
    loop, device = plan.loop, connect(plan.loop)
    if plan.closed_loop and is_in_use(folder):
        stderr.print(f"The loop that is running with {folder} makes the steps, and stays in auto.")
    elif plan.closed_loop:
        stderr.print(
            f"No loop is running with {folder}, so the test takes the actuators itself, and then "
            "puts them back. If it is running with another folder, give --state-dir.",
            style="bold",
        )
    if sys.stdin and sys.stdin.isatty() and not yes:
        plan.warn_of_blind_spots()
        warn_without_handover(loop)
        if not typer.confirm("Start the test?", err=True):
            raise DesignError("the test was not started.")

    async def until_done(view: LiveView) -> StepTest:
        asked = asyncio.Event()
        with stopping_on_signals(asked.set):
            return await step_test(
                loop,
                device,
                controller=controller,
                state_dir=folder,
                on_cycle=view.update,
                interrupt=asked,
            )

    with LiveView(loop, line_seconds=10) as view:
        return asyncio.run(until_done(view))
