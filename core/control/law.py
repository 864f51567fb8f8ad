"""The control law, as pure functions of its tables, its last state and one sample's inputs.

With h the sample time, τ the filter time, r the set points and y the measurements:

    e[k] = r[k] − y[k]                                                        (1)
    p[k] = Kp e[k] − Kp_feedback (y[k] − y₀)                                  (2)
    i[k] = i[k−1] + h Ki e[k]                                                 (3)
    d[k] = (τ d[k−1] + Kd (z[k] − z[k−1])) / (τ + h),   z = y, or y − r       (4)
    v[k] = p[k] + i[k] − d[k] + f[k]                                          (5)
    u[k] = the feasible command nearest to v[k]                               (6)
    i[k] += T (u[k] − v[k])                                                   (7)

feedforward.py gives f, and saturation.py defines "nearest" and T. Limits on measurements narrow
what is feasible (overrides.py), and targets for actuators add to (3) and (7) (drift.py).
While u is just v, an analyser's share of (3) comes once for each result (holds.py).

With `roll_off`, τ is 0 in (4). Instead r and y are each replaced by w, which solves
(1 + τδ + τ²δ²/2) w = x for the backward difference δ = (1 − z⁻¹)/h.

On a schedule, gains act on what their signals have moved since the last sample, and so a change of
gains moves nothing by itself: the integral takes up the rest of the change in p. Gains that follow
a sensor act as the mean of the old and the new, since noise that moves both a signal and the gains
would otherwise add up.
"""

import math
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.feedforward import Past
from mimoloop.control.holds import Held
from mimoloop.control.loop_data import Goals
from mimoloop.control.overrides import Limiting, Rows
from mimoloop.control.projection import Floats, nearest, settled
from mimoloop.control.tables import Gains, GainSet, LawTables

_HUGE = 1e200  # below this, nothing that follows from v can overflow


class Inputs(NamedTuple):
    """One sample. The law keeps these arrays, so they must not be changed afterwards."""

    setpoints: Array
    measurements: Array
    disturbances: Array | None = None  # NaN for one that is not in use
    at: float = 0.0  # the scheduling signal
    gain_set: int = 0  # which says what measurements and actuators are in use
    samples: int = 1  # since the last step
    bounds: tuple[Floats, Floats] | None = None  # on u, in place of the limits
    goals: Goals | None = None  # in place of the loop file's
    stamps: Array | None = None  # what changes with each result, in place of the measurements


class State(NamedTuple):
    """All that the law carries from one sample to the next. `u` is its command."""

    u: list[float]
    v: list[float]
    sides: list[int] | None  # of the limits that u is at; None if it is just v
    p: Array
    i: Array
    d: Array
    f: Array
    e: Array
    y: Array
    z: Array
    slope: Array  # of z, filtered as d is
    read: Array  # y ahead of the roll-off
    smooth: Array  # the roll-off's r and y, then their slopes
    past: Past | None  # the feedforward's
    gain_set: int
    at: float
    gains: Gains
    limiting: Limiting | None  # the overrides'
    held: Held | None  # the analysers'


class Shares(NamedTuple):
    """With `feedforward_share`, the parts that add up to the last command.

    The integral includes the operating point.
    """

    proportional: Array
    integral: Array
    derivative: Array
    limited: Array  # what a limit took off, and the integral has not yet followed


