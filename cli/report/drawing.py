"""What the reports' pictures share. Each ends up as SVG in a data address."""

import base64
import io
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

NOMINAL, OTHER, LIMIT, WORST = "#14508c", "#a3adb8", "#b3261e", "#d9820b"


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


def as_data_url(figure: Figure, solid: Mapping[str, str], dashed: Mapping[str, str]) -> str:
    """The picture's address, with a legend of colours by their labels."""
    keys = [Line2D([], [], color=color, label=text) for text, color in solid.items()]
    keys += [
        Line2D([], [], color=c, linestyle="--", linewidth=1, label=t) for t, c in dashed.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
