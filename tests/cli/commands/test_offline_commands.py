import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from support.commands import PROGRAM, mimoloop
from support.loops import LOOPS

pytestmark = pytest.mark.usefixtures("among_the_loops")


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("example", "progress"),
    [
        ("wind-tunnel", "iae start 1"),
        pytest.param("wood-berry", "iae start 1", marks=pytest.mark.long),
        pytest.param("column", "spec from lq-pid", marks=pytest.mark.long),
    ],
)
def test_from_init_to_a_trace(example, progress):
    assert mimoloop("init", example, "-o", "my.toml").returncode == 0
    assert "RGA" in mimoloop("check", "my.toml").stdout
    tuned = mimoloop("tune", "my.toml", "-o", "c.json", "--json")
    assert progress in tuned.stderr
    assert json.loads(tuned.stdout)["ki"] == json.loads(Path("c.json").read_text())["ki"]
    assert "Verified" in mimoloop("analyze", "my.toml", "-c", "c.json").stdout
    result = mimoloop("simulate", "my.toml", "-c", "c.json", "-o", "trace.csv")
    assert (result.returncode, result.stderr) == (0, "")
    assert "Acceptance PASSED" in mimoloop("accept", "my.toml", "-c", "c.json").stdout
    last = np.loadtxt("trace.csv", delimiter=",", skiprows=1, usecols=range(7))[-1]
    assert last[1:3] == pytest.approx(last[5:7], rel=0.01, abs=0.01)


@pytest.mark.long
def test_the_splitter_is_tuned_and_accepted_as_it_comes():
    assert mimoloop("init", "splitter", "-o", "my.toml").returncode == 0
    assert mimoloop("tune", "my.toml", "-o", "c.json").returncode == 0
    assert "Verified" in mimoloop("analyze", "my.toml", "-c", "c.json").stdout
    assert "Acceptance PASSED" in mimoloop("accept", "my.toml", "-c", "c.json").stdout


