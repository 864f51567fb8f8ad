"""Numbers, stamps and headings as people export them."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.tabular.data_table import read_table
from mimoloop.tabular.time_stamps import stamp_seconds


def column(tmp_path, *cells, delimiter=";"):
    path = tmp_path / "data.csv"
    path.write_text(
        "\n".join(f'{n}{delimiter}"{c}"' for n, c in zip("t0123", ("x", *cells), strict=False))
    )
    return read_table(path, ["x"]).values(1).tolist()


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "999,25", "−1,5E-03"], [1234.5, 999.25, -0.0015]),
        (["1,234.5", "1,234,567", "+.5"], [1234.5, 1234567, 0.5]),
        (["1\u00a0234,5", "1'234", "20,125"], [1234.5, 1234, 20.125]),
        (["20,125", "20", "19,875"], [20.125, 20, 19.875]),
        (["1", "Bad", "1_0", "inf"], [1, np.nan, np.nan, np.nan]),
    ],
)
def test_numbers_are_read_as_their_country_writes_them(tmp_path, cells, values):
    np.testing.assert_array_equal(column(tmp_path, *cells), values)


@pytest.mark.parametrize(
    ("cells", "delimiter", "words"),
    [
        (["998", "999", "1.001"], ";", "line 4, column 'x': the '.' in 1.001 may mark decimals or"),
        (["1,200", "1,300"], ",", "may mark decimals or thousands"),
        (["999.5", "1,001"], ";", "line 3: has a comma in a number, but line 2 has a point"),
    ],
)
def test_a_mark_that_may_be_for_thousands_is_refused(tmp_path, cells, delimiter, words):
    with pytest.raises(InputError, match=words):
        column(tmp_path, *cells, delimiter=delimiter)


def test_a_unit_tells_two_columns_apart_and_an_open_quote_swallows_nothing(tmp_path):
    (path := tmp_path / "data.csv").write_text("t,T (K),T (degC)\n0,300,27\n")
    table = read_table(path, ["T"])
    assert table.numbers("t [DEGC]").tolist() == [27]
    with pytest.raises(InputError, match="has the column 'T' twice"):
        table.numbers("T")
    path.write_text('t,T\n0,1\n1,"2\n2,3\n')
    with pytest.raises(InputError, match="line 3: is not a row"):
        read_table(path, ["T"])


def test_a_dash_is_no_unit(tmp_path):
    (path := tmp_path / "data.csv").write_text("t,x,y [-]\ns,-,\n0,1,2\n1,2,3\n")
    assert read_table(path, ["x", "y"]).units == ["s", "", ""]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "data.csv").open("w") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_table(path, ["T"])


@given(
    st.lists(
        st.datetimes(datetime.datetime(2001, 1, 1), datetime.datetime(2068, 1, 1)), min_size=2
    ),
    st.sampled_from(
        [
            ("ymd", "%Y-%m-%dT%H:%M:%S.%fZ"),
            ("ymd", "%Y/%m/%d %H:%M:%S,%f"),
            ("ymd", "%Y%m%d %H:%M:%S.%f"),
            ("dmy", "%d.%m.%Y %H:%M:%S.%f"),
            ("mdy", "%m/%d/%y, %I:%M:%S.%f %p"),
            ("dmy", "%d-%b-%y %H:%M:%S.%f"),
            ("mdy", "%a, %B %d, %Y %H:%M:%S.%f UTC"),
        ]
    ),
)
def test_stamps_give_the_times_that_they_were_made_from(moments, style):
    seconds = stamp_seconds([moment.strftime(style[1]) for moment in moments])[style[0]]
    elapsed = [(moment - moments[0]).total_seconds() for moment in moments]
    np.testing.assert_allclose(seconds - seconds[0], elapsed, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "cells",
    [
        ["2026-10-25T02:59:30+02:00", "2026-10-25T02:00:00+01:00"],
        ["23:59:30", "00:00:00"],
        ["12/31/2026 11:59:30 PM", "1/1/2027"],
    ],
)
def test_stamps_pass_midnight_and_a_change_of_the_clocks(cells):
    assert {np.diff(each).item() for each in stamp_seconds(cells).values()} == {30}
