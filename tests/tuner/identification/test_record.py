"""One recording, saved in every way that a historian or a spreadsheet might."""

import datetime
from itertools import zip_longest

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


def moment(time):
    return (START + datetime.timedelta(seconds=float(time))).isoformat(" ", "milliseconds")


def by_tag(header="Tag,Time,Value,Unit,Quality", order=lambda row: row[1]):
    signals = ("Other", "", TIME), ("Valve", "%", VALVE), ("Level", "m", LEVEL)
    rows = [
        (tag, moment(time), str(value), unit, "Good")
        for tag, unit, values in signals
        for time, value in zip(TIME, values, strict=True)
    ]
    return "\n".join([header, *map(",".join, sorted(rows, key=order))])


def timed_apart(header):
    rows = zip(map(moment, TIME), VALVE, LEVEL, strict=True)
    return "\n".join([header, *(f"{time},{valve},{time},{level}" for time, valve, level in rows)])


def with_units(header="t,Valve,Level"):
    rows = zip(TIME, VALVE, LEVEL, strict=True)
    return "\n".join([header, *(f"{time} s,{valve}%,{level} m" for time, valve, level in rows)])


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
    "a row per tag": (by_tag(), "utf-8"),
    "tag after tag": ("Query 7\n" + by_tag("TagName,DateTime,Value,EU,Status", min), "utf-16"),
    "tags by any heading": (by_tag("Messstelle,Zeit,Wert,Einheit,Qualität"), "cp1252"),
    "settings above": (f"Name,Value,Unit\nInterval,30,s\n\n{table()}", "utf-8"),
    "a time each": (timed_apart("Valve Time,Valve,Level Time,Level"), "utf-8"),
    "names above pairs": (timed_apart("Valve,,Level,\nTimestamp,Value,Timestamp,Value"), "utf-8"),
    "units in cells": (with_units(), "utf-8"),
    "units in german cells": (with_units().replace(",", ";").replace(".", ","), "cp1252"),
}


@pytest.mark.parametrize("variant", SAVED)
def test_every_variant_is_the_same_recording(tmp_path, variant):
    assert_is_the_recording(read(tmp_path, *SAVED[variant]))


@pytest.mark.parametrize("text", [by_tag(), with_units()], ids=["column", "cells"])
def test_units_are_taken_from_wherever_they_stand(tmp_path, text):
    record = read(tmp_path, text)
    assert (record.units, record.warnings) == ({"valve": "%", "LEVEL": "m"}, ())


@pytest.mark.parametrize(
    "header",
    ["Tag,Time,Value", "Time,Valve,Time,Level", "Time,Valve,Time.1,Level", ",Valve,,Level"],
)
def test_signals_keep_their_own_times(tmp_path, header):
    """The valve is stored only when it changes, and between two readings of the level."""
    valve = [f"{moment(time)},{value}" for time, value in ((0, 40), (215.5, 42.5))]
    level = [f"{moment(time)},{value}" for time, value in zip(TIME, LEVEL, strict=True)]
    rows = list(map(",".join, zip_longest(valve, level, fillvalue=",")))
    if "Tag" in header:
        rows = [f"Valve,{row}" for row in valve] + [f"Level,{row}" for row in level[::-1]]
    record = read(tmp_path, "\n".join([header, *rows]))
    held, level = record.inputs["valve"], record.outputs["LEVEL"]
    assert (record.time[held > 0].tolist(), held[held > 0].tolist()) == ([0, 215.5], [40, 42.5])
    np.testing.assert_array_equal([record.time[level > 0], level[level > 0]], [TIME, LEVEL])
    assert record.warnings == ()


def test_a_flag_in_a_row_of_tags_is_about_that_tag_alone(tmp_path):
    record = read(tmp_path, by_tag().replace("3.075,m,Good", "3.075,m,Bad"))
    assert np.flatnonzero(np.isnan(record.outputs["LEVEL"])).tolist() == [2]
    assert np.isfinite(record.inputs["valve"]).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,Millitm", "2026-03-04,{clock},{ms}"),
        ("ms,Timestamp", "{ms:03},2026-03-04 {clock}"),
        ("Time [s],Milliseconds", "{whole},{ms}"),
        ("Time,time_ms", "{clock}.{ms:03},{ms}"),
    ],
)
def test_milliseconds_in_a_column_of_their_own_are_added_once(tmp_path, header, row):
    parts = [divmod(250 * k, 1000) for k in range(len(TIME))]
    times = [row.format(clock=f"08:00:{s:02}", whole=s, ms=ms) for s, ms in parts]
    record = read(tmp_path, table(f"{header},Valve,Level", times))
    np.testing.assert_allclose(record.time, np.arange(len(TIME)) / 4, atol=1e-4)


