"""The virtual PLC's own loops and its analyser, through real sockets."""

from dataclasses import replace

import numpy as np
import pytest
from playwright.async_api import async_playwright, expect

from mimoloop.drivers import connect, survey
from mimoloop.runtime import Runtime
from mimoloop.sim import VirtualPlc, judge, play
from mimoloop.sim.scenarios.rig import for_virtual_plc
from support.loops import example, lags, make_controller, make_loop, node, scenario, tag


def word(address, **keys):
    return {"table": "holding", "address": address, "type": "uint16"} | keys


# One status word for all three flags, as in Foundation Fieldbus.
CODES = {"in_cascade_when": [192, 193, 194], "limited_low_when": 193, "limited_high_when": 194}
WIRINGS = {
    "modbus": {key.removesuffix("_when"): word(10) for key in CODES} | CODES,
    "opcua": {
        "in_cascade": node("init", bit=2),
        "in_cascade_when": 0,
        "limited_high": node("high"),
    },
}


def column(protocol, *events, **expectations):
    at = node if protocol == "opcua" else lambda name: tag("holding", 20 + 2 * "yuwn".index(name))
    cascade = WIRINGS[protocol] | {"working_setpoint": at("w")}
    url = "opc.tcp://127.0.0.1:1" if protocol == "opcua" else "modbus://127.0.0.1:1"
    return make_loop(
        lags([[1.0]], 0.3),
        measurements=[{"tag": at("y"), "update_every": 0.4, "new_value": at("n")}],
        actuators=[{"tag": at("u"), "min": -50, "max": 50, "safe": 0, "cascade": cascade}],
        devices={"plc": {"url": url, "timeout": 5}},
        max_bad_cycles=30,
        scenarios=scenario(10, *events, **expectations),
    )


@pytest.mark.parametrize("protocol", ["modbus", pytest.param("opcua", marks=pytest.mark.long)])
async def test_a_scenario_over_the_wire(protocol):
    local = {"at": 0.5, "local": {"u1": -8}, "duration": 2}
    wide_open = {"at": 4, "reach": {"u1": [-50, 3]}}, {"at": 4, "step": {"y1": 5}}
    loop = column(protocol, local, *wide_open, alarms={"u1": "cascade"}, final={"u1": [3, 5]})
    trace = await play(loop, make_controller(loop, kp=[[0.2]], ki=[[0.6]]), speed=2)
    judge(trace).assert_passed()
    assert set(trace.actuators[(trace.time > 1.2) & (trace.time < 2.2), 0]) == {-8}
    assert trace.measurements[-1, 0] == pytest.approx(3, abs=0.01)
    assert 5 < np.count_nonzero(np.diff(trace.readings[:, 0])) <= 25


async def test_check_says_how_each_flag_is_understood():
    loop = column("modbus")
    async with (plc := VirtualPlc(loop)).serving(free_ports=True) as served:
        assert not any(each.hints for each in await survey(served))
        plc.program.write({"u1.in_cascade": 0})
        plc.program.write({"u1.working_setpoint": 7})
        found = {each.name: each for each in await survey(served)}
        meanings = [each.meaning for each in found.values() if each.meaning]
        assert meanings == ["not in cascade", "not limited high", "not limited low"]
        assert found["u1.working_setpoint"].reading.value == 7
        plc.program.write({"u1.in_cascade": 192})
        (actuator,) = served.actuators
        plain = actuator.cascade.model_copy(update=dict.fromkeys(CODES))
        served = replace(served, actuators=(actuator.model_copy(update={"cascade": plain}),))
        found = {each.name: each for each in await survey(served)}
    assert "add in_cascade_when" in found["u1.in_cascade"].hints[0]


@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
async def test_the_example_is_served_with_every_tag(protocol):
    loop = for_virtual_plc(example("splitter"), protocol)
    async with VirtualPlc(loop).serving(free_ports=True) as served:
        findings = await survey(served)
    assert len(findings) == 16
    assert not [each for each in findings if each.problem or each.hints]


@pytest.mark.long
async def test_the_page_shows_them(chromium, tmp_path):
    loop = column("modbus")
    async with (plc := VirtualPlc(loop)).serving(free_ports=True) as served:
        gains = make_controller(loop, ki=[[0.5]])
        runtime = Runtime(served, gains, connect(served), auto=True, state_dir=tmp_path)
        async with (
            runtime.listening("127.0.0.1:0") as url,
            runtime.running(),
            async_playwright() as p,
        ):
            browser = await p.chromium.launch(executable_path=chromium)
            await (page := await browser.new_page()).goto(url)

            async def shows(selector, text):
                await expect(page.locator(selector)).to_contain_text(text, timeout=30_000)

            await shows("#actuators .aside", "in cascade")
            await shows("#measurements .foot", "result 0 s old")
            plc.program.write({"u1.in_cascade": 0})
            await shows("#actuators .aside", "OUT OF CASCADE")
            await shows("#measurements .aside", "NOT CONTROLLED")
            await shows("#mode", "auto, reduced")
            metrics = await (await page.request.get(f"{url.rstrip('/')}/metrics")).text()
            assert (
                'mimoloop_alarm{kind="cascade",loop="loop",priority="low",signal="u1"} 1' in metrics
            )
            await browser.close()
