"""A table of text, which a terminal or a report can show."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class TextTable:
    """Names stand in the first column, and numbers in the others."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def with_unit(name: str, unit: str) -> str:
    """The unit in brackets, if there is one."""
    return f"{name} [{unit}]" if unit else name
