"""An acceptance campaign as JUnit XML: a suite per scenario, and a test per case."""

import os
import re
from pathlib import Path
from xml.etree import ElementTree

from mimoloop.files import writing
from mimoloop.sim.acceptance.results import Acceptance
from mimoloop.sim.acceptance.verdict import Status

_TAGS = {Status.FAILED: "failure", Status.INCONCLUSIVE: "error", Status.NOT_JUDGED: "skipped"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def save_junit(acceptance: Acceptance, path: str | os.PathLike[str]) -> None:
    """Write the file atomically. A run in doubt is an error, and one not judged is skipped."""
    root = ElementTree.Element("testsuites", _totals("mimoloop accept", acceptance))
    for name, scenario in acceptance.by_scenario.items():
        suite = ElementTree.SubElement(root, "testsuite", _totals(name, scenario))
        for run in scenario.runs:
            verdict, seconds = run.verdict, f"{run.seconds:.3f}"
            test = ElementTree.SubElement(
                suite, "testcase", classname=name, name=verdict.case, time=seconds
            )
            if verdict.status in _TAGS:
                ElementTree.SubElement(
                    test, _TAGS[verdict.status], message=str(verdict)
                ).text = str(verdict)
            lines = [*map(str, verdict.checks), *verdict.notes, verdict.doubt, *acceptance.notes]
            ElementTree.SubElement(test, "system-out").text = "\n".join(filter(None, lines))
    ElementTree.indent(root)
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, encoding="unicode"))
    with writing(Path(path)) as file:
        file.write(f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')


def _totals(name: str, acceptance: Acceptance) -> dict[str, str]:
    counts = acceptance.counts
    return {
        "name": name,
        "tests": str(len(acceptance.runs)),
        "failures": str(counts[Status.FAILED]),
        "errors": str(counts[Status.INCONCLUSIVE]),
        "skipped": str(counts[Status.NOT_JUDGED]),
        "time": f"{sum(run.seconds for run in acceptance.runs):.3f}",
    }
