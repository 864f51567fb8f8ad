"""A device for step tests on a virtual clock."""

import asyncio

from mimoloop import Reading, Sample
from mimoloop.runtime import step_test
from support.bench import PERMIT
from support.virtual_clock import run_virtually

START = {"u1": 40.0, "u2": 98.0}


class Rig:
    """Each y follows its u at once. `upsets` get the rig before the read of that number."""

    def __init__(self, **upsets):
        self.values, self.faults, self.sent, self.reads = START | {PERMIT: 1.0}, {}, [], 0
        self.upsets, self.interrupt = {int(k[3:]): v for k, v in upsets.items()}, asyncio.Event()

    async def read(self):
        self.upsets.get(self.reads, id)(self)
        self.reads += 1
        values = self.values | {"y1": self.values["u1"] - 40, "y2": self.values["u2"] - 98}
        return Sample({name: Reading(value) for name, value in values.items()} | self.faults)

    async def write(self, outputs):
        self.values |= outputs
        self.sent += [(self.values["u1"], self.values["u2"])] * bool(outputs.keys() & START)

    write_in_order = write

    async def close(self):
        pass

    def run(self, loop, **options):
        return run_virtually(step_test(loop, self, interrupt=self.interrupt, **options))
