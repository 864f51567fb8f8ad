"""Design, verification and comparison of controllers.

design.py          `tune`: run a method, then verify what it proposes
losses.py          gains for the loss of a signal
comparison.py      `compare`: every method, side by side
recommendation.py  which of those to use
method.py          what a method is given, and what it hands back
methods/           one module or package for each, named as in `--method`
feedforward/       moves in answer to disturbances and set points, for any gains
search/            what the methods share
analysis/          `verify`, margins, step responses, scales and the RGA
identification/    a model from recorded data
"""

from mimoloop.tuner.analysis.steady_gain import Conditioning, conditioning
from mimoloop.tuner.analysis.verification import Verification, verify
from mimoloop.tuner.comparison import Entry, compare
from mimoloop.tuner.design import Design, check, tune

__all__ = [
    "Conditioning",
    "Design",
    "Entry",
    "Verification",
    "check",
    "compare",
    "conditioning",
    "tune",
    "verify",
]
