"""An actuator's `cascade` table: the tags of the PLC's own loop, whose set point it is."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mimoloop.config.schema import Number, Table, either
from mimoloop.config.tables.tags import Tag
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
