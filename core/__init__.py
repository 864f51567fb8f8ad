"""Multivariable PID control: the loop and controller files, the plant and the control law.

`mimoloop.tuner` designs and verifies, `mimoloop.sim` simulates, and `mimoloop.runtime` controls a
plant through a device from `mimoloop.drivers`.
"""

from mimoloop.controller import Controller
from mimoloop.controller_file import load_controller, parse_controller, save_controller
from mimoloop.device import Device, Quality, Reading, Sample
from mimoloop.errors import DesignError, DeviceError, InputError, MimoloopError
from mimoloop.law import ControlLaw, Shares
from mimoloop.loop import Case, Loop
from mimoloop.loop_builder import build_loop
from mimoloop.loop_file import load_loop, parse_loop
from mimoloop.plant import Plant

__all__ = [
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
    "build_loop",
    "load_controller",
    "load_loop",
    "parse_controller",
    "parse_loop",
    "save_controller",
]
