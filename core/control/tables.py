"""The law's tables. Every matrix is worked out here, once, so that a step only multiplies and adds.

There is a `GainSet` for all signals and one for each loss, with `Gains` at each of its places on
the schedule. All have the whole loop's size, with zeros for the signals that they do without.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array, Indices, Mask
from mimoloop.control.controller import GAINS, Controller, blended, in_order
from mimoloop.control.extras import Extras, extras_of
from mimoloop.control.feedforward import Paths
from mimoloop.control.holds import holds
from mimoloop.control.loop_data import Goals, LoopData, PlantData
from mimoloop.control.overrides import Rows
from mimoloop.control.projection import Metric
from mimoloop.control.row_projection import RowProjection
from mimoloop.control.saturation import AntiWindup, Limits
from mimoloop.control.schedule import Place
from mimoloop.roles import Suffix

# From one point of a schedule to the next. The gains run straight there, but A⁻¹ does not.
_STEPS = 8


class Gains(NamedTuple):
    """At one place. The capitals are those of law.py and saturation.py."""

    kp: Array
    ki_h: Array
    kd: Array
    kp_feedback: Array
    filter_time: float
    point_shares: Array  # of each point of the schedule in this place
    anti_windup: AntiWindup
    extras: Extras
    projection: RowProjection | None  # for its rows
    metric: Metric  # H
    tracking: Array  # T

    @classmethod
    def of(cls, pid: Sequence[Array], anti_windup: AntiWindup, extras: Extras) -> Self:
        """From the first six, and what H and T follow from."""
        kp, ki_h, kd, kp_feedback, tau, shares = pid
        (metric, tracking), rows = anti_windup.metric_and_tracking(extras.spare), extras.rows
        projection = rows and RowProjection.of(metric + rows.ties, rows.rows, rows.weights)
        given = kp, ki_h, kd, kp_feedback, float(tau), shares, anti_windup, extras
        return cls(*given, projection, metric.tolist(), tracking + extras.follow)

    def towards(self, other: Self, share: float) -> Self:
        """Part of the way. H itself is not blended, since that would raise its rank."""

        def blend(these: Iterable[Any], those: Iterable[Any]) -> list[Any]:
            pairs = zip(these, those, strict=True)
            return [None if a is None else a + share * (b - a) for a, b in pairs]

        if share == 1:
            return other
        anti_windup = AntiWindup(*blend(self.anti_windup, other.anti_windup))
        these, those = self.extras, other.extras
        spare, follow, push = blend(these[:3], those[:3])
        rows = these.rows and those.rows and Rows(*blend(these.rows, those.rows))
        return self.of(blend(self[:6], other[:6]), anti_windup, Extras(spare, follow, push, rows))

    def detuned(self, factor: float) -> Self:
        """With the feedback's four matrices scaled. A goes with them, so H and T can stay."""
        effect, weight, step = self.anti_windup
        anti_windup = AntiWindup(factor * effect, weight / factor**2, factor * step)
        kp, ki_h, kd, kp_feedback = (factor * matrix for matrix in self[:4])
        return self._replace(
            kp=kp, ki_h=ki_h, kd=kd, kp_feedback=kp_feedback, anti_windup=anti_windup
        )


class GainSet(NamedTuple):
    """The law for some of the loop's signals, or for all."""

    controlled: Mask | None  # the measurements that it uses; None for all
    limited: Indices  # the measurement of each row
    places: tuple[float, ...]  # the scheduling signal's values, in rising order; or just one
    gains: tuple[Gains, ...]  # at each of those
    share_of_new_gains: float
    has_derivative: bool
    has_feedback: bool
    derivative_on_error: bool
    roll_off: bool
    paths: Paths | None

    def gains_at(self, value: float) -> Gains:
        """For this value of the scheduling signal."""
        below, share = Place.among(self.places, value)
        lower = self.gains[below]
        return lower.towards(self.gains[below + 1], share) if share else lower


