"""An operator's commands, as they come over the API."""

from typing import Literal

from pydantic import StrictInt

from mimoloop.config.goals import Goal
from mimoloop.config.loop import Loop
from mimoloop.config.schema import Name, NotNegative, Number, Table, validate
from mimoloop.config.tables.measurements import Measurement
from mimoloop.errors import InputError
from mimoloop.magnitudes import LARGEST
from mimoloop.roles import Suffix
from mimoloop.runtime.annunciator import Annunciator
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.modes import Mode

_ABSURD = 100  # times a signal's own size


class _Move(Table):
    name: Name
    value: Number


class _Setpoint(_Move):
    duration: NotNegative | None = None


class _Limit(_Move):
    side: Literal["low", "high"]


class _Detune(Table):
    value: Number


class _Named(Table):
    name: Name | None = None


class _Acknowledge(_Named):
    kind: Name | None = None
    up_to: StrictInt | None = None


def apply_command(
    loop: Loop, supervisor: Supervisor, annunciator: Annunciator, command: str, body: object
) -> None:
    """Give a command to the supervisor; or raise `InputError`, and change nothing."""
    if command == "setpoint":
        asked = validate(_Setpoint, body, "command")
        for signal in loop.measurements:
            is_open = signal.has_setpoint and not (signal.setpoint_limits or signal.valid)
            if signal.name == asked.name and is_open:
                _refuse_absurd(signal, asked.value)
        supervisor.set_setpoint(asked.name, asked.value, asked.duration)
    elif command == "limit":
        limit = validate(_Limit, body, "command")
        _refuse_absurd_goal(loop.goals.get(f"{limit.name}.{limit.side}"), limit.value)
        supervisor.set_limit(limit.name, limit.side, limit.value)
    elif command == "target":
        move = validate(_Move, body, "command")
        _refuse_absurd_goal(loop.goals.get(move.name + Suffix.TARGET), move.value)
        supervisor.set_target(move.name, move.value)
    elif command == "output":
        move = validate(_Move, body, "command")
        supervisor.set_output(move.name, move.value)
    elif command == "detune":
        supervisor.detune(validate(_Detune, body, "command").value)
    elif command == "acknowledge":
        seen = validate(_Acknowledge, body, "command")
        supervisor.engine.events.add(
            "operator", annunciator.acknowledge(seen.name, seen.kind, seen.up_to)
        )
    elif command == "manual":
        supervisor.switch_to_manual(validate(_Named, body, "command").name)
    elif command == "auto":
        name = validate(_Named, body, "command").name
        if name is not None and (supervisor.mode, supervisor.manual_actuator) != (Mode.AUTO, name):
            remedy = "Look at the loop anew. Without a name, auto takes all the actuators."
            raise InputError("command", name, "is not in manual by itself", remedy)
        supervisor.switch_to_auto()
    elif body != {}:
        raise InputError("command", command, "takes no keys", "Send an empty body.")
    else:
        supervisor.reset()


def setpoint_range(signal: Measurement) -> tuple[float, float]:
    """What a command may ask for. Where the loop file gives no range, all but the absurd."""
    most = _ABSURD * max(signal.scale, abs(signal.nominal), abs(signal.initial_setpoint))
    return signal.setpoint_limits or signal.valid or (-most, most)


def goal_range(goal: Goal) -> tuple[float, float]:
    """The same for a limit or a target, of which one end may be open."""
    most = _ABSURD * max(goal.signal.scale, abs(goal.signal.nominal), abs(goal.value))
    lowest, highest = goal.allowed
    return lowest if lowest > -LARGEST else -most, highest if highest < LARGEST else most


def _refuse_absurd_goal(goal: Goal | None, value: float) -> None:
    if goal is None or goal.tag is not None:  # which the supervisor refuses, whatever the value
        return
    lowest, highest = goal_range(goal)
    if not lowest <= value <= highest:
        key = "`target_limits`" if goal.suffix is Suffix.TARGET else "the `range` in its `limits`"
        problem = f"{value:g} is outside the range that is allowed, {lowest:g} to {highest:g}"
        remedy = f"If it is meant, give or widen {key} in the loop file."
        raise InputError("command", goal.name, problem, remedy)


def _refuse_absurd(signal: Measurement, value: float) -> None:
    if abs(value) > (most := setpoint_range(signal)[1]):
        problem = f"the set point {value:g} is beyond ±{most:g}"
        remedy = "If it is meant, give this measurement `setpoint_limits` in the loop file."
        raise InputError("command", signal.name, problem, remedy)
