"""Rules 1 to 10 of the manual's page on running, checked from the PLC's side.

The judge has the loop's settings, and the field's log: requests, replies, tags, the permit and the
time. It is also told what an operator did, and when the program was started, stopped or stalled.
It sees nothing of the runtime, and imports nothing from it.
"""

import math
from collections import Counter, deque
from typing import NamedTuple

from support.soak.history import (
    FACTORS,
    HIGH,
    LEAST_DETUNE,
    LINK_FAULTS,
    OVERRIDE,
    POINTS,
    SENSOR_FAULTS,
    VALVE_FAULTS,
    watchdog_time,
)

PERMIT, HEARTBEAT, STATUS = "handover.permit", "handover.heartbeat", "handover.status"
TRACKING, MANUAL, AUTO, TRIPPED, REDUCED = 1, 2, 3, 4, 5
REASONS_TO_TRIP = (*LINK_FAULTS, *SENSOR_FAULTS, "plc stopped")
CUTS_READS = ("silent", "unplugged", "garbled", "deaf", "hang-up", "wrong unit")
ROUNDING = 1e-3
NEVER = -math.inf


class Violation(NamedTuple):
    rule: int
    time: float
    text: str


class _Cycle(NamedTuple):
    """One in which the law had every valve."""

    time: float
    readings: dict
    setpoints: dict  # those that the law followed, where that is known
    commands: dict
    dv: float
    factors: tuple | None  # of the scheduled gains: the least and the most that it may have been


class _Valve:
    """One actuator, within one run."""

    def __init__(self, keys, period):
        self.__dict__.update({"stiction": 0, "slave": None} | keys)
        self.step = (self.rate or math.inf) * period
        self.slack = ROUNDING + 2 * self.resolution
        self.allowed_lag = max(self.tag_lag or 3.0, 1.5 * period)
        # A takeover from an old copy comes round again and again, unless `tag_lag` tells of it.
        self.echoes_for = self.allowed_lag + (1 if self.tag_lag else 20) * (self.lag + 2 * period)
        self.told = self.position = math.nan  # the tag and the read-back, as last answered
        self.sent = []  # since the last write that was confirmed, beginning with that
        self.sent_before = []  # that list before the last write
        self.told_at = self.sent_at = self.confirmed_at = self.disturbed_at = NEVER
        self.recent = deque(maxlen=2 + math.ceil(self.allowed_lag / period))
        self.moved_by = 0.0  # in its last write, from the farthest place that it may have been
        self.told_then = math.nan  # the tag, at the last write
        self.seen = set()  # each new value of the tag, as answered since the last write
        self.off_since, self.pinned = None, False  # of a tag that neither moves nor follows
        self.was_pinned = False  # at the last status in auto
        self.prompt_moves, self.may_lag = 2, False
        self.given, self.given_at = None, NEVER  # the operator's last value
        self.skipped_at = NEVER  # by a good cycle, as it could not be reached
        # Of its slave, as last answered; and when that was last so for being out of cascade.
        self.local, self.working, self.flags, self.local_at = bool(self.slave), math.nan, {}, NEVER
        self.may_be_unheard = False  # that answer
        self.sent_in_local = self.was_overwritten = False  # by the PLC then, which looks like a lag
        self.taken_over, self.grace = 0, 0  # how often; and writes that may predate a command

    @property
    def is_limited(self):
        return self.flags.get("limited_high") or self.flags.get("limited_low")


