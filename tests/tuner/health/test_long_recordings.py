"""A recording that is read in parts must give the findings that it gives when it is taken whole."""

import tracemalloc

import numpy as np
import pytest

from mimoloop.tuner.health import assess_recording, parts
from support.loops import lags, make_controller, make_loop
from support.recordings import START, record_run

PART, SAMPLES = 2048, 12_000


def loop_with(gain=1.0, lag=9, **simulation):
    return make_loop(
        sample_time=1,
        measurements=[{"name": "y", "scale": 5}],
        actuators=[{"name": "u", "min": -9, "max": 9, "safe": 0}],
        plant={"gain": [[gain]], "time_constant": [[lag]], "delay": [[2]]},
        simulation={"noise": {"y": 0.02}} | simulation,
    )


def recorded(folder, loop, each=None, samples=SAMPLES, start=START, ki=1 / 9):
    controller = make_controller(loop, kp=np.eye(1), ki=ki * np.eye(1))
    return record_run(loop, controller, folder, samples, each, start)


@pytest.fixture
def both_ways(monkeypatch):
    """The evidence by kind: of the whole, and of its parts."""

    def assessed(loop, folder):
        whole = assess_recording(loop, folder)
        monkeypatch.setattr(parts, "PART_VALUES", 1)
        parted = assess_recording(loop, folder)
        assert len(parted.record.time) <= 2 * PART < len(whole.record.time)
        assert parted.verdict == whole.verdict
        kinds = [[(f.kind, f.signal) for f in h.findings] for h in (whole, parted)]
        assert kinds[0] == kinds[1]
        return ([(f.kind, f.evidence) for f in h.findings] for h in (whole, parted))

    return assessed


def test_service_is_counted_exactly_across_parts_and_runs(tmp_path, both_ways):
    def each(sample, supervisor, plant):
        if sample == PART - 6:
            plant.faults.update([("link", "lost")])
        if sample == 3 * PART + 10:  # so whole parts have no reading
            plant.faults.clear()
        if sample == 3 * PART + 100:
            supervisor.reset()
        if sample == 3 * PART + 200:
            supervisor.switch_to_auto()

    recorded(tmp_path, loop := loop_with(), each, 4 * PART)
    recorded(tmp_path, loop, samples=PART + 1, start=START + 4 * PART + 500)
    whole, parted = both_ways(loop, tmp_path)
    assert parted == whole
    assert (parted[0][1]["time_by_cause"]["stopped"], parted[1][1]["trips"]) == (501, 1)


def test_a_rest_at_a_limit_is_timed_across_parts(tmp_path, both_ways):
    def each(sample, supervisor, _):
        if sample in (1000, 7000):
            supervisor.set_setpoint("y", 20 * (sample == 1000))

    recorded(tmp_path, loop := loop_with(), each)
    (_, whole), (kind, parted) = (found[0] for found in both_ways(loop, tmp_path))
    assert (kind, parted["longest"]) == ("saturation", pytest.approx(6000, abs=2))
    assert parted == whole | {"errors": {"y": pytest.approx(-11, abs=0.05)}}


@pytest.mark.parametrize(("period", "until"), [(30, 2 * PART), (1100, SAMPLES)])
def test_an_early_swing_is_found_and_one_too_slow_for_a_part(tmp_path, both_ways, period, until):
    def each(sample, _, plant):
        plant.loads["u"] = 3 * np.sin(2 * np.pi * sample / period) * (sample < until)

    recorded(tmp_path, loop := loop_with(), each)
    ((_, whole),), ((kind, parted),) = both_ways(loop, tmp_path)
    assert (kind, parted["period"]) == ("oscillation", pytest.approx(period, rel=0.03))
    assert parted == pytest.approx(whole, rel=0.1)


def test_a_valve_that_stuck_early_is_found(tmp_path, both_ways):
    recorded(tmp_path, loop_with(stiction={"u": 1}), steps_from(0), 2 * PART)
    recorded(tmp_path, loop := loop_with(), samples=4 * PART, start=START + 2 * PART)
    whole, parted = (dict(found)["stiction"]["band"] for found in both_ways(loop, tmp_path))
    assert parted == pytest.approx(whole, rel=0.2)


def test_a_part_in_which_one_measurement_is_quiet_changes_no_pairing(tmp_path, both_ways):
    def each(sample, supervisor, _):
        if sample % 300 == 0 and sample:
            supervisor.set_setpoint("y1" if sample < PART else "y2", sample // 300 % 2 * 3.0)

    limits = [{"min": -9, "max": 9, "safe": 0}] * 2
    simulation = {"noise": {"y1": 0.02, "y2": 0.02}, "stiction": {"u1": 0.5}}
    plant = lags([[1, 0.3], [0.4, 1]], 9, 2)
    loop = make_loop(plant, sample_time=1, actuators=limits, simulation=simulation)
    controller = make_controller(loop, kp=np.eye(2), ki=np.linalg.inv(plant["gain"]) / 9)
    record_run(loop, controller, tmp_path, 3 * PART, each)
    assert [dict(found)["stiction"]["from"] for found in both_ways(loop, tmp_path)] == ["y1"] * 2


def steps_from(first, hold=150):
    def each(sample, supervisor, _):
        if sample in range(first + hold, first + 7 * hold, hold):
            supervisor.set_setpoint("y", 2.0 * ((sample - first) // hold % 2))

    return each


@pytest.mark.parametrize("gain", [1.0, 1.6])
@pytest.mark.parametrize(("lag", "hold"), [(9, 150), (250, 1600)])
def test_the_model_is_judged_by_the_steps_wherever_they_are(tmp_path, both_ways, gain, lag, hold):
    recorded(tmp_path, loop_with(gain, lag), steps_from(PART // 8, hold), ki=1 / lag)
    _, parted = both_ways(loop_with(1.0, lag), tmp_path)
    found = [evidence["gain"]["value"] for _, evidence in parted]
    assert found == [pytest.approx(gain, rel=0.03)] * (gain != 1)


def test_a_frozen_reading_is_timed_across_parts(tmp_path, both_ways):
    recorded(tmp_path, loop := loop_with())
    (path,) = tmp_path.glob("recording/*-cycles.csv")
    header, *rows = (line.split(",") for line in path.read_text().splitlines(keepends=True))
    for row in rows[1500:9000]:
        row[header.index("y")] = "0.001"
    path.write_text("".join(map(",".join, [header, *rows])))
    _, ((_, parted),) = both_ways(loop, tmp_path)
    assert parted == {"frozen_for": pytest.approx(7500, abs=5), "at": 0.001}


def test_memory_does_not_grow_with_the_span(tmp_path, monkeypatch):
    def peak(copies):
        (folder := tmp_path / str(copies) / "recording").mkdir(parents=True)
        for run in range(1, copies + 1):
            (folder / f"{run:06}-cycles.csv").write_text(text.replace(":00,1,", f":00,{run},"))
        peaks = []

        def progress(stage):
            if stage.startswith("judging") and tracemalloc.is_tracing():  # in a fixed workspace
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()

        tracemalloc.start()
        health = assess_recording(loop, folder.parent, progress=progress)
        assert health.record.time[-1] == copies * 4 * PART - 1
        return peaks[0]

    recorded(tmp_path, loop := loop_with(), samples=4 * PART)
    text = (tmp_path / "recording" / "000001-cycles.csv").read_text()
    monkeypatch.setattr(parts, "PART_VALUES", 1)
    assert peak(8) < 1.2 * peak(2)
