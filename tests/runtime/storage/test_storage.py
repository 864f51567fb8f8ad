"""The state folder, with the loop on a virtual clock."""

import csv
import datetime
import errno
import json
import math
import os
import threading
import time
from pathlib import Path

import pytest
from filelock import FileLock

from mimoloop import InputError, Reading, Sample
from mimoloop.runtime import Runtime, export_recording, reset_saved_trip
from mimoloop.runtime.storage import disk, recording, segments
from mimoloop.runtime.storage import folder as state_folder
from mimoloop.runtime.storage.lock import is_in_use
from support.commands import mimoloop
from support.loops import make_controller, make_loop
from support.virtual_clock import run_virtually


class Steady:
    def __init__(self, name="y1"):
        self.values, self.writes = {name: 1.25, "u1": 50.0}, []

    async def read(self):
        return Sample({name: Reading(value) for name, value in self.values.items()})

    async def write(self, outputs):
        self.writes.append(outputs["u1"])

    write_in_order = write

    async def close(self):
        pass


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # no real disk keeps up with a virtual clock

    def start(measurement=(), shadow=False, auto=True, **keys):
        limits = {"min": 0, "max": 100, "safe": 7}
        loop = make_loop(shape=(1, 1), measurements=[dict(measurement)], actuators=[limits], **keys)
        device = Steady(loop.measurements[0].name)
        gains, folder = make_controller(loop), tmp_path / "state"
        runtime = Runtime(loop, gains, device, auto=auto, shadow=shadow, state_dir=folder)
        runtime.device = device
        return runtime

    return start


def run(runtime, cycles=3, on_cycle=None):
    return run_virtually(runtime.run(0.1 * cycles - 0.05, on_cycle))


def export(tmp_path, **options):
    export_recording(tmp_path / "state", tmp_path / "out.csv", **options)
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_cycle_and_an_operators_action_as_they_are_recorded(start, tmp_path):
    runtime = start({"name": '=1+1, "é"'})

    def operate(cycle):
        runtime.supervisor.set_setpoint('=1+1, "é"', 2.5)
        runtime.device.values['=1+1, "é"'] = math.nan

    run(runtime, 2, operate)
    first, second = export(tmp_path)
    now = datetime.datetime.now(datetime.UTC)
    assert abs(datetime.datetime.fromisoformat(first.pop("utc")) - now).total_seconds() < 600
    name = '\'=1+1, "é"'
    assert first == {
        **{"time": "0", "run": "1", "mode": "auto", name: "1.25", "u1": "50"},
        **{f"{name}.setpoint": "0", f"{name}.quality": "good", "u1.quality": "good"},
        **{"cycle.wrote": "1", "cycle.late_ms": "0.000", "cycle.busy_ms": "0.000"},
    }
    assert [second[key] for key in (name, f"{name}.quality", "cycle.wrote")] == ["", "bad", "0"]
    events = export(tmp_path, events=True)
    assert [each["kind"] for each in events] == [
        "system",
        "system",
        "mode",
        "operator",
        "fault",
        "operator",
        "system",
    ]
    assert "typed or edited by hand" in events[0]["message"]
    assert events[3]["message"] == 'set point of =1+1, "é" from 0 to 2.5'
    assert events[-1]["message"] == "stopped; safe outputs: u1 = 7"


@pytest.mark.parametrize(
    ("changes", "setpoint"),
    [({}, 4), ({"setpoint": 1}, 1), ({"unit": "K"}, 0), ({"valid": [0, 3]}, 0), ({"name": "z"}, 0)],
    ids=str,
)
def test_a_set_point_is_restored_unless_the_loop_file_has_moved_on(
    start, changes, setpoint, caplog
):
    (first := start()).supervisor.set_setpoint("y1", 4)
    run(first)
    run(second := start(changes))
    assert second.supervisor.setpoints == [setpoint]
    assert ("y1, 4, is not used" in caplog.text) == bool(changes)


def tripped(start):
    runtime = start()
    assert run(runtime, 6, lambda _: runtime.device.values.update(y1=math.nan)).mode == "tripped"