@np.errstate(over="ignore", invalid="ignore")
def step(tables: LawTables, last: State, inputs: Inputs) -> State:
    """The next state. Raises `FloatingPointError` in place of a command that is not finite."""
    if inputs.gain_set != last.gain_set:
        return engage(tables, inputs, last.u, last.held)
    law, h = tables.sets[inputs.gain_set], tables.sample_time
    r, y = _in_use(law, inputs)
    if inputs.samples > 1:
        last = across_a_gap(tables, last, y - last.read, inputs.samples)
    at, gains, mean = inputs.at, last.gains, last.gains
    if at != last.at and (gains := law.gains_at(at)) is not last.gains:
        mean = last.gains.towards(gains, law.share_of_new_gains)
    i, d, f, z, slope, past = last.i, last.d, last.f, last.z, last.slope, last.past
    read, smooth, tau, held = y, last.smooth, gains.filter_time, last.held
    if tables.holds is not None and held is not None:
        before, held = held.lead, held.after(tables.holds, r - y, _stamps(inputs, y))
        i = i + gains.ki_h.dot(held.lead - before) if last.sides is None else i
    if law.paths is not None and past is not None:
        past, move, unseen = law.paths.step(past, r, inputs.disturbances, mean.point_shares)
        f, i = f + move + unseen, i - unseen
    if law.roll_off:
        smooth, tau = _rolled_off(np.array([r, y]), smooth, tau, h), 0.0
        r, y = smooth[0]

    e = r - y  # (1)
    p = gains.kp.dot(e)  # (2)
    if law.has_feedback:
        p -= gains.kp_feedback.dot(y - tables.nominal)
    i = i + gains.ki_h.dot(e)  # (3)
    if gains is not last.gains:
        i += _taken_up(last, gains, mean, e, y, p)
    _, _, push, rows = gains.extras
    if push is not None:
        short = (inputs.goals or tables.goals).targets - last.u
        i += push.dot(np.where(np.isnan(short), 0.0, short))
    wanted = p + i  # (5)
    if law.has_derivative:
        z = -e if law.derivative_on_error else y
        kept, rise = tau / (tau + h), (z - last.z) / (tau + h)
        d, slope = kept * d + mean.kd.dot(rise), kept * slope + rise  # (4)
        wanted -= d
    if past is not None:
        wanted += f

    v, limiting = _finite(wanted.tolist()), None
    if rows is None:  # (6)
        u, sides = _within_limits(tables, last, inputs, gains, v)
    else:
        u, sides, limiting = _within_all_limits(tables, last, inputs, gains, rows, v)
    if sides is not None:
        i += gains.tracking.dot(u - wanted)  # (7), with no clamp: Kp_feedback needs it free
    now = u, v, sides, p, i, d, f, e, y, z, slope, read, smooth, past, last.gain_set, at, gains
    return tuple.__new__(State, (*now, limiting, held))  # which is quicker than `State(...)`


@np.errstate(over="ignore", invalid="ignore")
def engage(tables: LawTables, inputs: Inputs, output: Floats, held: Held | None = None) -> State:
    """A takeover without a bump: at rest, as if the law had just given this output.

    One that is beyond the magnitude limits is first brought back to them. After just a short
    break, `held` is the last state's.
    """
    law = tables.sets[inputs.gain_set]
    (r, y), gains = _in_use(law, inputs), law.gains_at(inputs.at)
    u, still = tables.limits.clip(np.array(_finite(list(output)), float)), np.zeros(len(y))
    past = None
    if tables.holds is not None:
        stamps = _stamps(inputs, y)
        held = Held.unknown(stamps) if held is None else held.after(tables.holds, r - y, stamps)
    f: Array = np.zeros(len(u))
    if law.paths is not None:
        past, f = law.paths.at_rest(r, inputs.disturbances, gains.point_shares)
    e = r - y
    p = gains.kp.dot(e) - gains.kp_feedback.dot(y - tables.nominal)
    _finite((i := u - p - f).tolist())
    return State(
        u=u.tolist(),
        v=u.tolist(),
        sides=None,
        p=p,
        i=i,
        d=np.zeros(len(u)),
        f=f,
        e=e,
        y=y,
        z=-e if law.derivative_on_error else y,
        slope=still,
        read=y,
        smooth=np.array([[r, y], [still, still]]),
        past=past,
        gain_set=inputs.gain_set,
        at=inputs.at,
        gains=gains,
        limiting=gains.extras.rows and gains.extras.rows.at_rest(*_limited(tables, inputs)),
        held=held,
    )


def across_a_gap(tables: LawTables, last: State, change: Array, samples: int) -> State:
    """Ready for a step that comes `samples` after the last, with y changed by `change`.

    Across one lost sample the derivative sees the mean slope. Across more, it stays as it was, and
    the feedforward leaves what the disturbances did meanwhile to the feedback.
    """
    unseen = change - (change / samples if samples <= 2 else tables.sample_time * last.slope)
    smooth, past, paths = last.smooth.copy(), last.past, tables.sets[last.gain_set].paths
    smooth[0, 1] += _finite(unseen.tolist())
    if paths is not None and past is not None and samples > 2:
        past = past._replace(unseen=paths.measured)
    return last._replace(z=last.z + unseen, smooth=smooth, past=past)


def detuned(last: State, gains: Gains, ratio: float) -> State:
    """For these gains, whose feedback is the last ones' times `ratio`.

    What the limits hold back is scaled too. So the command stays, and so does a rest at a limit.
    """
    u = np.array(last.u)
    i, v = ratio * last.i + (1 - ratio) * (u - last.f), u + ratio * (last.v - u)
    return last._replace(v=v.tolist(), p=ratio * last.p, i=i, d=ratio * last.d, gains=gains)