class Judge:
    def __init__(self, setup):
        self.setup, self.period, self.now = setup, setup["period"], 0.0
        self.violations, self.checks = [], Counter()
        self.timeout = setup["handover"] and watchdog_time(setup)
        self.faults, self.fault_ended, self.slowest = Counter(), {}, {}
        self.permit, self.permit_changed_at, self.stalled_at = 1, NEVER, NEVER
        self.setpoints = {f"y{n}": 50.0 for n in range(len(setup["sensors"]))}
        self.chosen = self.alone = None  # by an operator; "either" if the PLC cannot tell
        self.was_alone = None  # whose gains stay in use, if it has failed meanwhile
        self.valves, self.flag, self.resumed = {}, False, False
        self.shared = "one connection" in setup["quirks"]
        self.dv, self.sensors = setup.get("dv"), list(self.setpoints)
        self.a_while = max(5.0, 10 * self.period)
        self.quick = {f"y{n}" for n in setup.get("quick", ())}
        self.rates = {f"y{n}" for n in setup.get("ramps", ())}
        self.tracking = {f"y{n}" for n in setup.get("tracking", ())}  # whose set point is unknown
        self.analyser = f"y{setup.get('analyser')}"
        self.limited, self.high = f"y{setup.get('limited')}", HIGH
        self.recent, self.known_for, self.clear = 0.0, 0, 0  # the override's q, and how sure
        self.detune, self.detuned_at = 1.0, NEVER
        self.modes_unread = False  # perhaps, by this run, whose first answers may have expired
        self.tagged = {f"y{n}" for n in setup.get("plc setpoints", ())}
        self.lately = {name: deque(maxlen=150) for name in (*self.sensors, "d")}  # good readings
        self.going_back_until, self.tripped_at, self.status = NEVER, NEVER, None

    def check(self, rule, name, holds, *details):
        self.checks[rule, name] += 1
        if not holds:
            text = " ".join(f"{x:.6g}" if isinstance(x, float) else str(x) for x in details)
            self.violations.append(Violation(rule, self.now, f"{name}: {text}"))

    def had(self, kinds, since, devices=None):
        """Whether a fault of these kinds was present at any time since then."""
        return any(
            kind in kinds
            and (devices is None or on in devices)
            and (count or self.fault_ended[kind, on] >= since)
            for (kind, on), count in self.faults.items()
        )

    @property
    def was_tripped(self):
        """A restart is no new start: a run that had the valves trips as it would have before."""
        unheard = (
            (self.now - self.started_at)
            / self.period
            * self.had({"unplugged", "silent"}, self.started_at)
        )
        enough = max(self.requests, unheard) >= self.setup["max_bad_cycles"]
        return self.starts_tripped or (
            self.resumed and enough and self.had(REASONS_TO_TRIP, self.started_at)
        )

    # What happens around the program.

    def on_fault(self, kind, on, value, present):
        if kind == "busy" and present:  # a refusal is a bad reading, as from a dead transmitter
            for name in self.lately:
                self.allow_for_a_slide(name)
        if self.dv and self.dv["own"] and kind in LINK_FAULTS and on == self.dv["device"]:
            kind = "dv link"  # which is no cause for anything
        self.faults[kind, on] += 1 if present else -1
        self.fault_ended[kind, on] = self.now
        if kind == "rival" and not present:  # it comes back as after a withdrawal
            for valve in self.valves.values():
                valve.disturbed_at = self.now
        for valve in self.valves.values():  # an answer may be thrown away with the rest of its read
            if kind in CUTS_READS and on == valve.device and not valve.pinned:
                valve.off_since = None
        self.modes_unread |= kind == "flags" and self.status is None
        if kind == "slow":
            self.slowest[on] = max(self.slowest.get(on, 0.0), value)

    def on_disturbed(self, name):
        if name in self.valves:
            self.valves[name].disturbed_at = self.now

    def on_permit(self, permit):
        self.permit_changed_at = self.now if permit != self.permit else self.permit_changed_at
        self.permit = permit
        if not permit:
            self.forget_auto()

    def forget_auto(self):
        if self.chosen == AUTO and not self.flag:
            self.chosen = "either"

    def on_edited(self, key, value):
        if key == "setpoint" and "y0" not in self.tagged:
            self.setpoints["y0"] = value

    def on_stall(self, seconds):
        self.stalled_at = self.now

    def on_handed_over(self):
        self.handed = self.valves

    def on_start(self, auto, tripped, restarted=False):
        carries_on = restarted and self.permit_told != 0
        unproven = restarted and not self.in_contact  # a restart is no write that was confirmed
        self.was_in_contact = restarted and (self.in_contact or self.was_in_contact)
        self.flag, self.started_at, self.stopped_at = auto, self.now, None
        self.starts_tripped, self.requests, self.wrote_at = tripped, 0, Counter()
        self.resumed = restarted and (self.confirmed_any or self.resumed)
        self.valves = {f"u{n}": _Valve(v, self.period) for n, v in enumerate(self.setup["valves"])}
        self.readings, self.read_at = dict.fromkeys(self.setpoints, math.nan), {}
        self.dv_told, self.dv_bad_at, self.dv_trusted, self.ramps = math.nan, NEVER, [], {}
        self.dv_read_at, self.result = math.inf, (None, self.now)
        self.permit_told, self.permit_asked_at, self.zero_at = None, NEVER, NEVER
        self.all_were_good = self.in_contact = self.confirmed_any = self.has_beaten = False
        self.status, self.status_at, self.commanded_at = None, NEVER, NEVER
        self.modes_unread = False
        self.idle = self.reads_without_write = self.beat = 0
        self.cycle, self.last_cycle = {}, None  # the writes since the last status
        self.calm_since, self.half_a_move = self.now, False
        self.failed_at = NEVER  # a move, which is then in doubt as a whole, on every device
        self.in_doubt = {}  # for each device that is read: its unconfirmed write since then
        self.foreign_at = NEVER
        self.foreign, self.reduced_at = [], NEVER  # the heartbeats of another run, as answered
        for name, before in self.handed.items() if carries_on else ():
            valve = self.valves[name]
            valve.sent, valve.confirmed_at, valve.may_lag = before.sent, self.now, before.may_lag
            valve.confirmed_at -= 1e-6 * unproven
            valve.prompt_moves, valve.taken_over = before.prompt_moves, int(bool(before.sent))
        self.on_permit(self.permit)

    def on_command(self, kind, name, value):
        if kind == "limit":  # which the cycle under way may not have yet
            self.high, self.last_cycle = value, None
            return
        if kind == "detune":  # which is no takeover, so the very next move is judged
            self.check(19, "no detuning beyond what is verified", value >= LEAST_DETUNE, value)
            self.detune, self.detuned_at = value, self.now
            return
        self.commanded_at, self.last_cycle = self.now, None
        if kind == "reset" and self.timeout and self.now > self.permit_asked_at + self.timeout:
            self.zero_at = self.now  # the PLC's watchdog may have had the valves
        if kind == "reset":  # `safe` has been sent meanwhile, even if it never arrived
            for valve in self.valves.values():
                valve.off_since, valve.pinned = None, False
        if kind == "setpoint":
            self.setpoints[name] = value
        elif kind == "output":
            if name != self.alone:  # so the whole loop is in manual, and now stays there
                pending = self.chosen == AUTO or (self.chosen is None and self.flag)
                self.chosen, self.alone = MANUAL if pending else self.chosen, None
            elif self.status != AUTO and self.timeout:
                self.chosen = "either"
            self.valves[name].given, self.valves[name].given_at = value, self.now
        else:
            # The cycle under way may still hold the valve that was in manual by itself.
            self.idle = -(self.alone is not None)
            if kind == "manual one":
                self.alone = name
            else:
                self.chosen, self.alone = AUTO if kind == "auto" else MANUAL, None
                self.on_permit(self.permit)
                if self.permit_told == 0:
                    self.forget_auto()
            for valve in self.valves.values():
                valve.grace = 1

    def on_crash(self):
        pass

    def on_stop(self):
        self.stopped_at = self.now
        self.in_control_at_stop = self.status in (MANUAL, AUTO, TRIPPED) and self.status_at > max(
            self.zero_at, self.commanded_at, self.permit_changed_at
        )

    def on_exit(self, succeeded):
        self.check(10, "it runs until it is stopped", self.stopped_at is not None)
        if self.stopped_at is not None:
            self.judge_stop()
        if succeeded or self.chosen != MANUAL:
            self.chosen = None
        self.alone = None if succeeded else self.alone

    # Requests.

    def on_asked(self, device, names):
        self.in_doubt[device] = None
        self.requests += 1
        for name in names:
            if name[3:].startswith("limited"):  # which counts only once it is answered
                self.valves[name[:2]].flags[name[3:]] = False
            if name in self.valves:
                self.check(
                    4, "a write-only tag is never read", not self.valves[name].write_only, name
                )

    def on_answer(self, values, asked_at, sure):
        for name, value in values.items():
            if name in self.lately:
                self.see_sensor(name, value)
            if name.endswith(".setpoint"):
                self.see_setpoint(name[:2], value, sure)
            elif name in self.readings:
                self.readings[name], self.read_at[name] = value, asked_at
            elif name == "d":
                if not good(value) or asked_at > self.dv_read_at + 1.5 * self.period:
                    self.dv_bad_at = self.now  # or it was not answered in between
                self.dv_told, self.dv_read_at = value, asked_at
            elif name in self.valves:
                self.see_tag(self.valves[name], value, asked_at, sure)
            elif name == PERMIT and (value or sure):
                self.permit_told, self.permit_asked_at = value, asked_at
            elif name == HEARTBEAT and sure and self.now - asked_at < watchdog_time(self.setup) / 4:
                self.foreign = (
                    [*self.foreign[-1:], (value, self.now)]
                    if value > 30_999 and value != self.beat
                    else []
                )
                self.foreign_at = self.now if self.foreign else self.foreign_at
                if len({value for value, _ in self.foreign}) == 2:  # so it must start anew
                    self.idle, self.has_beaten, self.in_contact = 0, False, False
                    for valve in self.valves.values():
                        valve.taken_over += bool(valve.sent)  # as after a withdrawal
                        valve.off_since, valve.pinned, valve.sent = None, False, []
            elif name.endswith(".readback"):
                self.valves[name[:2]].position = value
            elif name[:2] in self.valves:
                self.see_slave(self.valves[name[:2]], name[3:], value)
            elif name.endswith(".new_value") and value != self.result[0]:
                self.result = value, self.now
            if name == PERMIT and not value:
                self.zero_at = self.now
                self.forget_auto()
                for valve in self.valves.values():
                    valve.off_since, valve.pinned = None, False
        if self.now - asked_at > watchdog_time(self.setup) / 2:  # the whole sample has expired
            for valve in self.valves.values():
                valve.off_since = valve.off_since if valve.pinned else None
        self.all_were_good = self.all_were_good or self.good_enough()
        if "y0" in values and not self.timeout and self.in_contact:
            self.judge_silence()

    def see_sensor(self, name, value):
        before = self.dv_told if name == "d" else self.readings[name]
        if good(value):
            self.lately[name].append((self.now, value))
        elif good(before):
            values = self.allow_for_a_slide(name)
            if name == "d":
                self.dv_trusted = self.trusted(values)

    def allow_for_a_slide(self, name):
        """Its last good values. One that has moved far just before it fails may have been dying."""
        lately = self.lately[name]
        values = [x for time, x in lately if time >= lately[-1][0] - self.a_while - self.period]
        if values and max(values) - min(values) > 0.05 * min(min(values) + 200, 300 - max(values)):
            trip = 2 * self.setup["max_bad_cycles"] * self.period
            until = self.now + trip + 3 * self.a_while + max(self.a_while, 30)
            self.going_back_until = max(self.going_back_until, until)
        return values

    def trusted(self, values):
        """The DV's values that the gains may stay at, now that it has failed."""
        since = self.now - 2 * self.a_while - 5
        if self.dv_bad_at > since or self.started_at > since:
            return []
        if self.had({"dv link", *LINK_FAULTS}, since) or self.stalled_at > since:
            return []
        slid = self.had({"dv dying"}, self.now)
        return [x for x in values if not slid or abs(x - values[0]) < 15]

    def see_slave(self, valve, key, value):
        if valve.local:
            valve.local_at, valve.off_since, valve.pinned = self.now, None, False
        if key == "working_setpoint":
            valve.working = value
        else:
            valve.flags[key] = value == 1
        if key == "in_cascade" and not math.isnan(value):
            # A spare device's first answer after a silence is only a sign of life.
            first = not valve.local and self.had(CUTS_READS, self.now - 1, {valve.device})
            valve.local, valve.may_be_unheard = not value, first and bool(self.setup["spare"])
        if valve.local:
            valve.local_at = valve.disturbed_at = self.now
            valve.prompt_moves, valve.given = 0, None

    def is_in_local(self, valve):
        """Or so lately that a gateway's copy of its tag may be from then."""
        lags = valve.lag or valve.was_overwritten
        if valve.slave and self.modes_unread and self.had({"flags"}, self.now - 2 * self.period):
            return True
        return valve.local or (lags and self.now <= valve.local_at + valve.allowed_lag + 0.1)

    def had_a_slave_in_local(self, since):
        return any(valve.local or valve.local_at >= since for valve in self.valves.values())

    def see_setpoint(self, name, value, sure):
        if 30 <= value <= 70 and value != self.setpoints.get(name):
            self.setpoints[name] = value
            self.last_cycle = self.last_cycle if sure else None

    def good_enough(self):
        bad = [name for name, value in self.readings.items() if not good(value)]
        return len(bad) <= 1 and all(map(self.can_spare, bad))

    def can_spare(self, name):
        """A valve and its measurement are given up together, and what is not used is not needed."""
        alone = name in (self.alone, self.was_alone)
        return alone or bool({f"y{name[1]}", f"u{name[1]}"} & {*self.setup["spare"]})

    def is_operators(self, name):
        return self.alone == name or (self.chosen or (AUTO if self.flag else MANUAL)) == MANUAL

    def may_wait_at_safe(self):
        """Rule 13 lets auto wait, while a signal is out and a valve is at `safe`."""
        since = self.now - 2 * self.a_while - 4 * self.period
        spare = self.setup["spare"] or self.was_alone
        out = self.alone or (spare and self.had((*REASONS_TO_TRIP, *VALVE_FAULTS), since))
        out = (
            out
            or self.had_a_slave_in_local(since)
            or self.had({"local", "reach"}, since)
            or any(
                v.stiction or (v.lag and n in self.setup["spare"]) for n, v in self.valves.items()
            )
        )
        places = (
            (v, x)
            for v in self.valves.values()
            for x in (v.told, v.position, *v.sent, *v.sent_before * (v.sent_at > self.status_at))
        )
        return out and any(
            v.write_only or (v.safe != "hold" and abs(x - v.safe) <= 2.1) for v, x in places
        )

    def may_be_reduced(self):
        since = self.now - 2 * self.a_while - 4 * self.period
        odd = any(v.stiction or v.lag for v in self.valves.values())
        troubled = self.had((*VALVE_FAULTS, "forced valve", *REASONS_TO_TRIP), since)
        troubled = troubled or self.had_a_slave_in_local(since)
        troubled = troubled or self.had({"local", "reach"}, since)  # as a read-back tells
        troubled = troubled or (self.modes_unread and self.had({"flags"}, since))
        return odd or troubled or self.alone or self.commanded_at > since or self.started_at > since

    def see_tag(self, valve, value, asked_at, sure):
        before, valve.told = valve.told, value
        unseen = self.now - valve.told_at > 1 + 2 * self.period
        if valve.lag and unseen and valve.told_at < valve.disturbed_at + valve.echoes_for:
            valve.disturbed_at = self.now  # how that ended has not been read yet
        moved = value != before
        valve.seen |= {value} if moved else set()
        follows = not valve.sent or any(abs(value - x) <= valve.slack for x in valve.sent)
        if not follows:
            if valve.prompt_moves or moved:  # a new episode, or one in which it creeps on
                valve.may_lag = valve.prompt_moves < 2
            valve.prompt_moves = 0
            valve.was_overwritten |= valve.sent_in_local
            if moved and any(abs(value - x) <= 1.0 for x in valve.recent):  # as an old copy would
                valve.may_lag = True
            ends = sorted([before, valve.sent[-1]])
            valve.may_lag |= ends[0] < value < ends[1]  # as a gateway's ramp would
        elif moved and valve.sent and abs(value - valve.sent[-1]) > valve.resolution > 0:
            valve.prompt_moves, valve.may_lag = (
                0,
                True,
            )  # a step or two off, as an old copy would be
        elif moved and valve.sent and abs(value - valve.sent[-1]) > valve.slack:
            valve.may_lag = True  # it has gone to an older command
        elif moved and valve.disturbed_at > valve.told_at:  # another hand creeps past the commands
            valve.prompt_moves, valve.may_lag = 0, True
        elif moved:
            valve.prompt_moves += 1
            valve.was_overwritten &= valve.prompt_moves < 2
        if moved or follows or not sure or abs(value - valve.sent[0]) <= 1.0 + valve.slack:
            valve.off_since = None
        elif valve.off_since is None and valve.confirmed_at >= valve.told_at > self.failed_at:
            taken_over = valve.sent_at > self.zero_at and (self.has_beaten or not self.timeout)
            whole = not self.had(CUTS_READS, self.now, {valve.device})
            valve.off_since = self.now if taken_over and whole else None  # by this run
        valve.told_at = self.now
        valve.pinned = (
            valve.off_since is not None and asked_at > valve.off_since + valve.allowed_lag
        )

    def on_write(self, device, values, before, applied, confirmed):
        ready = self.all_were_good or self.was_tripped or (self.resumed and self.stopped_at)
        self.check(6, "no write before good readings", ready, values)
        if len({value for value, _ in self.foreign}) == 2:
            self.check(
                1,
                "no write beside another run",
                self.now > self.foreign[-1][1] + self.period / 2,
                values,
            )
        if device in self.in_doubt and self.stopped_at is None:  # a stop does try `safe` again
            safe = all(n in self.valves and x == self.valves[n].safe for n, x in values.items())
            anew = safe and self.requests > self.wrote_at[device]
            blind = values == self.in_doubt[device] and not anew
            self.check(3, "no write is repeated blindly", not blind, values)
            self.wrote_at[device] = self.requests  # a trip tries `safe` again in its next cycle
            self.in_doubt[device] = values if applied and not confirmed else None
        for name, value in values.items():
            if (valve := self.valves.get(name)) is not None:
                self.judge_permit(
                    device, in_turns=valve.safe != "hold" and abs(value - valve.safe) <= ROUNDING
                )
                self.judge_move(name, valve, value, before[name])
                valve.moved_by = max((abs(value - x) for x in valve.sent), default=0.0)
                valve.sent_before = valve.sent
                valve.sent = [value] if confirmed else [*valve.sent, value]
                valve.recent.append(value)
                valve.sent_in_local = valve.local
                to_safe = (
                    value == valve.safe and valve.moved_by > valve.slack
                )  # perhaps not at the first try
                valve.off_since = valve.off_since if confirmed and not to_safe else None
                valve.sent_at, valve.seen, valve.told_then = self.now, set(), valve.told
                valve.confirmed_at = self.now if confirmed else valve.confirmed_at
                valve.grace = max(valve.grace - 1, 0)
                if applied:
                    self.last_cycle = None if name in self.cycle else self.last_cycle
                    self.cycle[name] = value if confirmed else math.nan
                self.reads_without_write = 0
        if not confirmed and values.keys() & self.valves.keys():
            self.failed_at = self.now
        self.confirmed_any |= confirmed
        if HEARTBEAT in values and values[HEARTBEAT] == self.beat:  # which says "not controlled"
            self.cycle, self.last_cycle, self.calm_since = {}, None, self.now
        elif STATUS in values:
            self.beat = values.get(HEARTBEAT, self.beat)
            self.judge_status(values[STATUS], HEARTBEAT in values, confirmed)
        elif not self.timeout and not self.in_contact and self.stalled_at < self.started_at:
            last_read = min(self.read_at.values(), default=math.inf)
            self.in_contact = all(v.confirmed_at >= last_read for v in self.valves.values())

    # The rules.

    def judge_permit(self, device, in_turns):
        if not self.timeout:
            return
        self.check(1, "the last answer was a permit", self.permit_told)
        age = self.now - self.permit_asked_at
        self.check(1, "that answer is within the time-out", age <= self.timeout + ROUNDING, age)
        if not self.permit:
            count = len(self.valves)
            slow = self.had({"slow"}, self.now - self.timeout, {device})
            race = 0.1  # and for each request that may have gone before this one:
            if in_turns or self.setup["wire"] != "own":
                race += (count - 1) * (0.3 + slow * self.slowest.get(device, 0.0))
            since = self.permit_changed_at - 5 * self.setup["devices"][0]["timeout"]
            line = None if self.shared else {0}  # on one connection, each unit waits for the others
            if not self.had(LINK_FAULTS, since, line) and self.stalled_at < self.permit_changed_at:
                late = self.now - self.permit_changed_at
                self.check(1, "other devices do not delay a withdrawal", late <= race, late)

    def judge_move(self, name, valve, value, held):
        if valve.safe != "hold" and abs(value - valve.safe) <= ROUNDING:
            if not (self.confirmed_any or self.was_tripped or valve.write_only or self.stopped_at):
                near = (
                    abs(valve.told - value) <= valve.slack
                    or abs(valve.position - value) <= ROUNDING
                    or value in valve.sent  # by the run before a restart
                )
                # A good cycle may have had nothing to write.
                near = near or (self.all_were_good and valve.local_at >= self.started_at)
                self.check(6, "no trip before a good cycle", near, name)
            return
        if self.stopped_at is not None and valve.sent_at > self.stopped_at and valve.safe != "hold":
            self.check(7, "nothing follows `safe`", False, name, value)
        takeover = not valve.sent or self.zero_at >= valve.confirmed_at
        valve.taken_over += takeover and self.zero_at >= valve.sent_at
        lowest, highest = valve.limits
        valve.local = valve.local and not valve.may_be_unheard
        if valve.local:
            self.judge_following(name, valve, value)
            return
        places = [*valve.sent] if valve.write_only else [valve.told, held]
        found = [lowest, highest, *places, *valve.sent, *(valve.recent if valve.lag else ())]
        inside = min(found) - valve.slack <= value <= max(found) + valve.slack
        self.check(3, "no write takes a valve beyond its limits", inside, name, value)
        operators = self.is_operators(name) and not valve.grace

        if valve.local_at >= min(valve.confirmed_at, self.now - 1e-6) > NEVER or valve.local:
            places += [min(max(valve.working, lowest), highest)] * (not math.isnan(valve.working))
        believable = -5 <= valve.position <= 105
        if valve.write_only:
            places += [valve.position, min(max(valve.position, lowest), highest)] * believable
            places += [held, 40.0 if valve.safe == "hold" else valve.safe]
            places += [valve.given] * (valve.given is not None)
        elif valve.lag and self.now > valve.echoes_for + max(
            valve.disturbed_at, self.zero_at, self.started_at, self.calm_since
        ):
            places = [held]  # a gateway's old copy is no excuse
        elif valve.lag or (valve.may_lag and not valve.pinned):
            places += [*valve.sent, *(valve.seen if valve.lag else ())]
        elif not valve.pinned and value in valve.sent:  # while the tag has as good as stood still
            places += [value] * all(abs(x - valve.told_then) <= 1.0 for x in valve.seen)
        # Until a first heartbeat the PLC still has the valve, so each cycle is another takeover.
        starts = takeover or (self.timeout and not self.has_beaten)
        starts = starts or not (self.timeout or self.in_contact or self.was_in_contact)
        starts = starts or self.foreign_at > valve.confirmed_at  # one beat may make it give way
        if starts and believable and not (operators and valve.taken_over <= 1 and not valve.sent):
            places.append(valve.position)
            places.append(min(max(valve.position, lowest), highest))
        jump = min(abs(value - place) for place in places)
        self.check(
            3, "no jump", jump <= max(valve.step, 0.2) + valve.slack, name, value, "from", places
        )

        if valve.pinned and not takeover:
            near = abs(value - min(max(valve.told, lowest), highest)) <= 2.0 + valve.slack
            near = near or abs(value - valve.told) <= 2.0 + valve.slack
            self.check(4, "nothing winds up behind a pinned tag", near, name, value, valve.told)
        if operators and valve.given is None:
            places = [*places, *valve.sent] if valve.sent else places
            # At a start, a gateway still shows what the last run wrote, as if by another hand.
            disturbed_at = max(valve.disturbed_at, self.started_at if valve.lag else NEVER)
            if valve.write_only:
                known = valve.sent or (valve.local_at > NEVER and not math.isnan(valve.working))
                self.check(4, "a write-only valve waits for a value", known, name, value)
            elif (
                self.now > disturbed_at + valve.allowed_lag + valve.lag + 400 * self.period
                or not valve.sent
            ):
                still = (
                    min(highest, *places) - valve.slack
                    <= value
                    <= max(lowest, *places) + valve.slack
                )
                rule = 9 if self.alone == name else 3
                self.check(rule, "manual moves nothing unasked", still, name, value, places)

    def judge_following(self, name, valve, value):
        wanted = min(max(valve.working, valve.limits[0]), valve.limits[1])
        right = abs(value - wanted) <= valve.slack
        self.check(18, "a slave in local is followed", right, name, value, valve.working)

    def judge_status(self, status, beats, confirmed):
        cycle, self.cycle = self.cycle, {}
        self.was_alone = self.alone or (None if status == AUTO else self.was_alone)
        missing = [
            name
            for name, valve in self.valves.items()
            if not (valve.write_only or self.is_in_local(valve))
            and math.isnan(cycle.get(name, math.nan))
        ]
        if self.status_at < self.now - (self.setup["max_bad_cycles"] + 0.5) * self.period:
            self.tripped_at = self.now  # perhaps, and the PLC could not be told
        if status in (
            MANUAL,
            REDUCED,
        ):  # one that does not show its `safe` yet may be pinned, and waits
            missing = [name for name in missing if not self.awaits_safe(self.valves[name])]
        spared = status != AUTO and len(missing) == 1 and self.can_spare(missing[0])
        complete = not missing or spared
        if status == AUTO and beats:
            self.check(2, "a loss shows in the status", all(map(good, self.readings.values())))
        if status in (AUTO, REDUCED) and self.status == AUTO:  # a change of gains costs a cycle
            self.idle -= self.idle > 0 and (status == REDUCED) != (
                self.reduced_at == self.status_at
            )
        if status == REDUCED:
            self.check(2, "nothing is given up without a cause", self.may_be_reduced())
            status, self.reduced_at = AUTO, self.now
        settled = self.commanded_at < min(self.read_at.values(), default=NEVER)
        if status == TRIPPED:
            self.calm_since = self.now
            self.tripped_at = self.tripped_at if self.status == TRIPPED else self.now
            if self.status in (MANUAL, AUTO) and self.status_at >= self.commanded_at:
                since = self.status_at - 2 * self.period
                moved = any(
                    max(
                        v.disturbed_at,
                        self.started_at if v.lag else NEVER,
                        self.zero_at if v.lag else NEVER,
                    )
                    >= since - v.lag
                    for v in self.valves.values()
                )
                cause = (
                    self.had(REASONS_TO_TRIP, since - 10) or moved or self.stalled_at >= since - 10
                )
                rule = 16 if self.resumed and since < self.started_at + 20 * self.period else 5
                self.check(rule, "no trip without a cause", cause or self.commanded_at >= since)
        if beats:
            self.check(2, "no heartbeat after a bad reading", self.good_enough(), self.readings)
            if status in (MANUAL, AUTO) and settled and self.status == status:
                self.check(2, "no heartbeat without the outputs", complete, cycle)
            self.has_beaten |= confirmed
            self.in_contact |= confirmed and self.stalled_at < self.started_at
        if status in (MANUAL, AUTO) and settled and self.chosen != "either":
            wanted = self.chosen or (AUTO if self.flag else MANUAL)
            right = status == wanted or (status == MANUAL and self.may_wait_at_safe())
            self.check(9, "the mode is the one that was chosen", right, status, wanted)
        if status == AUTO:
            self.judge_control(cycle, complete and beats and settled)
        else:
            self.idle, self.last_cycle = 0, None
        self.status, self.status_at = status, self.now

    def awaits_safe(self, valve):
        """A `safe` that a failed link has swallowed is in doubt for as long as the tag may lag.

        So is a failed move away from it, which that trip has cut short.
        """
        since = self.now - valve.allowed_lag - 2 * self.period
        swallowed = self.tripped_at > since - 2 and self.had(LINK_FAULTS, since - 2)
        if (
            swallowed
            and valve.sent_at > max(since, valve.confirmed_at)
            and valve.told == valve.safe
        ):
            return valve.sent[-1] != valve.safe
        return valve.told != valve.safe and (swallowed or valve.sent[-1:] == [valve.safe])

    def judge_control(self, cycle, whole):
        """Rule 2, and what one step of the law may be."""
        valves = {name: v for name, v in self.valves.items() if name != self.alone}
        free = [
            name
            for name, v in valves.items()
            if not (v.resolution or v.write_only or v.lag) and v.limits[0] < v.told < v.limits[1]
        ]
        since = min(self.read_at.values(), default=self.now)  # a forced one is as at a limit
        free = [name for name in free if not self.had({"forced valve"}, since, {int(name[1])})]
        free = [name for name in free if not valves[name].is_limited]
        moving = [name for name in free if f"y{name[1]}" != self.analyser]
        acted = bool(cycle) and (not moving or any(cycle.get(n) != valves[n].told for n in moving))
        if self.reduced_at == self.now and len(moving) < len(valves):  # which one moves is not told
            acted = bool(cycle)
        acted = acted or any(map(self.is_in_local, self.valves.values()))  # by holding
        self.idle = 0 if acted else self.idle + 1
        most = 2 * self.setup["max_bad_cycles"] + (self.now < self.going_back_until)
        if self.reduced_at > self.now - 6 * self.period:  # four takeovers in a row trip nothing
            most = max(most, 5)
        self.check(2, "the law acts or trips", self.idle < most, self.idle)
        if not cycle:
            return
        last, self.last_cycle, known_for, self.known_for = self.last_cycle, None, self.known_for, 0
        whole, self.half_a_move = whole and not self.half_a_move, not whole  # that bounds the next
        whole = (
            whole
            and self.now > self.reduced_at + 1.5 * self.period
            and not (self.alone and self.setup["spare"])
        )
        if not whole or len(free) < len(valves) or not all(map(self.unhindered, valves.values())):
            return
        setpoints = {name: x for name, x in self.setpoints.items() if name not in self.rates}
        setpoints |= self.ramps
        starts = self.status != AUTO or self.status_at < self.now - 1.5 * self.period
        unknown = {*self.tracking, self.analyser, *(self.quick if starts else ())}
        setpoints = {name: x for name, x in setpoints.items() if name not in unknown}
        time = min(self.read_at.values())
        self.last_cycle = _Cycle(
            time, dict(self.readings), setpoints, cycle, self.dv_told, self.factors()
        )
        if (
            last is None
            or any(abs(valves[n].told - last.commands[n]) > ROUNDING for n in free)
            or not acted
            or self.now < self.going_back_until
        ):
            return
        lost = (time - last.time) / self.period
        if (name := f"u{self.limited[1:]}") in free:
            self.known_for = known_for + 1 if lost < 1.5 else 0
            free = [
                each
                for each in free
                if each != name or self.is_clear(cycle[name] - last.commands[name])
            ]
        if (self.setup["kd"] and lost < 3.5) or None in (last.factors, self.last_cycle.factors):
            return
        failed = any(v.readback and not -5 <= v.position <= 105 for v in valves.values())
        rule, what = (
            (5, "a failed read-back changes no move")
            if failed
            else (8, "a move is one step of the law")
        )
        fed = [0.0]
        if self.dv:
            rule, what, fed = self.feedforward(last, lost) or (rule, what, fed)
        what = "lost time gives no kick" if lost > 1.5 and rule == 8 else what
        if self.resumed and self.now < self.started_at + 20 * self.period and rule == 8:
            rule, what = 16, "a restart keeps the set points and the gains"
        if rule in (8, 16) and (self.detune < 1 or last.time < self.detuned_at):
            rule, what = (
                19,
                "detuning " + ("has no bump" if last.time < self.detuned_at else "lasts"),
            )
        for name in free:
            sensor, move = f"y{name[1]}", cycle[name] - last.commands[name]
            if sensor in setpoints and sensor in last.setpoints:
                steps = [step + each for step in self.steps(sensor, last) for each in fed]
                spans = zip(steps[: len(fed)], steps[-len(fed) :], strict=True)
                slack = ROUNDING + self.leeway(sensor, last)
                right = any(min(span) - slack <= move <= max(span) + slack for span in spans)
                check = (15, "a return follows its ramp") if sensor in self.rates else (rule, what)
                self.check(*check, right, name, move, "and not", steps)

    def leeway(self, sensor, last):
        """Just after a limit was in control, the integral may take one step with the old gains."""
        if self.limited not in self.sensors or self.clear > 4:
            return 0.0
        error = self.last_cycle.setpoints[sensor] - self.last_cycle.readings[sensor]
        change = max(abs(a - b) for a, b in zip(last.factors, self.last_cycle.factors, strict=True))
        return self.period * self.setup["ki"] * change * abs(error)

    def is_clear(self, move):
        """Whether the limit has had no say in this move. In time the moves alone tell its q."""
        gain, samples = OVERRIDE
        self.recent = (1 - 1 / samples) * self.recent + move
        room = gain * (self.high - self.readings[self.limited]) - self.recent
        self.clear = (self.clear + 1) * (self.known_for > 50 and room > 0.02)
        if self.known_for > 50:
            name = "a limit " + ("is kept" if self.clear else "in control is kept")
            self.check(17, name, room > -0.02, self.limited, room)
        return self.clear > 4  # by when the integral has followed what was held back

    def steps(self, sensor, last):
        """What the feedback moves by, with the least gains that it may have and with the most."""
        error, before = (
            each.setpoints[sensor] - each.readings[sensor] for each in (self.last_cycle, last)
        )
        share = 1.0 if self.setup.get("schedule") == "y0.setpoint" else 0.5
        for old, new in zip(last.factors, self.last_cycle.factors, strict=True):
            kp, ki = self.setup["kp"] * (old + share * (new - old)), self.setup["ki"] * new
            yield self.detune * (kp * (error - before) + self.period * ki * error)

    def factors(self):
        """None if the PLC cannot tell."""
        on = self.setup.get("schedule")
        if self.detuned_at >= min(self.read_at.values()):  # in the middle of this cycle
            return None
        if on is None:
            return 1.0, 1.0
        if on == "y0.setpoint":
            values = [] if "y0" in self.rates | self.tracking else [self.setpoints["y0"]]
        elif on == "y0":
            values = [self.readings["y0"]]
        elif good(self.dv_told):
            values = [self.dv_told] * (self.now > self.dv_bad_at + self.a_while + 3 * self.period)
            values *= not self.had({"dv link", *LINK_FAULTS}, self.now - 3 * self.a_while)
        else:
            values = self.dv_trusted
        return (_factor(on, min(values)), _factor(on, max(values))) if values else None

    def feedforward(self, last, lost):
        """The check, and what the disturbance may add to this move; None if nothing."""
        if not (good(self.dv_told) and good(last.dv)):
            return 3, "a disturbance that fails or returns moves nothing", [0.0]
        if lost > 3.5 or self.alone:  # the main gains without an actuator have no feedforward
            return None
        fed = self.dv["gain"] * (self.dv_told - last.dv)
        since = last.time - max(5.0, 10 * self.period) - 3 * self.period - 2
        links = {"dv link", *LINK_FAULTS}
        if self.dv_bad_at > since:  # it may still be held
            return 3, "a disturbance that fails or returns moves nothing", [0.0, fed]
        if lost > 1.5 or self.stalled_at > since or self.had(links, since):
            return 8, "a move is one step of the law", [0.0, fed]
        return 8, "a good disturbance is fed forward", [fed]

    def unhindered(self, valve):
        """Whether its last command was just what the law asked for."""
        command = valve.sent[-1]
        inside = valve.limits[0] < command < valve.limits[1]
        trails = -5 <= valve.position <= 105 and abs(valve.position - valve.told) > 1.0
        calm = self.now > valve.disturbed_at + 3 * self.period and valve.off_since is None
        calm = calm and valve.prompt_moves >= 2
        return inside and calm and not trails and valve.moved_by < 0.9 * valve.step

    def judge_silence(self):
        """Without a status tag, rule 2 shows only as writes that keep coming."""
        writable = [v for v in self.valves.values() if v.safe != "hold" and not v.write_only]
        waits = all(v.sent[-1:] == [v.safe] != [v.told] and not v.pinned for v in writable)
        waits = waits or any(map(self.is_in_local, self.valves.values()))
        if self.had(LINK_FAULTS, self.now - 10) or waits or self.stopped_at is not None:
            self.reads_without_write = 0
            return
        self.reads_without_write += 1
        most = 2 * self.setup["max_bad_cycles"] + 1
        self.check(2, "it writes or trips", self.reads_without_write <= most)

    def judge_stop(self):
        stop, longest = self.stopped_at, max(d["timeout"] for d in self.setup["devices"])
        took, stalled = self.now - stop, self.stalled_at >= stop - 1
        if not stalled:
            self.check(7, "a stop ends within the service's time-out", took <= 120, took)
            if not self.had(LINK_FAULTS, stop - 3 * longest):
                self.check(7, "a stop on a healthy link takes under 2 s", took <= 2, took)
        ours = self.in_control_at_stop and self.permit and self.permit_changed_at < stop
        ours = ours and not self.had({"rival"}, stop - 2 * (self.timeout + 2 * self.period))
        if stalled or not self.in_contact or (self.timeout and not ours):
            return
        for name, valve in self.valves.items():
            devices = {valve.device, 0} if self.timeout else {valve.device}
            hard = (
                set(LINK_FAULTS) - {"slow"} - ({"deaf"} if self.setup["wire"] != "own" else set())
            )
            slowest = max(
                self.slowest.get(d, 0) / self.setup["devices"][d]["timeout"] for d in devices
            )
            too_slow = self.had({"slow"}, stop, devices) and (
                slowest >= 1 or (self.timeout and 5 * max(self.slowest.values()) > self.timeout)
            )
            if valve.safe != "hold" and not too_slow and not self.had(hard, stop + 0.5, devices):
                reached = valve.sent_at >= stop and abs(valve.sent[-1] - valve.safe) <= ROUNDING
                reached = reached and valve.confirmed_at >= stop
                self.check(7, "a stop reaches a device that can be reached", reached, name)


def _factor(on, value):
    (low, middle, high), (least, usual, most) = POINTS[on], FACTORS
    share = (min(max(value, low), high) - middle) / (high - middle)
    return usual + share * (most - usual if share > 0 else usual - least)


def good(reading):
    return -200 <= reading <= 300