def test_a_trace_has_the_documented_columns_and_the_printed_iae():
    result = mimoloop("simulate", "windup.toml", "-c", "windup.json", "-o", "t.csv", "--json")
    assert Path("t.csv").read_text().startswith("time,y1,y2,u1,u2,y1.setpoint,y2.setpoint\n")
    table = np.loadtxt("t.csv", delimiter=",", skiprows=1)
    iae = np.abs(table[:-1, 5:] - table[:-1, 1:3]).sum(axis=0) * 0.5
    assert list(json.loads(result.stdout)["scenarios"][0]["iae"].values()) == pytest.approx(iae)


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("t_max", "tmax", 2, "wood-berry.toml: tune.lmi.tmax: unknown key. Did you mean 't_max'?"),
        ("[10.9, 14.4]", "[10.9]", 2, "wood-berry.toml: plant.time_constant[row 2]"),
        ("[6.6, -19.4]", "[25.6, -37.8]", 2, "wood-berry.toml: plant: the steady gain is singular"),
        ("0.738", "0.2", 2, "wood-berry.toml: tune.lmi.q_max: no controller"),
        ("12.8", "nan", 2, "wood-berry.toml: plant.gain[row 1][entry 1]"),
        ('"lmi"', '"lmii"', 2, "tune.method: 'lmii' is not allowed"),
        ("sample_time = 0.03", "sample_time = 10", 1, "unstable in the case 'nominal'"),
    ],
)
def test_a_failed_tune_says_why_and_keeps_the_old_controller(old, new, code, words):
    edit("wood-berry.toml", old, new)
    Path("c.json").write_text("precious")
    result = mimoloop("tune", "wood-berry.toml", "-o", "c.json")
    assert (result.returncode, result.stdout) == (code, "")
    assert words in result.stderr
    assert Path("c.json").read_text() == "precious"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("analyze wood-berry.toml -c windup.json", "windup.json: measurements"),
        ("simulate wood-berry.toml -c windup.json", "windup.json: measurements"),
        ("simulate windup.toml -c windup.json --scenario nope", "step into the limits"),
        ("simulate windup.toml -c windup.json -o windup.json", "is an input"),
        ("run windup.toml -c windup.json", "[devices.plc]"),
        ("run windup.toml -c windup.json --duration nan", "--duration"),
        ("serve windup.toml", "[devices.plc]"),
        ("tune windup.toml -o nowhere/c.json", "cannot be written"),
        ("tune windup.toml -o windup.toml", "is an input"),
        ("tune windup.toml -o c.json --report c.json", "another of its outputs"),
        ("tune windup.toml -o c.json --report nowhere/r.html", "cannot be written"),
        ("tune windup.toml -o c.json --method lqpid", "Did you mean 'lq-pid'?"),
        ("analyze windup.toml -c windup.json --report windup.json", "is an input"),
        ("accept windup.toml -c windup.json --over profibus", "Use modbus"),
        ("accept windup.toml -c windup.json --own-devices", "Add --over modbus"),
        ("accept windup.toml -c windup.json --over modbus --own-devices", "[devices.plc]"),
        ("accept windup.toml -c windup.json --draws 5", "all draws are alike"),
        ("accept windup.toml -c windup.json --junit x --report x", "another of its outputs"),
        ("simulate windup.toml -c windup.json --draw 1 --corner 1", "or a corner"),
        ("accept windup.toml -c windup.json --over modbus --speed 500", "Give at most 250"),
        ("check missing.toml", "missing.toml: cannot be read"),
        ("init wood-berry", "exists already"),
        ("demo windtunnel", "Did you mean 'wind-tunnel'?"),
    ],
)
def test_bad_input_exits_2_and_changes_no_file(command, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = mimoloop(*command.split())
    assert result.returncode == 2
    assert words in result.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_analyze_exits_1_on_an_unstable_controller():
    edit("windup.json", "[[0.02, 0.025]", "[[-0.02, -0.025]")
    result = mimoloop("analyze", "windup.toml", "-c", "windup.json", "--json")
    assert result.returncode == 1
    assert json.loads(result.stdout)["passed"] is False


def test_a_trace_sent_to_stdout_does_not_replace_the_file_behind_it():
    Path("log").write_text("earlier\n")
    with Path("log").open("a") as log:
        arguments = ["simulate", "windup.toml", "-c", "windup.json", "-o", "/dev/stdout"]
        subprocess.run([PROGRAM, *arguments], stdout=log, check=True)
    assert Path("log").read_text().startswith("earlier\ntime,y1")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_full_disk_is_named(flags):
    with Path("/dev/full").open("w") as full:
        command = [PROGRAM, "check", "windup.toml", *flags]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (
        2,
        "error: stdout: the disk is full. Make room.\n",
    )


def test_a_name_is_never_taken_for_markup():
    edit("wood-berry.toml", '"top"', '"[/red]:smile:"')
    assert "[/red]:smile:" in mimoloop("check", "wood-berry.toml").stdout


def test_a_certificate_never_replaces_a_key_and_its_key_is_private(tmp_path):
    assert "thumbprint" in mimoloop("certificate", "-o", tmp_path / "edge").stdout
    key = (tmp_path / "edge.key").read_bytes()
    assert (tmp_path / "edge.key").stat().st_mode & 0o077 == 0
    (tmp_path / "edge.der").unlink()
    assert "exists already" in mimoloop("certificate", "-o", tmp_path / "edge").stderr
    assert (tmp_path / "edge.key").read_bytes() == key


def test_a_fragile_design_says_so_first_and_last_and_in_its_report():
    Path("pa.toml").write_text((LOOPS.with_name("hard_loops") / "no-scales.toml").read_text())
    tuned = mimoloop("tune", "pa.toml", "-o", "c.json", "--report", "r.html")
    for result in (tuned, mimoloop("analyze", "pa.toml", "-c", "c.json")):
        assert result.returncode == 0
        assert result.stdout.startswith("Stable but fragile: with a disk margin of only 0.00014")
        assert "Stable but fragile: do not rely" in result.stdout
        assert "Verified" not in result.stdout
    assert "<p><strong>Stable but fragile" in Path("r.html").read_text()
    assert json.loads(mimoloop("analyze", "pa.toml", "-c", "c.json", "--json").stdout)["fragile"]


@pytest.mark.long
def test_compare_ends_with_one_recommendation():
    Path("one.toml").write_text(
        'format = 1\ntime_unit = "s"\nsample_time = 0.5\n[[measurements]]\nname = "y"\n'
        '[[actuators]]\nname = "u"\n[plant]\ngain = [[2]]\ntime_constant = [[9]]\ndelay = [[2]]\n'
    )
    last = mimoloop("compare", "one.toml").stdout.splitlines()[-1]
    chosen = json.loads(mimoloop("compare", "one.toml", "--json").stdout)["recommendation"]
    assert last == f"Recommended: --method {chosen['method']}, since {chosen['reason']}."
