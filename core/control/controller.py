"""A controller's gains, and the check that they belong to a loop."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.drift import Targets
from mimoloop.control.feedforward import Feedforward, paths_at
from mimoloop.control.loop_data import LoopData
from mimoloop.control.overrides import Override
from mimoloop.control.schedule import Place
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.time_units import TimeUnit

GAINS = ("kp", "ki", "kd", "kp_feedback")
FRAGILE_DISK = 0.1  # a disk margin that allows a gain factor of 1.1, or 6° of phase

_C = TypeVar("_C", bound="Controller")
_T = TypeVar("_T", "Controller", Override, Targets)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Controller:
    """Gains in engineering units, with a row per actuator and a column per measurement.

    With e = r − y, and y₀, u₀ the operating point:

        u = u₀ + Kp e + Ki ∫e dt − Kd s/(1 + filter_time·s) y − Kp_feedback (y − y₀)

    With `roll_off`, r and y first pass 1/(1 + τs + (τs)²/2), where τ is `filter_time`, and the
    derivative has no filter of its own.

    `feedforward` adds to u, with a path from each disturbance or set point that has one.

    `measurements` are those that have a set point. `limits` keep any within their limits, and
    `targets` take actuators to theirs.

    `sets` are further gains, each a controller that says when it is used. `without` names the
    signal whose loss it is for. Gains that are `scheduled_on` a signal are for one value of that,
    `at`, and have those for the other values among their own `sets`.

    `steady_gain` is the plant's, for the anti-windup, where the loop file has no such [plant].
    With `ranked`, the anti-windup keeps measurements of unequal priority apart.

    Get one from `tune`, `load_controller` or `parse_controller`.
    """

    measurements: tuple[str, ...]
    actuators: tuple[str, ...]
    time_unit: TimeUnit
    sample_time: float
    kp: Array
    ki: Array
    kd: Array
    kp_feedback: Array
    filter_time: float = 0.0
    roll_off: bool = False
    derivative_on: Literal["measurement", "error"] = "measurement"
    method: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    model_fingerprint: str | None = None
    verification: Mapping[str, object] | None = None
    source: str = "controller"
    sets: tuple["Controller", ...] = ()
    without: str | None = None
    feedforward: tuple[Feedforward, ...] = ()
    scheduled_on: str | None = None
    at: float | None = None
    steady_gain: Array | None = None
    ranked: bool = False
    limits: tuple[Override, ...] = ()
    targets: Targets | None = None

    @property
    def other_points(self) -> list["Controller"]:
        """The sets that make up a schedule with these gains."""
        return [each for each in self.sets if each.without is None]

    @property
    def points(self) -> list["Controller"]:
        """Those and these, in rising order, and each as gains by itself."""
        ordered = sorted([self, *self.other_points], key=lambda each: each.at or 0.0)
        return [replace(each, sets=(), scheduled_on=None) for each in ordered]

    def gains_at(self, value: float) -> "Controller":
        """The fixed gains that a schedule amounts to while its signal stays at this value."""
        if self.scheduled_on is None:
            return self
        points = self.points
        place = Place.among([each.at or 0.0 for each in points], value)
        paths = paths_at(place, [each.feedforward for each in points])
        return replace(blended(points, place), at=value, feedforward=paths)

    def set_without(self, name: str) -> "Controller | None":
        """The gains for the loss of this signal, if there are any."""
        return next((each for each in self.sets if each.without == name), None)

    def matched_to(self, loop: LoopData) -> Self:
        """These gains in the loop's order of signals. Refuses a controller for another loop."""

        def foreign(key: str, own: object, wanted: object) -> InputError:
            problem = f"the controller has {own}, but {loop.source} has {wanted}"
            remedy = "Use the controller that was made for this loop, or tune again."
            return InputError(self.source, key, problem, remedy)

        measurements = tuple(signal.name for signal in loop.measurements if signal.has_setpoint)
        actuators = tuple(signal.name for signal in loop.actuators)
        if sorted(self.measurements) != sorted(measurements):
            raise foreign("measurements", list(self.measurements), list(measurements))
        if sorted(self.actuators) != sorted(actuators):
            raise foreign("actuators", list(self.actuators), list(actuators))
        if self.time_unit != loop.time_unit:
            raise foreign("time_unit", repr(self.time_unit), repr(loop.time_unit))
        if not math.isclose(self.sample_time, loop.sample_time, rel_tol=1e-6):
            raise foreign("sample_time", self.sample_time, loop.sample_time)
        disturbances = [signal.name for signal in loop.disturbances]
        sources = [path.source for each in every_set(self) for path in each.feedforward]
        measured = sorted({source for source in sources if not source.endswith(Suffix.SETPOINT)})
        if not set(measured) <= set(disturbances):
            raise foreign("feedforward", f"the disturbances {measured}", disturbances or "none")
        for signal in (*loop.measurements, *loop.actuators, *loop.disturbances):
            if (unit := self.units.get(signal.name, signal.unit)) != signal.unit:
                raise foreign(f"units.{signal.name}", repr(unit), repr(signal.unit))
        if self.scheduled_on is not None:
            own = _schedule(self.scheduled_on, [each.at or 0.0 for each in self.points])
            wanted = loop.schedule and _schedule(loop.schedule.on, loop.schedule.at)
            if own != wanted:
                raise foreign("scheduled_on", own, wanted or "no [schedule]")
        limited = [signal.name for signal in loop.measurements if signal.has_limits]
        if not set(limited) <= set(kept := [each.measurement for each in self.limits]):
            raise foreign("limits", f"gains for the limits of {kept or 'nothing'}", limited)
        aimed = [signal.name for signal in loop.actuators if signal.initial_target is not None]
        if aimed and set(aimed) != set(taken := self.targets.actuators if self.targets else ()):
            raise foreign("targets", f"gains for the targets of {[*taken] or 'nothing'}", aimed)
        return in_order(_only_for(self, limited, bool(aimed)), measurements, actuators)

    def unverified_for(self, loop: LoopData) -> str:
        """Why these gains are not verified on the loop's present model; empty if they are."""
        if self.verification is None:
            return "these gains were typed or edited by hand"
        if self.verification.get("passed") is False:
            return "these gains failed verification"
        if loop.model_fingerprint not in (None, self.model_fingerprint):
            return f"the model in {loop.source} has changed since these gains were tuned"
        if loop.schedule is not None and self.scheduled_on is None:
            return f"these gains were not tuned for the [schedule] of {loop.source}"
        return ""

    @property
    def fragility(self) -> str:
        """What its verification says of these gains, if they are fragile; else empty."""
        record = self.verification or {}
        disk = None if record.get("passed") is False else record.get("disk_margin")
        return fragility(disk) if isinstance(disk, int | float) else ""

    def warn_unless_verified(self, loop: LoopData) -> None:
        """Log that reason, if there is one; or that the feedforward is for another model."""
        designed_for = (self.verification or {}).get("disturbance_fingerprint")
        if reason := self.unverified_for(loop):
            _log.warning(
                "%s: %s. Verify them with `mimoloop analyze --approve`.", self.source, reason
            )
        elif loop.disturbance_fingerprint not in (None, designed_for):
            stale = "%s has no feedforward for the present [disturbance_model] of %s: tune again"
            _log.warning(stale, self.source, loop.source)


