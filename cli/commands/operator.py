"""The operator's commands to a running loop, which show it, move its values and switch its mode."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mimoloop.cli.options import Json, LoopPath, StateDir, state_folder
from mimoloop.cli.output.status import show_fleet, show_status
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.errors import DeviceError, InputError, MimoloopError
from mimoloop.runtime.page import read_status, send_command
from mimoloop.runtime.storage.lock import is_in_use

_AT_ONCE = 32  # loops, so that those which do not answer are waited for together

_Name = Annotated[str, typer.Argument(metavar="NAME", help="The signal.")]
_Value = Annotated[str, typer.Argument(metavar="VALUE", help="In the signal's own unit.")]


def status(
    loop_path: Annotated[list[Path], typer.Argument(metavar="LOOP...", help="The loop files.")],
    state_dir: StateDir = None,
    json: Json = False,
) -> None:
    """Show a running loop: its mode, signals, alarms, links and timing. Several get a line each."""
    if len(loop_path) > 1:
        if state_dir is not None:
            remedy = "Link each loop's folder to LOOP.state beside its file."
            raise InputError("--state-dir", "", "is for one loop", remedy)
        _fleet(loop_path, json)
        return
    found = read_status(state_folder(loop_path[0], state_dir))
    if json:
        print_json(found)
    elif not found["stale"]:
        show_status(found)
    if found["stale"]:
        age = f"{found['age_seconds']:.0f} s"
        raise DeviceError(f"the runtime has stalled: its last cycle was {age} ago. See its log.")


def _fleet(paths: list[Path], json: bool) -> None:
    """It exits as the worst of them would by itself."""
    from concurrent.futures import ThreadPoolExecutor

    def ask(path: Path) -> tuple[dict[str, Any] | str, int]:
        try:
            found = read_status(state_folder(path, None))
        except MimoloopError as error:
            return getattr(error, "problem", str(error)), error.exit_code
        return found, DeviceError.exit_code * found["stale"]

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        answers, codes = zip(*pool.map(ask, paths), strict=True)
    loops = dict(zip(map(str, paths), answers, strict=True))
    if json:
        print_json({path: {"error": x} if isinstance(x, str) else x for path, x in loops.items()})
    else:
        show_fleet(loops)
    raise typer.Exit(max(codes))


def setpoint(loop_path: LoopPath, name: _Name, value: _Value, state_dir: StateDir = None) -> None:
    """Move a set point of a running loop."""
    _send(state_folder(loop_path, state_dir), "setpoint", name, _number(value))


def limit(
    loop_path: LoopPath,
    name: _Name,
    side: Annotated[str, typer.Argument(metavar="low|high", help="Which of its limits.")],
    value: _Value,
    state_dir: StateDir = None,
) -> None:
    """Move a limit on a measurement of a running loop."""
    _send(state_folder(loop_path, state_dir), "limit", name, _number(value), side)


def target(loop_path: LoopPath, name: _Name, value: _Value, state_dir: StateDir = None) -> None:
    """Move the target of an actuator of a running loop."""
    _send(state_folder(loop_path, state_dir), "target", name, _number(value))


def output(loop_path: LoopPath, name: _Name, value: _Value, state_dir: StateDir = None) -> None:
    """MOVE an actuator that is in manual."""
    _send(state_folder(loop_path, state_dir), "output", name, _number(value))


def detune(
    loop_path: LoopPath,
    factor: Annotated[str, typer.Argument(metavar="FACTOR", help="Such as 0.5. 1 undoes it.")],
    state_dir: StateDir = None,
) -> None:
    """Scale the feedback's gains of a running loop, without a bump."""
    _send(state_folder(loop_path, state_dir), "detune", None, _number(factor, "FACTOR", "0.5"))


def auto(loop_path: LoopPath, state_dir: StateDir = None) -> None:
    """Hand a running loop's actuators to the control law."""
    _send(state_folder(loop_path, state_dir), "auto")


def manual(
    loop_path: LoopPath,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="This actuator alone.")
    ] = None,
    state_dir: StateDir = None,
) -> None:
    """Hold a running loop's actuators where they are."""
    _send(state_folder(loop_path, state_dir), "manual", name)


def reset(loop_path: LoopPath, state_dir: StateDir = None) -> None:
    """Clear a trip. A running loop goes to manual; a stopped one starts afresh the next time."""
    if not is_in_use(folder := state_folder(loop_path, state_dir)):
        from mimoloop.runtime import reset_saved_trip

        reason = reset_saved_trip(folder)
    elif (found := read_status(folder))["stale"] or found["trip_reason"]:
        send_command(folder, "reset")
        reason = found["trip_reason"] or "a fault"
    else:
        reason = ""
    say(f"Reset. It had tripped after {reason}." if reason else "The loop had not tripped.")


def acknowledge(
    loop_path: LoopPath,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Those of this signal alone.")
    ] = None,
    state_dir: StateDir = None,
) -> None:
    """Say that a running loop's alarms, and any trip, have been seen. It resets nothing."""
    _send(state_folder(loop_path, state_dir), "acknowledge", name)


def _number(text: str, name: str = "VALUE", example: str = "11.5") -> float:
    try:
        return float(text)
    except ValueError:
        remedy = f"Write it with a decimal point and no unit, such as {example}."
        raise InputError(name, "", f"{text!r:.40} is not a number", remedy) from None


def _send(
    folder: Path,
    command: str,
    name: str | None = None,
    value: float | None = None,
    side: str | None = None,
) -> None:
    say(f"Done: {send_command(folder, command, name, value, side=side)}.")
