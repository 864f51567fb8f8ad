"""What the reports' pictures share. Each ends up as SVG in a data address."""

import base64
import io
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mimoloop.arrays import Array

NOMINAL, OTHER, LIMIT, WORST = "#14508c", "#a3adb8", "#b3261e", "#d9820b"

_MOST_POINTS = 3000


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
    """A label of at most three lines."""
    return textwrap.fill(text, width, max_lines=3, placeholder="…")


def thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """Each block's lowest and highest point, so that no peak is lost. A gap breaks the line."""
    blocks = np.array_split(np.arange(len(time)), min(len(time), _MOST_POINTS // 2))
    rows = np.unique([(b[values[b].argmin()], b[values[b].argmax()], b[-1]) for b in blocks])
    gaps = 1 + np.flatnonzero(np.diff(time[rows]) > 20 * np.quantile(np.diff(time[rows]), 0.9))
    return np.insert(time[rows], gaps, np.nan), np.insert(values[rows].astype(float), gaps, np.nan)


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
