"""Running a controller against a device, in real time."""

from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.runner import RunSummary, Runtime
from mimoloop.runtime.supervisor import Mode, Supervisor

__all__ = ["Cycle", "Mode", "RunSummary", "Runtime", "Supervisor"]
