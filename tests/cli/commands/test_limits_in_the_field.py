"""Limits and targets on a loop that runs against `serve`, each as a process."""

import json
import re
import struct
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright
from pymodbus.client import ModbusTcpClient

from support.commands import PROGRAM, background, free_port, mimoloop, wait_for
from support.field import eventually, exported
from support.limited import OVERRIDE, PRESSURE, SPLIT_RANGE, files_of

TAG = '{ table = "holding", address = 10, type = "float32", order = "ABCD" }'


class Field:
    def __init__(self, folder, stack):
        self._folder, self._stack, self._port = folder, stack, free_port()

    def serve(self, text, tuned=None):
        self.loop, *self.gains = files_of(text, self._folder, self._port, tuned)
        plant = self._stack.enter_context(background(PROGRAM, "serve", self.loop))
        wait_for(plant.stderr, str(self._port))
        return self

    def start(self, *options):
        command = PROGRAM, "run", self.loop, *self.gains, "--listen", 0, *options
        self.run = self._stack.enter_context(background(*command))
        self.url = wait_for(self.run.stderr, "the operator page is at").split(" at ")[1].split()[0]
        self.token = (self._folder / "loop.state" / "token").read_text().strip()
        eventually(lambda: self.status()["mode"] != "waiting")
        return self

    def command(self, name, *words, code=0):
        result = mimoloop(name, self.loop, *words)
        assert result.returncode == code, result.stderr
        return " ".join((result.stdout + result.stderr).split())

    def get(self, path):
        with urllib.request.urlopen(self.url.rstrip("/") + path) as answer:
            return answer.read().decode()

    def status(self):
        return json.loads(self.get("/api/status"), parse_constant=pytest.fail)

    def signal(self, name):
        status = self.status()
        return next(s for s in status["measurements"] + status["actuators"] if s["name"] == name)

    def rests(self, name, key, value):
        eventually(lambda: self.signal(name)[key] == pytest.approx(value, abs=0.02))

    def edit(self, old, new):
        self.loop.write_text(self.loop.read_text().replace(old, new))

    def put_in_the_plc(self, value):
        with ModbusTcpClient("127.0.0.1", port=self._port) as plc:
            words = list(struct.unpack(">2H", struct.pack(">f", value)))
            assert not plc.write_registers(10, words).isError()


@pytest.fixture
def field(tmp_path):
    with ExitStack() as stack:
        yield Field(tmp_path, stack)


def test_an_operator_sees_which_limit_is_in_control_and_what_it_costs(field):
    field.serve(OVERRIDE).start("--auto")
    assert field.signal(PRESSURE)["limit_in_control"] is None
    field.command("setpoint", "flow", 90)
    assert "from 10 to 9.5" in field.command("limit", PRESSURE, "high", 9.5)
    field.rests("flow", "value", 65)
    field.rests("flow", "shortfall", 25)

    status, pressure = field.status(), field.signal(PRESSURE)
    assert status["links"] == [{"device": "plc", "up": True, "cause": ""}]
    assert (status["alarms"], status["reduced"], field.get("/healthz")) == ([], False, "ok\n")
    assert (pressure["setpoint"], pressure["limit_in_control"]) == (None, "high")
    assert pressure["limits"] == {"high": {"value": 9.5, "range": [-1000, 10], "from_plc": False}}
    said = f"The high limit of {PRESSURE} is in control. So flow is kept 25 t/h below its set point"
    assert said in field.command("status")
    metrics = field.get("/metrics")
    name = field.loop.parent.name
    assert (
        f'mimoloop_limit{{loop="{name}",side="high",signal="{PRESSURE}",unit="bar"}} 9.5' in metrics
    )
    assert f'in_control{{loop="{name}",side="high",signal="{PRESSURE}"}} 1.0' in metrics
    assert "NaN" not in metrics
    trend = json.loads(field.get("/api/trend?seconds=60"), parse_constant=pytest.fail)
    assert trend["columns"][-2:] == ["flow.setpoint", f"{PRESSURE}.high"]
    assert trend["rows"][-1][-2:] == [90, 9.5]

    for words, problem in (
        ([PRESSURE, "high", 10.5], "-1000 to 10"),
        ([PRESSURE, "high", -1e6], "-1000 to 10"),
        ([PRESSURE, "high", "nan"], "finite"),
        ([PRESSURE, "low", -1], "no such limit"),
        ([PRESSURE, "up", 9], "side"),
    ):
        assert problem in field.command("limit", *words, code=2)
    assert "no set point" in field.command("setpoint", PRESSURE, 1e9, code=2)
    body = json.dumps({"name": PRESSURE, "side": "high", "value": 9}).encode()
    with pytest.raises(urllib.error.HTTPError, match="401") as refusal:
        urllib.request.urlopen(field.url.rstrip("/") + "/api/limit", body)
    refusal.value.close()
    field.run.terminate()
    field.run.communicate()
    last = exported(field.loop)[-1]
    assert [last[f"{PRESSURE}.{end}"] for end in ("high", "limiting", "setpoint")] == [
        "9.5",
        "1",
        "",
    ]
    moved = f"high limit of {PRESSURE} from 10 to 9.5, by 127.0.0.1"
    assert moved in [event["message"] for event in exported(field.loop, "--events")]