class LawTables(NamedTuple):
    """All that the law knows."""

    sample_time: float
    nominal: Array  # y₀
    limits: Limits
    goals: Goals  # unless a step is given others
    sets: tuple[GainSet, ...]
    holds: Array | None  # N of each measurement, if any is an analyser

    def detuned(self, factor: float) -> Self:
        """The feedforward, the overrides and the drift to the targets keep their own gains."""
        scaled = (tuple(gains.detuned(factor) for gains in each.gains) for each in self.sets)
        pairs = zip(self.sets, scaled, strict=True)
        return self._replace(sets=tuple(each._replace(gains=gains) for each, gains in pairs))


def compile_law(
    loop: LoopData, sets: Sequence[Controller], without_model: Sequence[Controller] = ()
) -> LawTables:
    """From sets of gains that belong to this loop. The law knows each by its number among them.

    Those `without_model` come last. They were verified with Ki standing in for it at the limits.
    """
    compiled = [_gain_set(loop, loop.plant, each) for each in sets]
    compiled += [_gain_set(loop, None, each) for each in without_model]
    nominal = np.array([signal.nominal for signal in loop.measurements])
    limits, goals, held = Limits.of(loop), loop.initial_goals, holds(loop)
    known = sets[0].sample_time, nominal, limits, goals, tuple(compiled)
    return LawTables(*known, held if held.max() > 1 else None)


def _gain_set(loop: LoopData, plant: PlantData | None, gains: Controller) -> GainSet:
    rows = [n for n, signal in enumerate(loop.measurements) if signal.name in gains.measurements]
    columns = [n for n, signal in enumerate(loop.actuators) if signal.name in gains.actuators]
    names = [loop.measurements[n].name for n in rows], [loop.actuators[n].name for n in columns]
    points = [in_order(each, *names) for each in gains.points]
    values = [each.at or 0.0 for each in points]
    places = [x for ends in pairwise(values) for x in np.linspace(*ends, _STEPS + 1)[:-1].tolist()]
    places.append(values[-1])

    signals = [loop.measurements[n] for n in rows], [loop.actuators[n] for n in columns]
    counts = len(loop.measurements), len(loop.actuators)
    plant = plant.part(rows, columns) if plant and (len(rows), len(columns)) != counts else plant
    y, u = np.eye(counts[0])[:, rows], np.eye(counts[1])[:, columns]  # which put the zeros in

    def gains_at(value: float) -> Gains:
        own = blended(points, place := Place.among(values, value))
        kp, ki, kd, kp_feedback = (u @ getattr(own, key) @ y.T for key in GAINS)
        anti_windup = AntiWindup.of(*signals, plant, own)
        (effect, weight, step), extras = extras_of(loop.measurements, signals[1], own, anti_windup)
        pid = kp, own.sample_time * ki, kd, kp_feedback, np.array(own.filter_time)
        anti_windup = AntiWindup(y @ effect @ u.T, y @ weight @ y.T, u @ step @ y.T)
        return Gains.of((*pid, place.weights(len(points))), anti_windup, extras.among(u))

    paths, every = [each.feedforward for each in points], [s.name for s in loop.measurements]
    return GainSet(
        controlled=None if len(rows) == counts[0] else np.isin(range(counts[0]), rows),
        limited=np.array([every.index(each.measurement) for each in points[0].limits], int),
        places=tuple(places),
        gains=tuple(map(gains_at, places)),
        share_of_new_gains=1.0 if (gains.scheduled_on or "").endswith(Suffix.SETPOINT) else 0.5,
        has_derivative=any(each.kd.any() for each in points),
        has_feedback=any(each.kp_feedback.any() for each in points),
        derivative_on_error=gains.derivative_on == "error",
        roll_off=gains.roll_off,
        paths=Paths.of(loop, paths, u) if any(paths) else None,
    )