def test_a_trip_is_restored_until_a_reset_and_shadow_leaves_it_alone(start):
    tripped(start)
    assert run(start(shadow=True)).mode == "tracking"
    second = start()
    run(second, 3, lambda cycle: cycle.time > 0.15 and second.supervisor.reset())
    assert second.device.writes == [7] * 4
    assert run(start()).mode == "auto"


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\0" * 99,
        b'{"format": 1, "trip": "5 bad',
        b"[]",
        b"{}",
        b"\xff\xfe\x00",
        b"[" * 10**5,
        b'{"format": 1, "trip": "", "setpoints": {"y1": {"value": NaN}}}',
    ],
    ids=lambda content: str(content[:20]),
)
def test_a_damaged_state_file_is_kept_and_the_loop_starts_in_manual(
    start, tmp_path, content, caplog
):
    (tmp_path / "state").mkdir()
    for _ in range(2):
        (tmp_path / "state" / "state.json").write_bytes(content)
        run(start(shadow=True))  # which must leave the damage for the real run to find
        assert run(start()).mode == "manual"
    assert [path.read_bytes() for path in tmp_path.glob("state/*.damaged-[12]")] == [content] * 2
    assert "it is kept as state.json.damaged-2" in caplog.text


def test_a_later_versions_state_is_left_untouched(start, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "state.json").write_text('{"format": 2, "trips": []}')
    with pytest.raises(InputError, match="needs a newer mimoloop"):
        start()
    assert json.loads((tmp_path / "state" / "state.json").read_text())["format"] == 2


def test_two_runtimes_refuse_to_share_a_folder(start):
    first = start()
    with pytest.raises(InputError, match="in use by a running mimoloop"):
        start()
    run(first)
    run(start())


def test_a_trip_is_saved_on_a_disk_that_is_full_but_for_the_reserve(start, tmp_path, monkeypatch):
    run(start())
    replacing = disk.replacing

    def full(path):
        if path.with_name("reserve").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return replacing(path)

    monkeypatch.setattr(disk, "replacing", full)
    tripped(start)
    assert "reads nan" in (tmp_path / "state" / "state.json").read_text()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_the_disk_cannot_make_is_an_alarm_until_it_can(start, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    def watch(cycle):
        if not alarms:
            alarms.extend(runtime.supervisor.alarms)
            return time.sleep(0.01)  # for the threads that write
        monkeypatch.undo()
        return time.sleep(0.01) if runtime.supervisor.alarms else runtime.stop()

    monkeypatch.setattr(Path, "mkdir", refuse)
    runtime, alarms = start(), []
    assert run(runtime, 6000, watch).mode == "auto"
    assert alarms[0][:2] == ("run", "disk")
    assert os.strerror(code) in alarms[0].text
    assert not runtime.supervisor.alarms


def test_a_state_folder_that_is_a_file_is_a_mistake(start, tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="cannot be used as the state folder"):
        start()


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize("chosen", ["auto", "manual"])
def test_a_chosen_mode_outlasts_a_crash_but_no_stop_or_reset(start, tmp_path, flag, chosen):
    def crashed():
        def choose(cycle):
            getattr(runtime.supervisor, f"switch_to_{chosen}")()
            raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            run(runtime := start(auto=flag), 3, choose)

    usual = "auto" if flag else "manual"
    crashed()
    assert [run(start(auto=flag)).mode for _ in range(2)] == [chosen, usual]
    keys = json.loads((tmp_path / "state" / "state.json").read_text()).keys()
    assert keys == {"format", "trip", "trip_may_end", "manual", "setpoints"}  # as first released
    crashed()
    reset_saved_trip(tmp_path / "state")
    assert run(start(auto=flag)).mode == usual


def test_a_saved_choice_that_the_gains_no_longer_allow_means_manual(start, tmp_path, caplog):
    (tmp_path / "state").mkdir()
    state = {"format": 1, "trip": "", "manual_actuator": "u1"}
    (tmp_path / "state" / "state.json").write_text(json.dumps(state))
    assert run(start()).mode == "manual"
    assert (
        "had chosen manual for u1 when the last run was cut off, but u1: cannot be" in caplog.text
    )


def test_a_hung_disk_delays_no_cycle_and_the_gap_is_on_record(start, tmp_path, monkeypatch):
    released, append = threading.Event(), segments.Segments.append
    monkeypatch.setattr(segments.Segments, "append", lambda *a: released.wait(60) and append(*a))
    monkeypatch.setattr(recording, "MAX_WAITING_VALUES", 40)
    summary = run(start(), 50, lambda cycle: cycle.time > 4.85 and released.set())
    assert (summary.cycles, summary.skipped_cycles, len(export(tmp_path))) == (50, 0, 20)
    assert any("30 cycles were not recorded" in e["message"] for e in export(tmp_path, events=True))


def test_a_stop_waits_for_a_slow_disk_so_the_next_run_finds_the_trip(start, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: time.sleep(0.5))
    tripped(start)
    assert "reads nan" in (tmp_path / "state" / "state.json").read_text()
    monkeypatch.undo()
    assert run(start()).mode == "tripped"


def test_a_stop_gives_up_on_a_hung_disk_and_the_folder_is_free_once_that_answers(
    start, tmp_path, monkeypatch, caplog
):
    released = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: released.wait(60))
    monkeypatch.setattr(state_folder, "STOP_SECONDS", 0.01)
    run(runtime := start())
    assert "incomplete: the disk did not answer in time" in caplog.text
    assert is_in_use(tmp_path / "state")
    released.set()
    with FileLock(tmp_path / "state" / "lock", timeout=60):
        assert len(export(tmp_path)) == len(runtime.device.writes) - 1


