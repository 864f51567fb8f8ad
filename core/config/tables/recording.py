"""The loop file's [recording] table."""

from typing import Annotated

from pydantic import (
    Field,
)

from mimoloop.config.schema import Number, Positive, Table


class RecordingSettings(Table):
    """How much of the recording is kept."""

    max_megabytes: Annotated[Number, Field(ge=0.1, le=1e6)] = 500.0
    max_days: Positive | None = None
