"""What a loop and its device must have before a run may start."""

import logging
from collections.abc import Iterator

from mimoloop.config.approval import approval_of
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import non_critical_signals, verified_set
from mimoloop.control.controller import Controller, sources_fed
from mimoloop.device import Device
from mimoloop.errors import InputError
from mimoloop.runtime.supervisor.events import Event

SHORTEST_PERIOD_SECONDS = 0.002

_LONG_SECONDS = 5.0  # for a time-out, which may then have been meant in milliseconds

_log = logging.getLogger(__name__)


def check_device(loop: Loop, device: Device) -> None:
    """One that cannot write the safe values must not get as far as controlling."""
    for method in ("read", "write", "write_in_order", "close"):
        if not callable(getattr(device, method, None)):
            raise InputError("device", "", f"has no method {method}", "See `mimoloop.Device`.")
    for name in loop.devices:
        if (wait := loop.timeout_seconds(name)) > max(
            _LONG_SECONDS, loop.seconds(loop.sample_time)
        ):
            _log.warning("device %s may be silent for %g s before that is noticed", name, wait)


def warn_without_handover(loop: Loop) -> None:
    """For a run that moves real actuators."""
    if loop.handover is None:
        _log.warning("without [handover] the PLC cannot tell when this program is gone")


def doubts_about_gains(loop: Loop, controller: Controller) -> Iterator[str]:
    """Fragile gains, losses for which `critical = false` does nothing, and unchecked sensors."""
    fed = sources_fed(controller)
    for signal in loop.disturbances:
        if signal.name == controller.scheduled_on and not (signal.valid or signal.status):
            yield f"if {signal.name} fails, what it reads picks the gains: give it a `valid` range"
        if signal.name in fed and not (signal.valid or signal.status):
            yield f"if {signal.name} fails, what it reads is fed forward: give it a `valid` range"
    for name in (s.name for s in loop.measurements if s.overdue_after and not s.new_value):
        yield f"three equal results of {name} count as a failure: give it `new_value`"
    if controller.fragility:
        yield f"{controller.source} is {controller.fragility}"
    only_limited = {signal.name for signal in loop.measurements if not signal.has_setpoint}
    for name in non_critical_signals(loop):
        if name in only_limited:
            yield f"if {name} is lost, the loop carries on with its limit unprotected"
        elif (gains := verified_set(loop, controller, name)) is None:
            yield (
                f"{controller.source} has no verified gains for the loss of {name}, so that trips "
                "the loop: tune again"
            )
        elif gains.fragility:
            yield f"without {name}, {controller.source} is {gains.fragility}"


def what_is_known(loop: Loop, controller: Controller) -> Event:
    """A run always says what is on record for its gains."""
    state, reason = approval_of(loop, controller)
    if state in ("verified", "accepted"):
        return Event("system", logging.INFO, reason)
    remedy = ". Verify them with `mimoloop analyze --approve`" * (state == "edited")
    return Event("system", logging.WARNING, f"{controller.source}: {reason}{remedy}")


def warn_of_gains(loop: Loop, controller: Controller) -> None:
    """Of all else that is not verified, or only just."""
    if not controller.unverified_for(loop):
        controller.warn_unless_verified(loop)  # of its feedforward
    for warning in doubts_about_gains(loop, controller):
        _log.warning("%s", warning)


def check_fit_to_run(loop: Loop, period: float) -> None:
    """Every actuator needs its limits and its safe value, and the period is in seconds."""
    for actuator in loop.actuators:
        for key in ("min", "max", "safe"):
            if getattr(actuator, key) is None:
                remedy = 'To run, each actuator needs min, max and safe (a value, or "hold").'
                place = f"actuators[{actuator.name}].{key}"
                raise InputError(loop.source, place, "is missing", remedy)
    if not period >= SHORTEST_PERIOD_SECONDS:
        problem = f"a period of {period:g} s is below the limit of {SHORTEST_PERIOD_SECONDS:g} s"
        raise InputError(loop.source, "sample_time", problem, "Tune for a longer one.")