def shifted(last: State, move: Array) -> State:
    """With this added to the integral, and so to the next command."""
    _finite((i := last.i + move).tolist())
    return last._replace(i=i)


def conditioned(last: State, shortfall: Array) -> State:
    """(7) once more, for actuators that have applied the last command plus `shortfall`."""
    return shifted(last, last.gains.tracking.dot(shortfall))


def shares(state: State) -> Shares:
    """What the feedback has put into the command."""
    limited = state.u - (state.p + state.i - state.d + state.f)
    return Shares(state.p.copy(), state.i.copy(), 0.0 - state.d, limited)


def shortfalls(state: State) -> Array:
    """What the limits cost each set point, times its priority / scale. At rest it is the error."""
    effect, weight, _ = state.gains.anti_windup
    return np.asarray(weight @ effect @ np.subtract(state.v, state.u))


def _within_limits(
    tables: LawTables, last: State, inputs: Inputs, gains: Gains, v: list[float]
) -> tuple[list[float], list[int] | None]:
    """The actuators' own."""
    if not inputs.bounds and tables.limits.allow(v, last.u):
        return v, None
    lowest, highest = inputs.bounds or tables.limits.reachable_from(last.u)
    return nearest(gains.metric, v, lowest, highest, last.sides or [0] * len(v))


def _within_all_limits(
    tables: LawTables, last: State, inputs: Inputs, gains: Gains, rows: Rows, v: list[float]
) -> tuple[list[float], list[int] | None, Limiting]:
    """While no row presses, the command is just what it would be without them."""
    assert last.limiting is not None
    assert gains.projection is not None
    (y, low, high), (recent, pressing, _) = _limited(tables, inputs), last.limiting
    settled_at = rows.rows.dot(last.u) - rows.kept * recent  # c u, where q would be 0
    room, sides = (rows.gains * (low - y), rows.gains * (high - y)), last.sides
    if not any(pressing):
        u, sides = _within_limits(tables, last, inputs, gains, v)
        recent = rows.rows.dot(u) - settled_at
        if not ((recent < room[0]) | (recent > room[1])).any():
            return u, sides, Limiting(recent, pressing, room)
    box = inputs.bounds or tables.limits.reachable_from(last.u)
    lowest, highest = ([*box[n], *(settled_at + room[n]).tolist()] for n in (0, 1))
    u, both = gains.projection.nearest(v, lowest, highest, (sides or [0] * len(v)) + pressing)
    return u, both[: len(v)], Limiting(rows.rows.dot(_finite(u)) - settled_at, both[len(v) :], room)


def _limited(tables: LawTables, inputs: Inputs) -> tuple[Array, Array, Array]:
    """For each row: its measurement, and that one's limits."""
    which, goals = tables.sets[inputs.gain_set].limited, inputs.goals or tables.goals
    _finite((y := inputs.measurements[which]).tolist())
    return y, goals.low[which], goals.high[which]


def _stamps(inputs: Inputs, y: Array) -> Array:
    return y if inputs.stamps is None else inputs.stamps


def _in_use(law: GainSet, inputs: Inputs) -> tuple[Array, Array]:
    """r and y. Of a measurement that the gains do without, not even a NaN gets in."""
    r, y, used = inputs.setpoints, inputs.measurements, law.controlled
    return (r, y) if used is None else (np.where(used, r, 0.0), np.where(used, y, 0.0))


def _taken_up(last: State, gains: Gains, mean: Gains, e: Array, y: Array, p: Array) -> Array:
    """What the integral gains, so that these gains in place of the last move nothing."""
    change: Array = mean.kp.dot(e - last.e) - mean.kp_feedback.dot(y - last.y) - (p - last.p)
    # v is moved so that it projects on u in the new metric too. A row has no such fixed place.
    if last.sides and not (last.limiting and any(last.limiting.sides)):
        excess = np.subtract(last.v, last.u) + (gains.ki_h - last.gains.ki_h).dot(e)
        at_limits = np.where(last.sides, excess, 0.0).tolist()
        change += settled(gains.metric, at_limits, last.sides) - excess
    return change


def _rolled_off(signals: Array, state: Array, tau: float, h: float) -> Array:
    """The second-order filter's next state: the filtered signals, then their slopes."""
    inertia = tau**2 / (2 * h)
    slopes = (signals - state[0] + inertia * state[1]) / (h + tau + inertia)
    return np.array([state[0] + h * slopes, slopes])


def _finite(values: list[float]) -> list[float]:
    if not math.hypot(*values) < _HUGE:
        raise FloatingPointError("the control law met a number that is not finite")
    return values
