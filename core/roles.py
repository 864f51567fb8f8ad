"""What a number is to a loop, and the name under which samples and files have it."""

from enum import Enum, StrEnum, auto


class Role(Enum):
    """What a cycle reads or writes a number for."""

    PV = auto()
    MV = auto()
    DV = auto()
    STATUS = auto()  # a PV's or a DV's flag, or what changes with each result of an analyser
    SETPOINT = auto()
    GOAL = auto()  # a PV's limit, or an MV's target
    READBACK = auto()
    FLAG = auto()  # whether an MV's slave is in cascade, or is limited
    WORKING = auto()  # that slave's working set point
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
    NEW_VALUE = ".new_value"
    IN_CASCADE = ".in_cascade"
    LIMITED_HIGH = ".limited_high"
    LIMITED_LOW = ".limited_low"
    WORKING = ".working_setpoint"
    STAMP = ".stamp"  # the time stamp of a sensor with `stale_after`
    SHADOW = ".shadow"  # what the law would have written
    QUALITY = ".quality"
    READING = ".reading"  # in a trace, what the controller saw
