"""An operator's commands, as they come over the API."""

from mimoloop.config.loop import Loop
from mimoloop.config.schema import Name, NotNegative, Number, Table, validate
from mimoloop.config.tables.measurements import Measurement
from mimoloop.errors import InputError
from mimoloop.runtime.supervisor import Supervisor

_ABSURD = 100  # times a measurement's own size


class _Move(Table):
    name: Name
    value: Number


class _Setpoint(_Move):
    duration: NotNegative | None = None


class _Manual(Table):
    name: Name | None = None


def apply_command(loop: Loop, supervisor: Supervisor, command: str, body: object) -> None:
    """Give a command to the supervisor; or raise `InputError`, and change nothing."""
    if command == "setpoint":
        asked = validate(_Setpoint, body, "command")
        for signal in loop.measurements:
            if signal.name == asked.name and not (signal.setpoint_limits or signal.valid):
                _refuse_absurd(signal, asked.value)
        supervisor.set_setpoint(asked.name, asked.value, asked.duration)
    elif command == "output":
        move = validate(_Move, body, "command")
        supervisor.set_output(move.name, move.value)
    elif command == "manual":
        supervisor.switch_to_manual(validate(_Manual, body, "command").name)
    else:
        if body != {}:
            raise InputError("command", command, "takes no keys", "Send an empty body.")
        {"auto": supervisor.switch_to_auto, "reset": supervisor.reset}[command]()


def setpoint_range(signal: Measurement) -> tuple[float, float]:
    """What a command may ask for. Where the loop file gives no range, all but the absurd."""
    most = _ABSURD * max(signal.scale, abs(signal.nominal), abs(signal.initial_setpoint))
    return signal.setpoint_limits or signal.valid or (-most, most)


def _refuse_absurd(signal: Measurement, value: float) -> None:
    if abs(value) > (most := setpoint_range(signal)[1]):
        problem = f"the set point {value:g} is beyond ±{most:g}"
        remedy = "If it is meant, give this measurement `setpoint_limits` in the loop file."
        raise InputError("command", signal.name, problem, remedy)
