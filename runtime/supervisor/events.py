"""What an operator should know."""

import logging
from dataclasses import dataclass
from typing import Literal, NamedTuple

Kind = Literal["mode", "fault", "alarm", "operator", "system"]


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, with its `logging` level."""

    kind: Kind
    level: int
    message: str


class Fault(NamedTuple):
    """Why a cycle is bad. `identity` stays the same while the fault does, whatever it reads."""

    cause: str
    identity: object


class EventLog:
    """Collects events until the end of a cycle."""

    def __init__(self) -> None:
        self._events: list[Event] = []
        self._lasting: object = None

    def add(self, kind: Kind, message: str, level: int = logging.INFO) -> None:
        """Take note of an event."""
        self._events.append(Event(kind, level, message))

    def fault(self, what: str, fault: Fault | None) -> None:
        """Report a fault once, however long it lasts, and then its end."""
        if fault is None and self._lasting is not None:
            self._lasting = None
            self.add("fault", "all readings and writes are good")
        elif fault is not None and fault.identity != self._lasting:
            self._lasting = fault.identity
            self.add("fault", f"{what}: {fault.cause}", logging.WARNING)

    def take(self) -> list[Event]:
        """The events since the last call."""
        events, self._events = self._events, []
        return events
