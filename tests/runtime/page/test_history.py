"""A trend from the recording's files."""

from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mimoloop.runtime.storage.history import recorded_rows
from mimoloop.runtime.storage.rows import utc_stamp

START = 1_790_000_000


def write(folder, number, run, times, tail=""):
    rows = [f"{utc_stamp(START + t)},{run},{t:g},{'bad' if t == 7 else 'good'}\n" for t in times]
    text = "".join(["utc,run,'=y,'=y.quality\n", *rows, tail])
    (folder / f"{number:06}-cycles.csv").write_text(text)


def test_every_row_is_kept_where_there_is_room_and_runs_are_divided(tmp_path):
    write(tmp_path, 1, 1, range(4))
    write(tmp_path, 2, 1, [4, 5], tail="\0\0garbage\n")
    (tmp_path / "000003-cycles.csv").write_text("")
    write(tmp_path, 4, 4, [7, 8], tail=f"{utc_stamp(START + 9)},4,9")
    rows = recorded_rows(tmp_path, ["=y", "other"], START + 0.5, 0.01)
    assert [row[0] - START for row in rows] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert [row[1] for row in rows] == [1, 2, 3, 4, 5, None, None, 8]
    assert {row[2] for row in rows} == {None}


def test_time_only_rises_after_the_clock_was_set_back(tmp_path):
    write(tmp_path, 1, 1, [1, 2, 3, 4, 5, 3.5, 4.5])
    assert [row[1] for row in recorded_rows(tmp_path, ["=y"], 0, 0.01)] == [1, 2, 3, 3.5, 4.5]


@given(step=st.floats(2, 50), start=st.floats(0, 500))
def test_a_long_recording_is_thinned_to_about_the_step(tmp_path_factory, step, start):
    folder = tmp_path_factory.getbasetemp() / "long"
    if not folder.exists():
        folder.mkdir()
        write(folder, 1, 1, np.append(np.arange(10, 1000, 0.125), np.arange(1000, 3000, 0.5)))
    rows = np.array(recorded_rows(folder, ["=y"], START + start, step))
    assert np.abs(rows[:, 0] - START - rows[:, 1]).max() < 0.01
    assert rows[-1, 1] == 2999.5
    assert start <= rows[0, 1] < max(start, 10) + 2 * step
    assert np.diff(rows[:, 0]).max() < 3 * step
    assert len(rows) < 1.3 * (3000 - start) / step + 20


@given(back=st.sampled_from([30, 300, 3600, 60 * 86_400, -3600]), lasting=st.integers(1, 40))
def test_a_clock_that_was_wrong_for_a_while_hides_nothing_else(tmp_path_factory, back, lasting):
    folder, times = tmp_path_factory.mktemp("stepped"), np.arange(8, 500, 0.25)
    wrong = (times >= 450) & (times < 450 + 0.25 * lasting)
    write(folder, 1, 1, times[:1500])
    write(folder, 2, 1, np.where(wrong, times - back, times)[1500:])
    rows = recorded_rows(folder, ["=y"], START + 100, 0.01, START + 501)
    assert {row[0] - START for row in rows} == {*times[~wrong & (times >= 100)]}


@given(place=st.integers(0, 59_999), step=st.sampled_from([0.5, 20, 400]))
def test_no_peak_is_lost_however_long_the_span(tmp_path_factory, place, step):
    folder, values = (
        tmp_path_factory.getbasetemp() / "day",
        np.random.default_rng(0).normal(size=60_000),
    )
    if not folder.exists():
        folder.mkdir()
        rows = (f"{utc_stamp(START + n / 2)},1,{x!r}\n" for n, x in enumerate(values.tolist()))
        (folder / "000001-cycles.csv").write_text("utc,run,y\n" + "".join(rows))
    times, shown = thinned_day(folder, step)
    near = shown[np.abs(times - START - place / 2) <= 3 * step]
    assert near.min() <= values[place] <= near.max()
    assert len(times) <= 30_000 / step + 3


@cache
def thinned_day(folder, step):
    return np.transpose(recorded_rows(folder, ["y"], 0, step))
