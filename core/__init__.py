"""Multivariable PID control: the loop and controller files, the plant and the control law.

    control/    the law, its gains and its saturation
    model/      linear plants with dead time
    tabular/    CSV and xlsx as people save them
    config/     the loop file and the controller file
    stability/  whether a closed loop is stable, and its peaks
    device.py   the interface to a real or a simulated plant; device_group.py joins several

The other modules here are small, and anything may use them.
"""

from typing import TYPE_CHECKING

from mimoloop.lazy import lazy_names

if TYPE_CHECKING:
    from mimoloop.config.approval import Approval, approval_of
    from mimoloop.config.controller_file import load_controller, parse_controller, save_controller
    from mimoloop.config.loop import Case, Loop
    from mimoloop.config.loop_builder import build_loop
    from mimoloop.config.loop_file import load_loop, parse_loop
    from mimoloop.control.control_law import ControlLaw
    from mimoloop.control.controller import Controller
    from mimoloop.control.law import Shares
    from mimoloop.device import Device, Quality, Reading, Sample
    from mimoloop.errors import DesignError, DeviceError, InputError, MimoloopError
    from mimoloop.model.plant import Plant

__all__ = [
    "Approval",
    "Case",
    "ControlLaw",
    "Controller",
    "DesignError",
    "Device",
    "DeviceError",
    "InputError",
    "Loop",
    "MimoloopError",
    "Plant",
    "Quality",
    "Reading",
    "Sample",
    "Shares",
    "approval_of",
    "build_loop",
    "load_controller",
    "load_loop",
    "parse_controller",
    "parse_loop",
    "save_controller",
]

# Each is imported when it is first used, so that the command can see to signals before it loads.
_HOMES = {
    "config.approval": "Approval approval_of",
    "config.controller_file": "load_controller parse_controller save_controller",
    "config.loop": "Case Loop",
    "config.loop_builder": "build_loop",
    "config.loop_file": "load_loop parse_loop",
    "control.controller": "Controller",
    "control.control_law": "ControlLaw",
    "control.law": "Shares",
    "device": "Device Quality Reading Sample",
    "errors": "DesignError DeviceError InputError MimoloopError",
    "model.plant": "Plant",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_names(__name__, _HOMES)
