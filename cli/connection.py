"""check --connect: every tag as the devices have it, and as a run would judge it."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace

from mimoloop.cli.tables import TextTable, with_unit
from mimoloop.cli.terminal import say, show
from mimoloop.device import NOT_READ, Quality, Sample
from mimoloop.drivers import Finding, survey
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop
from mimoloop.runtime.supervisor.signal_quality import SignalQuality


def inspect(loop: Loop) -> list[Finding]:
    """Read every tag once."""
    findings = asyncio.run(survey(loop))
    sample, _ = SignalQuality(loop).apply(
        Sample({each.name: each.reading for each in findings}), 0.0
    )
    refusals = {
        f"{signal.name}.setpoint": f"the set point of {signal.name}: {problem}"
        for signal in loop.measurements
        if (tag := sample.readings.get(f"{signal.name}.setpoint")) and tag.quality is Quality.GOOD
        if (problem := signal.refuses_setpoint(tag.value))
    }
    values = {name: reading.value for name, reading in sample.readings.items()}
    gaps = {
        name: (f"{gap}; a start in auto would send it there at once, so check raw and range",)
        for signal in loop.actuators
        if (name := f"{signal.name}.readback") in values
        if (gap := signal.readback_gap(values[signal.name], values[name]))
    }
    return [
        replace(
            each,
            reading=sample.readings[each.name],
            hints=each.hints + gaps.get(each.name, ()),
            defect=refusals.get(each.name, each.defect),
        )
        for each in findings
    ]


def document(findings: Sequence[Finding]) -> dict[str, object]:
    """For --json."""
    return {
        each.name: {
            "device": each.device,
            "tag": each.tag,
            "raw": each.raw,
            "value": each.reading.value,
            "quality": each.reading.quality,
            "cause": _problem(each),
            "hints": each.hints,
        }
        for each in findings
    }


def show_findings(loop: Loop, findings: Sequence[Finding]) -> None:
    """A row for each tag, and below them the likely mistakes."""
    rows = []
    for each in findings:
        signal = loop.points[each.name].signal
        name = with_unit(each.name, signal.unit if signal else "")
        place = f"{each.device}: {each.tag}" if len(loop.devices) > 1 else each.tag
        raw, value = (
            "-" if math.isnan(each.raw) else f"{number:.7g}"
            for number in (each.raw, each.reading.value)
        )
        quality = "UNUSABLE" if each.defect else each.reading.quality
        shown = quality.upper() if _problem(each) else "SUSPECT" if each.hints else quality
        shown = "write-only" if each.reading is NOT_READ and not each.defect else shown
        rows.append([name, place, raw, value, shown])
    say()
    show(TextTable(["Signal", "Tag", "Raw", "Value", "Quality"], rows))
    for each in findings:
        for hint in each.hints:
            say(f"{each.name}: {hint}.", "yellow")
    say("Compare the values with the PLC's own: a wrong address can give a believable number.")


def fail_on_problems(loop: Loop, findings: Sequence[Finding]) -> None:
    """Raise what a run could not work with."""
    if problems := dict.fromkeys(filter(None, map(_problem, findings))):
        raise DeviceError(f"{'; '.join(problems)}. Check the devices and tags in {loop.source}.")


def _problem(finding: Finding) -> str:
    return finding.defect or finding.reading.cause
