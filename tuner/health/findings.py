"""What the checks of a loop's health give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from mimoloop.arrays import Array, significant
from mimoloop.time_units import SECONDS
from mimoloop.tuner.identification import Record

Kind: TypeAlias = Literal["service", "limit", "saturation", "oscillation", "stiction", "model"]

LOOP = "loop"  # in place of a signal, for what concerns all of them

_MOST_NAMED = 4


class Curves(NamedTuple):
    """What a report draws for a finding: in each panel some lines by their labels."""

    time: Array
    panels: Sequence[Mapping[str, Array]]


@dataclass(frozen=True, eq=False)
class Finding:
    """Something to act on. `evidence` has the figures of the `summary`, in the record's units."""

    kind: Kind
    signal: str
    summary: str
    evidence: Mapping[str, object]
    next_step: str
    curves: Curves | None = None


@dataclass(frozen=True)
class Undecided:
    """A check that these data cannot settle either way."""

    kind: Kind
    signal: str
    reason: str


@dataclass(frozen=True)
class TimeAtLimit:
    """No fault. `share` is of the time in auto, and `errors` are the mean ones meanwhile."""

    signal: str
    side: str
    time: float
    share: float
    errors: Mapping[str, float]
    summary: str


Results: TypeAlias = Iterator[Finding | Undecided]


@dataclass(frozen=True, eq=False)
class Health:
    """No finding does not mean healthy, where a check is `undecided`."""

    record: Record
    findings: tuple[Finding, ...]
    undecided: tuple[Undecided, ...]
    limits: tuple[TimeAtLimit, ...] = ()

    @property
    def verdict(self) -> str:
        """In one sentence."""
        span = duration_text(self.record, self.record.time[-1] - self.record.time[0])
        if count := len(self.findings):
            return f"{count} finding{'s' * (count > 1)} in {span} of data."
        return f"No finding in {span} of data{', as far as they can tell' * bool(self.undecided)}."


def folded(undecided: Sequence[Undecided]) -> list[tuple[str, str, str]]:
    """A kind, its signals and a reason, for all that share those. Many are only counted."""
    alike: dict[tuple[str, str], list[str]] = {}
    for each in undecided:
        alike.setdefault((each.kind, each.reason), []).append(each.signal)
    return [
        (kind, ", ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} signals", reason)
        for (kind, reason), names in alike.items()
    ]


def duration_text(record: Record, time: float) -> str:
    """A time of the record, in the unit in which a person would say it."""
    seconds = time * SECONDS[record.time_unit]
    unit, size = next(
        (unit, size)
        for unit, size in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
        if seconds >= 2 * size or size == 1
    )
    return f"{significant(seconds / size, 3):g} {unit}"


def amount_text(record: Record, signal: str, value: float, digits: int = 2) -> str:
    """With the signal's unit."""
    return f"{significant(value, digits):g} {record.units.get(signal, '')}".rstrip()


def errors_text(record: Record, errors: Mapping[str, float]) -> str:
    """The end of a sentence, on each measurement less its set point."""
    each = (
        f"{name} is {amount_text(record, name, abs(error))} too {'high' if error > 0 else 'low'}"
        for name, error in errors.items()
    )
    return f". Meanwhile {', and '.join(each)}" * bool(errors)


def share_text(share: float) -> str:
    """In per cent."""
    return f"{significant(100 * share, 2):g} %"
