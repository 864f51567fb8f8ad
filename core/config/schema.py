"""What both file formats share: field types, strict tables, and errors that name the place."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    StrictStr,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails

from mimoloop.errors import InputError, SchemaError, suggestion
from mimoloop.magnitudes import LARGEST
from mimoloop.time_units import SECONDS

FORMAT = 1

# What an engineer may look for among the keys.
_STRUCTURES = re.compile(
    r"(?<![a-z])(ratio|pwm|pulse|on.?off|split|mid.?rang|override|select|program|profile"
    r"|cascade|slave|master|analy[sz]er|averag|throughput)"
)


def _plain(value: object) -> object:
    """numpy's arrays and numbers as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def _number(value: object) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        remedy = "Write a number with a decimal point and no quotes, such as 1.5."
        raise SchemaError(f"{value!r:.40} is not a number", remedy)
    if not abs(value) <= LARGEST:
        remedy = f"Give a finite number within ±{LARGEST:g}."
        raise SchemaError(f"{value!r:.40} is not a usable number", remedy)
    return float(value)


def _time(value: object, info: ValidationInfo) -> float:
    if not isinstance(value, str):
        return _number(value)
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(ms|s|min|h)\s*", value)
    if match is None:
        remedy = 'Write a bare number, or one with a decimal point and ms, s, min or h: "0.25 s".'
        raise SchemaError(f"{value!r:.40} is not a time", remedy)
    time_unit = (info.context or {}).get("time_unit")
    return _number(float(match[1]) * SECONDS[match[2]] / SECONDS.get(str(time_unit), 1.0))


def _text(value: str) -> str:
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
        raise SchemaError(f"{value!r:.40} holds a control character", "Keep to one line of text.")
    return unicodedata.normalize("NFC", value).strip()


def _name(value: str) -> str:
    if not value:
        raise SchemaError("is empty", "Give it a name.")
    return value


