"""How often the intervals of `identify` cover the truth, and how its time grows with the rows."""

import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from mimoloop import Loop
from mimoloop.tuner.identification import Record, identify
from support.closed_loops import WOOD_BERRY, column_test
from support.commands import PROGRAM
from support.experiments import NOISE, clean_test, noisy, truths

RUNS = 100


def coverage(label: str, loop: Loop, records: Iterable[Record], target: float) -> None:
    """Over seeded runs of one step test."""
    covered, errors = defaultdict(list), []
    for record in records:
        for kind, estimate, truth in truths(loop, identify(record)):
            covered[kind].append(estimate.low <= truth <= estimate.high)
            errors += [abs(estimate.value / truth - 1)] * (kind == "gain")
    shares = ", ".join(f"{kind} {np.mean(each):.0%}" for kind, each in covered.items())
    print(
        f"{label}: covered {shares} (claimed: 95%); gains off by {np.median(errors):.1%}, "
        f"at most {max(errors):.1%}; {np.mean(np.less(errors, target)):.1%} within {target:.0%}",
        flush=True,
    )


def seconds(rows: int) -> float:
    """Of the whole command, on a 2×2 record with date-time stamps and a move every 250 rows."""
    random = np.random.default_rng(0)
    inputs = np.repeat(random.choice([40.0, 60.0], (rows // 500, 2)), 500, axis=0)
    inputs[:, 1] = np.roll(inputs[:, 1], 250)
    lagged = lfilter([0] * 11 + [0.01], [1, -0.99], inputs - inputs[0], axis=0)
    outputs = lagged @ [[1.0, 0.3], [0.4, 0.8]] + random.normal(20, 0.2, (rows, 2))
    stamps = np.datetime64("2026-03-01T00:00:00") + np.arange(rows)
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "data.csv").open("w") as file:
            file.write("time,a,b,c,d\n")
            for stamp, row in zip(
                stamps, np.hstack([inputs, outputs]).round(3).tolist(), strict=True
            ):
                file.write(f"{stamp},{','.join(map(str, row))}\n")
        command = [PROGRAM, "identify", "data.csv", "--inputs=a,b", "--outputs=c,d", "-o", "x.toml"]
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began


def main() -> None:
    """Print the figures."""
    small, large = seconds(100_000), seconds(1_000_000)
    print(
        f"100,000 rows: {small:.1f} s; a million: {large:.1f} s, "
        f"{large / small:.1f} times (target: 10)"
    )
    for name in NOISE:
        for pattern, wander in (("steps", 0.0), ("prbs", 0.0), ("steps", 1.0)):
            record, loop = clean_test(name, pattern=pattern)
            records = (noisy(record, NOISE[name], seed, wander) for seed in range(RUNS))
            coverage(f"{name}, {pattern}, disturbance {wander:g}", loop, records, 0.05)
    for where, feed in (("products", False), ("feed", True)):
        records = (column_test(1000 + seed, feed) for seed in range(RUNS))
        coverage(f"wood-berry in auto, upset at the {where}", WOOD_BERRY.loop(), records, 0.15)


if __name__ == "__main__":
    main()
