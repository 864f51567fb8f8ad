"""`run` and `serve` as processes, on real sockets."""

import json
import os
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

from mimoloop import save_controller
from mimoloop.cli.examples import example_path
from support.commands import PROGRAM, background, free_port, mimoloop, wait_for
from support.field import floats, rows, write_files


@pytest.fixture
def heaters(libmodbus_server, tmp_path):
    @contextmanager
    def start(order="ABCD"):
        with background(libmodbus_server, order) as plant:
            yield plant, write_files(tmp_path, int(plant.stdout.readline()), floats(order))

    return start


def test_accept_moves_a_plant_behind_libmodbus_only_with_its_flag(heaters):
    with heaters() as (plant, (path, *controller)):
        scenario = """[[scenarios]]
            name = "up"
            duration = 2
            events = [{ at = 0, step = { y1 = 3 } }]
            expect = { settling_time = 1.5, interaction = 0.5 }"""
        path.write_text(path.read_text() + scenario)
        assert (
            "plant: is missing" in mimoloop("accept", path, *controller, "--over", "modbus").stderr
        )
        command = "accept", path, *controller, "--own-devices", "--over"
        assert "is not the protocol of modbus://" in mimoloop(*command, "opcua").stderr
        (state := path.with_suffix(".state") / "state.json").parent.mkdir()
        saved = {"y2": {"value": 39.0, "unit": "", "in_loop_file": 38.7}}
        state.write_text(json.dumps({"format": 1, "trip": "a fire", "setpoints": saved}))
        assert "still tripped, after a fire" in mimoloop(*command, "modbus").stderr
        mimoloop("reset", path)
        result = mimoloop(*command, "modbus")
        assert json.loads(state.read_text())["setpoints"] == saved
        plant.kill()
        history = rows(plant.stdout)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "on the loop's own devices" in result.stdout
    assert history[-1, -2:].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("order", "stop"),
    [
        ("ABCD", signal.SIGTERM),
        ("CDAB", signal.SIGINT),
        ("BADC", signal.SIGHUP),
        ("DCBA", signal.SIGQUIT),
    ],
)
def test_run_controls_a_plant_behind_libmodbus_and_leaves_it_safe(heaters, order, stop):
    with (
        heaters(order) as (plant, arguments),
        # Under nohup the tests would hand on an ignored SIGHUP, which `run` leaves ignored.
        background("env", "--default-signal", PROGRAM, "run", *arguments, "--auto") as run,
    ):
        history = rows(plant.stdout.readline() for _ in range(80))
        run.send_signal(stop)
        assert run.wait(timeout=20) == 0
        plant.terminate()
        last = rows(plant.stdout)[-1]
    assert history[0].tolist() == [40, 40, 30.25, 30.25]
    assert history[-1, :2] == pytest.approx([45.3, 38.7], abs=0.01)
    assert last[2:].tolist() == [1.5, 2.5]


def test_run_controls_counts_on_a_serial_line(libmodbus_server, serial_pair, tmp_path):
    tags = [
        f'reference = {n}, type = "int16", raw = [0, 100], range = [0, 1]' for n in (30011, 30012)
    ]
    counts = 'type = "int16", raw = [0, 27648], range = [0, 100]'
    tags += [f"reference = {n}, {counts}" for n in (40011, 40012)]
    line = ', unit = 7, baud = 115200, parity = "none", single_writes = true'
    handover = 'handover.heartbeat = { reference = 40021, type = "uint16" }\n'
    handover += "handover.permit = { reference = 1 }"
    arguments = write_files(tmp_path, f"serial://{serial_pair[0]}", tags, line, handover)
    with background(libmodbus_server, "ABCD", serial_pair[1]) as plant:
        plant.stdout.readline()
        with background(PROGRAM, "run", *arguments, "--auto") as run:
            history = rows(plant.stdout.readline() for _ in range(70))
            run.terminate()
            assert run.wait(timeout=20) == 0
        readings = json.loads(mimoloop("check", arguments[0], "--connect", "--json").stdout)[
            "readings"
        ]
    assert history[0] == pytest.approx([40, 40, 30.25, 30.25], abs=0.002)
    assert history[-1, :2] == pytest.approx([45.3, 38.7], abs=0.02)
    assert [readings[name]["raw"] for name in ("u1", "u2")] == [415, 691]  # safe
    assert readings["handover.heartbeat"]["value"] >= 69


