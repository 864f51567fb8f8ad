"""Ways to break the runtime, at least one for each rule. The judge must notice every one."""

import asyncio
import math
from typing import NamedTuple
from unittest.mock import patch

from mimoloop import Quality, Reading
from mimoloop.config.points import Point
from mimoloop.control import law
from mimoloop.control.feedforward import Paths
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.line import Line
from mimoloop.roles import Role
from mimoloop.runtime import links, runner, shutdown
from mimoloop.runtime.storage import folder
from mimoloop.runtime.supervisor import Supervisor, coverage, following, regulator, snapshot
from mimoloop.runtime.supervisor.actuator import Actuator
from mimoloop.runtime.supervisor.actuator_states import State
from mimoloop.runtime.supervisor.contact import Stage
from mimoloop.runtime.supervisor.coverage import Coverage
from mimoloop.runtime.supervisor.heartbeats import Heartbeats
from mimoloop.runtime.supervisor.outputs import Outputs
from mimoloop.runtime.supervisor.permit import Permit, PermitMonitor
from mimoloop.runtime.supervisor.regulator import Regulator
from mimoloop.runtime.supervisor.second_master import SecondMaster
from mimoloop.runtime.supervisor.setpoints import Setpoints
from mimoloop.runtime.supervisor.signal_quality import SignalQuality
from mimoloop.runtime.supervisor.signals import Signals
from support.soak.history import COMPOSED, DETUNED, FED, LIMITED, ODD, SPARE, STRUCTURED


def _out_of_sight(limited, *given):
    y, low, high = limited(*given)
    return y, low, high + 1000


def _deaf_to_zero(note, watch, answer, *time):
    if watch.state is Permit.UNKNOWN or (answer and answer.value):
        note(watch, answer, *time)


def _take_over_after_any_gap(by_law, outputs, inputs, due, received):
    """As the first release did, which so never controlled a sensor that flickers."""
    if outputs._last and due - outputs._last[1] > 1.5 * outputs._period:
        outputs._last, outputs.stepped = None, True
    return by_law(outputs, inputs, due, received)


def _always_beats(signals, heartbeats, status, healthy):
    return signals(heartbeats, status, status != "stopped")


def _goes_on(_, covered, loop, local):
    return covered._replace(too_few=bool(local))


def _anywhere(_, actuator):
    return actuator.lowest, actuator.highest


def _needs(role):
    def can_spare(original, signals, name, *given):
        return signals.watches[name].channel.role is not role and original(signals, name, *given)

    return can_spare


def _excuses_a_second_loss(update, signals, sample, *given):
    others = {"y0", "y1", "y2"} & sample.readings.keys() - {*signals.lost} if signals.lost else ()
    mended = {name: Reading(50.0) for name in others if math.isnan(sample.readings[name].value)}
    return update(signals, sample._replace(readings={**sample.readings, **mended}), *given)


def _read_back_drives(observe, actuator, readings, time):
    observe(actuator, readings, time)
    if actuator.readback and (position := readings[f"{actuator.name}.readback"].value) > 105:
        actuator.readback.shortfall = 0.02 * (position - actuator.command)


def _trips_while_waiting(conclude, supervisor, *failure):
    contact = supervisor.engine.contact
    if contact.stage is Stage.AWAITED and supervisor.sample.link_failure is None:
        contact.stage = Stage.MADE
        supervisor.trip("a bad start")
    return conclude(supervisor, *failure)


def _burst(across, tables, last, change, samples):
    return across(tables, last._replace(i=last.i + 0.01 * samples), change, samples)


def _keeps_the_step(undo, outputs):
    outputs._before = outputs._last
    undo(outputs)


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


def _believes_what_is_forced(update, signals, sample, *given):
    forced = {n: r for n, r in sample.readings.items() if r.quality is Quality.FORCED}
    believed = {name: reading._replace(quality=Quality.GOOD) for name, reading in forced.items()}
    return update(signals, sample._replace(readings={**sample.readings, **believed}), *given)


def _returns_with_a_step(step, paths, past, *now):
    return step(paths, past._replace(unseen=past.unseen & False), *now)


def _forgets(snapshot_of, engine, warm):
    return snapshot_of(engine, warm).model_copy(update={"manual": False, "auto": False})


def _blind_to(letter):
    def slide_in(original, *given):
        return None if given[2].name[0] == letter else original(*given)

    return slide_in


def _never_refuses(set_output, supervisor, name, value):
    if supervisor.engine.regulator.actuators[name].state is not State.UNREACHABLE:
        set_output(supervisor, name, value)


def _ramps_meanwhile(advance, setpoints, measured, _given_up):
    advance(setpoints, measured, ())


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


def _only_the_gains(_, last, gains, ratio):
    return last._replace(gains=gains)


def _nothing(*_):
    pass


