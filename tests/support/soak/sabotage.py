"""Ways to break the runtime, at least one for each rule. The judge must notice every one."""

import asyncio
import math
from typing import NamedTuple
from unittest.mock import patch

from mimoloop import ControlLaw, Quality
from mimoloop.config.points import Point
from mimoloop.control.feedforward import Paths
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.line import Line
from mimoloop.runtime import links, shutdown
from mimoloop.runtime.storage import folder
from mimoloop.runtime.supervisor import Supervisor, following
from mimoloop.runtime.supervisor.actuator import ActuatorState
from mimoloop.runtime.supervisor.heartbeats import Heartbeats
from mimoloop.runtime.supervisor.modes import FirstContact
from mimoloop.runtime.supervisor.outputs import Outputs
from mimoloop.runtime.supervisor.permit import Permit, PermitMonitor
from mimoloop.runtime.supervisor.second_master import SecondMaster
from mimoloop.runtime.supervisor.signal_quality import Fault, SignalQuality
from support.soak.history import FED, ODD, SPARE


def _deaf_to_zero(note, watch, answer, *time):
    if watch.state is Permit.UNKNOWN or (answer and answer.value):
        note(watch, answer, *time)


def _take_over_after_any_gap(step, outputs, *given):
    """As the first release did, which so never controlled a sensor that flickers."""
    outputs.stepped = True
    if given[-1].due - outputs._last.due > 1.5 * outputs._loop.sample_time:
        return outputs._engage(*given)
    return step(outputs, *given)


def _always_beats(signals, heartbeats, status, healthy):
    return signals(heartbeats, status, status != "stopped")


def _anywhere(_, actuator):
    return actuator.lowest, actuator.highest


def _read_back_trips(worst, quality, spoilt):
    failed = [name for name in spoilt if name.endswith(".readback")]
    return worst(quality, spoilt) or (Fault("read-back", "") if failed else None)


def _read_back_drives(observe, actuator, readings, time):
    observe(actuator, readings, time)
    if actuator.readback and (position := readings[f"{actuator.name}.readback"].value) > 105:
        actuator.readback.shortfall = 0.02 * (position - actuator.command)


def _trips_while_waiting(conclude, supervisor, *failure):
    if supervisor.contact is FirstContact.AWAITED and supervisor.sample.link_failure is None:
        supervisor.contact = FirstContact.MADE
        supervisor.trip("a bad start")
    return conclude(supervisor, *failure)


def _burst(bridge, law, change, samples):
    bridge(law, change, samples)
    law._memory = law._memory._replace(integral=law._memory.integral + 0.01 * samples)


async def _no_second_chance(probe, link, actuators):
    return await asyncio.sleep(math.inf) if actuators else await probe(link, actuators)


async def _writes_again(ask, line, unit, request):
    try:
        return await ask(line, unit, request)
    except LinkError as error:
        if "lost its connection during a write" not in str(error):
            raise
    line.answering.add(unit)
    return await ask(line, unit, request)


def _believes_what_is_forced(apply, quality, sample, time):
    forced = {n: r for n, r in sample.readings.items() if r.quality is Quality.FORCED}
    believed = {name: reading._replace(quality=Quality.GOOD) for name, reading in forced.items()}
    return apply(quality, sample._replace(readings={**sample.readings, **believed}), time)


def _returns_with_a_step(step, block, past, *now):
    return step(block, past._replace(unseen=past.unseen & False), *now)


def _disturbance_trips(worst, quality, spoilt):
    return worst(quality, spoilt) or (Fault("d", "d") if "d" in spoilt else None)


def _forgets(state_of, state_folder, supervisor):
    return state_of(state_folder, supervisor).model_copy(update={"manual": False, "auto": False})


class Sabotage(NamedTuple):
    rule: int
    what: str
    seed: int  # of a history on which the judge notices, as `bench/soak.py --sabotage` finds it
    owner: object
    name: str
    change: object  # a value in place of that attribute, or a function that is given the original

    def apply(self):
        original = getattr(self.owner, self.name)
        if not callable(self.change):
            return patch.object(self.owner, self.name, self.change)
        return patch.object(self.owner, self.name, lambda *a, **k: self.change(original, *a, **k))


def _nothing(*_):
    pass


SABOTAGES = [
    Sabotage(1, "a withdrawal is ignored", 1, PermitMonitor, "note", _deaf_to_zero),
    Sabotage(1, "the permit never expires", 9, PermitMonitor, "expiry", 1e9),
    Sabotage(1, "other devices keep the permit waiting", 2834, links, "_WAIT_SECONDS", 99),
    Sabotage(1, "another run goes unnoticed", SPARE, SecondMaster, "_is_ours", lambda *_: True),
    Sabotage(2, "a second loss is excused", SPARE + 6, SignalQuality, "fault_without", _nothing),
    Sabotage(2, "each gap costs a takeover", 9, Outputs, "_step", _take_over_after_any_gap),
    Sabotage(2, "the heartbeat goes on in bad cycles", 1, Heartbeats, "signals", _always_beats),
    Sabotage(2, "a broken wire is believed", ODD + 3, Point, "_is_off_scale", _nothing),
    Sabotage(
        2, "a forced value is believed", ODD + 5, SignalQuality, "apply", _believes_what_is_forced
    ),
    Sabotage(3, "a write is repeated after a hang-up", ODD + 2, Line, "ask", _writes_again),
    Sabotage(3, "the tag does not bound a move", 0, ActuatorState, "reach", _anywhere),
    Sabotage(
        3,
        "a disturbance returns with a step",
        FED + 2,
        Paths,
        "step",
        _returns_with_a_step,
    ),
    Sabotage(4, "a pinned tag is never overdue", 0, following, "_LAG_SECONDS", 3600.0),
    Sabotage(5, "a bad read-back is a bad cycle", 9, SignalQuality, "_worst", _read_back_trips),
    Sabotage(5, "a failed read-back is used", 72, ActuatorState, "observe", _read_back_drives),
    Sabotage(
        5,
        "a failed disturbance is a bad cycle",
        FED + 4,
        SignalQuality,
        "_worst",
        _disturbance_trips,
    ),
    Sabotage(6, "a bad start trips", 1, Supervisor, "conclude", _trips_while_waiting),
    Sabotage(
        7, "a stop makes no new connection", 0, links.TimeLimitedDevice, "probe", _no_second_chance
    ),
    Sabotage(7, "a stop has a fixed second", 340, shutdown, "longest_stop_seconds", lambda *_: 1),
    Sabotage(8, "a gap counts as one sample", 47, ControlLaw, "bridge", _nothing),
    Sabotage(8, "the integral makes up for a gap", 1, ControlLaw, "bridge", _burst),
    Sabotage(8, "a refused step stays in the integral", 42, ControlLaw, "undo", _nothing),
    Sabotage(9, "choices are not restored", 3, Supervisor, "restore", _nothing),
    Sabotage(9, "a restart forgets the choices", SPARE, folder.StateFolder, "state_of", _forgets),
    Sabotage(10, "a full disk is a mistake", 1, folder, "_DISK_FAULTS", ()),
]