def _range(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise SchemaError("is no range", "Write [lowest, highest].")
    return ends


def _format(value: int) -> int:
    if value != FORMAT:
        remedy = f"This version reads format {FORMAT}; a later one needs a newer mimoloop."
        raise SchemaError(f"format {value} is not known", remedy)
    return value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Time = Annotated[float, BeforeValidator(_time), Field(ge=0)]
Period = Annotated[float, BeforeValidator(_time), Field(gt=0)]
Text = Annotated[StrictStr, Field(max_length=200), AfterValidator(_text)]
Name = Annotated[Text, AfterValidator(_name)]
Format = Annotated[StrictInt, AfterValidator(_format)]
Flag = Annotated[StrictBool, BeforeValidator(_plain)]
Range = Annotated[tuple[Number, Number], AfterValidator(_range)]
Rows = tuple[tuple[Number, ...], ...]


def either(remedy: str) -> WrapValidator:
    """For a key with several forms: one remedy, in place of a complaint about each form."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(_plain(value))
        except ValidationError:
            raise SchemaError(f"{value!r:.40} is not allowed here", remedy) from None

    return WrapValidator(validate)


class Table(BaseModel):
    """A table of a file, in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        if isinstance(data, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise SchemaError("unknown key", _remedy(str(key), known), str(key))
        return data


def _remedy(key: str, known: Sequence[str]) -> str:
    if _STRUCTURES.search(key.lower()) and not get_close_matches(key.lower(), known, cutoff=0.85):
        return "The manual's page on control structures says how that is done: docs/structures.md."
    return suggestion(key, known)


def check_one_or_each(values: object, each: tuple[int, str], *at: str | int) -> None:
    """Require a list, if that is what is given, to have so many values: one for each such thing."""
    count, kind = each
    if isinstance(values, tuple) and len(values) != count:
        remedy = f"Give one per {kind}. Decimals take a point."
        raise SchemaError(f"has {len(values)} value(s), not {count}", remedy, *at)


def check_shape(
    rows: Sequence[Sequence[object]], down: tuple[int, str], across: tuple[int, str], *at: str | int
) -> None:
    """Require a matrix of a given size. `down` and `across` give a count and what it counts."""
    remedy = f"Give one row per {down[1]}, each with one entry per {across[1]}."
    if len(rows) != down[0]:
        raise SchemaError(f"has {len(rows)} row(s), not {down[0]}", remedy, *at)
    for index, row in enumerate(rows):
        if len(row) != across[0]:
            hint = " Decimals take a point, not a comma." if len(row) > across[0] else ""
            raise SchemaError(
                f"has {len(row)} value(s), not {across[0]}", remedy + hint, *at, index
            )


def check_unique(names: Sequence[str], *at: str) -> None:
    """Require that no name is used twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise SchemaError(f"the name {name!r} is used twice", "Give each its own name.", *at)
        seen.add(name)


def check_names(names: Iterable[str], known: Sequence[str], kind: str, *at: str | int) -> None:
    """Require every name to be that of a known signal, which is `kind`: "an actuator"."""
    for name in names:
        if name not in known:
            raise SchemaError(f"{name!r} is not {kind}", suggestion(name, known), *at)


TableT = TypeVar("TableT", bound=Table)


def validate(table: type[TableT], data: object, source: str, **context: object) -> TableT:
    """Validate a whole file, and turn its first mistake into an `InputError`."""
    time_unit = data.get("time_unit") if isinstance(data, Mapping) else None
    try:
        return table.model_validate(data, context={"time_unit": time_unit} | context)
    except ValidationError as failure:
        # A key that is missing here may stand, unknown, under a later table's heading.
        error = min(failure.errors(), key=lambda error: error["type"] == "missing")
        mistake = _explain(error)
        place = _place(data, (*error["loc"], *mistake.at))
        raise InputError(source, place, mistake.problem, mistake.remedy) from None


_REMEDIES = {
    "greater_than": "Give a number above {gt:g}.",
    "greater_than_equal": "Give a number of at least {ge:g}.",
    "less_than": "Give a number below {lt:g}.",
    "less_than_equal": "Give a number of at most {le:g}.",
    "literal_error": "Use {expected}.",
    "bool_type": "Write true or false, without quotes.",
    "int_type": "Write a whole number, without quotes.",
    "string_type": "Write text in quotes.",
    "string_too_long": "Use at most {max_length} characters.",
    "tuple_type": "Write a list in square brackets; a matrix is a list of rows: [[1, 2], [3, 4]].",
    "model_type": "Write a table of keys and values.",
    "dict_type": "Write a table of keys and values.",
}


def _explain(error: ErrorDetails) -> SchemaError:
    kind, context = error["type"], error.get("ctx", {})
    if isinstance(mistake := context.get("error"), SchemaError):
        return mistake
    if kind == "missing":
        return SchemaError("is missing", "Add it.")
    if kind == "too_short":
        return SchemaError("has too few entries", f"Give at least {context['min_length']}.")
    if kind == "too_long":
        return SchemaError("has too many entries", f"The limit is {context['max_length']}.")
    remedy = _REMEDIES[kind].format(**context) if kind in _REMEDIES else f"{error['msg']}."
    return SchemaError(f"{error['input']!r:.40} is not allowed here", remedy)


def _place(data: Any, path: Sequence[str | int]) -> str:
    """A path as a person finds it: `actuators[fuel].max`, `plant.gain[row 2][entry 1]`."""
    place = ""
    for step in path:
        try:
            data = _plain(data[step])
        except (LookupError, TypeError):
            data = None
        if isinstance(step, str):
            place += f".{step if step.isprintable() else repr(step):.60}"
        elif isinstance(data, Mapping) and str(data.get("name") or "\n").isprintable():
            place += f"[{data['name']!s:.60}]"
        else:
            place += f"[{'row' if isinstance(data, list) else 'entry'} {step + 1}]"
    return place.removeprefix(".")