def test_without_auto_run_holds_the_outputs_and_loads_no_solver(heaters):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    with heaters() as (plant, arguments):
        with background(
            PROGRAM, "run", *arguments, "--duration", 1, "--json", env=environment
        ) as run:
            out, err = run.communicate(timeout=60)
        plant.terminate()
        outputs = rows(plant.stdout)[:, 2:]
    assert (run.returncode, json.loads(out)["mode"]) == (0, "manual")
    assert (outputs[:-1] == 30.25).all()
    assert outputs[-1].tolist() == [1.5, 2.5]
    assert " pymodbus" in err
    assert "the PLC cannot tell when this program is gone" in err
    unwanted = ("scipy", "cvxpy", "clarabel", "matplotlib", "asyncua", "cryptography")
    assert not [name for name in unwanted if f" {name}" in err]


@pytest.mark.long
def test_a_killed_device_trips_the_loop_and_the_exit_code_says_so(heaters):
    with heaters() as (plant, arguments), background(PROGRAM, "run", *arguments, "--auto") as run:
        wait_for(run.stderr, "mode auto")
        plant.kill()
        assert "device plc" in wait_for(run.stderr, "tripped after 5 bad")
        run.terminate()
        assert "NOT written" in run.stderr.read()
        assert run.wait(timeout=20) == 3


def test_check_connect_reads_every_tag_and_writes_none(heaters):
    with heaters("CDAB") as (plant, (loop, *_)):
        result = mimoloop("check", loop, "--connect", "--json")
        plant.terminate()
        assert plant.stdout.read() == ""
        plant.wait()
    readings = json.loads(result.stdout)["readings"]
    assert [readings[name]["value"] for name in ("y1", "y2", "u1", "u2")] == [40, 40, 30.25, 30.25]
    assert mimoloop("check", loop, "--connect").returncode == 3


def test_check_connect_fails_on_a_reading_that_would_trip_the_loop(heaters):
    with heaters() as (_, (loop, *_)):
        text = loop.read_text().replace("ABCD", "DCBA")
        loop.write_text(text.replace("setpoint = 45.3", "setpoint = 45.3, valid = [1, 90]"))
        result = mimoloop("check", loop, "--connect")
    assert result.returncode == 3
    assert "outside its valid range" in result.stderr
    assert 'y1: the byte order may be wrong: with order = "ABCD" it reads 40' in result.stdout
    assert "input 0 = 30001" in result.stdout


def test_run_waits_for_serve(tmp_path, tunnel_controller):
    loop, controller = tmp_path / "loop.toml", tmp_path / "c.json"
    loop.write_text(example_path("wind-tunnel").read_text().replace("5020", str(free_port())))
    save_controller(tunnel_controller, controller)
    with background(PROGRAM, "run", loop, "-c", controller, "--auto") as run:
        wait_for(run.stderr, "waiting for the device")
        with background(PROGRAM, "serve", loop) as serve:
            wait_for(run.stderr, "mode auto")
            run.terminate()
            assert run.wait(timeout=20) == 0
            readings = json.loads(mimoloop("check", loop, "--connect", "--json").stdout)["readings"]
            assert (readings["air"]["value"], readings["fuel"]["value"]) == (0, 0)
            serve.terminate()
            assert serve.wait(timeout=20) == 0


def test_run_takes_a_processor_or_says_that_the_system_refuses(heaters):
    cpu = max(os.sched_getaffinity(0))
    with heaters() as (plant, arguments):
        refused = mimoloop("run", *arguments, "--cpu", 4000)
        with background(PROGRAM, "run", *arguments, "--cpu", cpu) as run:
            plant.stdout.readline()
            threads = [int(each.name) for each in Path(f"/proc/{run.pid}/task").iterdir()]
            assert all(os.sched_getaffinity(thread) == {cpu} for thread in threads)
    assert refused.returncode == 2
    assert "--cpu: the system refuses it" in refused.stderr


def test_a_real_time_priority_that_is_not_allowed_stops_the_start(heaters):
    unprivileged = ["setpriv", "--bounding-set=-sys_nice"] if os.geteuid() == 0 else []
    with heaters() as (_, arguments):
        command = ["prlimit", "--rtprio=0", *unprivileged, PROGRAM, "run", *arguments]
        with background(*command, "--priority", 50, "--duration", 1) as run:
            assert "ulimit -r 50" in run.stderr.read()
            assert run.wait() == 2
