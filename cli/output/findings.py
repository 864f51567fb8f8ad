"""What `check --connect` has found, as a table and as JSON."""

import math
from collections.abc import Sequence

from mimoloop.cli.output.terminal import say, show
from mimoloop.cli.output.text_table import TextTable, with_unit
from mimoloop.config.loop import Loop
from mimoloop.device import NOT_READ
from mimoloop.drivers import Finding
from mimoloop.errors import DeviceError


def findings_document(findings: Sequence[Finding]) -> dict[str, object]:
    """For --json."""
    return {
        each.name: {
            "device": each.device,
            "tag": each.tag,
            "raw": each.raw,
            "value": each.reading.value,
            "quality": each.reading.quality,
            "cause": each.problem,
            "hints": each.hints,
        }
        | ({"meaning": each.meaning} if each.meaning else {})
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
        shown = quality.upper() if each.problem else "SUSPECT" if each.hints else quality
        shown = "write-only" if each.reading is NOT_READ and not each.defect else shown
        rows.append([name, place, raw, each.meaning or value, shown])
    say()
    show(TextTable(["Signal", "Tag", "Raw", "Value", "Quality"], rows))
    for each in findings:
        for hint in each.hints:
            say(f"{each.name}: {hint}.", "yellow")
    say("Compare the values with the PLC's own: a wrong address can give a believable number.")


def fail_on_problems(loop: Loop, findings: Sequence[Finding]) -> None:
    """Raise what a run could not work with."""
    if problems := dict.fromkeys(each.problem for each in findings if each.problem):
        raise DeviceError(f"{'; '.join(problems)}. Check the devices and tags in {loop.source}.")
