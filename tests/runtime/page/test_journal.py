"""The journal, from the recording's files."""

import csv
import logging

from mimoloop.runtime import Event
from mimoloop.runtime.storage.journal import Journal, Line
from mimoloop.runtime.storage.rows import EVENT_COLUMNS, event_row

START = 1_790_000_000


def note(folder, number, time, *messages, kind="alarm", level=logging.WARNING):
    is_new = not (path := folder / f"{number:06}-events.csv").exists()
    with path.open("a", newline="") as file:
        rows = (event_row(Event(kind, level, text), START + time, number) for text in messages)
        csv.writer(file, lineterminator="\n").writerows([*[EVENT_COLUMNS] * is_new, *rows])


def test_chatter_is_one_line_and_pushes_nothing_out_also_across_runs(tmp_path):
    note(tmp_path, 1, 0, "alarm on y1 high: 9 is above 8", level=logging.ERROR)
    note(tmp_path, 1, 1, "cleared: y1 high")
    journal = Journal(tmp_path)
    for time in range(2, 2002):
        note(
            tmp_path,
            1 + time // 1000,
            time,
            f"alarm on y2 low: {time} is below 2",
            "cleared: y2 low",
        )
        assert time % 500 or len(journal.lines()) == 2
    chatter, urgent = journal.lines()
    assert (chatter.count, chatter.first - START, chatter.unix_time - START) == (2000, 2, 2001)
    assert (urgent.level, urgent.cleared - START, urgent.count) == ("error", 1, 1)
    assert Journal(tmp_path).lines() == [chatter, urgent]


def test_commands_and_what_comes_much_later_get_lines_of_their_own(tmp_path):
    note(tmp_path, 1, 0, "=y switched to manual", "=y switched to manual", kind="operator")
    for time in (1, 1000):
        note(tmp_path, 1, time, "alarm on y1 high: 9 is above 8")
    lines = Journal(tmp_path).lines()
    assert ([line.count for line in lines], lines[-1].message) == ([1] * 4, "=y switched to manual")


def test_faults_are_folded_by_their_signal_whatever_it_reads(tmp_path):
    said = [f"bad cycle: TT {tag} reads {value}" for tag, value in ((1, 9), (2, 9), (1, -1.5e9))]
    note(tmp_path, 1, 0, *said, kind="fault")
    assert [(line.message, line.count) for line in Journal(tmp_path).lines()] == [
        (said[2], 2),
        (said[1], 1),
    ]


def test_a_line_that_is_half_written_waits_and_one_that_the_disk_lacks_is_shown(tmp_path):
    note(tmp_path, 1, 0, "alarm on y1 high: a", "alarm on y2 high: b")
    whole, journal = (path := tmp_path / "000001-events.csv").read_bytes(), Journal(tmp_path)
    path.write_bytes(whole[:-4])
    assert len(journal.lines()) == 1
    path.write_bytes(whole)
    own = [Line(START + time, "info", "mode", "mode auto", START + time) for time in (0, 5)]
    assert [line.message[-4:] for line in journal.lines(own)] == ["auto", "h: b", "h: a"]
