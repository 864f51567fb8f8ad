"""A supervisor on a real driver, cycle by cycle, with what must hold through any fault.

The measurements stand 1 below their set points, so in auto each command is 0.1 above the last.
A kick, a replayed write or a lost integral then shows in what the server has received.
"""

import asyncio
from contextlib import asynccontextmanager

import numpy as np

from mimoloop.runtime import Mode, Supervisor
from mimoloop.runtime.cycle import run_cycle
from support.devices import connected
from support.loops import make_controller

TIMEOUT, PATIENCE, STEP, SAFE = 0.5, 3, 0.1, 5.0
LOOP_KEYS = {"max_bad_cycles": PATIENCE, "limits": (SAFE, 95), "timeout": TIMEOUT}
LOOP_KEYS["measurements"] = [{"setpoint": 41}] * 2


class Drill:
    def __init__(self, loop, device):
        gains = make_controller(loop, kp=20 * np.eye(2), ki=np.eye(2))
        self.supervisor, self.device = Supervisor(loop, gains, auto=True), device
        self.log, self.sent = [], []

    async def cycle(self):
        cycle = await run_cycle(self.supervisor, self, 0.0)
        self.log += [event.message for event in cycle.events]
        if cycle.written and cycle.mode is not Mode.TRIPPED:
            move = cycle.written["u1"] - cycle.sample.readings["u1"].value
            assert -1e-4 <= move <= STEP + 1e-4, "a kick"
        return cycle

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition(cycle := await self.cycle()):
                await asyncio.sleep(0.01)
        return cycle

    async def good_cycles(self, count):
        for _ in range(count):
            await self.until(lambda cycle: cycle.written)

    async def isolated(self, spoil, heal):
        """More bad cycles in all than would trip in a row."""
        for _ in range(PATIENCE):
            await self.good_cycles(2)
            spoil()
            assert not (await self.cycle()).written
            heal()
        await self.good_cycles(2)
        assert self.supervisor.mode is Mode.AUTO

    async def trip(self):
        await self.until(lambda cycle: cycle.mode is Mode.TRIPPED)

    async def recover(self):
        """Safe is written once the device is back, and control goes on from there."""
        assert (await self.until(lambda cycle: cycle.written)).written == {"u1": SAFE, "u2": SAFE}
        await self.until(lambda cycle: cycle.sample.readings["u1"].value == SAFE)
        self.supervisor.reset()
        self.supervisor.switch_to_auto()
        await self.good_cycles(3)

    def check(self, received, cause):
        """`received` is every value of u1 that reached the server, in order."""
        assert any("device plc" in line and cause in line for line in self.log), self.log
        assert all(SAFE <= value <= 95 for value in received)
        sent = iter(self.sent)
        for value in received:  # each was sent, once, and none overtook another
            assert any(abs(value - each) < 1e-4 for each in sent), (received, self.sent)
        np.testing.assert_allclose(received[-3:], SAFE + STEP * np.arange(3), atol=1e-4)

    # As the device: take note of what is sent.

    async def read(self):
        return await self.device.read()

    async def write(self, outputs):
        self.sent.append(outputs["u1"])
        await self.device.write(outputs)

    async def write_in_order(self, outputs):
        self.sent.append(outputs["u1"])
        await self.device.write_in_order(outputs)


@asynccontextmanager
async def drill_on(loop):
    async with connected(loop) as device:
        yield Drill(loop, device)


async def side_by_side(drills):
    """Most of a drill is waiting for time-outs."""

    async def named(name, drill):
        try:
            await drill
        except BaseException as error:
            error.add_note(f"in the drill: {name}")
            raise

    for failure in await asyncio.gather(
        *map(named, drills, drills.values()), return_exceptions=True
    ):
        if failure:
            raise failure
