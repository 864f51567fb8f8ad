"""An actuator's `cascade` table: the tags of the PLC's own loop, whose set point it is."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mimoloop.config.schema import Number, Table, either
from mimoloop.config.tables.tags import ModbusTag, Tag
from mimoloop.errors import SchemaError

FLAGS = ("in_cascade", "limited_high", "limited_low")
TAGS = (*FLAGS, "working_setpoint")

_Codes = Annotated[
    Number | Annotated[tuple[Number, ...], Field(min_length=1, max_length=100)],
    either("Give the value that means yes, such as 0 for an inverted bit, or a list: [2, 3]."),
]


class Cascade(Table):
    """A flag is set while its tag is not zero, or else while that has one of its `_when` values."""

    in_cascade: Tag | None = None
    in_cascade_when: _Codes | None = None
    limited_high: Tag | None = None
    limited_high_when: _Codes | None = None
    limited_low: Tag | None = None
    limited_low_when: _Codes | None = None
    working_setpoint: Tag | None = None

    @model_validator(mode="after")
    def _has_its_tags(self) -> Self:
        for flag in FLAGS:
            if self.codes(flag) and getattr(self, flag) is None:
                raise SchemaError("is missing", f"Give the tag that {flag}_when is about.", flag)
            if code := next(iter(_never_read(getattr(self, flag), self.codes(flag))), ""):
                remedy = "Give the value as `check --connect` shows it. A bit is 0 or 1."
                raise SchemaError(f"that tag never reads {code}", remedy, f"{flag}_when")
        if not any(getattr(self, key) for key in TAGS):
            raise SchemaError("has no tag", f"Give any of {', '.join(TAGS)}.")
        return self

    def codes(self, flag: str) -> tuple[float, ...]:
        """Its `_when` values, if it has any."""
        given = getattr(self, f"{flag}_when")
        return () if given is None else given if isinstance(given, tuple) else (given,)

    def is_set(self, flag: str, value: float) -> bool:
        """Whether this value of its tag means yes."""
        return value in codes if (codes := self.codes(flag)) else value != 0


def _never_read(tag: Tag | None, codes: tuple[float, ...]) -> list[str]:
    if tag is not None and tag.bit is not None:
        return [f"{code:g}" for code in codes if code not in (0, 1)]
    if isinstance(tag, ModbusTag) and tag.raw is None:
        return [f"{code:g}" for code in codes if not tag.kind.holds(code)]
    return []
