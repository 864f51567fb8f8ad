"""The demo command: tune and accept a bundled example, then control it over a real socket."""

import asyncio
import tempfile
from math import isnan
from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.examples import example_path
from mimoloop.cli.options import PROTOCOL_NAMES, Example, Listen, protocol_of
from mimoloop.cli.output import printing
from mimoloop.cli.output.acceptance import PLAYING, conclude, counting_runs
from mimoloop.cli.output.live_view import LiveView
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.tables import label
from mimoloop.cli.output.terminal import say, show, stdout
from mimoloop.cli.output.text_table import TextTable
from mimoloop.cli.signals import stopping_on_signals, until_signalled
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import load_loop
from mimoloop.config.tables.devices import FieldProtocol
from mimoloop.control.controller import Controller
from mimoloop.drivers import connect
from mimoloop.errors import DesignError
from mimoloop.runtime import Runtime

_LIVE_SECONDS = 20.0
_TOLERANCE = 0.02  # of the largest step, on scaled signals


def demo(
    example: Example = "wind-tunnel",
    over: Annotated[str, typer.Option(metavar="PROTOCOL", help="modbus or opcua.")] = "modbus",
    listen: Listen = None,
) -> None:
    """Tune an example, accept it, and control it live through a virtual PLC on loopback.

    With --listen you are the operator, and it runs until Ctrl-C.
    """
    from mimoloop.runtime.page.settings import parse_address
    from mimoloop.sim import accept
    from mimoloop.sim.scenarios.rig import for_virtual_plc
    from mimoloop.tuner import tune

    loop, protocol = load_loop(example_path(example)), protocol_of(over)
    if listen is not None:
        parse_address(listen)
    say(f"1. Tune: {loop.name}\n", "bold")
    with showing_progress("tuning") as progress:
        design = tune(loop, progress=progress)
    printing.show_design(loop, design)

    say("\n2. Accept: every scenario in every corner, in virtual time\n", "bold")
    with showing_progress(PLAYING) as progress:
        result = accept(loop, design.controller, progress=counting_runs(progress))
    printing.show_acceptance(result)
    conclude(result)

    scenario = loop.scenarios[0]
    speed = max(1.0, loop.seconds(scenario.duration) / _LIVE_SECONDS)
    pace = "in real time" if speed == 1 else f"at {speed:.3g} times real time"
    heading = f"\n3. Control a virtual PLC over {PROTOCOL_NAMES[protocol]}, {pace}"
    if listen is None:
        say(f"{heading}: {scenario.name}\n", "bold")
        _play(loop, design.controller, protocol, speed)
    else:
        say(f"{heading}, until Ctrl-C\n", "bold")
        with tempfile.TemporaryDirectory(prefix="mimoloop-") as folder:
            wired = for_virtual_plc(loop, protocol)
            asyncio.run(_operate(wired, design.controller, speed, listen, Path(folder)))
    say(f"To make this loop your own: mimoloop init {example}")


async def _operate(
    loop: Loop, controller: Controller, speed: float, listen: str, folder: Path
) -> None:
    from mimoloop.runtime.page.settings import TOKEN, read_token
    from mimoloop.sim import VirtualPlc

    async with VirtualPlc(loop, speed=speed).serving("127.0.0.1", free_ports=True) as served:
        device = connect(served)
        runtime = Runtime(served, controller, device, auto=True, state_dir=folder, speed=speed)
        with stopping_on_signals(runtime.stop):
            async with runtime.listening(listen) as url:
                if stdout.is_terminal:  # and so not a log
                    url += f"#token={read_token(folder / TOKEN)}"
                say(f"Open {url} and move a set point. The token is in {folder / TOKEN}")
                await runtime.run()


def _play(loop: Loop, controller: Controller, protocol: FieldProtocol, speed: float) -> None:
    from mimoloop.sim import play, simulate

    with LiveView(loop, line_seconds=1) as view:
        playing = play(loop, controller, protocol=protocol, speed=speed, on_cycle=view.update)
        live = asyncio.run(until_signalled(playing))
    if live is None:
        say("Stopped early.")
        return

    columns = live.setpoints[-1], simulate(loop, controller).readings[-1], live.readings[-1]
    rows = [
        [label(signal), *("none" if isnan(number) else f"{number:.5g}" for number in numbers)]
        for signal, *numbers in zip(loop.measurements, *columns, strict=True)
    ]
    say()
    show(TextTable(["At the end", "Set point", "Simulated", "Live"], rows))
    errors = abs(live.setpoints[-1] - live.measurements) / loop.measurement_scales
    errors = errors[:, [not isnan(setpoint) for setpoint in live.setpoints[-1]]]
    step = errors[0].max()
    if not errors[-1].max() <= _TOLERANCE * (step or errors.max()):
        raise DesignError("the live loop did not reach its set points; the log above says why")
    what = "the step" if step else "the largest error"
    say(f"Set point reached, to within {_TOLERANCE:.0%} of {what}.", "bold green")
