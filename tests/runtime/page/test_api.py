"""The API over real sockets. What reaches the plant is seen from libmodbus's side."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mimoloop import DeviceError, InputError, load_controller, load_loop, save_controller
from mimoloop.drivers import connect
from mimoloop.runtime import Runtime
from mimoloop.runtime.page import read_status, send_command
from mimoloop.runtime.page.server import MAX_CONNECTIONS
from support.commands import PROGRAM, background, mimoloop, wait_for
from support.field import eventually
from support.listening import NASTY
from support.loops import scheduled

ROOT = Path(__file__).parents[3]


def more_writes(site, count=5):
    before = len(site.written)
    eventually(lambda: len(site.written) > before + count)


def test_a_refused_command_moves_nothing(site):
    site.start_run()
    good, view = {"name": "u1", "value": 50}, (site.state / "view-token").read_text().strip()
    assert site.ask("/api/status", token=False)[0] == 200
    for code, options in [
        (401, {"token": False}),
        (401, {"token": site.token[:-1]}),
        (401, {"token": view}),
        (401, {"token": False, "Cookie": f"token={site.token}"}),
        (403, {"Origin": "http://example.invalid"}),
        (403, {"Origin": "http://127.0.0.1:1"}),
        (403, {"Origin": "null"}),
        (403, {"Host": "example.invalid", "Origin": "http://example.invalid"}),
        (403, {"Host": "127.0.0.1.example.invalid"}),
    ]:
        assert site.ask("/api/output", good, **options)[0] == code, options
    assert site.ask("/api/status", Host="example.invalid")[0] == 403
    assert site.ask("/api/auto")[0] == 405
    assert site.ask("/static/../settings.py")[0] == 404

    values = ("NaN", "Infinity", "-1e999", "1e9", "9" * 400, '"50"', "true", "null")
    for route, name in (("output", "u1"), ("setpoint", "y1"), ("setpoint", NASTY)):
        for value in values:
            body = f'{{"name": {json.dumps(name)}, "value": {value}}}'
            assert site.ask(f"/api/{route}", body)[0] == 422, body
    for route, body, code, words in [
        ("output", {"name": "u1", "value": 100.001}, 422, "from 0 to 100"),
        ("setpoint", {"name": "y1", "value": -20.5}, 422, "set-point limits"),
        ("output", {"name": "U1", "value": 50}, 422, "Did you mean 'u1'"),
        ("output", {"name": "\ud800", "value": 50}, 422, "not allowed here"),
        ("output", good | {"\ud800": 1}, 422, "unknown key"),
        ("auto", {"name": "u1"}, 422, "not in manual by itself"),
        ("reset", {"name": "u1"}, 422, "takes no keys"),
        ("reset", {}, 422, "has not tripped"),
        ("output", "[" * 4000, 400, "JSON"),
        ("output", b"\xff", 400, "JSON"),
        ("output", json.dumps(good) + " " * 5000, 413, "4096 bytes"),
    ]:
        status, answer = site.ask(f"/api/{route}", body)
        assert (status, words in str(answer)) == (code, True), answer

    more_writes(site)
    assert {tuple(row[2:]) for row in site.written} == {(30.25, 30.25)}
    assert [each["setpoint"] for each in site.status()["measurements"]] == [45.3, 38.7]
    assert site.recorded("needs the token")["level"] == "warning"
    assert site.recorded("the output 100.001 is refused")["kind"] == "operator"
    assert site.ask("/api/output", good, Origin=site.url.rstrip("/"))[0] == 200
    eventually(lambda: site.written[-1][2] == 50)

    with socket.create_connection(("127.0.0.1", urlsplit(site.url).port)) as garbled:
        garbled.sendall(f"GET / HTTP/1.1\r\nAuthorization Bearer {site.token}\r\n\r\n".encode())
        assert b" 400 " in garbled.recv(100)
    site.run.terminate()
    log = site.run.communicate()[1]
    assert site.token not in log
    assert "Traceback" not in log
    assert (site.state / "token").stat().st_mode & 0o077 == 0


@pytest.mark.long
def test_the_command_line_steers_and_each_command_is_recorded(site):
    def succeeds(command, *arguments):
        result = mimoloop(command, site.loop, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert "no loop is running" in mimoloop("status", site.loop).stderr
    site.start_run()
    assert succeeds("setpoint", "y1", "-5") == "Done: set point of y1 from 45.3 to -5.\n"
    assert "with a decimal point" in mimoloop("setpoint", site.loop, "y1", "4,5").stderr
    assert mimoloop("setpoint", site.loop, "y1", "nan").returncode == 2
    assert "had not tripped" in succeeds("reset")
    succeeds("setpoint", "y1", "47")
    succeeds("auto")
    eventually(lambda: abs(site.written[-1][0] - 47) < 0.01)
    assert "not running in manual" in mimoloop("output", site.loop, "u1", 5).stderr
    assert "cannot be in manual by itself" in mimoloop("manual", site.loop, "u1").stderr
    for actuator in json.loads(succeeds("status", "--json"))["actuators"]:
        assert sum(actuator["shares"].values()) == pytest.approx(actuator["value"])
    assert NASTY in succeeds("status")
    succeeds("manual")
    more_writes(site)
    succeeds("output", "u2", 20)
    eventually(lambda: site.written[-1][3] == 20)
    assert site.recorded("output u2 to 20, by 127.0.0.1")["kind"] == "operator"

    assert site.ask("/healthz") == (200, "ok\n")
    site.plant.kill()
    eventually(lambda: "Tripped after" in succeeds("status"))
    assert site.ask("/healthz")[0] == 503
    site.start_plant()
    eventually(lambda: site.status()["links"][0]["up"])
    succeeds("reset")
    eventually(lambda: read_status(site.state)["mode"] == "manual")

    eventually(lambda: json.loads((site.state / "state.json").read_text())["manual"])
    token, server = site.token, site.server_pid()
    site.run.kill()
    eventually(lambda: not Path(f"/proc/{server}/fd/0").exists())
    assert "no loop is running" in mimoloop("auto", site.loop).stderr
    assert site.start_run().token == token
    assert site.status()["measurements"][0]["setpoint"] == 47

    def trend():
        return site.ask("/api/trend?seconds=100")[1]["rows"]

    eventually(lambda: {45.3, 47, None} <= {row[5] for row in trend()})  # a gap between the runs
    assert site.ask("/api/trend?seconds=nan")[0] == 400


@pytest.mark.long
def test_an_operators_manual_outlasts_a_crash_but_not_a_stop(site):
    site.start_run("--auto")
    eventually(lambda: site.ask("/api/manual", {}) == (200, {"done": "manual"}))
    for end, mode in ((signal.SIGKILL, "manual"), (signal.SIGTERM, "auto")):
        site.run.send_signal(end)
        site.run.wait()
        site.start_run("--auto")
        assert eventually(lambda: {site.status()["mode"]} - {"waiting"}) == {mode}


@pytest.mark.long
def test_a_command_that_a_stalled_runtime_finds_later_is_dropped(site):
    site.start_run()
    site.status()
    site.run.send_signal(signal.SIGSTOP)
    with pytest.raises(DeviceError, match="did not answer"):
        send_command(site.state, "output", "u1", 99)
    assert site.ask("/healthz")[1].startswith("stale")
    assert "mimoloop_measurement{" not in site.ask("/metrics")[1]
    assert mimoloop("status", site.loop).returncode == 3
    site.run.send_signal(signal.SIGCONT)
    site.recorded("was held up for too long")
    send_command(site.state, "manual")
    more_writes(site, 10)
    assert max(row[2] for row in site.written) == 30.25


@pytest.mark.long
def test_neither_idle_clients_nor_a_stalled_server_hold_anything_up(site):
    site.start_run("--auto", "--cpu", min(os.sched_getaffinity(0)))
    server, address = site.server_pid(), ("127.0.0.1", urlsplit(site.url).port)
    assert os.sched_getaffinity(server) >= os.sched_getaffinity(0)
    with ExitStack() as stack:
        for number in range(2 * MAX_CONNECTIONS):
            stack.enter_context(socket.create_connection(address)).sendall(b"GET /")
            if number % 16 == 15:
                assert site.ask("/api/setpoint", {"name": "y1", "value": 46})[0] == 200
        assert len(list(Path(f"/proc/{server}/fd").iterdir())) < MAX_CONNECTIONS + 32
    os.kill(server, signal.SIGSTOP)
    more_writes(site, 30)
    site.run.terminate()
    assert site.run.wait(timeout=20) == 0
    eventually(lambda: site.written[-1][2:] == [1.5, 2.5])
    assert not Path(f"/proc/{server}").exists()


def test_prometheus_reads_the_metrics_that_the_alerts_use(site, promtool):
    meter = 'tag = { table = "input", address = 10, type = "uint16" }'
    site.loop.write_text(f'{site.loop.read_text()}disturbances = [{{ name = "d", {meter} }}]\n')
    site.loop.write_text(f'{site.loop.read_text()}schedule = {{ on = "y1", at = [0, 99] }}\n')
    gains = {key: getattr(load_controller(site.controller), key) for key in ("kp", "ki")}
    text = site.loop.read_text().replace('name = "y1",', 'name = "y1", limits = { high = 90 },')
    site.loop.write_text(text.replace('name = "u1",', 'name = "u1", target = 30,'))
    gains["limits"] = [{"measurement": "y1", "row": [1, 0.3], "gain": 1, "reset_time": 1}]
    gains["targets"] = {"actuators": ["u1"], "time": 10, "effect": [[1, 0.3], [0.2, 0.8]]}
    save_controller(scheduled(load_loop(site.loop), gains, gains), site.controller)
    site.start_run("--auto")
    send_command(site.state, "setpoint", "y1", 55)
    eventually(lambda: site.status()["alarms"])
    text = site.ask("/metrics")[1]
    subprocess.run([promtool, "check", "metrics"], input=text, text=True, check=True)
    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    setpoints = {s.labels["signal"]: s.value for s in samples if s.name == "mimoloop_setpoint"}
    assert setpoints == {"y1": 55, NASTY: 38.7}
    names = {sample.name for sample in samples}
    for path in ("deploy/alerts.yml", "docs/api.md"):
        assert set(re.findall(r"mimoloop_\w+", (ROOT / path).read_text())) <= names


def test_off_loopback_looking_needs_a_token_and_tls_works(site, tmp_path):
    assert mimoloop("certificate", "-o", tmp_path / "page", "--host", "127.0.0.1").returncode == 0
    tls = "--tls-certificate", tmp_path / "page.der", "--tls-key", tmp_path / "page.key"
    site.start_run("--listen", "0.0.0.0:0", *tls)
    context = ssl.create_default_context(cadata=(tmp_path / "page.der").read_bytes())
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    view = {"Authorization": f"Bearer {(site.state / 'view-token').read_text().strip()}"}
    eventually(lambda: read_status(site.state)["mode"] == "manual")
    for route in ("", "api/status", "api/trend", "metrics", "healthz"):
        with pytest.raises(urllib.error.HTTPError, match="401"):
            opener.open(site.url + route)
        assert opener.open(urllib.request.Request(site.url + route, headers=view)).status == 200

    address = site.state / "address.json"
    address.write_text(json.dumps(json.loads(address.read_text()) | {"fingerprint": "00"}))
    with pytest.raises(DeviceError, match="another certificate"):
        read_status(site.state)
    with pytest.raises(InputError, match="Did you mean 'manual'"):
        send_command(site.state, "manuel")


def test_a_mistake_in_the_pages_flags_keeps_the_run_from_starting(site):
    for options, words in [
        (("--listen", "http://here"), "is not HOST:PORT"),
        (("--listen", 0, "--tls-key", site.loop), "--tls-certificate: is missing"),
        (("--listen", 0, "--tls-key", site.loop, "--tls-certificate", "a.pem"), "does not exist"),
        (("--allow-host", "edge"), "--listen: is missing"),
    ]:
        result = mimoloop("run", site.loop, "-c", site.controller, "--auto", *options)
        assert (result.returncode, words in result.stderr) == (2, True), result.stderr
    assert not site.written


def test_a_page_that_cannot_be_served_is_an_alarm_and_control_goes_on(site):
    def controls(words, *options):
        result = mimoloop("run", site.loop, "-c", site.controller, "--duration", 0.5, *options)
        (alarm,) = [line for line in result.stderr.splitlines() if "alarm on run page" in line]
        assert (result.returncode, words in alarm, "mode manual" in result.stderr) == (
            0,
            True,
            True,
        )

    with socket.create_server(("127.0.0.1", 0)) as taken:
        controls("Address already in use", "--listen", taken.getsockname()[1])
    controls("as PEM", "--listen", 0, "--tls-key", site.loop, "--tls-certificate", site.loop)
    (site.state / "token").write_text("short\n")
    controls("holds no usable token", "--listen", 0)


async def test_in_python_such_a_page_is_an_error_unless_it_is_asked_to_keep_trying(site):
    runtime = Runtime(loop := load_loop(site.loop), None, connect(loop), state_dir=site.state)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        await runtime.listening(str(taken.getsockname()[1])).__aenter__()


def test_a_command_that_the_disk_has_not_taken_says_so(site):
    site.start_run()
    eventually((state := site.state / "state.json").exists)
    state.unlink()
    state.mkdir()  # so that it cannot be replaced
    result = mimoloop("auto", site.loop)
    assert (result.stdout, "is not saved yet" in result.stderr) == ("Done: auto.\n", True)
    eventually(lambda: site.status()["mode"] == "auto")


def test_a_command_that_was_confirmed_outlasts_a_kill_straight_after(site):
    site.start_run()
    eventually(lambda: site.ask("/api/auto", {}) == (200, {"done": "auto"}))  # and so is saved
    site.run.kill()
    site.run.wait()
    site.start_run()
    assert eventually(lambda: (mode := site.status()["mode"]) != "waiting" and mode) == "auto"


@pytest.mark.long
def test_a_slow_loop_is_not_stale_and_saves_a_command_at_once(site):
    for path in (site.loop, site.controller):
        path.write_text(path.read_text().replace("0.02", "600"))
    site.start_run()
    send_command(site.state, "setpoint", "y1", 50)
    site.recorded("from 45.3 to 50")
    eventually(lambda: site.status()["age_seconds"] > 2.5)
    assert not site.status()["stale"]
    assert json.loads((site.state / "state.json").read_text())["setpoints"]["y1"]["value"] == 50
    assert len(site.written) == 1


@pytest.mark.long
def test_the_demo_stays_running_with_its_page():
    with background(PROGRAM, "demo", "--listen", 0) as demo:
        folder = Path(wait_for(demo.stdout, "Open http://127.0.0.1:").split()[-1]).parent
        eventually(lambda: read_status(folder)["mode"] == "auto")
        send_command(folder, "setpoint", "pressure", 12)
        eventually(lambda: read_status(folder)["measurements"][0]["value"] > 10.6)
        demo.send_signal(signal.SIGINT)
        assert demo.wait(timeout=20) == 0
    assert not folder.exists()
