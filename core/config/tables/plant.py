"""The loop file's [plant] table, in its four forms. [disturbance_model] has the same."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mimoloop.arrays import Array
from mimoloop.config.response_file import read_response
from mimoloop.config.schema import Name, Number, Rows, Table, Time, check_shape
from mimoloop.errors import SchemaError, under
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.model.plant import Element, Plant

MAX_ELEMENT_ORDER = 12
MAX_STATES = 200

_Polynomial = Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_ELEMENT_ORDER + 1)]
_Times = tuple[tuple[Time, ...], ...]

# For each form: the keys it needs, then those it allows.
_FORMS = (
    (("gain", "time_constant"), ("delay",)),
    (("elements",), ()),
    (("a", "b", "c"), ("d", "input_delay")),
    (("frequency_response",), ()),
)
_LABELS = ("name", "at")  # of a table that is one among several
_CHOOSE = (
    "Give gain, time_constant and delay; or elements; or a, b, c, d and input_delay; "
    "or frequency_response."
)


class ElementTable(Table):
    """One transfer function."""

    num: _Polynomial
    den: _Polynomial
    delay: Time = 0.0

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if not any(self.den):
            raise SchemaError("is zero", "For a plain gain, write den = [1].", "den")
        if len(np.trim_zeros(self.num, "f")) > len(np.trim_zeros(self.den, "f")):
            remedy = "Add the missing lag; coefficients run from the highest power of s down."
            raise SchemaError("has a higher order than den", remedy, "num")
        return self


class PlantTable(Table):
    """The keys of all four forms; a file uses one."""

    _input: ClassVar[str] = "actuator"

    gain: Rows | None = None
    time_constant: _Times | None = None
    delay: _Times | None = None
    elements: tuple[tuple[ElementTable, ...], ...] | None = None
    a: Annotated[Rows, Field(min_length=1, max_length=MAX_STATES)] | None = None
    b: Rows | None = None
    c: Rows | None = None
    d: Rows | None = None
    input_delay: tuple[Time, ...] | None = None
    frequency_response: Any = None  # a file's name; from Python also (frequencies, response)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = [key for key, value in self if value is not None and key not in _LABELS]
        forms = [needed for needed, allowed in _FORMS if set(given) & {*needed, *allowed}]
        if len(forms) != 1:
            problem = f"mixes forms: {', '.join(given)}" if forms else "is empty"
            raise SchemaError(problem, _CHOOSE)
        for key in forms[0]:
            if key not in given:
                raise SchemaError("is missing", _CHOOSE, key)
        return self

    @property
    def transfer_functions(self) -> list[list[Element]] | None:
        """None unless it is written element by element."""
        if self.elements is not None:
            return [[Element(e.num, e.den, e.delay) for e in row] for row in self.elements]
        if self.gain is None:
            return None
        gains = np.array(self.gain)
        tables = np.dstack(
            [gains, np.array(self.time_constant), self.delay or np.zeros(gains.shape)]
        ).tolist()
        return [[Element([gain], [lag, 1.0], delay) for gain, lag, delay in row] for row in tables]

    @property
    def state_space(self) -> tuple[Array, Array, Array, Array, Array]:
        """A, B, C, D and the dead times of one that is written so."""
        a, b, c = (np.array(matrix) for matrix in (self.a, self.b, self.c))
        zeros = np.zeros((len(c), b.shape[1]))
        return a, b, c, np.array(self.d or zeros), np.array(self.input_delay or zeros[0])

    def build(
        self, measurements: Sequence[str], actuators: Sequence[str], time_unit: str, folder: Path
    ) -> Plant | MeasuredPlant:
        """The plant, once it is found to have the loop's size. A file is looked for in `folder`."""
        if (given := self.frequency_response) is None:
            return self._equations(len(measurements), len(actuators))
        if isinstance(given, str | Path) and str(given).isprintable():
            given = read_response(folder / given, measurements, actuators, time_unit)
        with under("frequency_response"):
            return _measured(given, (len(measurements), len(actuators)))

    def _equations(self, measurements: int, actuators: int) -> Plant:
        rows, columns = (measurements, "measurement"), (actuators, self._input)
        states = (len(self.a or ()), "state")
        sizes = {"a": (states, states), "b": (states, columns), "c": (rows, states)}
        for key, value in self:
            if value is not None and key not in (*_LABELS, "input_delay"):
                check_shape(value, *sizes.get(key, (rows, columns)), key)

        if self.a is not None:
            if self.input_delay is not None and len(self.input_delay) != actuators:
                problem = f"has {len(self.input_delay)} value(s), not {actuators}"
                raise SchemaError(problem, f"Give one per {self._input}.", "input_delay")
            return Plant.from_state_space(*self.state_space)

        try:
            return Plant.from_elements(self.transfer_functions or ())
        except ValueError as error:
            remedy = "Give this plant in state space (a, b, c), with that pole in it once."
            raise SchemaError(str(error), remedy, "elements") from None


class NamedPlantTable(PlantTable):
    """Another plant that the controller must cope with, such as another operating point."""

    name: Name


class DisturbanceModelTable(PlantTable):
    """What the disturbances do to the measurements."""

    _input: ClassVar[str] = "disturbance"


def _measured(given: Any, shape: tuple[int, int]) -> MeasuredPlant:
    try:
        frequencies, response = given
        frequencies, response = np.array(frequencies, float), np.array(response, complex)
        fits = frequencies.ndim == 1 and response.shape == (len(frequencies), *shape)
    except (TypeError, ValueError, OverflowError):
        fits = False
    if not (fits and np.isfinite(frequencies).all() and np.isfinite(response).all()):
        remedy = (
            "Name a CSV file, in quotes. From Python, give finite arrays (frequencies, response), "
            "the second with the shape (frequencies, measurements, actuators)."
        )
        raise SchemaError("is not a frequency response of this loop", remedy)
    return MeasuredPlant.from_response(frequencies, response)
