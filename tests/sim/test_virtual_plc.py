import asyncio
import re
import socket

import pytest

from mimoloop import DeviceError
from mimoloop.drivers import connect
from mimoloop.sim import VirtualPlc
from support.loops import example, wired_loop


async def poll(mbpoll, loop, options, *values):
    command = f"-1 -0 -p {loop.devices['plc'].port} {options} 127.0.0.1".split()
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.STDOUT}
    process = await asyncio.create_subprocess_exec(mbpoll, *command, *values, **pipes)
    text = (await process.communicate())[0].decode()
    return text if process.returncode else [float(v) for v in re.findall(r"\]:\s+(\S+)", text)]


async def test_mbpoll_reads_the_plant_and_moves_it(mbpoll):
    loop = example("wind-tunnel")
    async with VirtualPlc(loop, speed=10).serving(free_ports=True) as served:
        assert await poll(mbpoll, served, "-B -t 3:float -r 0 -c 2") == [10.36, 623]
        assert await poll(mbpoll, served, "-B -t 4:float -r 0 -c 2") == [32.5, 32.5]
        assert await poll(mbpoll, served, "-B -t 4:float -r 0", "42.5") == []
        expected = [10.36, 623] + 10 * loop.plant.steady_gain[:, 0]
        async with asyncio.timeout(20):
            while await poll(mbpoll, served, "-B -t 3:float -r 0 -c 2") != pytest.approx(
                expected, rel=1e-4
            ):
                pass


@pytest.mark.parametrize(
    ("options", "values", "answer"),
    [
        ("-t 3 -r 4", (), "Illegal data address"),
        ("-t 0 -r 0", (), "Illegal data address"),
        ("-t 4 -r 1", ("7",), "Illegal data address"),  # half of a float
        ("-t 4 -r 0", ("32704", "0"), "Illegal data value"),  # NaN
        ("-t 4 -r 0 -a 9", (), "failed"),
    ],
)
async def test_a_wrong_request_is_refused_and_moves_nothing(mbpoll, options, values, answer):
    async with VirtualPlc(example("wind-tunnel")).serving(free_ports=True) as served:
        assert answer in await poll(mbpoll, served, options, *values)
        assert await poll(mbpoll, served, "-B -t 4:float -r 0 -c 2") == [32.5, 32.5]


async def test_tags_with_gaps_come_back_as_written():
    async with VirtualPlc(wired_loop(1, (300, 7), timeout=5)).serving(free_ports=True) as loop:
        device = connect(loop)
        await device.read()
        await device.write({"u1": 12.5, "u2": 80.0})
        readings = (await device.read()).readings
        await device.close()
    assert (readings["u1"].value, readings["u2"].value) == (12.5, 80.0)


async def test_a_real_plcs_address_is_served_on_loopback():
    loop = example("wind-tunnel", devices={"plc": {"url": "modbus://plc.example:5020"}})
    async with VirtualPlc(loop).serving(free_ports=True) as served:
        assert served.devices["plc"].host == "127.0.0.1"


async def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(DeviceError, match=f"cannot listen on 127.0.0.1:{port}"):
            async with VirtualPlc(wired_loop(port)).serving():
                pass
