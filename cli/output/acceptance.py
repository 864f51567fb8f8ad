"""An acceptance campaign's progress, its conclusion, and its results as JSON."""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING

from mimoloop.cli.output import tables
from mimoloop.cli.output.terminal import say
from mimoloop.errors import DesignError, DeviceError

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance, Verdict

PLAYING = "playing the scenarios"


def counting_runs(progress: Callable[[str], None]) -> Callable[[int, int], None]:
    """For `sim.accept`."""
    return lambda done, total: progress(f"{PLAYING} ({done} of {total})")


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
