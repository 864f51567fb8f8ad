"""Running a controller against a device, in real time."""

from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.runner import RunSummary, Runtime
from mimoloop.runtime.step_data import StepTest, save_step_test
from mimoloop.runtime.step_test import step_test
from mimoloop.runtime.storage.export import export_recording
from mimoloop.runtime.storage.folder import reset_saved_trip
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.alarms import Alarm
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.modes import Mode

__all__ = [
    "Alarm",
    "Cycle",
    "Event",
    "Mode",
    "RunSummary",
    "Runtime",
    "StepTest",
    "Supervisor",
    "export_recording",
    "reset_saved_trip",
    "save_step_test",
    "step_test",
]
