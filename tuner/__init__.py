"""Design, verification and comparison of controllers."""

from mimoloop.tuner.comparison import Entry, compare
from mimoloop.tuner.design import Design, tune
from mimoloop.tuner.steady_gain import Conditioning, conditioning
from mimoloop.tuner.verification import Verification, verify

__all__ = [
    "Conditioning",
    "Design",
    "Entry",
    "Verification",
    "compare",
    "conditioning",
    "tune",
    "verify",
]
