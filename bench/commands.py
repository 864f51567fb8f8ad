"""How quickly the commands start, and what a long recording costs them. It needs GNU time."""

import os
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from release import released
from runs import WARM_UP_SECONDS, modbus_server, write_files

from mimoloop import load_loop
from mimoloop.runtime.storage.rows import utc_stamp
from mimoloop.tuner import tune
from support.commands import PROGRAM
from support.recordings import ordinary_day, record_run

DAY, MONTH, TURNS = 86_400, 30, 9
LOOP = """
format = 1
time_unit = "s"
sample_time = 1
measurements = [{ name = "y1", nominal = 50, scale = 5 }, { name = "y2", nominal = 50, scale = 5 }]
actuators = [
  { name = "u1", nominal = 40, min = 0, max = 100, safe = 0 },
  { name = "u2", nominal = 40, min = 0, max = 100, safe = 0 },
]
plant.gain = [[1, 0.3], [0.2, 1]]
plant.time_constant = [[20, 30], [30, 20]]
plant.delay = [[4, 6], [6, 4]]
simulation.noise = { y1 = 0.02, y2 = 0.02 }
"""

Command = tuple[Sequence[object], Mapping[str, str]]  # its words, and its environment


class Cost(NamedTuple):
    """Of a whole command."""

    seconds: float
    cpu_seconds: float
    megabytes: float

    def against(self, other: "Cost") -> str:
        """The times, and their ratios."""
        ratio, cpu = self.seconds / other.seconds, self.cpu_seconds / other.cpu_seconds
        return f"{self.seconds:.2f} s against {other.seconds:.2f} s: {ratio:.2f}, in CPU {cpu:.2f}"


def cost(words: Sequence[object], environment: Mapping[str, str] = os.environ) -> Cost:
    """With the bytecode kept, as an install has it."""
    command = ["/usr/bin/time", "-f", "%U %S %M", PROGRAM, *map(str, words)]
    began, compiled = time.perf_counter(), {**environment, "PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run(command, env=compiled, capture_output=True, text=True)
    assert done.returncode == 0, done
    user, system, kibibytes = map(float, done.stderr.split()[-3:])
    return Cost(time.perf_counter() - began, user + system, kibibytes * 1024 / 1e6)


def in_turns(*commands: Command) -> list[Cost]:
    """The median of each, after a turn that fills the caches."""
    turns = [[cost(*each) for each in commands] for _ in range(1 + TURNS)]
    return [Cost(*each) for each in np.median(turns[1:], axis=0)]


def start_up(folder: Path, release: Mapping[str, str]) -> None:
    """Both give their commands to one running loop."""

    def compare(*words: object) -> None:
        now, before = in_turns((words, os.environ), (words, release))
        print(f"{words[0]}, against the release: {now.against(before)} (target: 0.5)", flush=True)

    compare("--help")
    compare("--version")
    with modbus_server() as port:
        loop, *controller = write_files(folder, f"modbus://127.0.0.1:{port}", 2, 0.1)
        command = [PROGRAM, "run", loop, *controller, "--listen", "0"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            try:
                time.sleep(WARM_UP_SECONDS)
                for words in ("status", "setpoint y1 40", "output u1 2", "auto", "manual", "reset"):
                    compare(words.split()[0], loop, *words.split()[1:])
            finally:
                run.terminate()
    print("with the loop stopped,", end=" ")
    compare("reset", loop)


def simulated_day(folder: Path) -> list[str]:
    """The lines of its cycles. It ends as it began, so that it can be repeated."""
    loop = load_loop(folder / "loop.toml")
    moves = ordinary_day(loop, 0, DAY, {"y1": 5, "y2": 5}, {"u1": 2, "u2": 2})

    def each(sample, supervisor, plant):
        moves(sample, supervisor, plant)
        if sample == DAY - 3000:
            plant.loads.update(u1=0.0, u2=0.0)
        if sample == DAY - 1500:
            for name in ("y1", "y2"):
                supervisor.set_setpoint(name, 50)

    record_run(loop, tune(loop).controller, folder / "simulated", DAY, each)
    return (folder / "simulated/recording/000001-cycles.csv").read_text().splitlines(keepends=True)


def repeated(day: list[str], folder: Path, days: int, end: float, set_back: int = 0) -> Path:
    """One run, with a file for each day. On the tenth its clock is `set_back` by some seconds."""
    (recording := folder / "recording").mkdir(parents=True)
    step, rests = 9 * DAY + DAY // 2, [line.split(",", 2)[2] for line in day[1:]]
    for number in range(days):
        lines = [day[0]]
        for row, rest in enumerate(rests, number * DAY):
            utc = end - days * DAY + row + set_back * (row < step)
            lines.append(f"{row},{utc_stamp(utc)},{rest}")
        (recording / f"{number + 1:06}-cycles.csv").write_text("".join(lines))
    if set_back:
        said = f"this PC's clock stepped by {-set_back} s; only time stamps are affected"
        event = f"{utc_stamp(end - days * DAY + step)},1,warning,system,{said}\n"
        (recording / "000010-events.csv").write_text(f"utc,run,level,kind,message\n{event}")
    return folder


def long_recording(folder: Path, release: Mapping[str, str]) -> None:
    """The last hour of a month against that of a day, and then all of each."""
    (loop := folder / "loop.toml").write_text(LOOP)
    lines, end, output = simulated_day(folder), time.time(), folder / "out.csv"
    month = repeated(lines, folder / "month", MONTH, end)
    stepped = repeated(lines, folder / "stepped", MONTH, end, set_back=3600)
    day = repeated(lines, folder / "day", 1, end)
    for words in (["export", loop, "-o", output], ["health", loop]):
        last = [*words, "--last", 3600, "--state-dir"]
        short, *long = in_turns(*(([*last, each], os.environ) for each in (day, month, stepped)))
        for name, each in zip(("a month", "one with a step of the clock"), long, strict=True):
            print(f"{words[0]} --last of {name}, against a day: {each.against(short)} (target: 1)")
        print(f"  the release takes {cost([*last, month], release).seconds:.1f} s", flush=True)
    whole = ["health", loop, "--state-dir"]
    short, long, before = cost([*whole, day]), cost([*whole, month]), cost([*whole, month], release)
    print(
        f"health of a month: {long.megabytes:.0f} MB, {long.megabytes / short.megabytes:.2f} times "
        f"that of a day, and {long.megabytes / before.megabytes:.2f} times the release's "
        f"{before.megabytes:.0f} MB; {long.against(before)}"
    )


if __name__ == "__main__":
    with released() as environment:
        for measure in (start_up, long_recording):
            with tempfile.TemporaryDirectory() as name:
                measure(Path(name), environment)
