"""Data that hold no model. Each check tells why, with the way to get better data; or nothing."""

import math
from collections.abc import Mapping

from mimoloop.arrays import rank
from mimoloop.errors import DesignError
from mimoloop.tuner.identification.diagnostics import POOR_FIT, main_element, steady_gains
from mimoloop.tuner.identification.elements import FittedOutput
from mimoloop.tuner.identification.feedback import Feedback
from mimoloop.tuner.identification.held_out import HeldOut
from mimoloop.tuner.identification.instability import Growth
from mimoloop.tuner.identification.record import Record

_NOTHING, _CONVINCING = 20.0, 3.0  # per cent of the held-out data, and standard errors
# The less of an input's moves is its own, the better the fit must be for the bias to be small.
_LEAST_FIT = ((0.002, math.inf), (0.05, 90.0), (math.inf, POOR_FIT))


class RejectedFitError(DesignError):
    """No model comes of the data. `outputs` has the best fit that was found, for a report."""

    def __init__(self, message: str, outputs: Mapping[str, FittedOutput]) -> None:
        super().__init__(message, outputs)
        self.outputs = outputs

    def __str__(self) -> str:
        return str(self.args[0])


def instability(record: Record, growth: Growth) -> str:
    """In words."""
    pole = f"a pole near +{growth.rate:.2g}/{record.time_unit}"
    doubling = f"doubles every {math.log(2) / growth.rate:.3g} {record.time_unit}"
    verb = "is" if growth.sure else "seems to be"
    return f"the plant {verb} unstable: it has {pole}, so without control a deviation {doubling}"


def as_unstable(record: Record, growth: Growth) -> str:
    """The reason for a refusal that goes before any other."""
    return (
        f"{record.source}: {instability(record, growth)}. No element of `identify` can do that, so "
        "no model is written. Leave the loop that steadies the plant in auto, and take its set "
        "point as an input; or write [plant] by hand. Do not test this plant in manual."
    )


def predicts_nothing(
    record: Record, outputs: Mapping[str, FittedOutput], trials: Mapping[str, HeldOut | None]
) -> str:
    """Neither the level of the readings that were held out, nor their moves."""
    for name, trial in trials.items():
        if trial is not None and trial.fit < _NOTHING and trial.evidence < _CONVINCING:
            what = f"the data that were held out ({trial.fit:.0f} %)"
        elif outputs[name].fit < 0:
            what = f"the data ({outputs[name].fit:.0f} %)"
        else:
            continue
        problem = f"the best model of {name} predicts nothing of {what}"
        return f"{record.source}: {problem}, {_better_data(record)}"
    return ""


def mirrors_a_controller(
    record: Record,
    outputs: Mapping[str, FittedOutput],
    feedback: Mapping[str, Feedback],
    scales: Mapping[str, float],
) -> str:
    """Under feedback, what a fit cannot explain pulls it towards −1/controller."""
    if not feedback:
        return ""
    own, mirrors = min(each.own for each in feedback.values()), False
    least = next(fit for share, fit in _LEAST_FIT if own < share)
    for name, output in outputs.items():
        main = main_element(record, output, scales)
        cause = next(u for u, element in output.elements.items() if element is main)
        mirrors |= output.fit < least
        if len(outputs) == 1 and cause in feedback:  # no loop could run with this sign
            mirrors |= main.gain.value * feedback[cause].action[name] > 0
    if mirrors:
        return (
            f"{record.source}: a controller moves {' and '.join(feedback)} in answer to the "
            "outputs, and the fit mirrors that controller and not the plant, "
            + _better_data(record)
        )
    return ""


def singular(record: Record, outputs: Mapping[str, FittedOutput]) -> str:
    """No controller could be made from such a model."""
    gains = steady_gains(record, outputs)
    idle = [name for name, column in zip(record.inputs, gains.T, strict=True) if not column.any()]
    if deaf := [name for name, row in zip(outputs, gains, strict=True) if not row.any()]:
        problem = f"no input has an effect on {' or '.join(deaf)} that stands out from the noise"
    elif rank(gains) < min(gains.shape):
        problem = f"{' and '.join(idle) or 'an input'} has no effect of its own on the outputs"
    else:
        return ""
    return (
        f"{record.source}: {problem}, so no model is written. Check the columns, leave that "
        "signal out, or record a test with larger or longer moves, as `mimoloop steptest` does."
    )


def _better_data(record: Record) -> str:
    test = "Record a step test: `mimoloop steptest`, or in auto with --closed-loop."
    more = "If set points moved in these data, name their columns with --setpoints."
    more = "Its steps must stand out from the upsets." if record.setpoints else more
    return f"so no model is written. {test} {more}"