SABOTAGES = [
    Sabotage(1, "a withdrawal is ignored", 1, PermitMonitor, "note", _deaf_to_zero),
    Sabotage(1, "the permit never expires", 9, PermitMonitor, "expiry", 1e9),
    Sabotage(1, "other devices keep the permit waiting", 2834, links, "_WAIT_SECONDS", 99),
    Sabotage(1, "another run goes unnoticed", SPARE, SecondMaster, "_is_ours", lambda *_: True),
    Sabotage(2, "a second loss is excused", SPARE + 7, Signals, "update", _excuses_a_second_loss),
    Sabotage(2, "each gap costs a takeover", 9, Outputs, "by_law", _take_over_after_any_gap),
    Sabotage(2, "the heartbeat goes on in bad cycles", 1, Heartbeats, "signals", _always_beats),
    Sabotage(2, "a broken wire is believed", ODD + 3, Point, "_is_off_scale", _nothing),
    Sabotage(2, "a forced value is believed", ODD + 5, Signals, "update", _believes_what_is_forced),
    Sabotage(3, "a write is repeated after a hang-up", ODD + 2, Line, "ask", _writes_again),
    Sabotage(3, "the tag does not bound a move", 0, Actuator, "reach", _anywhere),
    Sabotage(
        3,
        "a disturbance returns with a step",
        FED + 12,
        Paths,
        "step",
        _returns_with_a_step,
    ),
    Sabotage(4, "a pinned tag is never overdue", 0, following, "_LAG_SECONDS", 3600.0),
    Sabotage(5, "a bad read-back is a bad cycle", 9, Signals, "_can_spare", _needs(Role.READBACK)),
    Sabotage(5, "a failed read-back is used", 559, Actuator, "observe", _read_back_drives),
    Sabotage(
        5,
        "a failed disturbance is a bad cycle",
        FED + 4,
        Signals,
        "_can_spare",
        _needs(Role.DV),
    ),
    Sabotage(6, "a bad start trips", 1, Supervisor, "conclude", _trips_while_waiting),
    Sabotage(
        7, "a stop makes no new connection", 0, links.TimeLimitedDevice, "probe", _no_second_chance
    ),
    Sabotage(7, "a stop has a fixed second", 340, shutdown, "longest_stop_seconds", lambda *_: 1),
    Sabotage(
        8, "a gap counts as one sample", 47, law, "across_a_gap", lambda _, tables, last, *gap: last
    ),
    Sabotage(8, "the integral makes up for a gap", 1, law, "across_a_gap", _burst),
    Sabotage(8, "a refused step stays in the integral", 42, Outputs, "undo", _keeps_the_step),
    Sabotage(9, "choices are not restored", 3, snapshot, "_take_up_choices", _nothing),
    Sabotage(9, "a restart forgets the choices", SPARE, runner, "snapshot_of", _forgets),
    Sabotage(10, "a full disk is a mistake", 1, folder, "is_disk_fault", _nothing),
    Sabotage(11, "a PV's slide is held", COMPOSED + 5006, regulator, "slide_in", _blind_to("y")),
    Sabotage(11, "a DV's slide is held", COMPOSED + 5021, regulator, "slide_in", _blind_to("d")),
    Sabotage(12, "`safe` outlives its trip", 200, Actuator, "is_unknown", lambda *_: False),
    Sabotage(
        12, "any valve takes a command", COMPOSED + 5096, Supervisor, "set_output", _never_refuses
    ),
    Sabotage(13, "auto starts regardless", COMPOSED + 6, Regulator, "left_at_safe", lambda *_: []),
    Sabotage(14, "the status is never reduced", COMPOSED + 5006, Coverage, "reduced", False),
    Sabotage(
        15, "a stem that sticks is given up", COMPOSED + 6317, Outputs, "_wish", lambda *_: (0, 0)
    ),
    Sabotage(
        15, "a PV returns with a step", COMPOSED + 5003, Setpoints, "advance", _ramps_meanwhile
    ),
    Sabotage(
        16, "a restart drops set points", COMPOSED + 5018, snapshot, "_take_up_setpoint", _nothing
    ),
    Sabotage(17, "a restart drops limits", LIMITED + 13, snapshot, "_take_up_goals", _nothing),
    Sabotage(17, "a limit has no say", LIMITED + 1, law, "_limited", _out_of_sight),
    Sabotage(2, "a result is never overdue", STRUCTURED + 16, SignalQuality, "_overdue", _nothing),
    Sabotage(
        18,
        "a slave in local is not followed",
        STRUCTURED + 2,
        Actuator,
        "in_local",
        lambda _, actuator: actuator.limited(actuator.command),
    ),
    Sabotage(18, "auto goes on without a slave", STRUCTURED, Coverage, "holding_for", _goes_on),
    Sabotage(
        18,
        "a limited slave is pushed on",
        STRUCTURED + 3,
        Actuator,
        "reach_of_the_law",
        lambda _, actuator: actuator.reach(),
    ),
    Sabotage(19, "detuning bumps", DETUNED + 8, law, "detuned", _only_the_gains),
    Sabotage(19, "detuning is forgotten", DETUNED + 8, snapshot, "_take_up_detuning", _nothing),
    Sabotage(19, "any factor is taken", DETUNED, coverage, "least_detune", lambda *_: 0.01),
]
