"""Date-time stamps as seconds. Only their differences count, so no time zone is needed."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from mimoloop.arrays import Array

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
DATE_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_STAMP = re.compile(
    r"(?:(?P<date>.*?\d\.?)(?:T|,?\s+|_))??"
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d*)?))?"
    r"\s*(?:(?P<half>[AP])\.?M\.?)?\s*(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{3,4})?",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_DAY = 86_400.0


def stamp_seconds(cells: Sequence[str]) -> dict[DateOrder, Array]:
    """For each order of day, month and year that reads most cells: seconds, or NaN.

    Times of day without a date are taken to pass midnight where they jump by over 12 hours.
    """
    clocks, dates = np.full(len(cells), math.nan), np.zeros(len(cells), int)
    known = {"": 0}
    for row, cell in enumerate(cells):
        date, clocks[row] = _split(cell)
        dates[row] = known.setdefault(date, len(known))
    if 2 * np.sum(given := np.isfinite(clocks) & (dates == 0)) > len(cells):
        clocks[~given] = math.nan
        if clocks[given].max() < _DAY:
            clocks[given] = np.unwrap(clocks[given], period=_DAY)
        return {"ymd": clocks}
    readings = {
        order: clocks + _DAY * np.array([_day(date, order) for date in known])[dates]
        for order in DATE_ORDERS
    }
    most = max(np.isfinite(seconds).sum() for seconds in readings.values())
    return {order: each for order, each in readings.items() if np.isfinite(each).sum() == most}


def _split(cell: str) -> tuple[str, float]:
    """The date's text, and the seconds since its midnight in UTC."""
    match = _STAMP.fullmatch(cell) if len(cell) < 60 else None
    if match is None:  # a spreadsheet leaves out the time at midnight
        return (cell, 0.0) if len(cell) < 30 and ":" not in cell and cell else ("", math.nan)
    date, hour, minute, second, half, zone = match.groups()
    hours = int(hour) if half is None else int(hour) % 12 + 12 * (half.upper() == "P")
    seconds = 3600 * hours + 60 * int(minute) + (float(second.replace(",", ".")) if second else 0)
    if zone and (offset := re.search(r"([-+])(\d\d?)(?::?(\d\d))?$", zone)):
        seconds -= int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    return date or "", seconds


def _day(date: str, order: DateOrder) -> float:
    """Its number; NaN if it is no date in that order. A month's name or a long year settles it."""
    if re.fullmatch(r"\d{8}", date):
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    numbers = re.findall(r"\d+", date)
    names = [word[:3] for word in re.findall(r"[a-z]{3,}", date.lower())]
    months = [_MONTHS.split().index(name) + 1 for name in names if name in _MONTHS.split()]
    if len(numbers) + len(months) != 3 or len(months) > 1:
        return math.nan
    roles = "ymd" if len(numbers[0]) == 4 else "dy" if months else order
    parts = dict(zip(roles.replace("m", "" if months else "m"), map(int, numbers), strict=True))
    year, month = parts["y"] + 2000 * (parts["y"] < 100), months[0] if months else parts["m"]
    try:
        return datetime.date(year, month, parts["d"]).toordinal()
    except (ValueError, OverflowError):
        return math.nan
