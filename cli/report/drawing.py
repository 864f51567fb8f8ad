"""What the reports' pictures share. Each ends up as SVG in a data address."""

import base64
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mimoloop.arrays import Array

NOMINAL, OTHER, LIMIT, WORST = "#14508c", "#a3adb8", "#b3261e", "#d9820b"

MOST_ROWS = 8  # of plots in one picture, so that it fits a printed page

_MOST_POINTS = 3000
_T = TypeVar("_T")


@contextmanager
def style() -> Iterator[None]:
    """The reports' look, whatever the user's own settings are."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "text.parse_math": False,  # a name may hold dollar signs
                "svg.fonttype": "none",  # the browser has the glyphs that we may lack
                "svg.hashsalt": "mimoloop",
                "font.size": 9,
                "axes.titlesize": 9.5,
                "axes.grid": True,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.xmargin": 0,
                "grid.color": "#e8ebee",
                "figure.constrained_layout.use": True,
                "figure.constrained_layout.w_pad": 0.1,  # the browser's font may be a little larger
            }
        )
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def wrapped(text: str, width: int) -> str:
    """A label of at most three lines. A long name is broken after an underscore, if it has one."""
    wrapper = textwrap.TextWrapper(width, max_lines=3, placeholder="…")
    wrapper.wordsep_re = re.compile(r"(\s+|(?<=_))")
    return wrapper.fill(text)


def in_groups(things: Sequence[_T], most: int) -> list[Sequence[_T]]:
    """As few groups as may be, of about one size."""
    size = math.ceil(len(things) / math.ceil(len(things) / most)) if things else 1
    return [things[first : first + size] for first in range(0, len(things), size)]


def thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """Each block's lowest and highest point, so that no peak is lost. A gap breaks the line."""
    blocks = np.array_split(np.arange(len(time)), min(len(time), _MOST_POINTS // 2))
    low, high = (np.where(np.isnan(values), end, values) for end in (np.inf, -np.inf))
    rows = np.unique([(b[low[b].argmin()], b[high[b].argmax()], b[-1]) for b in blocks])
    breaks = np.flatnonzero(np.isnan(values))
    rows = np.union1d(rows, breaks[:: 1 + len(breaks) // _MOST_POINTS])
    gaps = 1 + np.flatnonzero(np.diff(time[rows]) > 20 * np.quantile(np.diff(time[rows]), 0.9))
    return np.insert(time[rows], gaps, np.nan), np.insert(values[rows].astype(float), gaps, np.nan)


def with_gaps(time: Array, values: Array) -> tuple[Array, Array]:
    """The readings that there are, with a break wherever several in a row are missing.

    A signal may have rows of its own, as an analyser has. So what is missing goes by its own pace.
    """
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.diff(rows)
    gaps = 1 + np.flatnonzero(steps > 2.5 * np.median(steps)) if len(steps) else rows[:0]
    return np.insert(time[rows], gaps, time[rows[gaps - 1] + 1]), np.insert(
        values[rows], gaps, np.nan
    )


def as_data_url(figure: Figure, solid: Mapping[str, str], dashed: Mapping[str, str]) -> str:
    """The picture's address, with a legend of colours by their labels."""
    keys = [Line2D([], [], color=color, label=text) for text, color in solid.items()]
    keys += [
        Line2D([], [], color=c, linestyle="--", linewidth=1, label=t) for t, c in dashed.items()
    ]
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
