"""Rows of cells, all as text, from a delimited file or an Excel workbook."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from mimoloop.errors import InputError
from mimoloop.files import decoded, read_bytes

MAX_ROWS = 5_000_000

_HEADER_WITHIN = 200  # rows
_DELIMITERS = "\t;,| "
_LITERALS = re.compile(r'"[^"]*"|[\\_].')  # in a cell's format
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Rows: TypeAlias = Iterator[tuple[int, list[str]]]  # each with its line number


@dataclass(frozen=True)
class Sheet:
    """A worksheet, which has a `name`; or a text file as it reads with one `delimiter`."""

    head: list[list[str]]  # the rows among which a header may be
    rows_after: Callable[[int], Rows]  # those below so many of the first
    name: str = ""
    delimiter: str = ""


def sheets_in(path: Path, limit: int) -> list[Sheet]:
    """Every way to read the file, which may take `limit` bytes. Its content tells its kind."""
    data, source = read_bytes(path, limit), str(path)
    if data.startswith(_OLD_EXCEL):
        problem = "is an old Excel file, or has a password"
        raise InputError(source, "", problem, "Save it as .xlsx without one, or as CSV.")
    if data.startswith(_ZIP):
        return _worksheets(data, source, limit)
    text = decoded(data, path)
    if text.count("\n") > MAX_ROWS + _HEADER_WITHIN:
        raise _too_long(source)
    lines = text.split("\n")
    return [
        Sheet(
            [_cells(line, delimiter) for line in lines[:_HEADER_WITHIN]],
            partial(_text_rows, lines, delimiter, source),
            delimiter=delimiter,
        )
        for delimiter in _DELIMITERS
    ]


def _too_long(source: str) -> InputError:
    return InputError(source, "", f"has over {MAX_ROWS:,} rows", "Export a shorter span.")


def _cells(line: str, delimiter: str) -> list[str]:
    """One line by itself, so that a stray quote in a title swallows nothing."""
    plain = re.sub(r"^\s*[#%]\s*(?=\w)", "", line[:100_000]).strip(" ")
    return next(csv.reader([plain], delimiter=delimiter, skipinitialspace=True), [])


def _text_rows(lines: list[str], delimiter: str, source: str, skipped: int) -> Rows:
    rest = (line.strip(" ") for line in islice(lines, skipped, None))
    reader, first = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for row in reader:
            yield skipped + first, row
            first = reader.line_num + 1
    except csv.Error as error:
        problem, remedy = f"is not a row of a table ({error})", "Close or remove its quotes."
        raise InputError(source, f"line {skipped + first}", problem, remedy) from None


def _worksheets(data: bytes, source: str, limit: int) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= max(limit, 20 * 10**6):
            with warnings.catch_warnings(action="ignore"):  # about styles that it does not know
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except MemoryError:
        raise
    except Exception as error:  # a damaged workbook raises nearly anything
        raise _damaged(source, error) from None
    if unpacked > max(limit, 20 * 10**6):
        problem = f"unpacks to {unpacked // 10**6} MB, which is over the limit"
        raise InputError(source, "", problem, "Export a shorter span, or save it as CSV.")
    return [
        Sheet([row for _, row in islice(rows(0), _HEADER_WITHIN)], rows, name=sheet.title)
        for sheet in book.worksheets
        for rows in [partial(_worksheet_rows, sheet, source)]
    ]


def _worksheet_rows(sheet: Any, source: str, skipped: int) -> Rows:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the rows short
    try:
        rows = sheet.iter_rows(min_row=skipped + 1)
        for number, row in enumerate(islice(rows, MAX_ROWS), start=skipped + 1):
            yield number, list(map(_as_text, row))
    except MemoryError:
        raise
    except Exception as error:
        raise _damaged(source, error) from None


def _damaged(source: str, error: Exception) -> InputError:
    problem = f"is not a workbook that can be read ({error!s:.100})"
    return InputError(source, "", problem, "Save it again as .xlsx, or as CSV.")


def _as_text(cell: Any) -> str:
    """A cell that shows 40% holds 0.4. It is read as it shows, as it is from the sheet's CSV."""
    if type(value := cell.value) in (int, float) and "%" in (style := cell.number_format or ""):
        return f"{value * (100 if '%' in _LITERALS.sub('', style) else 1):.14g}%"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
