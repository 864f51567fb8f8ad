"""How often `health` raises a false alarm and finds each fault, and its time against `export`."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from mimoloop import load_loop
from mimoloop.cli.examples import example_path
from mimoloop.tuner import tune
from mimoloop.tuner.health import Finding, assess, assess_recording, parts
from support import health_runs as runs
from support.commands import PROGRAM
from support.recordings import ordinary_day, record_run

SEEDS = range(1000, 1100)  # no threshold was set with these in view
DAY, LONG = 864_000, 40_960
TUNNEL = example_path("wind-tunnel").read_text().replace("sample_time = 0.05", "sample_time = 0.1")
TUNNEL += "[simulation]\nnoise = { pressure = 0.01, temperature = 0.5 }\n"
STEPS, LOADS = {"pressure": 0.5, "temperature": 15}, {"air": 1, "fuel": 1}


def false_alarms(name: str, each: Iterable[Sequence[Finding]]) -> None:
    """`each` has the findings of a healthy run."""
    each = list(each)
    kinds = [finding.kind for findings in each for finding in findings]
    print(
        f"{name}: {sum(map(bool, each))} of {len(each)} have a finding {kinds} (target: 5%)",
        flush=True,
    )


def tunnel_days(folder: Path) -> Iterator[Sequence[Finding]]:
    """From its own recordings."""
    loop = load_loop(folder / "loop.toml")
    controller = tune(loop).controller
    for seed in SEEDS[:40]:
        day = ordinary_day(loop, seed, 6000, STEPS, LOADS)
        state = record_run(loop, controller, folder / str(seed), 6000, day)
        yield assess_recording(loop, state).findings


def tunnel_in_parts(folder: Path) -> None:
    """The same recordings, taken whole and in parts far shorter than those of `health`."""
    loop = load_loop(folder / "loop.toml")
    controller, states = tune(loop).controller, [folder / f"long {seed}" for seed in SEEDS[:30]]
    for seed, state in zip(SEEDS, states, strict=False):
        day = ordinary_day(loop, seed, LONG, STEPS, LOADS, moves=10)
        record_run(loop, controller, state, LONG, day)
    for name, values in (("whole", parts.PART_VALUES), ("in ten parts", 16 * LONG // 10)):
        with patch.object(parts, "PART_VALUES", values):  # a row has 16
            each = (assess_recording(loop, state).findings for state in states)
            false_alarms(f"longer healthy recordings of the tunnel, {name}", each)


def kiln_shifts(folder: Path) -> Iterator[Sequence[Finding]]:
    """From its own recordings. That a burner is in manual is no false finding."""
    loop = runs.kiln_loop(6)
    controller = tune(loop, "lmi").controller
    for seed in SEEDS[:20]:
        state = record_run(loop, controller, folder / f"kiln {seed}", *runs.kiln_shift(loop, seed))
        findings = assess_recording(loop, state).findings
        yield [each for each in findings if "share_in_manual" not in each.evidence]


def found(
    name: str, kind: str, signal: str, run: Callable[[int], tuple], truth=None, count=48
) -> None:
    """`truth` has a key of the evidence, and gives its true value for a run."""
    hits, errors, seeds = 0, [], SEEDS[:count]
    for seed in seeds:
        record, loop, *rest = run(seed)
        wanted = signal or f"u{len(record.inputs)} → y{len(record.inputs)}"
        for each in assess(record, loop).findings:
            if (each.kind, each.signal) == (kind, wanted):
                hits += 1
                errors += [abs(each.evidence[truth] / rest[0] - 1)] if truth else []
    off = f"; its {truth} is off by {np.median(errors):.0%} in the median" if errors else ""
    print(f"{name}: found in {hits} of {len(seeds)}{off}", flush=True)


def seconds(folder: Path, rows: int) -> tuple[float, float]:
    """Of the whole commands `export` and `health`."""
    loop, state = load_loop(folder / "loop.toml"), folder / f"{rows}.state"
    record_run(loop, tune(loop).controller, state, rows, ordinary_day(loop, 0, rows, STEPS, LOADS))
    times = []
    for command in (["export", "-o", "all.csv"], ["health"]):
        began = time.perf_counter()
        command = [PROGRAM, *command, "loop.toml", "--state-dir", state]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return times[0], times[1]


def main() -> None:
    """Print the figures."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "loop.toml").write_text(TUNNEL)
        (_, tenth), (export, day) = seconds(Path(name), DAY // 10), seconds(Path(name), DAY)
        print(
            f"a day at 10 Hz: {day:.1f} s, {day / export:.1f} times its export (target: 3), "
            f"and {day / tenth:.1f} times a tenth of it (target: 12)",
            flush=True,
        )
        false_alarms("healthy recordings of the tunnel", tunnel_days(Path(name)))
        tunnel_in_parts(Path(name))
        false_alarms("healthy recordings of a kiln", kiln_shifts(Path(name)))
    counts = {runs.healthy: 100, runs.short: 100, runs.slave: 48, runs.seldom_logged: 24}
    for run, count in (counts | {runs.large: 27}).items():
        each = (assess(*run(seed)[:2]).findings for seed in SEEDS[:count])
        false_alarms(f"{run.__name__} runs", each)
    found("a load beyond the valve", "saturation", "u1", runs.saturated)
    found("a swinging load", "oscillation", "y1", runs.swinging, "period")
    found("too much gain", "oscillation", "y1", runs.too_tight)
    found("sticky, with a read-back", "stiction", "u1", partial(runs.sticky, readback=True), "band")
    found("sticky, with set-point steps", "stiction", "u1", runs.sticky, "band")
    found("sticky, without", "stiction", "u1", partial(runs.sticky, steps=False), "band")
    found("a sticky slave", "stiction", "u1", partial(runs.slave, band=1.0), "band")
    found("one zone's gain times 1.5", "model", "", runs.one_zone_changed, count=12)
    for key, factor in (("gain", 1.5), ("gain", 0.6), ("delay", 2), ("lag", 2)):
        found(f"{key} times {factor}", "model", "", partial(runs.changed, key=key, factor=factor))


if __name__ == "__main__":
    main()
