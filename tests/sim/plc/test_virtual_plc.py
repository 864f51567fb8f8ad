import asyncio
import re
import socket

import pytest

from mimoloop import DeviceError, InputError
from mimoloop.drivers import connect
from mimoloop.sim import VirtualPlc
from support.commands import mimoloop
from support.devices import answered, connected, good_values
from support.loops import example, heaters, node, opcua_loop, tag, wired_loop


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


COUNTS = {"type": "int16", "raw": [0, 27648], "range": [0, 100]}


async def test_every_kind_of_tag_on_three_devices(serial_pair, tmp_path):
    for name in ("client", "server"):
        assert mimoloop("certificate", "-o", tmp_path / name).returncode == 0
    files = {"certificate": "client.der", "private_key": "client.key"}
    files = {
        key: str(tmp_path / name)
        for key, name in (files | {"server_certificate": "server.der"}).items()
    }
    line = {"url": f"serial://{serial_pair[0]}", "parity": "none", "timeout": 5}
    devices = {
        "scada": {"url": "opc.tcp://plc", "security": "Basic256Sha256", "timeout": 5} | files,
        "meter": line | {"unit": 3},
        "drive": line | {"unit": 4, "single_writes": True},
    }
    tags = [node("y", index=2, device="scada"), tag("input", 5, "DCBA") | {"device": "meter"}]
    tags += [node("u", device="scada"), {"reference": 40001, "device": "drive"} | COUNTS]
    further = {"status": {"reference": 10018, "device": "meter"}, "setpoint": 41}
    further["setpoint_tag"] = {"node": "ns=3;i=7", "device": "scada"}
    readback = {"readback": {"reference": 30001, "device": "drive"} | COUNTS}
    loop = heaters(tags, measurements=[further, {}], actuators=[{}, readback], devices=devices)
    serving = VirtualPlc(loop, speed=5).serving(
        free_ports=True, serial_port=str(serial_pair[1]), key=tmp_path / "server.key"
    )
    async with serving as served, connected(served) as device:
        await answered(device)
        await device.write({"u1": 10.0, "u2": 25.0})
        expected = {"y1": 57.5, "y2": 62, "y1.status": 1, "y1.setpoint": 41, "u1": 10, "u2": 25}
        async with asyncio.timeout(30):
            while await good_values(device) != pytest.approx(
                expected | {"u2.readback": 25}, rel=1e-4
            ):
                pass


@pytest.mark.parametrize(
    ("device", "words"),
    [
        ({"url": "serial:///dev/ttyS9"}, "other end"),
        (
            {
                "url": "opc.tcp://plc",
                "security": "Basic256Sha256",
                "trust": "t",
                "certificate": "c",
                "private_key": "k",
            },
            "--key",
        ),
    ],
)
async def test_what_cannot_be_served_as_it_is_says_what_it_needs(device, words):
    tags = [node(str(n)) if "opc" in device["url"] else tag("holding", 2 * n) for n in range(4)]
    with pytest.raises(InputError, match=words):
        async with VirtualPlc(heaters(tags, devices={"plc": device})).serving(free_ports=True):
            pass


async def test_an_operator_sets_the_permit_and_until_then_commands_are_overridden(mbpoll):
    handover = {"heartbeat": {"reference": 40021, "type": "uint16"}, "permit": {"reference": 2}}
    loop = wired_loop(
        1, timeout=5, actuators=[{"safe": 3}] * 2, handover=handover | {"timeout": 0.2}
    )
    async with VirtualPlc(loop).serving(free_ports=True) as served, connected(served) as device:
        await device.read()
        await device.write({"u1": 50.0, "u2": 50.0, "handover.heartbeat": 1})
        async with asyncio.timeout(20):
            while await poll(mbpoll, served, "-t 0 -r 1") != [0]:
                pass
        await device.write({"u1": 60.0})
        assert (await good_values(device))["u1"] == 3
        await poll(mbpoll, served, "-t 0 -r 1", "1")
        await device.write({"u1": 60.0})
        assert (await good_values(device))["u1"] == 60


async def test_flags_share_a_register_and_the_permit_among_them_can_be_set(mbpoll):
    flags = [{"status": {"reference": 40031, "type": "int16", "bit": bit}} for bit in (0, 15)]
    handover = {"heartbeat": {"reference": 1}, "permit": {"reference": 40031, "bit": 3}}
    loop = wired_loop(1, measurements=flags, handover=handover)
    async with VirtualPlc(loop).serving(free_ports=True) as served:
        assert await poll(mbpoll, served, "-t 4 -r 30") == [0x8009]
        await poll(mbpoll, served, "-t 4 -r 30", "0")
        assert await poll(mbpoll, served, "-t 4 -r 30") == [0x8001]


@pytest.mark.long
async def test_only_the_loop_files_user_and_password_are_let_in(monkeypatch, caplog):
    monkeypatch.setenv("RIGHT", "sésame")
    monkeypatch.setenv("WRONG", "hunter2")
    login = {"user": "edge", "password_env": "RIGHT"}

    async def failure(port, **keys):
        async with connected(opcua_loop(port, device=keys, timeout=20)) as device:
            return (await device.read()).link_failure

    async with VirtualPlc(opcua_loop(1, device=login)).serving(free_ports=True) as served:
        port = served.devices["plc"].port
        assert await failure(port, **login) is None
        for wrong in (login | {"password_env": "WRONG"}, login | {"user": "admin"}, {}):
            assert "check the user and the password" in await failure(port, **wrong)
    assert "sésame" not in caplog.text
    assert "hunter2" not in caplog.text

    monkeypatch.delenv("RIGHT")
    async with VirtualPlc(opcua_loop(1, device=login)).serving(free_ports=True) as served:
        assert "any password of this user is accepted" in caplog.text
        assert (
            await failure(served.devices["plc"].port, **login | {"password_env": "WRONG"}) is None
        )
