"""The layouts of particular historians, and every way in which a file may tell its times."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from mimoloop import InputError, build_loop
from mimoloop.tuner.identification import read_record

ROWS = np.arange(200)
VALVE, LEVEL = 40 + 2.5 * (ROWS > 50), 3 + ROWS / 8
MAY = datetime.datetime(2026, 5, 4, 8, tzinfo=datetime.UTC)


def moments(period=60, start=MAY):
    return [start + datetime.timedelta(seconds=period * int(row)) for row in ROWS]


def wide(**times):
    columns = {**times, "valve": VALVE, "level": LEVEL}
    return [",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)]]


@pytest.fixture
def read(tmp_path):
    def read(lines, names=("valve", "level"), **options):
        (tmp_path / "data.csv").write_text("\n".join(lines))
        return read_record(tmp_path / "data.csv", names[:1], names[1:], **options)

    return read


def assert_is_the_test(record, period=60):
    np.testing.assert_allclose(record.in_unit("s").time, period * ROWS, atol=1e-3)
    np.testing.assert_array_equal(
        [*record.inputs.values(), *record.outputs.values()], [VALVE, LEVEL]
    )


def wincc(period=60, invalid=()):
    lines = ['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"']
    for row, time in enumerate(moments(period)):
        count = (time.timestamp() / 86_400 + 25_569) * 1e6  # days from 1900 to 1970
        for name, values in (("valve", VALVE), ("level", LEVEL)):
            good = int((name, row) not in invalid)
            numbers = f"{values[row] * good};{good};{count:.4f}".replace(".", ",")
            lines.append(f'"{name}";"{time:%d.%m.%Y %H:%M:%S}";{numbers}')
    return [*lines, '"$RT_OFF$";"04.05.2026 23:00:00";0;2;0', '"$RT_COUNT$";402;;;']


@pytest.mark.parametrize("column", [None, "Time_ms"])
@pytest.mark.parametrize("period", [60, 0.25])
def test_winccs_time_ms_counts_millionths_of_a_day(read, column, period):
    record = read(wincc(period), time_column=column)
    assert_is_the_test(record, period)
    assert record.warnings == ()


def test_that_count_away_from_winccs_headings_is_read_with_a_warning(read):
    lines = wide(Time_ms=46_146e6 + ROWS * 1000)
    assert_is_the_test(record := read(lines), 86.4)
    assert "millionths of a day" in record.warnings[0]
    assert_is_the_test(read([lines[0].replace("_ms", " [ms]"), *lines[1:]]), 1)


def test_a_validity_of_zero_marks_a_value_that_was_not_read(read):
    record = read(wincc(invalid={("level", 7), ("valve", 9)}))
    assert np.flatnonzero(np.isnan(record.outputs["level"])).tolist() == [7]
    assert np.flatnonzero(np.isnan(record.inputs["valve"])).tolist() == [9]


def influx(field, values, **tags):
    stamps = [f"{time:%Y-%m-%dT%H:%M:%S.%f}000Z" for time in moments()]
    yield from ("#group,false,false,true", "#datatype,string,long", "#default,_result,,")
    yield ",".join([",result,table,_start,_stop,_time", *tags, "_value,_field,_measurement"])
    for stamp, value in zip(stamps, values, strict=True):
        yield ",".join(
            [",,0", stamps[0], stamps[-1], stamp, *tags.values(), f"{value},{field},tank"]
        )
    yield ""


@pytest.mark.parametrize("tags", [{}, {"site": "north", "line": "7"}])
def test_each_of_influxdbs_tables_has_a_header_of_its_own(read, tags):
    record = read([*influx("valve", VALVE), *influx("level", LEVEL, **tags)])
    assert_is_the_test(record)
    assert record.warnings == ()


def test_a_time_column_that_is_constant_is_passed_over(read):
    assert_is_the_test(read(wide(begin=[MAY] * len(ROWS), taken=moments())))


def test_home_assistant_calls_its_value_the_state(read):
    lines = ["entity_id,state,last_changed"]
    for name, values in (("number.valve", VALVE), ("sensor.level", LEVEL)):
        lines += [
            f"{name},{x},{t:%Y-%m-%dT%H:%M:%S}.000Z" for x, t in zip(values, moments(), strict=True)
        ]
    assert_is_the_test(read(lines, ("number.valve", "sensor.level")))
    lines[-1] = lines[-1].replace(str(LEVEL[-1]), "unavailable")
    assert np.isnan(read(lines, ("number.valve", "sensor.level")).outputs["sensor.level"][-1])


@pytest.mark.parametrize(
    ("heading", "per_second"),
    [
        *(("time", 10**power) for power in (0, 3, 6, 9)),
        ("epoch", 1),
        ("time_us", 10**6),
        ("time_µs", 10**6),
        ("Time [ns]", 10**9),
    ],
)
def test_unix_times_are_read_in_any_unit(read, heading, per_second):
    record = read(wide(**{heading: [int(time.timestamp()) * per_second for time in moments()]}))
    assert_is_the_test(record)
    assert record.warnings == ()


@pytest.mark.parametrize(
    ("heading", "first", "words"),
    [
        ("time", 639 * 10**15, "has no unit"),
        ("time", 46 * 10**9, "has no unit"),
        ("time [s]", 18 * 10**11, "3,000 years"),
    ],
)
def test_a_large_count_that_is_no_unix_time_is_refused(read, heading, first, words):
    with pytest.raises(InputError, match=words):
        read(wide(**{heading: first + ROWS * 10**7}))


@pytest.mark.parametrize("style", [" %Z", " (%Z)", "%z", " %z %Z", "%z[Some/Where]"])
@pytest.mark.parametrize(
    ("zone", "changes"),
    [
        ("Europe/Berlin", ["03-29T00", "10-25T00"]),
        ("Europe/London", ["03-29T00", "10-25T00"]),
        ("America/Chicago", ["03-08T07", "11-01T06"]),
        ("Australia/Sydney", ["04-04T15", "10-03T15"]),
    ],
)
def test_stamps_that_name_their_zone_cross_a_change_of_the_clocks(read, zone, changes, style):
    for change in changes:
        start = datetime.datetime.fromisoformat(f"2026-{change}Z")
        local = [time.astimezone(ZoneInfo(zone)) for time in moments(start=start)]
        assert local[0].utcoffset() != local[-1].utcoffset()
        assert_is_the_test(read(wide(time=[f"{time:%Y-%m-%d %H:%M:%S{style}}" for time in local])))


def test_zones_that_are_not_summer_and_winter_are_refused(read):
    zones = ["CET"] * 100 + ["EET"] * 100
    stamps = [f"{time:%Y-%m-%d %H:%M:%S} {z}" for time, z in zip(moments(), zones, strict=True)]
    with pytest.raises(InputError, match="zones CET and EET"):
        read(wide(time=stamps))


DISAGREEING = {
    "a wrong unit": {"time_s": ROWS, "stamp": moments()},
    "two counts": {"time_min": ROWS, "elapsed [s]": 50 * ROWS},
    "one name in two units": {"Time [s]": ROWS, "Time [ms]": 5000 * ROWS},
    "backwards": {"time_min": ROWS, "utc": moments()[::-1]},
    "a pause in one": {"time_min": ROWS + 60 * (ROWS > 99), "utc": moments()},
}


@pytest.mark.parametrize("heading", ["TimeMs", "Time_mS", "TimeMilliSeconds", "time_milli_seconds"])
def test_a_unit_is_read_however_the_heading_joins_its_words(read, heading):
    assert_is_the_test(read(wide(**{heading: 60_000 * ROWS})))


def test_two_counts_without_a_unit_must_agree(read):
    with pytest.raises(InputError, match="'time' and 'elapsed' disagree"):
        read(wide(time=ROWS, elapsed=60 * ROWS))
    assert_is_the_test(read(wide(time=60 * ROWS + 600, elapsed=60 * ROWS, T=np.sin(ROWS))))


@pytest.mark.parametrize("case", DISAGREEING)
def test_time_columns_that_disagree_never_pass_in_silence(read, case):
    lines = wide(**DISAGREEING[case])
    with pytest.raises(InputError, match=r"time columns .* disagree.*--time-column"):
        read(lines)
    assert "disagree" in read(lines, time_column=next(iter(DISAGREEING[case]))).warnings[0]


@pytest.mark.parametrize(
    "times",
    [
        {"t": ROWS, "stamp": moments()},
        {"time_min": ROWS, "stamp": [f"{time:%Y-%m-%d %H}:00" for time in moments()]},
        {"time_min": ROWS, "T": LEVEL, "Cycle time [s]": LEVEL, "h": LEVEL},
        {"time_min": ROWS, "remaining": [f"00:{row % 60:02}:00" for row in ROWS[::-1]]},
        {"Time": moments(), "flow time": moments(7), "flow": LEVEL},
    ],
    ids=["a count without a unit", "coarse stamps", "signals", "a duration", "another's time"],
)
def test_other_columns_that_look_like_times_do_no_harm(read, times):
    assert_is_the_test(record := read(wide(**times)))
    assert record.warnings == ()


def test_a_period_takes_the_place_of_a_time_column(read):
    with pytest.raises(InputError, match="--period"):
        read(wide())
    assert_is_the_test(read(wide(), period=60))
    assert_is_the_test(read(wide(), period=1, time_unit="min"))
    assert_is_the_test(read([f"{line}\n" for line in wide()], period=60))
    minutes = [f"{time:%Y-%m-%d %H:%M}" for time in moments(10)]
    assert_is_the_test(read(wide(time=minutes), period=10), 10)


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (wide(time=moments()[::-1]), {}, "--period and the column 'time' disagree"),
        ([*wide()[:9], ",", *wide()[10:]], {}, "line 10: is blank"),
        (wincc(), {}, "Drop --period"),
        (wide(), {"time_column": "valve"}, "Drop it, or --time-column"),
    ],
)
def test_a_period_is_refused_where_the_rows_may_not_keep_it(read, lines, options, words):
    with pytest.raises(InputError, match=words):
        read(lines, period=60, **options)


def test_brackets_in_the_name_of_a_loops_signal_are_no_unit(read):
    names = ("Level", "Level [drum]")
    loop = build_loop(
        {"gain": [[1]], "time_constant": [[1]], "delay": [[0]]},
        time_unit="s",
        sample_time=1,
        actuators=[{"name": names[0]}],
        measurements=[{"name": names[1]}],
    )
    qualities = ["frozen" if row == 5 else "good" for row in ROWS]
    lines = wide(**{"time [s]": ROWS, "Level [drum].quality": qualities})
    record = read([lines[0].replace("valve,level", ",".join(names)), *lines[1:]], names, loop=loop)
    assert (*record.inputs, *record.outputs) == names
    assert record.units["Level [drum]"] == ""
    assert np.flatnonzero(np.isnan(record.outputs["Level [drum]"])).tolist() == [5]
    assert np.isfinite(record.inputs["Level"]).all()
