"""The modes, and the only ways from one to another."""

from enum import StrEnum
from typing import NamedTuple

from mimoloop.errors import InputError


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


def after(mode: Mode, trigger: Trigger) -> Mode:
    """By the table. A command that has no entry there is refused."""
    if (mode, trigger) not in TRANSITIONS:
        raise InputError("command", trigger, f"is refused in mode {mode}", REMEDIES[mode])
    return TRANSITIONS[mode, trigger]


class Choices(NamedTuple):
    """Rule 9. What operators have chosen, beside the set points; None where they have not."""

    mode: Mode | None = None  # auto or manual
    manual_actuator: str | None = None
