"""The loop file's [handover] table."""

from mimoloop.config.schema import Period, Table
from mimoloop.config.tables.tags import Tag


class HandoverSettings(Table):
    """How the PLC and the runtime tell each other who has the actuators."""

    heartbeat: Tag
    permit: Tag
    plc_heartbeat: Tag | None = None
    status: Tag | None = None
    timeout: Period | None = None
