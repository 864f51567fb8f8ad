"""The ways in which a command ends other than by its own result or error."""

from collections.abc import Callable
from typing import NoReturn


class RestartError(Exception):
    """Unwinds a run that has handed over, so that its log and its terminal are left in order."""

    def __init__(self, become_successor: Callable[[], NoReturn]) -> None:
        self.become_successor = become_successor
