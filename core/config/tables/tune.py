"""The loop file's [tune] table, with one table per method, and one for the feedforward.

A key left at None is derived from the plant. Weights and limits apply to the scaled signals.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from mimoloop.config.schema import (
    Flag,
    NotNegative,
    Number,
    Period,
    Positive,
    Rows,
    Table,
    check_one_or_each,
    check_shape,
    either,
)
from mimoloop.errors import SchemaError

MethodName = Literal["iae", "lmi", "lqr-pi", "ltr-pi", "pi-p", "lq-pid", "spec"]

MAX_IAE_ELEMENTS = 100  # measurements times actuators
_MAX_RESTRICTED = 100  # measurements times actuators; the conic solves grow steeply with it

_EACH = either("Give one number above 0 for all, or a list with one for each: [1.0, 2.5].")
_Weights = Annotated[Positive | tuple[Positive, ...], _EACH]
_Noise = Annotated[
    NotNegative | tuple[NotNegative, ...], either("Give one number, or a list, with none below 0.")
]
_Margin = Annotated[Number, Field(ge=5, lt=90)]
_Margins = Annotated[
    _Margin | tuple[_Margin, ...], either("Give degrees from 5 to under 90: one number, or a list.")
]
_Curve = Annotated[
    Positive
    | Annotated[tuple[tuple[Positive, Positive], ...], Field(min_length=1, max_length=100)],
    either("Give a number above 0, or points [[frequency, limit], ...] with both above 0."),
]
_Bound = Annotated[
    Positive | tuple[tuple[NotNegative, ...], ...],
    either("Give a number above 0, or a matrix with a row per actuator and no negative entry."),
]
_Structure = Annotated[
    Literal["full", "diagonal"] | tuple[tuple[Literal[0, 1], ...], ...],
    either('Give "full", "diagonal", or a matrix of 0 and 1 with a row per actuator.'),
]
_Peak = Annotated[Number, Field(gt=1)]
_Starts = Annotated[StrictInt, Field(ge=1, le=100)]
_Seed = Annotated[StrictInt, Field(ge=0)]


class Start(Table):
    """Gains in engineering units that keep the loop stable, for a search to begin from."""

    kp: Rows
    ki: Rows
    kd: Rows | None = None


class IaeSettings(Table):
    """[tune.iae]."""

    s_max: _Peak | None = None
    disk_margin: Annotated[Number, Field(gt=0, lt=2)] | None = None
    q_max: Positive | None = None
    overshoot: Annotated[Number, Field(ge=0.005, lt=1)] | None = None
    travel: _Weights | None = None
    error_weights: _Weights = 1.0
    derivative: Flag = True
    feedback: Flag = True
    filter_time: Period | None = None
    starts: _Starts | None = None
    seed: _Seed = 0


class LmiBounds(Table):
    """The largest magnitude of each entry."""

    kp: _Bound | None = None
    ki: _Bound | None = None
    kd: _Bound | None = None


class LmiSettings(Table):
    """[tune.lmi]."""

    objective: Literal["setpoint", "disturbance", "effort"] | None = None
    integrated_error: Period | None = None
    s_max: _Curve | None = None
    t_max: _Curve | None = None
    q_max: _Curve | None = None
    r_max: _Curve | None = None
    derivative: Flag = True
    roll_off: Flag = False
    filter_time: Period | None = None
    structure: _Structure = "full"
    gain_bounds: LmiBounds = Field(default_factory=LmiBounds)
    size_penalty: NotNegative = 0.0
    sparsity_penalty: NotNegative = 0.0
    max_iterations: Annotated[StrictInt, Field(ge=1, le=1000)] = 100
    starts: _Starts | None = None
    formulation: Literal["barrier", "direct", "cvxpy"] | None = None

    @property
    def penalised(self) -> bool:
        """Whether the objective has a penalty."""
        return bool(self.size_penalty or self.sparsity_penalty) and self.objective != "effort"

    @property
    def by_restrictions(self) -> bool:
        """Whether the paper's own iteration is used."""
        return self.penalised or self.formulation in ("direct", "cvxpy")

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        for key in ("s_max", "t_max", "q_max", "r_max"):
            limit = getattr(self, key)
            if isinstance(limit, tuple):
                if np.any(np.diff([frequency for frequency, _ in limit]) <= 0):
                    raise SchemaError("has frequencies out of order", "List them rising.", key)
                limit = limit[-1 if key == "s_max" else 0][1]
            if key in ("s_max", "t_max") and limit is not None and limit <= 1:
                problem = (
                    f"no controller can stay below {limit:g}, since S tends to 1 at high "
                    "frequency and T to 1 at low frequency"
                )
                raise SchemaError(problem, "Give a limit above 1 there; 1.2 to 2 is usual.", key)
        if self.penalised and self.formulation == "barrier":
            raise SchemaError(
                "cannot take a penalty", 'Leave it out, or use "direct".', "formulation"
            )
        if (self.objective == "effort") != (self.integrated_error is not None):
            problem = 'goes together with objective = "effort"'
            raise SchemaError(problem, "Give both, or neither.", "integrated_error")
        return self