def test_the_oldest_cycles_make_room_for_the_newest(start, tmp_path):
    for _ in range(2):
        run(start(recording={"max_megabytes": 0.1}), 1200)
    size = sum(path.stat().st_size for path in tmp_path.glob("state/recording/*"))
    assert 70_000 < size <= 100_000
    times = [round(10 * float(row["time"])) for row in export(tmp_path)]
    assert times[-1000:] == list(range(200, 1200))


def aged(tmp_path, hours):
    """A pair of files for each of these ages."""
    (folder := tmp_path / "state" / "recording").mkdir(parents=True)
    for number, age in enumerate(hours, 1):
        for part in ("cycles", "events"):
            (path := folder / f"{number:06}-{part}.csv").write_text("utc\n")
            os.utime(path, (time.time() - 3600 * age,) * 2)
    return lambda: [age for n, age in enumerate(hours, 1) if [*folder.glob(f"{n:06}-*")]]


def test_old_files_go_only_if_the_loop_file_gives_an_age(start, tmp_path):
    left = aged(tmp_path, hours := [each + 0.5 for each in range(29, -1, -1)])
    run(start())
    assert left() == hours
    run(start(recording={"max_days": 1}))
    assert left() == hours[6:]


def test_the_recording_of_a_loop_that_runs_one_shift_a_day_ages_too(start, tmp_path):
    left = aged(tmp_path, hours := [24 * day + 1 for day in range(30, -1, -1)])
    run(start(recording={"max_days": 7.5}))
    assert left() == hours[-11:]


@pytest.mark.parametrize("days_ahead", [0.9, 60, -60])
def test_a_wrong_clock_deletes_nothing_however_often_it_is_read(start, tmp_path, days_ahead):
    left = aged(tmp_path, hours := [24 * days_ahead + each for each in range(22, -1, -1)])
    for _ in range(3):
        run(start(recording={"max_days": 1}))
    assert left() == hours


def test_export_takes_a_span_across_runs_with_other_signals_and_past_damage(tmp_path, caplog):
    (folder := tmp_path / "loop.state" / "recording").mkdir(parents=True)
    stamps = [f"2026-03-01T12:00:0{second}.000+00:00" for second in range(6)]
    first = f'utc,a\n{stamps[0]},0\n{stamps[1]},1\n\0\0"\0\n{stamps[2]},2\n{stamps[2]},2.7'
    (folder / "000009-cycles.csv").write_text(first)
    (folder / "000010-cycles.csv").write_text(f"utc,b\n{stamps[3]},3\n{stamps[5]},5\n")
    command = ("export", "loop.toml", "--state-dir", folder.parent, "-o", tmp_path / "out.csv")
    result = mimoloop(
        *command, "--from", "2026-03-01 13:00:01+01:00", "--to", "2026-03-01T12:00:04Z"
    )
    expected = f"utc,a,b\n{stamps[1]},1,\n{stamps[2]},2,\n{stamps[3]},,3\n"
    assert (tmp_path / "out.csv").read_text() == expected
    assert "1 damaged line(s)" in result.stderr
    for options, words in {
        ("--last", 60): f"It runs from {stamps[0]} to {stamps[5]}",
        ("--from", "01/03/2026"): "is not a time",
        ("-o", folder / "000009-cycles.csv"): "inside the state folder",
    }.items():
        refused = mimoloop(*command, *options)
        assert (refused.returncode, words in refused.stderr) == (2, True)
    assert (tmp_path / "out.csv").read_text() == expected
