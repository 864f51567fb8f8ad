"""An acceptance campaign's progress, its conclusion, and its results as JSON."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING

from mimoloop.cli.output import tables
from mimoloop.cli.output.terminal import say
from mimoloop.errors import DesignError, DeviceError

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance, Verdict

_PROGRESS_SECONDS = 5.0

_log = logging.getLogger(__name__)


def progress_log() -> Callable[[int, int], None]:
    """For `sim.accept`: a line in the log every few seconds."""
    due = time.monotonic() + _PROGRESS_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _PROGRESS_SECONDS
            _log.info("%d of %d runs done", done, total)

    return progress


def conclude(result: "Acceptance", replay: str = "", quiet: bool = False) -> None:
    """Say that the controller is accepted, or raise the error for why it is not."""
    worst = f"{result.worst.verdict.where}.{replay}"
    if result.status == "failed":
        raise DesignError(f"acceptance {tables.tally(result)}. The worst run is {worst}")
    if result.status == "inconclusive":
        raise DeviceError(
            f"acceptance {tables.tally(result)}: the test fell short, which says nothing about the "
            "controller. If cycles overran, use a quieter PC or a lower --speed."
        )
    if not result.passed:
        raise DesignError("nothing was judged. Give a scenario a limit in `expect`.")
    if not quiet:
        say(f"Acceptance {tables.tally(result)}, {result.how}.", "bold green")
        say(f"Nearest to a limit is {worst}")


def run_documents(result: "Acceptance") -> list[dict[str, object]]:
    """Each run for `--json`."""
    return [verdict_document(r.verdict) | {"corner": r.corner, "draw": r.draw} for r in result.runs]


def verdict_document(verdict: "Verdict") -> dict[str, object]:
    """A run's result for `--json`."""
    checks = [
        {"what": c.what, "passed": c.passed}
        | (
            {}
            if c.kind == "flag"
            else {"measured": c.measured, "sense": c.sense, "limit": c.limit, "unit": c.unit}
        )
        for c in verdict.checks
    ]
    return asdict(verdict) | {"status": verdict.status, "checks": checks}
