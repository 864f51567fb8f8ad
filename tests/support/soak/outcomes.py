"""Rules 11 to 19, which are about where a valve ends up. Like judge.py, it sees only the PLC."""

import math
from collections import deque

from support.soak.history import HOLD, LINK_FAULTS, RAMP, SENSOR_FAULTS, VALVE_FAULTS
from support.soak.judge import AUTO, MANUAL, NEVER, REDUCED, TRIPPED, Judge, good

HARMLESS = ("load", "upset", "plc setpoint")


def judge(setup, log):
    """The violations of all the rules, and how often each check had something to check."""
    court = _Outcomes(setup)
    for court.now, what, *details in log:
        getattr(court, f"on_{what}")(*details)
    return court.violations, court.checks


class _Outcomes(Judge):
    def __init__(self, setup):
        super().__init__(setup)
        self.where = {name: deque(maxlen=400) for name in self.sensors}  # each valve, and when
        self.slide = None  # that is being followed to its end
        self.stirred_at = NEVER  # by anything but a load or a set point
        self.auto_by_command = self.restarted_in_auto = False
        self.good_at_status = set()

    def stir(self):
        self.stirred_at, self.slide = self.now, None

    # What happens around the program.

    def on_fault(self, kind, on, value, present):
        dying = kind in ("dying", "dv dying") and present
        calm = self.stirred_at < self.now - self.a_while - 2 * self.period and not any(
            count for (each, _), count in self.faults.items() if each not in HARMLESS
        )
        super().on_fault(kind, on, value, present)
        if kind not in HARMLESS or kind == "upset":  # whose feedforward is not taken back
            self.stir()
        steady = self.status == AUTO and self.full_auto_since < self.now - 2 * self.a_while
        if dying and calm and steady:
            self.slide = self.expected_of(f"y{on}" if kind == "dying" else "d", value)

    def on_command(self, kind, name, value):
        if kind == "output":
            away = self.valves[name].skipped_at == self.status_at > self.asked_at
            self.check(12, "a command to a valve that is away is refused", not away, name)
        super().on_command(kind, name, value)
        if kind == "detune":
            self.slide = None  # whose sums are for one set of gains
            return
        self.auto_by_command = kind == "auto" or (self.auto_by_command and kind != "reset")
        self.stir()

    def on_start(self, auto, tripped, restarted=False):
        self.restarted_in_auto = restarted and (self.status == AUTO or self.auto_by_command)
        super().on_start(auto, tripped, restarted)
        self.auto_by_command, self.full_auto_since, self.asked_at = False, math.inf, NEVER
        self.late_safe, self.given_up, self.stuck_since, self.last_written = [], {}, {}, {}
        self.stir()

    def on_asked(self, device, names):
        self.asked_at = self.now
        super().on_asked(device, names)

    def on_stall(self, seconds):
        super().on_stall(seconds)
        self.stir()

    def on_permit(self, permit):
        super().on_permit(permit)
        self.stir()

    def on_stop(self):
        super().on_stop()
        self.stir()

    # Requests.

    def judge_move(self, name, valve, value, held):
        if value == valve.safe and not (valve.write_only or valve.lag or self.stopped_at):
            places = (held, valve.told, valve.position)
            span = valve.limits[1] - valve.limits[0]
            tolerance = min(max(valve.step / 2, 0.001 * span), 0.01 * span)  # the manual's default
            there = any(abs(value - place) <= valve.slack + 0.2 for place in places)
            there = there or (valve.local and abs(value - valve.working) <= valve.slack)
            there = there or abs(value - valve.told) <= tolerance  # which counts as following
            there = there or abs(abs(value - valve.told) - valve.step) <= valve.slack  # at its rate
            unseen = valve.sent[-1:] == [value] and valve.moved_by > valve.slack  # in a single try
            lately = self.now < valve.disturbed_at + valve.allowed_lag and valve.may_lag
            if not (there or unseen or lately) and self.calm_since >= valve.confirmed_at:
                self.late_safe.append((self.now, name))
        if valve.given is not None and valve.skipped_at > valve.given_at and not valve.lag:
            places = (held, valve.told, valve.position)
            still = valve.write_only or any(abs(value - place) <= 2.1 for place in places)
            ours = self.is_operators(name) and self.status != TRIPPED and value != valve.safe
            inside = valve.limits[0] <= held <= valve.limits[1] and self.zero_at < valve.given_at
            if ours and inside:
                self.check(12, "a move ends when its valve is away", still, name, value, held)
            valve.given_at = math.inf if valve.confirmed_at > valve.skipped_at else valve.given_at
        super().judge_move(name, valve, value, held)
        self.where[f"y{name[1]}"].append((self.now, value))

    def judge_status(self, status, beats, confirmed):
        cycle, before, was_reduced = self.cycle, self.status, self.reduced_at == self.status_at
        settled = self.commanded_at < min(self.read_at.values(), default=NEVER)
        in_auto, late_safe, self.late_safe = status in (AUTO, REDUCED), self.late_safe, []
        if status in (MANUAL, AUTO, REDUCED) and settled and cycle:
            late = [name for time, name in late_safe if time >= min(self.read_at.values())]
            self.check(12, "`safe` ends with its trip", not late, late)
        if beats and settled and status in (MANUAL, AUTO, REDUCED):
            for name, valve in self.valves.items():
                skipped = not (name in cycle or valve.write_only or valve.sent_at > self.status_at)
                valve.skipped_at = self.now if skipped else valve.skipped_at
        if in_auto and beats and settled:
            self.judge_what_is_said(status, cycle)
            self.judge_structures(status, cycle)
            if before != AUTO and not (self.auto_by_command or self.restarted_in_auto):
                self.judge_start_of_auto(cycle)
        if not in_auto and self.commanded_at < self.status_at:
            self.auto_by_command = False
        whole = status == AUTO and beats
        self.full_auto_since = min(self.full_auto_since, self.now) if whole else math.inf
        if self.slide:
            self.judge_slide(status)
        self.judge_stems(in_auto and beats)
        self.last_written = cycle if in_auto and beats and settled else {}
        self.follow_ramps(status, beats and settled and confirmed, was_reduced)
        self.good_at_status = {name for name, value in self.readings.items() if good(value)}
        super().judge_status(status, beats, confirmed)

    # The rules.

    def expected_of(self, sensor, samples):
        """Where each valve that it moves was just before, and by when it must be back there."""
        names = list(self.sensors) if sensor == "d" else [sensor]
        places = {}
        for name in names:
            valve = self.valves[f"u{name[1]}"]
            since = self.now - self.a_while - 2 * self.period
            lately = [value for time, value in self.where[name] if time >= since]
            plain = lately and not (valve.lag or valve.readback or valve.write_only)
            plain = plain and not (sensor == "d" and name == self.limited)
            if sensor == "d":
                plain = plain and not (
                    valve.rate or name in (*self.rates, *self.tracking, self.analyser)
                )
            elif sensor not in self.setup["spare"]:
                plain = plain and valve.safe == "hold"
            if plain and valve.limits[0] <= min(lately) <= max(lately) <= valve.limits[1]:
                places[name] = min(lately), max(lately)
        cycles = 2 * samples + 5 + (sensor != "d") * (self.setup["max_bad_cycles"] + 4)
        return {"sensor": sensor, "places": places, "cycles": cycles, "failed": False}

    def judge_slide(self, status):
        slide = self.slide
        slide["cycles"] -= 1
        if status == REDUCED and good(self.readings.get(slide["sensor"], math.nan)):
            self.slide = None  # something else has been lost first
            return
        if slide["sensor"] == "d" and not slide["failed"] and not good(self.dv_told):
            slide["failed"] = {name: self.readings[name] for name in self.sensors}
        if slide["sensor"] == "d" and slide["failed"]:  # the feedback's own moves are added up
            sums = slide.setdefault("sums", dict.fromkeys(self.sensors, 0.0))
            for name in self.sensors:
                sums[name] += self.setpoints[name] - self.readings[name]
        if slide["cycles"] > 0:
            return
        self.slide = None
        for name, (lowest, highest) in slide["places"].items():
            margin, value = 0.5, self.where[name][-1][1]
            if slide["sensor"] == "d":
                if not slide["failed"] or status != AUTO:
                    continue
                proportional = self.setup["kp"] * (slide["failed"][name] - self.readings[name])
                integral = self.period * self.setup["ki"] * slide["sums"][name]
                proportional, integral = self.detune * proportional, self.detune * integral
                value -= proportional + integral
                margin += 0.6 * (abs(proportional) + abs(integral)) + 5
            back = lowest - margin <= value <= highest + margin
            what = f"what a dying {'DV' if slide['sensor'] == 'd' else 'PV'} did is taken back"
            self.check(11, what, back, name, value, "and not", lowest, "to", highest)

    def judge_start_of_auto(self, cycle):
        for name, valve in self.valves.items():
            # One is put in manual only in auto, which has then begun since the last status.
            alone = name == self.alone and self.commanded_at < self.status_at
            # A trip resumes at the end of a cycle, on that one's readings.
            sensor = f"y{name[1]}"
            just_failed = self.status == TRIPPED and sensor in self.good_at_status
            left_out = alone or not (good(self.readings[sensor]) or just_failed)
            if left_out and valve.safe != "hold" and name in cycle:
                self.check(
                    13, "auto starts with no valve left at `safe`", cycle[name] != valve.safe, name
                )

    def judge_what_is_said(self, status, cycle):
        for name, valve in self.valves.items():
            pinned = valve.pinned and valve.off_since is not None  # no write has failed since
            pinned = pinned and self.now > valve.off_since + valve.allowed_lag + 4 * self.period
            pinned = pinned and max(self.full_auto_since, self.stalled_at) < valve.off_since
            # The status tells it a cycle later, and cycles may be far longer than their period.
            pinned, valve.was_pinned = pinned and not valve.lag and valve.was_pinned, valve.pinned
            skipped = valve.skipped_at == self.now and name not in cycle
            if name == self.alone or skipped or pinned:
                self.check(
                    14, "a valve that auto lacks shows in the status", status == REDUCED, name
                )

    def judge_structures(self, status, cycle):
        local = {name for name, valve in self.valves.items() if valve.local}
        if local:
            self.check(14, "a slave in local shows in the status", status == REDUCED, local)
        if self.analyser in self.sensors:
            overdue = self.now > self.result[1] + (2.5 * HOLD + 2) * self.period + 2
            seen = (
                not self.had(LINK_FAULTS, self.result[1]) and self.stalled_at < self.result[1] - 1
            )
            overdue = overdue and seen  # or it may have been counted from later
            self.check(2, "a result that is overdue is bad", status == REDUCED or not overdue)
        needed = any(not self.can_spare(name) for name in local) and not self.setup["spare"]
        for name, valve in self.valves.items():
            move = cycle.get(name, math.nan) - self.last_written.get(name, math.nan)
            plain = abs(valve.told - self.last_written.get(name, math.nan)) <= valve.slack
            plain = (
                plain and valve.limits[0] <= valve.told <= valve.limits[1] and name != self.alone
            )
            plain = plain and self.now > valve.disturbed_at + valve.allowed_lag and not valve.lag
            if not plain or math.isnan(move) or valve.local_at > self.status_at:
                continue
            if needed and self.now > self.going_back_until:
                self.check(
                    18, "auto holds for a slave in local", abs(move) <= valve.slack, name, move
                )
            for key, way in (("limited_high", 1), ("limited_low", -1)):
                if valve.flags.get(key):
                    self.check(
                        18, "a limited slave is not pushed", way * move <= valve.slack, name, move
                    )

    def judge_stems(self, controlling):
        """While the gains ask for far more than it takes, a stem does not stay where it is."""
        for name, valve in self.valves.items():
            sensor = f"y{name[1]}"
            error = self.setpoints[sensor] - self.readings[sensor]
            room = valve.limits[error > 0] - valve.position
            wanted = min(
                0.7 * self.detune * self.setup["kp"] * abs(error), math.copysign(1, error) * room
            )
            free = controlling and name != self.alone and self.stirred_at < self.now - self.a_while
            free = free and not self.had((*VALVE_FAULTS, *SENSOR_FAULTS, *LINK_FAULTS), self.now)
            free = free and not (
                self.had_a_slave_in_local(self.now) or self.had({"reach"}, self.now)
            )
            plain = not (valve.lag or valve.write_only or sensor in (*self.rates, self.limited))
            plain = plain and sensor not in self.tracking
            if not (valve.stiction and free and plain and wanted > valve.stiction + 1):
                self.stuck_since.pop(name, None)
                continue
            since, position = self.stuck_since.setdefault(name, (self.now, valve.position))
            if position != valve.position:
                del self.stuck_since[name]
            else:
                soon = self.now < since + 2 * self.a_while + 80 * self.period
                self.check(15, "a stem that sticks is tried again", soon, name, error)

    def follow_ramps(self, status, good_cycle, was_reduced):
        """From where auto gets a measurement back, for as long as nothing else happens."""
        ramps, due, self.ramps, self.given_up = self.ramps, self.given_up, {}, {}
        if self.status_at < self.now - (self.setup["max_bad_cycles"] + 0.5) * self.period:
            return  # it may have tripped meanwhile, or have made way for another run
        if status == REDUCED and good_cycle:  # when each would come back, if its trouble ended now
            alone = {f"y{self.alone[1]}"} if self.alone in self.setup["spare"] else set()
            bad = {name for name, value in self.readings.items() if not good(value)}
            self.given_up = due | dict.fromkeys(alone, self.now + self.period)
            self.given_up |= dict.fromkeys(bad, self.now + self.period + self.a_while)
        elif status == AUTO and good_cycle and was_reduced:
            back = (name for name, time in due.items() if abs(time - self.now) < self.period / 2)
            self.ramps = {name: self.readings[name] for name in back if name in self.rates}
        elif status == AUTO and good_cycle:
            for name, value in ramps.items():
                self.ramps[name] = min(max(self.setpoints[name], value - RAMP), value + RAMP)
