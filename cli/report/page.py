"""Filling a report's template."""

import datetime
import re
from importlib.metadata import version

import jinja2
from markupsafe import Markup, escape

from mimoloop.cli.output.text_table import TextTable
from mimoloop.cli.report.drawing import in_groups
from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller

_PAPER, _FIRST = 94, 24  # characters: across a page, and in a table's first column


def render(
    template: str, loop: Loop | None, controller: Controller | None, **content: object
) -> str:
    """The page, with its heading and its line to sign on. All text is escaped.

    Without a loop, the content gives a `heading`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mimoloop.cli.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"prose": _prose, "breakable": _breakable}
    environment.globals["column_groups"] = _column_groups
    return environment.get_template(template).render(
        loop=loop,
        gains_fingerprint=controller and gains_fingerprint(controller),
        version=version("mimoloop"),
        date=datetime.date.today().isoformat(),
        **content,
    )


def _prose(text: str) -> Markup:
    """What stands in backticks for a terminal is code here."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _breakable(heading: str) -> Markup:
    return Markup("_<wbr>").join(heading.split("_"))


def _column_groups(table: TextTable) -> list[list[int]]:
    """A table that is too wide for paper comes in parts, each with its first column."""
    pieces = (re.split(r"(?<=_)|\s", heading) for heading in table.header)
    widths = [
        2
        + max(
            len(text)
            for text in (
                *words,
                *(x for row in table.rows for x in "".join(row[n : n + 1]).split()),
            )
        )
        for n, words in enumerate(pieces)
    ]
    others, room = range(1, len(widths)), _PAPER - _FIRST
    fits = len(others) if sum(widths[1:]) <= room else max(room // max(widths[1:]), 1)
    return [[0, *part] for part in in_groups(others, fits)]
