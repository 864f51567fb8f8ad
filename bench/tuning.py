"""The whole `tune` command by lmi: its optima, and its speed against plain cvxpy."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from plants import coupled_keys

from support.commands import PROGRAM
from support.loops import LOOPS

BEST_KNOWN = {"quadruple-tank": 3.99, "ogunnaike-ray": 58.2, "shell": 18.4, "hvac": 21.4}


def tune(loop: Path) -> tuple[float, float, float]:
    """The objective, the seconds from start to exit, and the peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        output, start = Path(folder, "c.json"), time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([PROGRAM, "tune", loop, "-o", output], **quiet) as process:
            _, status, used = os.wait4(process.pid, 0)
            assert status == 0
        seconds, record = (
            time.perf_counter() - start,
            json.loads(output.read_text())["verification"],
        )
    assert not any("lmi" in warning.split()[0] for warning in record["warnings"]), "it converged"
    return record["figures"]["objective"], seconds, used.ru_maxrss * 1024 / 1e6


def square(size: int) -> tuple[float, float, float]:
    """The same for `plants.coupled`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = ["format = 1", 'time_unit = "s"', "sample_time = 0.5"]
        for key, letter in (("measurements", "y"), ("actuators", "u")):
            lines += [f'[[{key}]]\nname = "{letter}{n}"' for n in range(size)]
        lines += ["[plant]", *(f"{k} = {v.tolist()}" for k, v in coupled_keys(size).items())]
        (path := Path(folder, "loop.toml")).write_text("\n".join(lines))
        return tune(path)


def main() -> None:
    """Print the ratios."""
    script = Path(__file__).with_name("plain_lmi.py")
    plain = float(subprocess.check_output([sys.executable, "-W", "ignore", script]))
    whole = 7 * plain
    print(f"plain cvxpy: {plain:.1f} s for one iteration, so {whole:.0f} s for the paper's seven")
    objectives, times, _ = zip(*(tune(LOOPS / "wood-berry.toml") for _ in range(5)), strict=True)
    seconds = statistics.median(times)
    print(
        f"wood-berry: objective {objectives[0]:.4f} in {seconds:.2f} s, "
        f"{whole / seconds:.0f} times faster (target: 150)"
    )
    for name, best in BEST_KNOWN.items():
        objective, seconds, _ = tune(LOOPS / f"{name}.toml")
        print(f"{name}: objective {objective:.4g} (best known: {best}) in {seconds:.1f} s")
    for size in (2, 5, 10, 20):
        _, seconds, megabytes = square(size)
        print(
            f"{size}x{size}: {seconds:.1f} s and {megabytes:.0f} MB, {seconds / (2 * plain):.2f} "
            "times two plain iterations (target at 10x10: 1, in 2,000 MB)"
        )


if __name__ == "__main__":
    main()
