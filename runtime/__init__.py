"""Running a controller against a device, in real time.

supervisor/   what the loop may do: modes, trips, alarms, the permit. No I/O
cycle.py      read, decide, write. The simulator runs this too
runner.py     `Runtime`: cycles on deadlines
annunciator.py
              which alarms nobody has acknowledged
timing.py     those deadlines
links.py      time limits on slow, silent and hung devices
non_critical_device.py
              and on one that the loop can do without
preflight.py  what a run needs before it starts
restart.py    what a run hands to its successor
changing.py   asking for a restart, from another program
rollback.py   putting earlier files back
shutdown.py   the safe values at the end
storage/      saved state, the files' versions and the recording
page/         the operator page, its API and metrics
steptest/     the step test
"""

from typing import TYPE_CHECKING

from mimoloop.lazy import lazy_names

if TYPE_CHECKING:
    from mimoloop.runtime.changing import Outcome, restart_loop
    from mimoloop.runtime.cycle import Cycle
    from mimoloop.runtime.rollback import roll_back
    from mimoloop.runtime.runner import RunSummary, Runtime
    from mimoloop.runtime.steptest.data import StepTest, save_step_test
    from mimoloop.runtime.steptest.on_device import step_test
    from mimoloop.runtime.storage.export import export_recording
    from mimoloop.runtime.storage.reset import reset_saved_trip
    from mimoloop.runtime.storage.versions import Version, read_history
    from mimoloop.runtime.supervisor import Supervisor
    from mimoloop.runtime.supervisor.alarms import Alarm
    from mimoloop.runtime.supervisor.events import Event
    from mimoloop.runtime.supervisor.modes import Mode

__all__ = [
    "Alarm",
    "Cycle",
    "Event",
    "Mode",
    "Outcome",
    "RunSummary",
    "Runtime",
    "StepTest",
    "Supervisor",
    "Version",
    "export_recording",
    "read_history",
    "reset_saved_trip",
    "restart_loop",
    "roll_back",
    "save_step_test",
    "step_test",
]

# The operator's commands use only the page's client, and should not wait for the rest.
_HOMES = {
    "changing": "Outcome restart_loop",
    "rollback": "roll_back",
    "cycle": "Cycle",
    "runner": "RunSummary Runtime",
    "steptest.data": "StepTest save_step_test",
    "steptest.on_device": "step_test",
    "storage.export": "export_recording",
    "storage.reset": "reset_saved_trip",
    "storage.versions": "Version read_history",
    "supervisor": "Supervisor",
    "supervisor.alarms": "Alarm",
    "supervisor.events": "Event",
    "supervisor.modes": "Mode",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_names(__name__, _HOMES)
