"""What an operator should know."""

import logging
from dataclasses import dataclass
from typing import Literal

Kind = Literal["mode", "fault", "alarm", "operator", "system"]


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, with its `logging` level."""

    kind: Kind
    level: int
    message: str


class EventLog:
    """Collects events until the end of a cycle."""

    def __init__(self) -> None:
        self._events: list[Event] = []
        self._lasting: object = None

    def add(self, kind: Kind, message: str, level: int = logging.INFO) -> None:
        """Take note of an event."""
        self._events.append(Event(kind, level, message))

    def fault(self, message: str, identity: object) -> None:
        """Report a fault once, however long it lasts."""
        if identity != self._lasting:
            self._lasting = identity
            self.add("fault", message, logging.WARNING)

    def no_fault(self) -> None:
        """Report the end of a fault, if there was one."""
        if self._lasting is not None:
            self._lasting = None
            self.add("fault", "all readings and writes are good")

    def take(self) -> list[Event]:
        """The events since the last call."""
        events, self._events = self._events, []
        return events
