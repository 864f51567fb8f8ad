"""The errors that a user can act on. Each `MimoloopError` is an exit code of the command line."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class MimoloopError(Exception):
    """Base of the errors below. Its text is complete, and needs no traceback."""

    exit_code: int


class DesignError(MimoloopError):
    """The input was sound, but the design or the test fell short."""

    exit_code = 1


class InputError(MimoloopError):
    """Bad input: says in which file, at which key, what is wrong and what to do."""

    exit_code = 2

    def __init__(self, source: str, key: str, problem: str, remedy: str) -> None:
        super().__init__(source, key, problem, remedy)
        self.source, self.key, self.problem, self.remedy = source, key, problem, remedy

    def __str__(self) -> str:
        place = f"{self.source}: {self.key}" if self.key else self.source
        return f"{place}: {self.problem}. {self.remedy}"


class DeviceError(MimoloopError):
    """A device could not be reached, or refused a request."""

    exit_code = 3


class SchemaError(ValueError):
    """Raised in a validator. `at` is the path from the value being validated to the mistake."""

    def __init__(self, problem: str, remedy: str, *at: str | int) -> None:
        super().__init__(problem)
        self.problem, self.remedy, self.at = problem, remedy, at


@contextmanager
def under(*path: str | int) -> Iterator[None]:
    """A `SchemaError` in this block is one in the table at that place."""
    try:
        yield
    except SchemaError as mistake:
        raise SchemaError(mistake.problem, mistake.remedy, *path, *mistake.at) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not among the known ones."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.7)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Use one of: {', '.join(by_lower.values())}."


def index_of(name: str, names: Sequence[str]) -> int:
    """The place of a name that a command has given, which is refused if it is not known."""
    if name not in names:
        raise InputError("command", repr(name), "is not known", suggestion(str(name), names))
    return names.index(name)