@pytest.mark.parametrize(("style", "factor"), [("0.0%", 0.01), ('0.0" %"', 1)])
def test_a_workbooks_percentages_are_read_as_they_show(tmp_path, style, factor):
    with xlsxwriter.Workbook(tmp_path / "data.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Time [s]", "Valve", "Level"])
        sheet.write_column(1, 0, TIME)
        sheet.write_column(1, 1, factor * VALVE, book.add_format({"num_format": style}))
        sheet.write_column(1, 2, LEVEL)
    assert_is_the_recording(read_record(tmp_path / "data.xlsx", ["valve"], ["LEVEL"]))


def test_set_points_and_modes_are_read_beside_their_signals(tmp_path):
    modes = ["MAN", "", "Cascade", "1"] * 10
    text = table(
        "SP,Mode,t,Valve,Level", [f"3.5,{m},{t}" for m, t in zip(modes, TIME, strict=True)]
    )
    record = read(tmp_path, text, setpoints=["sp"], mode="mode")
    assert set(record.setpoints["LEVEL"]) == {3.5}
    assert record.modes[:4] == ["manual", "manual", "auto", "auto"]
    with pytest.raises(InputError, match="line 4, column 'Mode': 'Prog' is not a mode"):
        read(tmp_path, text.replace("Cascade", "Prog"), mode="mode")
    with pytest.raises(InputError, match="setpoints: 2 are named"):
        read(tmp_path, text, setpoints=["sp", "mode"])


def modes_of(tmp_path, heading, cells, **options):
    rows = [f"{cells[row % len(cells)]},{time}" for row, time in enumerate(TIME)]
    return read(tmp_path, table(f"{heading},t,Valve,Level", rows), mode=heading, **options)


@pytest.mark.parametrize(
    ("heading", "cells", "auto", "message"),
    [
        ("Mode", ["16", "8", "32.0"], ["16", " 32"], "It has '16', '8', '32.0'"),  # Fieldbus
        ("Mode", ["3", "4", "3"], "3", "'3' is not a mode"),  # Siemens PID_Compact
        ("Mode", ["2", "1", "2"], ["2"], "'2' is not a mode"),
        ("MAN_ON", ["0", "1", "0"], ["0"], "'0' may mean auto or manual"),
        ("IsManual", ["False", "True", "False"], ["0"], "'False' may mean auto or manual"),
        ("Mode", ["Prog", "AUTO", "PROG"], ["prog"], "'Prog' is not a mode"),
    ],
)
def test_a_makers_codes_are_named_by_the_user_and_never_guessed(
    tmp_path, heading, cells, auto, message
):
    with pytest.raises(InputError, match=message) as refusal:
        modes_of(tmp_path, heading, cells)
    assert "--auto" in str(refusal.value)
    record = modes_of(tmp_path, heading, cells, auto=auto)
    assert record.modes[:3] == ["auto", "manual", "auto"]
    assert f"{heading}: took {cells[1]!r} for manual" in record.warnings


def test_a_bit_is_taken_for_auto_and_the_user_is_told(tmp_path):
    record = modes_of(tmp_path, "Mode", ["1.0", "0"])
    assert record.modes[:2] == ["auto", "manual"]
    assert "took 1.0 for auto and 0 for manual" in " ".join(record.warnings)
    assert (
        "Mode is never '61': check --auto" in modes_of(tmp_path, "Mode", [16], auto="61").warnings
    )
    with pytest.raises(InputError, match="Name its column with --mode"):
        read(tmp_path, table(), auto=["1"])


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
        ("Time,Valve,Time,Level\n0,1,4,3\n1,2,5,4\n2,2,6,5", "'Valve' end before .* 'Level' begin"),
        ("0,Valve,1\n0,Level,2\n1,Valve,2", "or with Time, Tag and Value"),
        (by_tag().replace("Level", "Levle"), "no tag ' LEVEL'. Did you mean 'Levle'"),
        (by_tag().replace(",m,", ",mm,", 1), "has the units m and mm"),
        (with_units().replace("3.075 m", "3075 mm"), "line 4, column 'Level': is in 'mm', but"),
        (with_units("t,Valve,Level [ft]"), "line 2, column 'Level': is in 'm', but the column in"),
        (with_units().replace("40.0%", "0.4", 1), "line 2, column 'Valve': 0.4 may be a fraction"),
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


def test_a_column_of_stamps_goes_before_a_count_that_only_looks_like_milliseconds(tmp_path):
    rows = [
        f'"{tag}";"14.03.2026 08:00:{n:02}";{n},5;1;{46_095_333_333 + n * 1e6 / 86_400:.0f}'
        for n in range(30)
        for tag in "uy"
    ]
    header = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
    (path := tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    assert read_record(path, ["u"], ["y"]).time.tolist() == list(range(30))


@pytest.mark.parametrize(("cell", "words"), [("", "holds no number"), ("9 kPa", "is in kPa, but")])
def test_a_set_point_that_cannot_go_with_its_output_is_refused(tmp_path, cell, words):
    rows = [f"{n},{n},{n} bar,{cell}" for n in range(30)]
    (path := tmp_path / "log.csv").write_text("\n".join(["time,u,y,r", *rows]))
    with pytest.raises(InputError, match=words):
        read_record(path, ["u"], ["y"], setpoints=["r"])
