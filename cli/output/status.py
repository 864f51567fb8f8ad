"""Running loops, as `status` shows them. A run of an earlier release tells less."""

import datetime
from collections.abc import Mapping
from typing import Any

from mimoloop.cli.output.terminal import say, show
from mimoloop.cli.output.text_table import TextTable, with_unit


def show_fleet(loops: Mapping[str, dict[str, Any] | str]) -> None:
    """A line for each file: from its loop's status, or else why there is none."""
    names = [source if isinstance(found, str) else found["name"] for source, found in loops.items()]
    titles = [
        name if names.count(name) == 1 else f"{name} ({source})"
        for name, source in zip(names, loops, strict=True)
    ]
    for title, found in zip(titles, loops.values(), strict=True):
        mode, notes = ("UNKNOWN", [found]) if isinstance(found, str) else _summary(found)
        style = "bold red" if mode in ("UNKNOWN", "STALLED", "TRIPPED") else "yellow" * bool(notes)
        say(f"{title:{max(map(len, titles))}}  {mode:13}  {'; '.join(notes)}".rstrip(), style)


def _summary(found: dict[str, Any]) -> tuple[str, list[str]]:
    if found["stale"]:
        return "STALLED", [f"its last cycle was {found['age_seconds']:.0f} s ago"]
    gains, alarms = found.get("gains") or {}, found["alarms"]
    notes = [f"after {found['trip_reason']}"] * bool(found["trip_reason"])
    notes += [f"bad cycle: {found['fault']}"] * bool(found["fault"] and not notes)
    urgent = sum(alarm["priority"] == "high" for alarm in alarms)
    counted = f"{len(alarms)} alarm{'s' * (len(alarms) > 1)}" + f", {urgent} high" * bool(urgent)
    notes += [counted] * bool(alarms)
    notes += [f"{len(marks)} not acknowledged"] if (marks := found.get("unacknowledged")) else []
    notes += [f"detuned to {factor:g}"] if (factor := gains.get("detune", 1)) != 1 else []
    state = gains.get("approval", {}).get("state")
    notes += [f"gains {state}"] * (state in ("failed", "edited"))
    mode = found["mode"].upper() + ", REDUCED" * found.get("reduced", False)
    return "SHADOW" if found["shadow"] else mode, notes


def show_status(found: dict[str, Any]) -> None:
    """One loop in full."""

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
    gains = found.get("gains") or {}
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
    for mark in found.get("unacknowledged", ()):
        when = f"{datetime.datetime.fromtimestamp(mark['last']).astimezone():%Y-%m-%d %H:%M:%S}"
        often = f"{mark['count']} times, last " * (mark["count"] > 1)
        state = "on" if mark["on"] else f"cleared: {mark['text']}"
        say(
            f"Not acknowledged: {mark['signal']} {mark['kind']}, {often}at {when}; now {state}",
            "yellow",
        )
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
