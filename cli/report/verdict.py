"""What the verification means, in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from mimoloop.cli.output.tables import figure
from mimoloop.config.loop import Loop
from mimoloop.config.tables.scenarios import DEFAULT_BAND
from mimoloop.tuner import Verification
from mimoloop.tuner.analysis.margins import disk_range
from mimoloop.tuner.analysis.step_response import StepResponses
from mimoloop.tuner.analysis.verification import HIGH_PEAK, SMALL_DISK

# The highest peak of S and the least disk margin that earn each word.
_GRADES = (
    (1.6, 0.6, "robust"),
    (2.2, 0.4, "fairly robust"),
    (HIGH_PEAK, SMALL_DISK, "not very robust"),
)


def verdict(loop: Loop, verification: Verification, steps: Sequence[StepResponses]) -> list[str]:
    """A headline, then its reasons. `steps` starts with the nominal plant's."""
    if not verification.passed:
        return [
            "Do not run this controller.",
            *(f"It is {line}." for line in verification.failures),
        ]

    others, unit = len(verification.cases) - 1, loop.time_unit
    peak, disk = verification.worst.peaks["S"].value, verification.disk_margin
    grade = next(
        (words for top, least, words in _GRADES if peak <= top and disk >= least), "fragile"
    )
    margins = [case.margins for case in verification.all_cases if case.margins is not None]
    gain, phase = disk_range(min(each.actuator_disk for each in margins))
    delay = min(each.delay for each in margins)

    where = {0: "the model", 1: "the model and in its one other case"}.get(
        others, f"the model and in all {others} other cases"
    )
    where += ", all along the schedule" * bool(verification.schedule)
    lines = [f"{verification.fragility.capitalize()}."] * bool(verification.fragility) + [
        f"The loop is stable on {where}, and it is {grade}: its sensitivity peaks at {peak:.2f}, "
        f"and its disk margin is {disk:.2g}."
    ]
    if verification.reservations:
        lines[0] += f" But {'; and '.join(verification.reservations)}."
    if not others:
        lines.append("The loop file gives no uncertainty, so no corner was checked.")
    if not verification.fragility:  # or the headline has said it, in enough digits
        factor = "any factor" if gain == math.inf else f"a factor of {gain:.3f}"
        lines.append(
            f"{'In every case it' if others else 'It'} stays stable if each actuator's gain is off "
            f"by up to {factor} either way, or its phase by up to {phase:.0f}°, all at once."
        )
    if delay < math.inf:
        lines.append(
            f"It goes unstable with {figure(delay)} {unit} more dead time on every actuator."
        )

    if not steps:
        return lines

    def both(values: list[str]) -> str:
        return values[0] + (f" ({values[1]} at worst)" if values[0] != values[1] else "")

    there = " at the main point" * bool(verification.schedule)

    def settles(times: list[float]) -> str:
        ends = times[0], max(times)
        return both([f"{figure(t)} {unit}" if t < math.inf else "a very long time" for t in ends])

    settling = settles([float(each.own_settling_times.max()) for each in steps])
    own = np.max([each.own_settling_times for each in steps], axis=0)
    slowest = f" The slowest is {loop.measurements[own.argmax()].name}." * (len(own) > 1)
    overshoot = both([f"{x:.0%}" for x in (steps[0].overshoot, max(s.overshoot for s in steps))])
    lines.append(
        f"After a set-point step{there}, the stepped measurement settles to within "
        f"{DEFAULT_BAND:.0%} of the step in {settling}, and overshoots by {overshoot}.{slowest} "
        "Acceptance defines settling alike, but with its own steps, band, limits and noise."
    )
    if len(loop.measurements) > 1:
        at_rest = settles([each.settling_time for each in steps])
        moved = both(
            [f"{x:.0%}" for x in (steps[0].interaction, max(s.interaction for s in steps))]
        )
        lines.append(
            f"The other measurements move by up to {moved} of the step, each in its scale. "
            f"All are at rest, within the same band, after {at_rest}."
        )
    return lines