class LqrPiSettings(Table):
    """[tune.lqr-pi]."""

    error_weights: _Weights | None = None
    effort_weights: _Weights | None = None
    route: Literal["reduction", "least-squares", "both"] | None = None
    order: Annotated[StrictInt, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _order_has_a_use(self) -> Self:
        if self.order is not None and self.route != "both":
            raise SchemaError('is for route = "both"', "Add that, or drop this key.", "order")
        return self


class LtrPiSettings(Table):
    """[tune.ltr-pi]."""

    crossover: Positive | None = None
    phase_margins: _Margins | None = None


class PiPBounds(Table):
    """The largest singular value of each matrix."""

    kp: Positive | None = None
    ki: Positive | None = None
    kp_feedback: Positive | None = None


class PiPSettings(Table):
    """[tune.pi-p]."""

    error_weight: Positive | None = None
    effort_weight: Positive | None = None
    gain_bounds: PiPBounds = Field(default_factory=PiPBounds)
    feedback: Flag = True
    s_max: _Peak | None = None


class LqPidSettings(Table):
    """[tune.lq-pid]."""

    error_weights: _Weights | None = None
    effort_weights: _Weights | None = None
    noise_weights: _Noise = 0.0
    derivative: Flag = True
    filter_time: Period | None = None
    s_max: _Peak | None = None


class SpecSettings(Table):
    """[tune.spec]."""

    s_max: _Peak | None = None
    derivative: Flag = True
    feedback: Flag = True
    filter_time: Period | None = None
    seconds: Positive = 180.0
    seed: _Seed = 0


class FeedforwardSettings(Table):
    """[tune.feedforward]."""

    disturbances: Flag = True
    setpoints: Flag = False
    overshoot: Annotated[Number, Field(ge=0, lt=1), either("Give a fraction: 0.05 is 5 %.")] = 0.1
    travel: Annotated[Positive, Field(le=100)] = 0.1
    noise_gain: Positive = 2.0


class TuneSettings(Table):
    """[tune]."""

    method: MethodName = "lmi"
    continuous: Flag = False
    start: Start | None = None
    iae: IaeSettings = Field(default_factory=IaeSettings)
    lmi: LmiSettings = Field(default_factory=LmiSettings)
    lqr_pi: LqrPiSettings = Field(default_factory=LqrPiSettings, alias="lqr-pi")
    ltr_pi: LtrPiSettings = Field(default_factory=LtrPiSettings, alias="ltr-pi")
    pi_p: PiPSettings = Field(default_factory=PiPSettings, alias="pi-p")
    lq_pid: LqPidSettings = Field(default_factory=LqPidSettings, alias="lq-pid")
    spec: SpecSettings = Field(default_factory=SpecSettings)
    feedforward: FeedforwardSettings = Field(default_factory=FeedforwardSettings)

    def check_sizes(self, measurements: int, actuators: int) -> None:
        """Require every list and matrix to fit the loop."""
        rows, columns = (actuators, "actuator"), (measurements, "measurement")
        for at, value in self._matrices():
            if isinstance(value, tuple):
                check_shape(value, rows, columns, "tune", *at)
        for at, values, each in (
            (("iae", "error_weights"), self.iae.error_weights, columns),
            (("iae", "travel"), self.iae.travel, rows),
            (("lqr-pi", "error_weights"), self.lqr_pi.error_weights, columns),
            (("lqr-pi", "effort_weights"), self.lqr_pi.effort_weights, columns),
            (("ltr-pi", "phase_margins"), self.ltr_pi.phase_margins, columns),
            (("lq-pid", "error_weights"), self.lq_pid.error_weights, columns),
            (("lq-pid", "effort_weights"), self.lq_pid.effort_weights, rows),
            (("lq-pid", "noise_weights"), self.lq_pid.noise_weights, columns),
        ):
            check_one_or_each(values, each, "tune", *at)
        if self.lmi.by_restrictions and measurements * actuators > _MAX_RESTRICTED:
            problem = f"a penalty or this formulation takes at most {_MAX_RESTRICTED} elements"
            raise SchemaError(problem, "Leave that out.", "tune", "lmi")
        if self.lmi.structure == "diagonal" and measurements != actuators:
            problem = '"diagonal" needs as many actuators as measurements'
            raise SchemaError(problem, "Give a matrix of 0 and 1.", "tune", "lmi", "structure")

    def part(self, measurements: Sequence[int], actuators: Sequence[int]) -> Self:
        """The settings for a loop with only these signals, which has no start and any structure."""

        def among(table: Table, **signals: Sequence[int]) -> Table:
            lists = {
                key: value for key in signals if isinstance(value := getattr(table, key), tuple)
            }
            return table.model_copy(update={key: cut(lists[key], signals[key]) for key in lists})

        def cut(values: tuple[Any, ...], kept: Sequence[int]) -> tuple[Any, ...]:
            chosen = (values[n] for n in kept if n < len(values))
            return tuple(cut(v, measurements) if isinstance(v, tuple) else v for v in chosen)

        rows, columns = actuators, measurements
        bounds = among(self.lmi.gain_bounds, kp=rows, ki=rows, kd=rows)
        changes = {
            "start": None,
            "iae": among(self.iae, error_weights=columns, travel=rows),
            "lmi": self.lmi.model_copy(update={"structure": "full", "gain_bounds": bounds}),
            "lqr_pi": among(self.lqr_pi, error_weights=columns, effort_weights=columns),
            "ltr_pi": among(self.ltr_pi, phase_margins=columns),
            "lq_pid": among(
                self.lq_pid, error_weights=columns, effort_weights=rows, noise_weights=columns
            ),
        }
        return self.model_copy(update=changes)

    def _matrices(self) -> Iterator[tuple[tuple[str, ...], object]]:
        yield ("lmi", "structure"), self.lmi.structure
        for key, value in self.lmi.gain_bounds:
            yield ("lmi", "gain_bounds", key), value
        for key, value in self.start or ():
            yield ("start", key), value
