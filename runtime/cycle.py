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
    engine, sample = supervisor.engine, await device.read()
    writes = supervisor.decide(sample, time, clock() if clock else time)
    setpoints, written = engine.regulator.setpoints.working, writes.outputs
    if writes.apart:
        failure, refusals = await _attempt_apart(writes, device)
        signals = supervisor.signal(failure, refusals)
        written = {name: value for name, value in written.items() if name not in refusals}
    else:
        signals = supervisor.signal(failure := await attempt(writes, device))
    events = supervisor.conclude(await attempt(signals, device) if signals.outputs else "")
    cycle = (
        time,
        engine.mode,
        setpoints,
        engine.sample,
        {} if failure else written,
        events,
        0.0,
        0.0,
    )
    return tuple.__new__(Cycle, cycle)  # which is quicker than `Cycle(*cycle)`


async def attempt(writes: Writes, device: Device) -> str:
    """Make the supervisor's writes, and return why they failed; empty if they did not."""
    try:
        if writes.outputs:
            await (device.write_in_order if writes.in_order else device.write)(writes.outputs)
    except DeviceError as error:
        return str(error) or "the device refused"
    return ""


async def _attempt_apart(writes: Writes, device: Device) -> tuple[str, dict[str, str]]:
    """Why the move failed, and why each of those that are written apart did."""
    together = {name: value for name, value in writes.outputs.items() if name not in writes.apart}
    failure = await attempt(Writes(together), device)
    each = {
        n: await attempt(Writes({n: writes.outputs[n]}, writes.in_order), device)
        for n in writes.apart
    }
    return failure, {name: refusal for name, refusal in each.items() if refusal}
