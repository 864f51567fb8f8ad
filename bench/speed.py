"""How long `tune` takes against the last release, and whether its designs are as good."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from commands import cost, in_turns
from release import released

from support.loops import LOOPS

HERE = Path(__file__).parent
TEN_BY_TEN = """
import time
from plants import coupled
from mimoloop.tuner import tune
tune(coupled(1), "iae")  # for the imports
loop, began = coupled(10), time.perf_counter()
design = tune(loop, "iae")
print(time.perf_counter() - began, design.figures["cost"].value)
"""


def costs_in(path: Path) -> Iterator[tuple[str, float]]:
    """What the design has made least: its method's cost, and that of each feedforward."""
    record: dict[str, Any] = json.loads(path.read_text())["verification"]
    yield (
        f"{record['cases']} cases",
        record["figures"].get("cost", record["figures"].get("objective")),
    )
    for source, benefit in record.get("feedforward", {}).get("sources", {}).items():
        yield f"feedforward from {source}", sum(benefit["iae"].values())


def command(loop: Path, release: Mapping[str, str], target: str, once: bool = False) -> None:
    """The whole of it."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "now.json"), Path(folder, "before.json")
        runs = [(("tune", loop, "-o", files[0]), os.environ)]
        runs += [(("tune", loop, "-o", files[1]), release)]
        now, before = [cost(*each) for each in runs] if once else in_turns(*runs)
        print(f"{loop.stem}: {now.against(before)} (target: {target})")
        for (what, new), (then, old) in zip(*map(costs_in, files), strict=True):
            assert what == then
            print(f"  {what}: cost {new:.4g} against {old:.4g}, {new / old - 1:+.1%}", flush=True)


def ten_by_ten(release: Mapping[str, str]) -> None:
    """The function alone, as the median of five."""

    def run(environment: Mapping[str, str]) -> list[float]:
        paths = [environment["PYTHONPATH"], str(HERE), str(LOOPS.parent)]
        found = {**environment, "PYTHONPATH": os.pathsep.join(paths)}
        printed = subprocess.check_output([sys.executable, "-c", TEN_BY_TEN], env=found)
        return list(map(float, printed.split()))

    now, before = np.median([[run(os.environ), run(release)] for _ in range(5)], axis=0)
    print(
        f"10x10: {now[0]:.2f} s against {before[0]:.2f} s: {now[0] / before[0]:.2f} (target: 0.33)"
    )
    print(f"  cost {now[1]:.4g} against {before[1]:.4g}, {now[1] / before[1] - 1:+.1%}", flush=True)


if __name__ == "__main__":
    with released() as environment:
        command(LOOPS / "wood-berry.toml", environment, "0.67")
        ten_by_ten(environment)
        command(HERE / "six-by-six.toml", environment, "0.17", once=True)
