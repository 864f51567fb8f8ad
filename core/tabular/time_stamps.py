"""Date-time stamps as seconds. Only their differences count, so only a change of zone matters."""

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
    r"\s*(?:(?P<half>[AP])\.?M\.?)?\s*"
    r"(?:(?:UTC|GMT)?(?P<offset>[-+]\d\d?(?::?\d\d)?)(?:\s*[(\[]?[A-Z][\w/ -]*[])]?)?"
    r"|\(?(?P<zone>Z|[A-Z]{3,4})\)?)?",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_DAY = 86_400.0
_UTC = ("Z", "UTC", "GMT")


class ZoneError(ValueError):
    """The stamps name these zones, and it is not known how far they are apart."""


def stamp_seconds(cells: Sequence[str]) -> dict[DateOrder, Array]:
    """For each order of day, month and year that reads most cells: seconds, or NaN.

    Times of day without a date are taken to pass midnight where they jump by over 12 hours.
    Raises `ZoneError`.
    """
    clocks, dates = np.full(len(cells), math.nan), np.zeros(len(cells), int)
    known, zones, names = {"": 0}, np.zeros(len(cells), int), {"": 0}
    for row, cell in enumerate(cells):
        date, clocks[row], zone = _split(cell)
        dates[row] = known.setdefault(date, len(known))
        zones[row] = names.setdefault(zone, len(names))
    if len(names) > 2:
        clocks[zones == names[_summer_time(*list(names)[1:])]] -= 3600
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


def is_in_utc(cell: str) -> bool:
    """Whether the seconds of such stamps are."""
    return _split(cell)[2] == "UTC"


def _split(cell: str) -> tuple[str, float, str]:
    """The date's text, the seconds since its midnight, and the zone. An offset is taken off."""
    match = _STAMP.fullmatch(cell) if len(cell) < 80 else None
    if match is None:  # a spreadsheet leaves out the time at midnight
        return (cell, 0.0, "") if 0 < len(cell) < 30 and ":" not in cell else ("", math.nan, "")
    date, hour, minute, second, half, offset, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + (float(second.replace(",", ".")) if second else 0)
    if offset and (parts := re.fullmatch(r"([-+])(\d\d?):?(\d\d)?", offset)):
        seconds -= int(f"{parts[1]}1") * (3600 * int(parts[2]) + 60 * int(parts[3] or 0))
    return date, seconds, "UTC" if offset or zone.upper() in _UTC else zone.upper()


def _summer_time(*zones: str) -> str:
    """Of a zone's two names, the one that is an hour ahead: as CEST is of CET, and EDT of EST."""
    for winter, summer in (zones, zones[::-1]) if len(zones) == 2 else ():
        usual = f"{winter[:-1]}S{winter[-1]}", winter.removesuffix("ST") + "DT"
        if summer in {"UTC": ("BST", "IST"), "LHST": ()}.get(winter, usual):  # LHDT is 30 min
            return summer
    raise ZoneError(" and ".join(zones[:4]))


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
