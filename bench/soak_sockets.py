"""The part of `make soak` on real sockets: 160 faults, on a loop that spans both protocols.

It exits 1 if memory grows, or a socket, a task, a thread or an OPC UA session is left over.
"""

import asyncio
import gc
import logging
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from faulty_field import TIMEOUT, faulty_field

from mimoloop import Loop
from mimoloop.drivers import connect
from mimoloop.drivers.opcua.handshake import SESSION_SECONDS
from mimoloop.runtime import Cycle, Mode, Runtime
from mimoloop.runtime.supervisor.slides import samples_to_keep
from support.loops import make_controller, make_loop, node, tag

FAULTS, CYCLES_BETWEEN, CHECKS = 160, 100, 5
PERIOD = 0.005
ALLOWED_GROWTH = 1.02  # from the first check, by which every kind of fault has occurred


class Holdings(NamedTuple):
    """What the process holds, and the server on its behalf."""

    megabytes: float
    objects: int
    sockets: int
    files: int
    tasks: int
    threads: int
    sessions: int


def spanning(modbus_port: int, opcua_port: int) -> Loop:
    """Two heaters on each server. It resumes by itself, and its recording keeps turning over."""
    tags = [
        tag(table, at) | {"device": "modbus"} for table in ("input", "holding") for at in (0, 2)
    ]
    tags[2:2] = [node(f"0.{name}", device="opcua") for name in ("y1", "y2")]
    tags += [node(f"0.{name}", device="opcua") for name in ("u1", "u2")]
    return make_loop(
        shape=(4, 4),
        sample_time=PERIOD,
        max_bad_cycles=3,
        resume_after=5 * PERIOD,
        recording={"max_megabytes": 2},
        measurements=[{"setpoint": 45, "valid": [0, 200], "tag": each} for each in tags[:4]],
        actuators=[{"min": 10, "max": 90, "safe": 20, "tag": each} for each in tags[4:]],
        devices={
            "modbus": {"url": f"modbus://127.0.0.1:{modbus_port}", "timeout": TIMEOUT},
            "opcua": {"url": f"opc.tcp://127.0.0.1:{opcua_port}", "timeout": TIMEOUT},
        },
    )


def holdings(sessions: int) -> Holdings:
    """Linux only."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    links = [
        str(each.readlink()) for each in list(Path("/proc/self/fd").iterdir()) if each.exists()
    ]
    sockets = sum(link.startswith("socket:") for link in links)
    tasks, threads = len(asyncio.all_tasks()), threading.active_count()
    objects = len(gc.get_objects())
    return Holdings(pages * 4096 / 1e6, objects, sockets, len(links), tasks, threads, sessions)


async def soak(field: Connection, folder: Path) -> list[str]:
    """Print the checks as they come, and return what is wrong."""

    async def tell(fault: str) -> int:
        field.send(fault)
        return await asyncio.to_thread(field.recv)

    async def until(condition: Callable[[Cycle], bool], count: int = 1) -> None:
        async with asyncio.timeout(60):
            async for cycle in runtime.cycles():
                if (count := count - condition(cycle)) == 0:
                    return
        raise AssertionError(f"the run has ended by itself: {await running}")

    def controlling(cycle: Cycle) -> bool:
        return cycle.mode is Mode.AUTO and bool(cycle.written)

    def count(cycle: Cycle) -> None:
        tally["cycles"] += 1
        tally["trips"] += any("tripped after" in event.message for event in cycle.events)
        tally["writes beyond the limits"] += any(not 10 <= u <= 90 for u in cycle.written.values())

    ports, faults = field.recv()
    loop, chance, tally = spanning(*ports), random.Random(0), Counter[str]()
    controller = make_controller(loop, kp=0.5 * np.eye(4), ki=20 * np.eye(4))
    runtime = Runtime(loop, controller, connect(loop), auto=True, state_dir=folder / "state")
    before, checks, most_sessions = holdings(await tell("")), [], 0
    running = asyncio.create_task(runtime.run(on_cycle=count))
    print(*(f"{title:>10}" for title in ("cycles", "faults", *Holdings._fields)))
    await until(controlling, samples_to_keep(loop))  # which fills what is kept for a slide
    for number in range(1, FAULTS + 1):
        await tell(faults[number % len(faults)])
        await until(lambda cycle: not controlling(cycle), chance.choice((1, 1, 2, 4)))
        most_sessions = max(most_sessions, await tell(""))
        await until(controlling, CYCLES_BETWEEN)
        if number % (FAULTS // CHECKS) == 0:
            await asyncio.sleep(SESSION_SECONDS + 2)  # for one whose handshake a fault has cut
            checks.append(holdings(await tell("")))
            print(*(f"{x:10.6g}" for x in (tally["cycles"], number, *checks[-1])), flush=True)
    runtime.stop()
    await running
    after = holdings(await tell(""))
    print(f"{len(faults)} kinds of fault, at most {most_sessions} sessions at once, {dict(tally)}")
    print(f"before the run: {before}\nafter it:       {after}")

    first, last = checks[0], checks[-1]
    memory, objects = last.megabytes / first.megabytes, last.objects / first.objects
    print(f"from the first check to the last: memory × {memory:.3f}, objects × {objects:.3f}")
    wrong = {
        "memory grows": max(memory, objects) > ALLOWED_GROWTH,
        "a session leaks": any(check.sessions != 1 for check in checks) or after.sessions > 0,
        "a socket leaks": any(check.sockets != before.sockets + 2 for check in checks),
        "a socket or a file is left": after.files > before.files,
        "a task is left": after.tasks > before.tasks,
        "tasks pile up": max(check.tasks for check in checks) > before.tasks + 10,
        "threads pile up": last.threads > first.threads + 1,
        "a write went beyond the limits": tally["writes beyond the limits"] > 0,
    }
    return [defect for defect, found in wrong.items() if found]


def main() -> None:
    """Run the soak, and exit with its verdict."""
    logging.disable()
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, faulty_field(Path(folder)) as field:
        defects = asyncio.run(soak(field, Path(folder)))
    print(f"{(time.monotonic() - start) / 60:.1f} minutes")
    sys.exit("; ".join(defects) or 0)


if __name__ == "__main__":
    main()
