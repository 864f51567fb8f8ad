"""The baseline for a cycle: pymodbus alone, making the same requests. Usage: PORT SIZE SECONDS"""

import asyncio
import sys

import numpy  # noqa: F401  # as part of the baseline for memory
from pymodbus.client import AsyncModbusTcpClient

PERIOD = 0.01


async def main(port: int, size: int, seconds: int) -> None:
    """Read the measurements and the actuators, and write the actuators."""
    async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
        clock = asyncio.get_running_loop().time
        start = clock()
        for cycle in range(1, round(seconds / PERIOD)):
            held = await client.read_holding_registers(0, count=2 * size)
            await client.read_input_registers(0, count=2 * size)
            await client.write_registers(0, held.registers)
            await asyncio.sleep(start + cycle * PERIOD - clock())


asyncio.run(main(*map(int, sys.argv[1:])))