def test_a_moved_limit_outlasts_a_crash_a_stop_and_a_restart(field):
    def in_force():
        return field.signal(PRESSURE)["limits"]["high"]["value"]

    field.serve(OVERRIDE).start("--auto").command("limit", PRESSURE, "high", 9.5)
    field.run.kill()
    field.run.wait()
    field.start()
    assert in_force() == 9.5
    field.command("limit", PRESSURE, "high", 9)
    field.run.terminate()
    field.run.communicate()
    field.start()
    assert in_force() == 9

    field.edit("high = 10", "high = 10, range = [5, 12]")
    assert f"changed: measurements[{PRESSURE}].limits.range, from not given" in field.command(
        "restart"
    )
    eventually(lambda: mimoloop("status", field.loop).returncode == 0)
    found = json.loads(field.command("status", "--json"))["measurements"][1]["limits"]["high"]
    assert (found["value"], found["range"]) == (9, [5, 12])
    field.edit('unit = "t/h"', 'unit = "t/h"\nlimits = { low = 20 }')
    assert "une again" in field.command("restart", code=2)
    assert field.run.poll() is None


def test_a_limit_from_the_plc_is_followed_also_in_shadow(field):
    field.serve(OVERRIDE.replace("high = 10", f"high = 10, high_tag = {TAG}"), tuned=OVERRIDE)
    checked = json.loads(mimoloop("check", field.loop, "--connect", "--json").stdout)
    assert checked["readings"][f"{PRESSURE}.high"]["value"] == 10
    field.start("--shadow").put_in_the_plc(7.5)
    eventually(lambda: field.signal(PRESSURE)["limit_in_control"] == "high")
    assert "would be in control" in field.command("status")
    assert field.signal("valve")["shadow"] < field.signal("valve")["value"] == 50
    field.run.terminate()
    field.run.communicate()

    field.start("--auto").rests(PRESSURE, "value", 7.5)
    assert "Change it in the PLC" in field.command("limit", PRESSURE, "high", 7, code=2)
    field.put_in_the_plc(11)
    assert eventually(lambda: field.status()["alarms"])[0]["kind"] == "high tag"
    assert field.signal(PRESSURE)["limits"]["high"]["value"] == 7.5


def test_a_target_is_moved_by_an_operator_or_by_the_plc(field):
    text = SPLIT_RANGE.replace("target = 0", f"target = 0\ntarget_tag = {TAG}")
    field.serve(text, tuned=SPLIT_RANGE).start("--auto")
    assert "target of steam from -10 to -5" in field.command("target", "steam", -5)
    assert "-10 to 100" in field.command("target", "steam", 101, code=2)
    field.put_in_the_plc(30)
    eventually(lambda: field.signal("water")["target"]["value"] == 30)
    assert (
        f'output_target{{loop="{field.loop.parent.name}",signal="steam",unit=""}} -5.0'
        in field.get("/metrics")
    )
    assert re.search(r"Value Target .* steam \S+ -5.0000", field.command("status"))


@pytest.mark.long
def test_the_page_stays_grey_at_a_limit_and_moves_it(field, chromium):
    field.serve(OVERRIDE).start("--auto").command("setpoint", "flow", 90)
    with sync_playwright() as playwright:
        page, errors = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(f"{field.url}#token={field.token}")
        page.get_by_label(f"New high limit of {PRESSURE}").fill("9,5")
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Confirm").click()
        said = f"In control: the high limit of {PRESSURE}. That keeps flow 25.000 t/h below its set"
        expect(page.locator("#limiting")).to_contain_text(said, timeout=60_000)
        expect(page.locator("#measurements .card").last).not_to_contain_text("set point")
        expect(page.locator("#notices li, .value.warning, .value.danger")).to_have_count(0)
    assert not errors


def test_limits_that_an_edit_has_crossed_do_not_take_a_moved_target_with_them(field):
    text = SPLIT_RANGE.replace("scale = 5\n", "scale = 5\nlimits = { low = 60, high = 95 }\n")
    field.serve(text).start().command("limit", "temperature", "low", 78)
    field.command("target", "steam", 5)
    field.run.terminate()
    field.run.communicate()
    field.edit("high = 95", "high = 77")
    field.start()
    assert field.signal("temperature")["limits"]["low"]["value"] == 60
    assert field.signal("steam")["target"]["value"] == 5
