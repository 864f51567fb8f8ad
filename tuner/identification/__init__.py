"""From recorded signals to a model with confidence intervals, and on to a loop file.

record.py         `read_record`: signals from a file, with mode_column.py
outliers.py       spikes, and numbers that stand for no reading
experiment.py     a record as the fit needs it
responses.py      each form of element, and its exact response
initial_guess.py  where the fit starts
regression.py     output-error least squares
selection.py      which form each element gets
noise.py          what the fit leaves over
confidence.py     the intervals
elements.py       the result, in an engineer's terms
closed_loop.py    the fit without the bias of feedback, with instruments.py
instability.py    whether the plant would run away without its controller
held_out.py       how a model of most of the record predicts the rest
diagnostics.py    warnings, with collinearity.py and feedback.py
refusals.py       data that hold no model
model.py          `identify`, which leads through all these
step_responses.py a design model from those of an FMU
loop_writer.py    `save_model`
pairing.py        which column is which of a loop's signals
model_tables.py   the text of [plant] and [disturbance_model]
"""

from mimoloop.tuner.identification.confidence import Estimate
from mimoloop.tuner.identification.elements import FittedElement, FittedOutput
from mimoloop.tuner.identification.loop_writer import save_model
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
