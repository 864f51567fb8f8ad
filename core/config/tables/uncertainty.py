"""The loop file's [uncertainty] table."""

from typing import Annotated

from pydantic import Field

from mimoloop.config.schema import Number, Table, Time, either
from mimoloop.config.tables.plant import NamedPlantTable

MAX_OTHER_PLANTS = 50

_Share = Annotated[Number, Field(ge=0, lt=1)]


class Uncertainty(Table):
    """How far the real plant may be from the model."""

    actuator_gain: Annotated[
        _Share | tuple[_Share, ...],
        either("Give a fraction, where 0.2 is ±20 %, or a list with one for each actuator."),
    ] = 0.0
    extra_delay: Time = 0.0
    plants: Annotated[tuple[NamedPlantTable, ...], Field(max_length=MAX_OTHER_PLANTS)] = ()
