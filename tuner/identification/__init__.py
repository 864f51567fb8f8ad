"""From recorded signals to a model with confidence intervals, and on to a loop file."""

from mimoloop.tuner.identification.elements import FittedElement, FittedOutput
from mimoloop.tuner.identification.intervals import Estimate
from mimoloop.tuner.identification.loop_text import save_model
from mimoloop.tuner.identification.model import Identification, identify
from mimoloop.tuner.identification.record import Record, read_record

__all__ = [
    "Estimate",
    "FittedElement",
    "FittedOutput",
    "Identification",
    "Record",
    "identify",
    "read_record",
    "save_model",
]
