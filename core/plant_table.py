"""The loop file's [plant] table, in its three forms."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from mimoloop.plant import Element, Plant
from mimoloop.schema import Mistake, Number, Rows, Table, Time, check_shape

MAX_ELEMENT_ORDER = 12
MAX_STATES = 200

_Polynomial = Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_ELEMENT_ORDER + 1)]
_Times = tuple[tuple[Time, ...], ...]

# For each form: the keys it needs, then those it allows.
_FORMS = (
    (("gain", "time_constant"), ("delay",)),
    (("elements",), ()),
    (("a", "b", "c"), ("d", "input_delay")),
)
_CHOOSE = "Give gain, time_constant and delay; or elements; or a, b, c, d and input_delay."


class ElementTable(Table):
    """One transfer function."""

    num: _Polynomial
    den: _Polynomial
    delay: Time = 0.0

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if not any(self.den):
            raise Mistake("is zero", "For a plain gain, write den = [1].", "den")
        if len(np.trim_zeros(self.num, "f")) > len(np.trim_zeros(self.den, "f")):
            remedy = "Add the missing lag; coefficients run from the highest power of s down."
            raise Mistake("has a higher order than den", remedy, "num")
        return self


class PlantTable(Table):
    """The keys of all three forms; a file uses one."""

    gain: Rows | None = None
    time_constant: _Times | None = None
    delay: _Times | None = None
    elements: tuple[tuple[ElementTable, ...], ...] | None = None
    a: Annotated[Rows, Field(min_length=1, max_length=MAX_STATES)] | None = None
    b: Rows | None = None
    c: Rows | None = None
    d: Rows | None = None
    input_delay: tuple[Time, ...] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = [key for key, value in self if value is not None]
        forms = [needed for needed, allowed in _FORMS if set(given) & {*needed, *allowed}]
        if len(forms) != 1:
            problem = f"mixes forms: {', '.join(given)}" if forms else "is empty"
            raise Mistake(problem, _CHOOSE)
        for key in forms[0]:
            if key not in given:
                raise Mistake("is missing", _CHOOSE, key)
        return self

    def build(self, measurements: int, actuators: int) -> Plant:
        """The plant, once every matrix is found to have the loop's size."""
        rows, columns = (measurements, "measurement"), (actuators, "actuator")
        states = (len(self.a or ()), "state")
        sizes = {"a": (states, states), "b": (states, columns), "c": (rows, states)}
        for key, value in self:
            if value is not None and key != "input_delay":
                check_shape(value, *sizes.get(key, (rows, columns)), "plant", key)
        zeros = np.zeros((measurements, actuators))

        if self.a is not None:
            delay = zeros[0] if self.input_delay is None else np.array(self.input_delay)
            if len(delay) != actuators:
                problem = f"has {len(delay)} value(s), not {actuators}"
                raise Mistake(problem, "Give one per actuator.", "plant", "input_delay")
            d = zeros if self.d is None else np.array(self.d)
            a, b, c = (np.array(matrix) for matrix in (self.a, self.b, self.c))
            return Plant.from_state_space(a, b, c, d, delay)

        if self.elements is not None:
            elements = [[Element(e.num, e.den, e.delay) for e in row] for row in self.elements]
        else:
            tables = np.dstack(
                [np.array(self.gain), np.array(self.time_constant), self.delay or zeros]
            )
            elements = [
                [Element([gain], [lag, 1.0], delay) for gain, lag, delay in row] for row in tables
            ]
        try:
            return Plant.from_elements(elements)
        except ValueError as error:
            remedy = "Give this plant in state space (a, b, c), with that pole in it once."
            raise Mistake(str(error), remedy, "plant", "elements") from None
