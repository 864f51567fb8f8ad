"""What a number is to a loop, and the name under which samples and files have it."""

from enum import Enum, StrEnum, auto


class Role(Enum):
    """What a cycle reads or writes a number for."""

    PV = auto()
    MV = auto()
    DV = auto()
    STATUS = auto()  # a PV's or a DV's flag
    SETPOINT = auto()
    GOAL = auto()  # a PV's limit, or an MV's target
    READBACK = auto()
    HANDOVER = auto()


class Suffix(StrEnum):
    """After a signal's name, for a further number that belongs to it."""

    SETPOINT = ".setpoint"
    LOW = ".low"
    HIGH = ".high"
    TARGET = ".target"
    LIMITING = ".limiting"  # −1 or +1 while a PV's low or high limit is in control
    STATUS = ".status"
    READBACK = ".readback"
    STAMP = ".stamp"  # the time stamp of a sensor with `stale_after`
    SHADOW = ".shadow"  # what the law would have written
    QUALITY = ".quality"
    READING = ".reading"  # in a trace, what the controller saw
