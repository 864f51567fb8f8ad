"""Whether open operator pages make a 10 ms loop late.

A page here makes the real one's requests at its pace, and draws nothing: browsers are
on other PCs. Each is loaded within the time that is measured.
"""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import aiohttp
import numpy as np
from runs import WARM_UP_SECONDS, modbus_server, run

from support.commands import free_port

PAGES, PERIOD, SECONDS, ROUNDS = 20, 0.01, 20, 5
POLL_SECONDS = 0.5
CASES = {"no page": None, "20 pages": 1 << 30, "20 pages that reload every 10 s": 20}


async def page(port: int, number: int, polls_per_load: int, answers: list[int]) -> None:
    """Loads its files and its trend, then polls."""
    await asyncio.sleep(POLL_SECONDS * number / PAGES)
    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}", raise_for_status=True) as session:
        last = 0.0
        for poll in range(1 << 30):
            reloads = poll == 0 or (poll + number) % polls_per_load == 0
            files = ["/", "/static/uplot/uPlot.iife.min.js"] * reloads
            for path in (*files, "/api/status"):
                await (await session.get(path)).read()
            trend = await session.get("/api/trend?seconds=60" + f"&after={last}" * (not reloads))
            last = max([last, *(row[0] for row in (await trend.json())["rows"])])
            answers[number] += 1
            await asyncio.sleep(POLL_SECONDS)


async def pages(port: int, polls_per_load: int) -> list[int]:
    """How often each page was answered. One more asks for megabytes, and never reads."""
    await asyncio.sleep(WARM_UP_SECONDS)
    answers = [0] * (PAGES - 1)
    with socket.create_connection(("127.0.0.1", port)) as stalled, suppress(TimeoutError):
        request = b"GET /static/uplot/uPlot.iife.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n"
        stalled.sendall(500 * request)
        async with asyncio.timeout(SECONDS):
            await asyncio.gather(
                *(page(port, n, polls_per_load, answers) for n in range(PAGES - 1))
            )
    return answers


def lateness(url: str, polls_per_load: int | None) -> np.ndarray:
    """Of each cycle, in milliseconds."""
    port = free_port()
    with ThreadPoolExecutor() as pool:
        watching = polls_per_load and pool.submit(asyncio.run, pages(port, polls_per_load))
        late = run(url, 2, PERIOD, SECONDS, "--listen", str(port)).late
        assert not watching or min(watching.result()) > 0.8 * SECONDS / POLL_SECONDS
    return late


def main() -> None:
    """The cases take turns, and all cycles of each are pooled."""
    with modbus_server() as port:
        url = f"modbus://127.0.0.1:{port}"
        rounds = [[lateness(url, case) for case in CASES.values()] for _ in range(ROUNDS)]
    alone = None
    for name, turns in zip(CASES, zip(*rounds, strict=True), strict=True):
        median, tail = 1000 * np.percentile(np.concatenate(turns), [50, 99])
        each, alone = [round(1000 * np.percentile(late, 99)) for late in turns], alone or tail
        print(
            f"{name}: median lateness {median:.0f} us; 99th percentile {tail:.0f} us {each}, "
            f"{tail / alone:.2f} times that with no page (target: 2)"
        )


if __name__ == "__main__":
    main()
