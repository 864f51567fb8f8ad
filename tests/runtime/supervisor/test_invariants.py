"""Random commands and faults against the supervisor, judged by a model of its rules."""

import math
from collections import deque
from contextlib import suppress

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from mimoloop import InputError, Quality, Reading
from support.bench import GAINS, HANDOVER, HEARTBEAT, PERMIT, Bench, verified
from support.loops import make_controller

SENSOR_FAULTS = {
    "nan": Reading(math.nan),
    "infinite": Reading(math.inf),
    "out of range": Reading(1e30),
    "uncertain": Reading(1.0, Quality.UNCERTAIN),
}
FAULTS = st.sampled_from([*SENSOR_FAULTS, "link", "write", "heartbeat"])
NUMBERS = st.floats(-120, 120) | st.floats()
ACTUATORS = st.sampled_from(["u1", "u2"])


class Plant(RuleBasedStateMachine):
    @initialize(
        auto=st.booleans(),
        handover=st.booleans(),
        shadow=st.sampled_from([0, 0, 0, 1]),
        ramp=st.booleans(),
    )
    def start(self, auto, handover, shadow, ramp):
        self.bench = Bench(
            auto,
            bool(shadow),
            y1={"setpoint_rate": 3} if ramp else {},
            controller=verified("u1", "u2"),
            **{"handover": HANDOVER} if handover else {},
        )
        self.handover, self.shadow, self.supervisor = handover, shadow, self.bench.supervisor
        self.bad_in_a_row, self.permit, self.moves_since_restart = 0, not handover, 2
        self.cycles_without_a_step, self.restart_was_seen, self.moved_by_operator = 0, False, set()
        self.recent, self.sensor_has_failed = deque(maxlen=80), False
        self.must_hold = True  # whether the next command has to be what the device holds

    @rule(count=st.integers(1, 4), reading=st.floats(-50, 50))
    def good_cycles(self, count, reading):
        self.bench.device["y1"] = reading
        for _ in range(count):
            self.cycle(None)

    @rule(count=st.integers(1, 6), fault=FAULTS)
    def bad_cycles(self, count, fault):
        for _ in range(count):
            self.cycle(fault)

    @rule(permit=st.sampled_from([0, 1, 1]))
    def the_plc_decides(self, permit):
        self.bench.device[PERMIT] = permit

    # Tags that jump in every cycle are another fault, which `test_following` has.
    @precondition(lambda self: self.moves_since_restart >= 2)
    @rule(u1=st.integers(7, 92), u2=st.integers(7, 92))
    def the_device_restarts(self, u1, u2):
        device = self.bench.device
        found = {name: (device[name] + by + 0.123) % 100 for name, by in (("u1", u1), ("u2", u2))}
        # A tag that shows a recent command passes for a gateway's old copy.
        if any(abs(found[name] - u) <= 1.01 for each in self.recent for name, u in each.items()):
            return
        device |= found
        self.must_hold, self.moves_since_restart = True, 0

    @rule(command=st.sampled_from(["switch_to_auto", "switch_to_manual", "reset"]))
    def switch(self, command):
        before = self.bench.mode
        with suppress(InputError):
            getattr(self.supervisor, command)()
        self.must_hold |= self.bench.mode != before
        assert before != "tripped" or (self.bench.mode != "tripped") == (command == "reset")
        assert command != "reset" or before != "tripped" or self.bench.mode != "auto"
        if command == "reset" and before == "tripped":
            self.bad_in_a_row = 0

    @rule(name=ACTUATORS)
    def one_to_manual(self, name):
        repeated = self.supervisor.manual_actuator == name
        with suppress(InputError):
            self.supervisor.switch_to_manual(name)
            self.must_hold |= not repeated

    @rule(name=ACTUATORS, value=NUMBERS, setpoint=NUMBERS)
    def operate(self, name, value, setpoint):
        with suppress(InputError):
            self.supervisor.set_output(name, value)
            if self.restart_was_seen:  # so this command is the newer of the two
                self.moved_by_operator.add(name)
        with suppress(InputError):
            self.supervisor.set_setpoint("y1", setpoint)
        assert -50 <= self.supervisor.setpoints[0] <= 50

    @rule(kp=st.floats(-1e3, 1e3), ki=st.floats(0.01, 1e3))
    def swap(self, kp, ki):
        gains = GAINS | {"kp": [[kp], [1]], "ki": [[ki], [1]]}
        with suppress(InputError):
            self.supervisor.swap(make_controller(self.bench.loop, **gains))
            self.must_hold |= self.bench.mode != "manual"  # where the gains play no part

    def is_taken_back(self, command, held):
        """Rule 11, the only reason to write an actuator that holds in a trip."""
        before = [each["u2"] for each in self.recent if "u2" in each]
        assert self.sensor_has_failed
        assert min(before) - 1e-9 <= command <= max(before) + 1e-9
        assert abs(command - held) <= 5.001

    def cycle(self, fault):
        bench, held, mode_before = self.bench, dict(self.bench.device), self.bench.mode
        faults = {
            "link": bench.link_down(),
            "write": {"failure": "refused"},
            "heartbeat": {"signal_failure": "refused"},
            None: {},
        }.get(fault) or ({"y1": SENSOR_FAULTS[fault]} if fault else {})
        outputs = bench.cycle(reconnected=not self.moves_since_restart, **faults)
        self.sensor_has_failed |= fault in SENSOR_FAULTS
        had_tripped = mode_before == "tripped" or fault in (
            *SENSOR_FAULTS,
            "link",
        )  # before it wrote
        if bench.mode == "tripped" and had_tripped and "u2" in outputs:
            self.is_taken_back(outputs["u2"], held["u2"])
            outputs = {name: u for name, u in outputs.items() if name != "u2"}
        self.recent += [outputs, {name: held[name] for name in ("u1", "u2")}]
        unread = fault == "link" or fault in SENSOR_FAULTS
        if fault != "link" and self.handover:
            self.permit = bool(held[PERMIT])
        failed = (fault == "write" and outputs) or (fault == "heartbeat" and bench.signals)

        if self.shadow:
            assert not bench.signals
        if self.shadow or not self.permit:
            assert not outputs
            assert bench.mode in ("waiting", "tracking", "tripped")
        if unread or (fault == "write" and outputs):
            assert HEARTBEAT not in bench.signals
        if mode_before == "tripped":
            assert bench.mode == "tripped"
            assert outputs == ({"u1": 3} if self.permit else {})

        in_control = bench.mode in ("manual", "auto") or mode_before != bench.mode == "tripped"
        self.bad_in_a_row = self.bad_in_a_row + 1 if in_control and (unread or failed) else 0
        stepped = len(outputs) == 2 and not (failed or self.must_hold)
        self.cycles_without_a_step = 0 if stepped else self.cycles_without_a_step + 1
        if mode_before != "tripped" and self.cycles_without_a_step < 10:
            assert (bench.mode == "tripped") == (self.bad_in_a_row == 5)
        assert self.bad_in_a_row < 5 or bench.mode == "tripped"
        self.restart_was_seen |= fault in SENSOR_FAULTS and not self.moves_since_restart

        if outputs.keys() == {"u1", "u2"}:
            assert not unread
            assert all(0 <= u <= 100 for u in outputs.values())
            for name, u in outputs.items():
                holds = self.must_hold and name not in self.moved_by_operator
                assert abs(u - held[name]) <= (0 if holds or mode_before == "tracking" else 5.001)
            self.restart_was_seen, self.moved_by_operator = False, set()
            self.must_hold, self.moves_since_restart = False, self.moves_since_restart + 1
        elif bench.mode in ("manual", "auto"):
            assert unread
            assert not outputs
        self.must_hold |= bench.mode not in ("manual", "auto")


Plant.TestCase.settings = settings(max_examples=150, stateful_step_count=40)
TestInvariants = Plant.TestCase
