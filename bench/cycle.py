"""What `mimoloop run` costs and how punctual it is, against pymodbus alone and cyclictest."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from runs import WARM_UP_SECONDS, bare, modbus_server, opcua_server, run

PERIOD, ROUNDS = 0.01, 5
PERIODS = (0.002, 0.003, 0.005, 0.01, 0.02)


def cost(port: int, size: int) -> None:
    """The two take turns, and the medians count."""
    url = f"modbus://127.0.0.1:{port}"
    rounds = [(run(url, size, PERIOD, 4).usage, bare(port, size, 4)) for _ in range(ROUNDS)]
    (cpu, memory), (bare_cpu, bare_memory) = np.median(rounds, axis=0)
    print(
        f"{size}x{size}: {1e3 * PERIOD * cpu:.2f} ms of CPU a cycle against "
        f"{1e3 * PERIOD * bare_cpu:.2f}, {cpu / bare_cpu:.2f} times (target: 1.25); "
        f"{memory:.0f} MB against {bare_memory:.0f}, {memory / bare_memory:.2f} times (target: 2)"
    )


def lateness(port: int, priority: int, seconds: int = 30) -> None:
    """cyclictest runs at the same time, and leaves the processor's idle states alone."""
    policy = ["--priority", str(priority)] if priority else ["--policy", "other"]
    command = ["cyclictest", "--default-system", "--verbose", "--interval", "10000", *policy]
    with tempfile.TemporaryFile("w+") as log:
        duration = ["--duration", str(WARM_UP_SECONDS + seconds)]
        with subprocess.Popen([*command, *duration], stdout=log, stderr=subprocess.DEVNULL) as peer:
            ours = run(f"modbus://127.0.0.1:{port}", 2, PERIOD, seconds, *policy * bool(priority))
        assert peer.returncode == 0
        log.seek(0)
        theirs = [
            int(row[2]) for line in log if len(row := line.split(":")) == 3 and "#" not in line
        ]
    (median, tail), (bare_median, bare_tail) = (
        np.percentile(each, [50, 99]) for each in (1000 * ours.late, theirs)
    )
    print(
        f"priority {priority}: median lateness {median:.0f} us against {bare_median:.0f}, "
        f"{median / bare_median:.2f} times (target: 2); 99th percentile {tail:.0f} against "
        f"{bare_tail:.0f}; drift {ours.drift:+.0f} ms in {seconds} s"
    )


def shortest_period(server: Callable[[], AbstractContextManager[str]]) -> None:
    """Of a 2×2 loop, over 5,000 cycles."""
    for period in PERIODS:
        with server() as url:
            result = run(url, 2, period, round(5000 * period))
        print(
            f"{url.partition(':')[0]} at {1000 * period:g} ms: {result.overruns:.2%} overruns, "
            f"a cycle takes {np.median(result.busy):.2f} ms"
        )
        if result.overruns < 0.001:
            return


def main() -> None:
    """Print the ratios."""
    with modbus_server() as port:
        for size in (2, 10, 20):
            cost(port, size)
        if shutil.which("cyclictest") is None:
            print("lateness is not measured: install cyclictest, from the package rt-tests")
        elif subprocess.run(["chrt", "--fifo", "50", "true"]).returncode:
            print("lateness is not measured: cyclictest needs the right to a real-time priority")
        else:
            lateness(port, 0)
            lateness(port, 50)
        shortest_period(lambda: nullcontext(f"modbus://127.0.0.1:{port}"))
    shortest_period(opcua_server)


if __name__ == "__main__":
    main()
