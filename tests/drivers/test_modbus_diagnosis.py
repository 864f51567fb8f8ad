"""The likely mistake in a tag."""

import pytest

from mimoloop import Quality
from mimoloop.drivers import survey
from support.loops import heaters, tag
from support.scripted_server import ScriptedServer

OTHERS = [tag("input", 2), tag("holding", 0), tag("holding", 2)]


@pytest.fixture
async def look():
    server = await ScriptedServer().start()
    server.put(4, 2, 42.5)
    server.put(4, 10, 41.37)
    server.put(4, 14, 40.0625)  # with its words swapped it is 2.004
    server.tables[4][20] = 65536 - 55
    server.missing = {5, 30011, 30012}

    async def look(first, **device):
        plc = {"url": f"modbus://127.0.0.1:{server.port}", "timeout": 5} | device
        return await survey(heaters([first, *OTHERS], devices={"plc": plc}))

    yield look
    assert server.writes == []
    await server.stop()


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        (tag("input", 10, "CDAB"), 'byte order may be wrong: with order = "ABCD" it reads 41.37'),
        (tag("input", 10, "DCBA"), 'with order = "ABCD" it reads 41.37'),
        (tag("input", 14, "CDAB"), 'with order = "ABCD" it reads 40.0625'),
        (tag("input", 11), "off by one: with address = 10 it reads 41.37"),
        (tag("input", 30011), "a manual's reference: with address = 10 it reads 41.37"),
        (tag("input", 10) | {"type": "int32"}, 'with type = "float32" it reads 41.37'),
        (tag("input", 20) | {"type": "uint16"}, 'signed: with type = "int16" it reads -55'),
    ],
)
async def test_the_likely_mistake_comes_first(look, given, hint):
    first, *others = await look(given)
    assert hint in first.hints[0]
    assert not any(each.hints or each.reading.quality is not Quality.GOOD for each in others)


async def test_a_right_tag_gets_no_hint_and_shows_raw_and_scaled(look):
    scaled = {"type": "int16", "raw": [0, 10], "range": [0, 1]}
    first, *_ = await look(tag("input", 20) | scaled)
    assert (first.raw, first.reading.value, first.hints) == (-55, -5.5, ())
    assert first.tag == "input 20 = 30021"


async def test_an_unreadable_gap_is_found(look):
    first, *_ = await look(tag("input", 10), max_gap=8)
    assert "exception 2" in first.defect
    assert "put max_gap = 0 under [devices.plc]" in first.hints[0]


@pytest.mark.parametrize("answer", [b"\x83\x02", None], ids=["refused", "ignored"])
async def test_a_device_that_is_read_only_from_its_start_is_judged_by_a_runs_requests(answer):
    async def only_from_zero(request, reply):
        return reply if request[1:3] == bytes(2) else answer

    server = await ScriptedServer().start()
    server.put(3, 0, 41.0, 0.0, 42.0, 0.0, 10.0, 20.0)
    server.tamper, tags = only_from_zero, [tag("holding", n) for n in (0, 4, 8, 10)]
    device = {"url": f"modbus://127.0.0.1:{server.port}", "timeout": 5, "max_gap": 10}
    findings = await survey(heaters(tags, devices={"plc": device}))
    await server.stop()
    assert [each.reading.value for each in findings] == [41, 42, 10, 20]
    assert not any(each.problem or each.hints for each in findings)


async def test_such_a_devices_other_tags_are_read_by_a_longer_request():
    async def only_from_zero(request, reply):
        return reply if request[1:3] == bytes(2) else b"\x83\x02"

    server = await ScriptedServer().start()
    server.put(3, 0, 41.0, 42.0, 10.0, 20.0)
    server.tamper, server.missing = only_from_zero, {11}
    words = [{"table": "holding", "address": n, "type": "uint16"} for n in (8, 9, 11)]
    loop = heaters(
        [tag("holding", n) for n in (0, 2, 4, 6)],
        devices={"plc": {"url": f"modbus://127.0.0.1:{server.port}", "timeout": 5}},
        handover=dict(zip(("permit", "heartbeat", "status"), words, strict=True)),
    )
    findings = await survey(loop)
    await server.stop()
    assert [each.name for each in findings if each.problem] == ["handover.status"]
