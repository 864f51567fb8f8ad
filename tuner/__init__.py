"""Design, verification and comparison of controllers.

design.py          `check`, `verify` and `tune`, which runs a method and verifies its result
result.py          the `Design` that it gives
approving.py       `approve`: the verdicts on any gains, on record
linear_plants.py   the plants of a loop that has only a nonlinear model
schedule.py        gains along a schedule
losses.py          gains for the loss of a signal
comparison.py      `compare`: every method, side by side
recommendation.py  which of those to use
method.py          what a method is given, and what it hands back
progress.py        how far long work has come
methods/           one module or package for each, named as in `--method`
feedforward/       moves in answer to disturbances and set points, for any gains
limits/            limits on measurements and targets for actuators, for any gains
search/            what the methods share
analysis/          verification, margins, step responses, scales and the RGA
identification/    a model from recorded data
health/            whether a loop that is running is still healthy
"""

from mimoloop.tuner.analysis.steady_gain import Conditioning, conditioning
from mimoloop.tuner.analysis.verification import Verification
from mimoloop.tuner.approving import approve
from mimoloop.tuner.comparison import Entry, compare
from mimoloop.tuner.design import check, rest, tune, verify
from mimoloop.tuner.limits.rest import Rest
from mimoloop.tuner.result import Design

__all__ = [
    "Conditioning",
    "Design",
    "Entry",
    "Rest",
    "Verification",
    "approve",
    "check",
    "compare",
    "conditioning",
    "rest",
    "tune",
    "verify",
]
