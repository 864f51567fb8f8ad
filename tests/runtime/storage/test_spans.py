"""A span is found by bisection, and must hold just the rows that a reading of all would keep."""

import datetime
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.runtime import export_recording
from mimoloop.runtime.storage.rows import utc_stamp

START, ROWS, FILES, PERIOD = 1_790_000_000, 3000, 3, 10
YEAR = 365 * 86_400


def record(folder, steps, stated=True):
    """`steps` has the seconds by which the clock moves before a row. Gives the rows' stamps."""
    (folder / "recording").mkdir()
    moves = np.zeros(FILES * ROWS)
    moves[list(steps)] = list(steps.values())
    stamps = [utc_stamp(each) for each in START + PERIOD * np.arange(len(moves)) + moves.cumsum()]
    for number in range(FILES):
        cycles, events = ["time,utc,run\n"], ["utc,run,level,kind,message\n"]
        for row in range(number * ROWS, (number + 1) * ROWS):
            cycles.append(f"{row * PERIOD / 60},{stamps[row]},1\n")
            said = "mode auto"
            if stated and abs(moves[row]) > 2:
                said = f"this PC's clock stepped by {moves[row]:+.0f} s; only time stamps are"
            events.append(f"{stamps[row]},1,warning,system,{said}\n")
        for part, lines in (("cycles", cycles), ("events", events)):
            (folder / "recording" / f"{number + 1:06}-{part}.csv").write_text("".join(lines))
    return stamps


def exported(folder, first, last=None, **options):
    start, end = (each and datetime.datetime.fromisoformat(each) for each in (first, last))
    output = folder.with_suffix(".csv")
    export_recording(folder, output, start=start, end=end, **options)
    header, *rows = (line.split(",") for line in output.read_text().splitlines())
    return [row[header.index("utc")] for row in rows]


any_row = st.integers(0, FILES * ROWS - 1)
any_step = st.sampled_from([1.5, 30, 100, 3600, 40_000, YEAR]).flatmap(
    lambda size: st.sampled_from([size, -size])
)


def check(steps, ends, stated, events):
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "state")).mkdir()
        stamps = record(folder, steps, stated)
        first, last = sorted(stamps[row] for row in ends)
        assert exported(folder, first, events=events) == [s for s in stamps if first <= s]
        assert exported(folder, first, last, events=events) == [
            s for s in stamps if first <= s <= last
        ]


@given(st.dictionaries(any_row, any_step, max_size=4), st.tuples(any_row, any_row), st.booleans())
@example({1000: YEAR, 1002: -YEAR}, (8900, 8950), False)
@example({7000: -YEAR, 7002: YEAR}, (7001, 20), True)
def test_however_the_clock_was_stepped_a_span_has_all_its_rows(steps, ends, events):
    check(steps, ends, stated=True, events=events)


@given(any_row, any_step, st.integers(-500, 500), any_row)
def test_a_step_that_no_event_states_is_seen_in_the_cycles(row, step, near, other):
    check({row: step}, ((row + near) % (FILES * ROWS), other), stated=False, events=False)


def test_rows_far_from_the_span_are_not_read(tmp_path, caplog):
    (folder := tmp_path / "state").mkdir()
    stamps = record(folder, {100: -30, 4000: 3600})
    for path in folder.glob("recording/*-cycles.csv"):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join([*lines[:500], "damaged\n", *lines[500:], "damaged\n"]))
    assert exported(folder, stamps[-360]) == stamps[-360:]
    assert [each.split("/")[-1] for each in caplog.messages] == [
        "000003-cycles.csv: 1 damaged line(s) are left out"
    ]
    assert exported(folder, None) == stamps
    assert caplog.text.count("2 damaged line(s)") == FILES


def test_an_empty_span_is_refused_with_the_earliest_and_the_latest_row(tmp_path):
    (folder := tmp_path / "state").mkdir()
    stamps = record(folder, {1000: YEAR, 1002: -2 * YEAR, 1004: YEAR})
    with pytest.raises(InputError) as refusal:
        exported(folder, "2040-01-01T00:00Z")
    assert refusal.value.remedy == f"It runs from {stamps[1002]} to {stamps[1001]}."
