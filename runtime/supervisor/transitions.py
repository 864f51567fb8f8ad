"""State tables, written as they are drawn: a row for each event, and a column for each state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

_State = TypeVar("_State")
_Event = TypeVar("_Event")


def table(
    states: Iterable[_State], rows: Mapping[_Event, Sequence[_State]]
) -> dict[tuple[_State, _Event], _State]:
    """The next state, by the present one and the event. No row may leave out a state."""
    return {
        (before, event): after
        for event, row in rows.items()
        for before, after in zip(states, row, strict=True)
    }