def _only_for(gains: _C, limited: Sequence[str], targets: bool) -> _C:
    """Without the gains for any limit that the loop has not, and perhaps for targets."""
    return replace(
        gains,
        limits=tuple(each for each in gains.limits if each.measurement in limited),
        targets=gains.targets if targets else None,
        sets=tuple(_only_for(each, limited, targets) for each in gains.sets),
    )


def in_order(gains: _C, measurements: Sequence[str], actuators: Sequence[str]) -> _C:
    """With their signals in this order, at every point of their schedule."""
    rows = [gains.actuators.index(name) for name in actuators]
    order = np.ix_(rows, [gains.measurements.index(name) for name in measurements])
    return replace(
        gains,
        measurements=tuple(measurements),
        actuators=tuple(actuators),
        feedforward=tuple(replace(path, moves=path.moves[rows]) for path in gains.feedforward),
        steady_gain=None if gains.steady_gain is None else gains.steady_gain.T[order].T,
        limits=tuple(replace(each, row=each.row[rows]) for each in gains.limits),
        targets=gains.targets and replace(gains.targets, effect=gains.targets.effect.T[order].T),
        sets=tuple(
            each if each.without else in_order(each, measurements, actuators) for each in gains.sets
        ),
        **{key: getattr(gains, key)[order] for key in GAINS},
    )


def scaled_by(gains: _C, factor: float | Array) -> _C:
    """With the feedback's own four matrices multiplied by this."""
    scaled: dict[str, Any] = {key: getattr(gains, key) * factor for key in GAINS}
    return replace(gains, **scaled)


def every_set(controller: Controller) -> Iterator[Controller]:
    """Its own gains, and all further ones."""
    yield controller
    for each in controller.sets:
        yield from every_set(each)


def sources_fed(gains: Controller) -> list[str]:
    """What these gains feed forward, at any point of their schedule."""
    paths = (path for each in (gains, *gains.other_points) for path in each.feedforward)
    return list(dict.fromkeys(path.source for path in paths))


def blended(points: Sequence[Controller], place: Place) -> Controller:
    """The feedback at a place on a schedule."""
    if not place.share:
        return points[place.point]
    lower, upper = points[place.point : place.point + 2]

    def between(first: _T, second: _T, *keys: str) -> _T:
        ends = ((key, getattr(first, key), getattr(second, key)) for key in keys)
        changes: dict[str, Any] = {
            key: None if a is None or b is None else a + place.share * (b - a) for key, a, b in ends
        }
        return replace(first, **changes)

    pairs, targets = zip(lower.limits, upper.limits, strict=True), None
    if lower.targets and upper.targets:
        targets = between(lower.targets, upper.targets, "time", "effect")
    return replace(
        between(lower, upper, *GAINS, "filter_time", "steady_gain"),
        limits=tuple(between(*pair, "row", "gain", "reset_time") for pair in pairs),
        targets=targets,
        verification=None,
    )


def _schedule(on: str, points: Sequence[float]) -> str:
    return f"a schedule on {on!r} at {', '.join(f'{point:.12g}' for point in points)}"


def fragility(disk_margin: float) -> str:
    """The verdict on a stable loop with a tiny margin; empty for any other."""
    if not disk_margin < FRAGILE_DISK:
        return ""
    return (
        f"stable but fragile: with a disk margin of only {disk_margin:.2g}, errors of "
        f"{200 * disk_margin / (2 - disk_margin):.2g}% in the model's gains may unsettle the loop"
    )
