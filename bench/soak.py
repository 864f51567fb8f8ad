"""Seeded fault histories through the real runtime, judged by its rules: `make soak`.

soak.py [--cycles N] [--first SEED]   play until N cycles have run; shrink and save a failure
soak.py --sabotage                    break each rule in turn, and see that the judge notices
soak.py --replay FILE                 play a saved history again, and print the PLC's log
"""

import argparse
import gc
import json
import os
import sys
import time
import traceback
from collections import Counter
from itertools import count
from multiprocessing import Pool
from pathlib import Path

from threadpoolctl import threadpool_limits

from support.soak.history import (
    COMPOSED,
    DETUNED,
    FED,
    LIMITED,
    ODD,
    SPARE,
    STRUCTURED,
    history,
    shrunk,
)
from support.soak.judge import Violation
from support.soak.play import Outcome, play
from support.soak.sabotage import SABOTAGES

CYCLES, FAULTS_FOR_EACH_CYCLE = 10_000_000, 0.001
BATCH, MOST_SEEDS_TO_NOTICE, SHOWN_ENTRIES = 200, 5000, 40


def played(seed: int) -> Outcome:
    """Without its log, which is large. A crash fails this history, and the others go on."""
    gc.disable()  # it would sweep that log again and again
    try:
        return play(history(seed))._replace(log=[])
    except Exception:
        return Outcome([Violation(0, 0.0, traceback.format_exc())], 0, 0, [], {})
    finally:
        gc.enable()


def soak(cycles: int, first: int) -> str:
    """What is wrong; empty if nothing is."""
    totals, checks, failures = Counter[str](), Counter[tuple[int, str]](), []
    with Pool(os.cpu_count()) as pool:
        for start in count(first, BATCH):
            seeds = [*range(start, start + BATCH)]
            seeds += [first + seed for first in (ODD, SPARE, FED) for seed in seeds[::4]]
            composed = (COMPOSED, LIMITED, STRUCTURED, DETUNED)
            seeds += [first + start + n for first in composed for n in range(BATCH // 2)]
            for seed, outcome in zip(seeds, pool.imap(played, seeds), strict=True):
                totals.update(histories=1, cycles=outcome.cycles, faults=outcome.faults)
                if history(seed)["setup"]["wire"] != "own":
                    totals["cycles through the Modbus drivers"] += outcome.cycles
                totals["cycles on odd devices"] += outcome.cycles * (ODD <= seed < SPARE)
                totals["cycles with lost signals and restarts"] += outcome.cycles * (seed >= SPARE)
                totals["cycles with feedforward"] += outcome.cycles * (seed >= FED)
                totals["cycles with schedules"] += outcome.cycles * (seed >= COMPOSED)
                totals["cycles with limits too"] += outcome.cycles * (seed >= LIMITED)
                totals["cycles with slaves too"] += outcome.cycles * (seed >= STRUCTURED)
                totals["cycles with detuning too"] += outcome.cycles * (seed >= DETUNED)
                checks.update(outcome.checks)
                for violation in outcome.violations[:1]:
                    failures.append((seed, violation))
                    print(f"seed {seed}: {violation}", flush=True)
            print(
                *(f"{n:,} {what}," for what, n in totals.items()),
                len(failures),
                "failed",
                flush=True,
            )
            if totals["cycles"] >= cycles:
                break
    for (rule, name), number in sorted(checks.items()):
        print(f"rule {rule:2}: {number:11,} times: {name}")
    if failures:
        return f"{len(failures)} histories break a rule. Replay {save_shrunk(*failures[0])}"
    return "too few faults" * (totals["faults"] < FAULTS_FOR_EACH_CYCLE * cycles)


def save_shrunk(seed: int, violation: Violation) -> Path:
    """The shortest history found that still breaks that rule."""
    story = shrunk(history(seed), lambda each: _breaks(each, violation.rule))
    (path := Path("build", f"soak-{seed}.json")).parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(story, indent=1))
    return path


def replay(path: Path) -> str:
    """The log up to the first violation."""
    outcome = play(json.loads(path.read_text()))
    end = min((violation.time for violation in outcome.violations), default=float("inf"))
    for when, *entry in [entry for entry in outcome.log if entry[0] <= end][-SHOWN_ENTRIES:]:
        print(f"{when:10.4f}", *entry)
    return "\n".join(map(str, outcome.violations[:1]))


def first_to_notice(index: int) -> int | None:
    """A seed on which the judge reports the rule that this sabotage breaks."""
    sabotage = SABOTAGES[index]
    with sabotage.apply():
        first = sabotage.seed - sabotage.seed % ODD
        seeds = (sabotage.seed, *range(first, first + MOST_SEEDS_TO_NOTICE))
        return next((seed for seed in seeds if _breaks(history(seed), sabotage.rule)), None)


def sabotage() -> str:
    """What went unnoticed."""
    with Pool(os.cpu_count()) as pool:
        seeds = pool.map(first_to_notice, range(len(SABOTAGES)), chunksize=1)
    for (rule, name, *_), seed in zip(SABOTAGES, seeds, strict=True):
        print(f"rule {rule:2}: {name}: {'NOT NOTICED' if seed is None else f'seed {seed}'}")
    return "a sabotage went unnoticed" * (None in seeds)


def _breaks(story: dict[str, object], rule: int) -> bool:
    return any(violation.rule == rule for violation in play(story).violations)


def main() -> None:
    """Exit with the verdict."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--cycles", type=int, default=CYCLES)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--sabotage", action="store_true")
    parser.add_argument("--replay", type=Path)
    given, start = parser.parse_args(), time.monotonic()
    threadpool_limits(1)  # there is a process for each core
    if given.replay:
        wrong = replay(given.replay)
    else:
        wrong = sabotage() if given.sabotage else soak(given.cycles, given.first)
        print(f"{(time.monotonic() - start) / 60:.1f} minutes")
    sys.exit(wrong or 0)


if __name__ == "__main__":
    main()
