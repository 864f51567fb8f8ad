"""One recording, saved in every way that a historian or a spreadsheet might."""

import datetime

import numpy as np
import pytest
import xlsxwriter

from mimoloop import InputError
from mimoloop.tuner.identification import read_record

TIME = 30 * np.arange(40)
VALVE, LEVEL = 40 + 2.5 * (TIME > 200), 3 + TIME / 800
HEADER = "Time [s],Valve [%],Level (°C)"
START = datetime.datetime(2026, 3, 4, 23, 50)  # so that it passes midnight


def table(header=HEADER, times=TIME):
    rows = zip(times, VALVE, LEVEL, strict=True)
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def stamped(style, header="Timestamp,Valve,Level"):
    moments = [START + datetime.timedelta(seconds=int(time)) for time in TIME]
    return table(header, [moment.strftime(style) for moment in moments])


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "data.csv").write_text(text, encoding)
    return read_record(tmp_path / "data.csv", ["valve"], [" LEVEL"], **options)


def assert_is_the_recording(record):
    np.testing.assert_allclose(record.in_unit("s").time, TIME, atol=1e-3)
    np.testing.assert_array_equal(record.inputs["valve"], VALVE)
    np.testing.assert_array_equal(record.outputs["LEVEL"], LEVEL)


SAVED = {
    "bom": (table(), "utf-8-sig"),
    "unicode text": (table().replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
    "german": ("sep=;\n" + table().replace(",", ";").replace(".", ","), "cp1252"),
    "title": (f'Trend "A\nTags:,Valve,Level\n\n{table()}\n,,\nEnd of report,,\n', "utf-8"),
    "units row": (table("t, Valve ,Level\n,Inlet valve,Level of the tank\ns,%,m"), "utf-8"),
    "numpy": (table("# time_s,Valve,Level").replace(",", "   "), "utf-8"),
    "newest first": ("\n".join([HEADER, *table().split("\n")[:0:-1]]), "utf-8"),
    "a row twice": (table() + "\n" + table().split("\n")[-1], "utf-8"),
    "minutes": (table("Time in min,Valve,Level", TIME / 60), "utf-8"),
    "unix": (table("timestamp,Valve,Level", 1000 * (TIME + 1_772_668_200)), "utf-8"),
    "iso": (stamped("%Y-%m-%dT%H:%M:%S+01:00"), "utf-8"),
    "historian": (stamped("%d-%b-%y %H:%M:%S", ",Valve,Level"), "utf-8"),
    "two columns": (stamped("%Y/%m/%d,%I:%M:%S %p", "Date,Time,Valve,Level"), "utf-8"),
}


@pytest.mark.parametrize("variant", SAVED)
def test_every_variant_is_the_same_recording(tmp_path, variant):
    assert_is_the_recording(read(tmp_path, *SAVED[variant]))


def test_an_ambiguous_date_names_the_option_that_settles_it(tmp_path):
    with pytest.raises(InputError, match=r"'04/03/2026 23:50:00' may be .* --date-order"):
        read(tmp_path, stamped("%d/%m/%Y %H:%M:%S"))
    with pytest.raises(InputError, match=r"cannot be read as ymd. Give --date-order dmy or mdy"):
        read(tmp_path, stamped("%d/%m/%Y %H:%M:%S"), date_order="ymd")
    assert_is_the_recording(read(tmp_path, stamped("%d/%m/%Y %H:%M:%S"), date_order="dmy"))
    assert_is_the_recording(read(tmp_path, stamped("%m/%d/%Y %H:%M:%S"), date_order="mdy"))


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    def write(*names):
        with xlsxwriter.Workbook(tmp_path / "data.xlsx") as book:
            book.add_worksheet("Notes").write(0, 0, "Test of 4 March")
            for sheet in map(book.add_worksheet, names):
                sheet.write_row(2, 1, ["Time", "Valve", "Level"])
                moments = [START + datetime.timedelta(seconds=int(time)) for time in TIME]
                sheet.write_column(3, 1, moments, book.add_format({"num_format": "d/m hh:mm"}))
                sheet.write_column(3, 2, VALVE)
                sheet.write_column(3, 3, LEVEL)
        return tmp_path / "data.xlsx", ["valve"], ["LEVEL"]

    assert_is_the_recording(read_record(*write("Trend")))
    with pytest.raises(InputError, match=r"several sheets: 'A', 'B'. Choose one with --sheet"):
        read_record(*write("A", "B"))
    assert_is_the_recording(read_record(*write("A", "B"), sheet="b"))
    (tmp_path / "data.xlsx").write_bytes((tmp_path / "data.xlsx").read_bytes()[:3000])
    with pytest.raises(InputError, match="is not a workbook that can be read"):
        read_record(tmp_path / "data.xlsx", ["valve"], ["LEVEL"])


@pytest.mark.parametrize(
    ("heading", "good", "bad", "missing"),
    [
        ("Level Quality", "Good", "Bad", [3]),
        ("Status", "192", "24", [3]),
        ("Quality", "0", "1", []),
    ],
)
def test_a_column_of_quality_is_heeded_or_warned_of(tmp_path, heading, good, bad, missing):
    flags = [heading, *(bad if row == 3 else good for row in range(len(TIME)))]
    lines = map(",".join, zip(table().split("\n"), flags, strict=True))
    record = read(tmp_path, "\n".join(lines))
    assert np.flatnonzero(np.isnan(record.outputs["LEVEL"])).tolist() == missing
    assert ("flagged, in line 5" if missing else "is not understood") in record.warnings[0]


def test_a_cell_that_is_no_number_is_missing_and_is_counted(tmp_path):
    record = read(tmp_path, table().replace("3.0375", "I/O Timeout").replace("3.075", "Bad"))
    assert np.flatnonzero(np.isnan(record.outputs["LEVEL"])).tolist() == [1, 2]
    assert "2 of 40 cells of Level" in record.warnings[0]
    assert "'I/O Timeout' in line 3" in record.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table().replace(",40.0,", ",,").replace(",42.5,", ",,"), "'Valve' are blank"),
        (table().replace("Level", "Levle"), "no column ' LEVEL'. Did you mean 'Levle'"),
        (table("a,b,c"), "seem to be 'a', 'b', 'c'"),
        (table("Row,Valve,Level"), "--time-column"),
        (table("Time [ticks],Valve,Level"), "unknown unit 'ticks'"),
        (table("Time,Valve,Level", 46085 + TIME / 86400), "count of days"),
        (table(times=TIME % 600), "line 22, column 'Time': time goes back by 570 s"),
        (stamped("%Y-%m-%d %H:%M"), "many rows share their time"),
        (stamped("%M:%S.0"), "may be hours and minutes, or minutes and seconds"),
        (stamped("%Y%m%d,%H%M%S", "Date,Time,Valve,Level"), "235930 may be hhmmss"),
        ("Time,Valve,Time,Level\n0,1,4,3\n1,2,5,4\n2,2,6,5", "line 2, .* not the row's first time"),
        ("Time,Tag,Value\n0,Valve,1\n0,Level,2\n1,Valve,2", "a column for each signal"),
        (HEADER, "is not a time|has 0 row"),
        ("", "has no header"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_could_be_misread_is_refused_with_its_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_recording_of_two_runs_keeps_its_unit_and_the_pause(tmp_path):
    lines = ["time,utc,run,mode,level,valve,level.quality"]
    for run, hour in ((1, 8), (2, 10)):
        lines += [
            f"{k / 2},2026-03-04T{hour:02}:0{k // 2}:{k % 2 * 3}0Z,{run},auto,{k},1,{quality}"
            for k, quality in enumerate(["good", "good", "frozen", "good"])
        ]
    record = read(tmp_path, "\n".join(lines))
    assert (record.time_unit, record.computing_delay) == ("min", 0.25)
    assert record.time.tolist() == [0, 0.5, 1, 1.5, 120, 120.5, 121, 121.5]
    assert np.isnan(record.outputs["LEVEL"][[2, 6]]).all()
    assert "the loop was closed" in record.warnings[-1]
