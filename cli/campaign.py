"""Acceptance as the commands run it, conclude it, and give it as JSON."""

import logging
import time
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from mimoloop.cli import tables
from mimoloop.cli.terminal import say
from mimoloop.controller import Controller
from mimoloop.device_tables import FieldProtocol
from mimoloop.drivers import connect
from mimoloop.errors import DesignError, DeviceError
from mimoloop.loop import Loop

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance, Verdict

_PROGRESS_SECONDS = 5.0

_log = logging.getLogger(__name__)


def campaign(
    loop: Loop,
    controller: Controller,
    scenario: str | None = None,
    corners: bool = True,
    draws: int = 0,
    protocol: FieldProtocol | None = None,
    speed: float | None = None,
) -> "Acceptance":
    """`sim.accept` with its progress in the log, and each case's stability as one more check."""
    from mimoloop import sim

    due = time.monotonic() + _PROGRESS_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _PROGRESS_SECONDS
            _log.info("%d of %d runs done", done, total)

    result = sim.accept(
        loop,
        controller,
        scenario=scenario,
        corners=corners,
        draws=draws,
        over=None if protocol is None else connect,
        protocol=protocol,
        speed=speed,
        progress=progress,
    )
    return result if loop.plant is None else _with_stability(loop, controller, result)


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


def _with_stability(loop: Loop, controller: Controller, result: "Acceptance") -> "Acceptance":
    """A mode that grows too slowly to show within a scenario is still a failure."""
    from mimoloop.sim.verdict import flag
    from mimoloop.tuner.closed_loop import stable_loop
    from mimoloop.tuner.open_loop import OpenLoop

    gains, cases, known, runs = controller.matched_to(loop), loop.cases(), {}, []
    for run in result.runs:
        case = loop.drawn_case(run.draw) if run.draw else cases[run.corner]
        if case not in known:
            known[case] = stable_loop(OpenLoop(loop, case), gains) is not None
        checks = (*run.verdict.checks, flag("the linear loop is stable", known[case]))
        doubt = run.verdict.doubt if known[case] else ""
        runs.append(replace(run, verdict=replace(run.verdict, checks=checks, doubt=doubt)))
    return replace(result, runs=tuple(runs))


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
