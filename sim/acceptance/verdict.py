"""What came of one scenario in one case."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

NO_TRIP, NO_DIVERGENCE = "does not trip", "does not diverge"
SETTLING, TRIP_TIME = "settling time of", "time to trip"  # how the names of these checks begin


class Status(StrEnum):
    """How a run ended up."""

    PASSED = "passed"
    FAILED = "failed"
    NOT_JUDGED = "not judged"  # it expects nothing, or was not run
    INCONCLUSIVE = "inconclusive"  # the test itself fell short, so the controller is not to blame


@dataclass(frozen=True)
class Check:
    """One measured figure, and its limit. A flag is 0 for yes and 1 for no."""

    what: str
    measured: float
    limit: float
    unit: str = ""
    kind: Literal["value", "time", "share", "flag"] = "value"
    sense: Literal["<=", ">="] = "<="
    span: float = 0.0  # what an excess is compared with, where the limit itself will not do
    asked: bool = True  # false for what every scenario must do

    @property
    def excess(self) -> float:
        """By how much the limit is missed; zero or less if it is kept."""
        return self.measured - self.limit if self.sense == "<=" else self.limit - self.measured

    @property
    def passed(self) -> bool:
        """Whether the limit is kept, apart from rounding."""
        return self.excess <= 1e-9 * abs(self.limit)

    @property
    def texts(self) -> tuple[str, str]:
        """What was measured, and what is required."""
        if self.kind == "flag":
            return "yes" if self.passed else "no", "yes"
        factor, unit = (100, "%") if self.kind == "share" else (1, f" {self.unit}".rstrip())
        required = f"{self.sense} {factor * self.limit:.9g}{unit}"
        if not math.isfinite(self.measured):
            return "never" if self.kind == "time" else "unbounded", required
        shown = f"{factor * self.measured:.4g}"
        if self.kind == "share" and abs(self.measured) < 1:
            shown = f"{round(100 * self.measured, 2):g}"
        if (
            not self.passed and shown == f"{factor * self.limit:.4g}"
        ):  # a near miss needs its digits
            shown = f"{factor * self.measured:.10g}"
        return shown + unit, required

    def __str__(self) -> str:
        measured, required = self.texts
        return f"{self.what}: {measured}" + f" (required {required})" * (self.kind != "flag")


@dataclass(frozen=True)
class Verdict:
    """The checks of one scenario in one case."""

    scenario: str
    case: str
    checks: tuple[Check, ...]
    notes: tuple[str, ...] = ()
    doubt: str = ""  # why a failure would not be the controller's

    @property
    def where(self) -> str:
        """The run's name."""
        return f"'{self.scenario}' in the case '{self.case}'"

    @property
    def failures(self) -> list[Check]:
        """The checks that failed."""
        return [check for check in self.checks if not check.passed]

    @property
    def broke_down(self) -> bool:
        """Whether the loop diverged, or tripped when it should not."""
        return any(check.what in (NO_TRIP, NO_DIVERGENCE) for check in self.failures)

    @property
    def status(self) -> Status:
        """A run passes only if something was asked of it."""
        if self.doubt and (self.failures or not self.checks):
            return Status.INCONCLUSIVE
        if self.failures:
            return Status.FAILED
        return Status.PASSED if any(check.asked for check in self.checks) else Status.NOT_JUDGED

    def assert_passed(self) -> None:
        """For a test: raise `AssertionError`, with the reasons, unless the run passed."""
        __tracebackhide__ = True
        if self.status is not Status.PASSED:
            raise AssertionError(str(self))

    def __str__(self) -> str:
        reasons = [*map(str, self.failures), *filter(None, [self.doubt]), *self.notes]
        if self.checks and self.status is Status.NOT_JUDGED:
            reasons.append("it expects nothing")
        return f"{self.where}: " + "; ".join([self.status, *reasons])


def flag(what: str, holds: bool, asked: bool = False) -> Check:
    """A check that is a plain yes or no."""
    return Check(what, float(not holds), 0.0, kind="flag", asked=asked)
