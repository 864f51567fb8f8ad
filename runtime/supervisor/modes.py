"""The modes, the only ways from one to another, and who has the actuators in each."""

from enum import StrEnum
from typing import NamedTuple


class Mode(StrEnum):
    """Who decides what the actuators get."""

    WAITING = "waiting"  # the PLC, as there has been no good cycle yet
    TRACKING = "tracking"  # the PLC
    MANUAL = "manual"  # the operator
    AUTO = "auto"  # the control law
    TRIPPED = "tripped"  # the loop file's safe values, for as long as the PLC permits


class Trigger(StrEnum):
    """What can change the mode."""

    DEVICE_UP = "device up"
    DEVICE_REFUSED = "device refused"
    PERMITTED = "permitted"
    WITHHELD = "withheld"
    AUTO = "auto"
    MANUAL = "manual"
    TRIP = "trip"
    RESET = "reset"


TRANSITIONS = {
    (Mode.WAITING, Trigger.DEVICE_UP): Mode.TRACKING,
    (Mode.WAITING, Trigger.MANUAL): Mode.WAITING,
    (Mode.WAITING, Trigger.TRIP): Mode.TRIPPED,  # saved by an earlier run
    (Mode.TRACKING, Trigger.DEVICE_REFUSED): Mode.WAITING,
    (Mode.TRACKING, Trigger.PERMITTED): Mode.MANUAL,
    (Mode.TRACKING, Trigger.MANUAL): Mode.TRACKING,
    (Mode.MANUAL, Trigger.DEVICE_REFUSED): Mode.WAITING,
    (Mode.MANUAL, Trigger.AUTO): Mode.AUTO,
    (Mode.MANUAL, Trigger.MANUAL): Mode.MANUAL,
    (Mode.MANUAL, Trigger.WITHHELD): Mode.TRACKING,
    (Mode.MANUAL, Trigger.TRIP): Mode.TRIPPED,
    (Mode.AUTO, Trigger.DEVICE_REFUSED): Mode.WAITING,
    (Mode.AUTO, Trigger.AUTO): Mode.AUTO,
    (Mode.AUTO, Trigger.MANUAL): Mode.MANUAL,
    (Mode.AUTO, Trigger.WITHHELD): Mode.TRACKING,
    (Mode.AUTO, Trigger.TRIP): Mode.TRIPPED,
    (Mode.TRIPPED, Trigger.DEVICE_REFUSED): Mode.TRIPPED,
    (Mode.TRIPPED, Trigger.RESET): Mode.WAITING,  # and on from there, as at a start
}

# What to do about a command that the table has no entry for.
REMEDIES = {
    Mode.WAITING: "Wait until the device is up.",
    Mode.TRACKING: "The PLC has the actuators: it gives no permit, or this run is in shadow.",
    Mode.MANUAL: "The loop has not tripped.",
    Mode.AUTO: "The loop has not tripped.",
    Mode.TRIPPED: "Reset the trip first.",
}

IN_CONTROL = (Mode.AUTO, Mode.MANUAL)


class FirstContact(StrEnum):
    """Rule 6. Until a whole cycle has been good, a fault is waited out and trips nothing."""

    AWAITED = "awaited"  # nothing is written
    ON_TRIAL = "on trial"  # this cycle's readings are good; if a write fails, it is awaited again
    MADE = "made"


class Owner(StrEnum):
    """Who has one actuator."""

    PLC = "PLC"  # it is not written, and our idea of where it is follows its tag
    HOLD = "hold"  # it stays at our last command, until the next good cycle takes it over
    OPERATOR = "operator"
    LAW = "law"
    SAFE = "safe"


# Without contact, or with the permit withdrawn, it is the PLC in every mode. In auto the operator
# may keep one. The law and the operator get an actuator only in a good cycle.
OWNERS = {
    Mode.WAITING: Owner.PLC,
    Mode.TRACKING: Owner.PLC,
    Mode.MANUAL: Owner.OPERATOR,
    Mode.AUTO: Owner.LAW,
    Mode.TRIPPED: Owner.SAFE,
}


class Choices(NamedTuple):
    """Rule 9. What operators have chosen, beside the set points; None where they have not."""

    mode: Mode | None = None  # auto or manual
    manual_actuator: str | None = None
