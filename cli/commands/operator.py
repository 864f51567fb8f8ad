"""The operator's commands to a running loop, which show it, move its values and switch its mode."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mimoloop.cli.options import Json, LoopPath, StateDir, state_folder
from mimoloop.cli.output.terminal import print_json, say, show
from mimoloop.cli.output.text_table import TextTable, with_unit
from mimoloop.errors import DeviceError, InputError
from mimoloop.runtime.page import read_status, send_command
from mimoloop.runtime.storage.lock import is_in_use

_Name = Annotated[str, typer.Argument(metavar="NAME", help="The signal.")]
_Value = Annotated[str, typer.Argument(metavar="VALUE", help="In the signal's own unit.")]


def status(loop_path: LoopPath, state_dir: StateDir = None, json: Json = False) -> None:
    """Show a running loop: its mode, signals, alarms, links and timing."""
    found = read_status(state_folder(loop_path, state_dir))
    if json:
        print_json(found)
    elif not found["stale"]:
        _show(found)
    if found["stale"]:
        age = f"{found['age_seconds']:.0f} s"
        raise DeviceError(f"the runtime has stalled: its last cycle was {age} ago. See its log.")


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


def _show(found: dict[str, Any]) -> None:
    def number(value: float | None) -> str:
        return "" if value is None else f"{value:#.5g}"

    def goal(given: dict[str, Any] | None) -> str:
        return number(given["value"]) if given else ""

    def cells(signal: dict[str, Any]) -> list[str]:
        name = with_unit(signal["name"], signal["unit"])
        unwritten = signal.get("write_only") and signal["quality"] == "uncertain"
        return [
            name,
            number(signal["value"]) or ("NOT WRITTEN" if unwritten else signal["quality"].upper()),
        ]

    mode = found["mode"].upper() + ", REDUCED" * found.get("reduced", False)
    say(f"{found['name']}: {mode}{', in shadow' * found['shadow']}", "bold")
    if found["trip_reason"]:
        say(f"Tripped after {found['trip_reason']}.", "bold red")
    gains = found.get("gains") or {}  # a run of an earlier release tells less
    if gains.get("detune", 1) != 1:
        say(f"DETUNED to {gains['detune']:g} of the feedback's gains.", "bold")
    if gains.get("without"):
        kept = ", ".join(gains["controlled"])
        say(f"The gains are those without {gains['without']}, for {kept}.", "yellow")
    if found["auto_pending"]:
        say("It will go to auto by itself, as soon as it can.", "yellow")
    if found["fault"]:
        say(f"The last cycle was bad: {found['fault']}", "yellow")
    for alarm in found["alarms"]:
        say(f"Alarm on {alarm['signal']} {alarm['kind']}: {alarm['text']}", "yellow")
    _show_limits_in_control(found)
    say()
    limits = [signal.get("limits", {}) for signal in found["measurements"]]
    sides = [side for side in ("low", "high") if any(side in own for own in limits)]
    rows = [
        [*cells(signal), number(signal["setpoint"]), *(goal(own.get(side)) for side in sides)]
        for signal, own in zip(found["measurements"], limits, strict=True)
    ]
    headings = [f"{side.capitalize()} limit" for side in sides]
    show(TextTable(["Measurement", "Value", "Set point", *headings], rows))
    terms = {"proportional": "P", "integral": "I", "derivative": "D"}
    terms |= {"feedforward": "FF"} if gains.get("feedforward") else {}
    rows, targets = [], ["Target"] * any(signal.get("target") for signal in found["actuators"])
    for signal in found["actuators"]:
        shares = [number((signal["shares"] or {}).get(term)) for term in terms]
        local = signal.get("state") == "local"
        shares[0] = shares[0] or ("out of cascade" if local else "manual" * signal["in_manual"])
        rows.append([*cells(signal), *[goal(signal.get("target"))] * len(targets), *shares])
    show(TextTable(["Actuator", "Value", *targets, *terms.values()], rows))
    if rows := [[*cells(each), "HELD" * each["held"]] for each in found.get("disturbances", ())]:
        show(TextTable(["Disturbance", "Value", ""], rows))
    for signal in found["actuators"]:
        if signal.get("shadow") is not None:
            say(f"The law would write {signal['name']} = {signal['shadow']:.5g}.")
        for side in (signal.get("cascade") or {}).get("limited", ()):
            say(f"The slave of {signal['name']} is limited {side}.")
        if signal["moving_to"] is not None:
            say(f"{signal['name']} is moving to {signal['moving_to']:g}.")
    if approval := gains.get("approval"):
        style = "yellow" if approval["state"] in ("failed", "edited") else ""
        say(f"{approval['reason'][0].upper()}{approval['reason'][1:]}.", style)
    for link in found["links"]:
        say(f"Link to {link['device']}: {'up' if link['up'] else 'DOWN: ' + link['cause']}")
    timing = found["timing"]
    say("{cycles} cycles, {skipped_cycles} skipped, {bad_cycles} bad.".format_map(timing))
    late, busy = (f"{1000 * timing[f'worst_{key}_seconds']:.1f} ms" for key in ("late", "busy"))
    which = "some were skipped, and the rest" if timing["skipped_lately"] else "they"
    say(f"In the last minute {which} were at most {late} late and {busy} long.")


def _show_limits_in_control(found: dict[str, Any]) -> None:
    verb = "would be" if found["shadow"] else "is"
    for signal in found["measurements"]:
        if side := signal.get("limit_in_control"):
            say(f"The {side} limit of {signal['name']} {verb} in control.", "bold")
    for signal in found["measurements"]:
        if cost := signal.get("shortfall"):
            amount = f"{abs(cost):.3g} {signal['unit']}".strip()
            way = "below" if cost > 0 else "above"
            say(f"So {signal['name']} {verb} kept {amount} {way} its set point.")
