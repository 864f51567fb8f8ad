"""One cycle: read, decide, write. The field and the simulator both run this function."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mimoloop.arrays import Array
from mimoloop.device import Device, Sample
from mimoloop.errors import DeviceError
from mimoloop.runtime.supervisor import Supervisor, Writes
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.modes import Mode


class Cycle(NamedTuple):
    """What happened in one cycle. The time is in the loop's unit, from the start of the run.

    In real time it began `late_seconds` after it was due, and took `busy_seconds`.
    """

    time: float
    mode: Mode
    setpoints: Array
    sample: Sample
    written: Mapping[str, float]
    events: list[Event]
    late_seconds: float = 0.0
    busy_seconds: float = 0.0

    def value(self, name: str) -> float:
        """A measurement's reading; for an actuator, what was written, or else what it holds."""
        return self.written[name] if name in self.written else self.sample.readings[name].value


async def run_cycle(
    supervisor: Supervisor, device: Device, time: float, clock: Callable[[], float] | None = None
) -> Cycle:
    """Take the sample that is due at `time`, and act on it. Without a clock that takes no time."""
    sample = await device.read()
    writes = supervisor.decide(sample, time, clock() if clock else time)
    setpoints, failure = supervisor.working_setpoints, await attempt(writes, device)
    signals = supervisor.signal(failure)
    events = supervisor.conclude(await attempt(signals, device) if signals.outputs else "")
    written = {} if failure else writes.outputs
    return Cycle(time, supervisor.mode, setpoints, supervisor.sample, written, events)


async def attempt(writes: Writes, device: Device) -> str:
    """Make the supervisor's writes, and return why they failed; empty if they did not."""
    try:
        if writes.outputs:
            await (device.write_in_order if writes.in_order else device.write)(writes.outputs)
    except DeviceError as error:
        return str(error) or "the device refused"
    return ""
