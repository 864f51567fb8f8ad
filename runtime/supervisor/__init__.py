"""What the running loop may do: samples and commands in, writes and events out. No I/O, no clock.

Two small machines hold what is known of the plant, and each has one table:

    signals.py          each signal that is read is in use, suspect, lost or returning
    actuator_states.py  each actuator is the PLC's, awaiting takeover, the operator's, the law's,
                        held, unreachable, safe or in local

All else stands on those:

    coverage.py         derived from both: the gains in use, and what is not controlled
    regulator.py        the rules that join the two
    modes.py            the loop is waiting, tracking, in manual, in auto or tripped
    engine.py           the cycle, and the rules that change the mode
    snapshot.py         what a crash, a stop and a restart hand on
    supervisor.py       `Supervisor`: views of all that, and commands

What they are told, and what they work with:

    signal_quality.py   whether one reading is good
    slides.py           whether a sensor slid away before it failed
    following.py        whether an actuator's tag follows its commands, and how late
    readback.py         whether its stem does
    slave.py            whether the PLC's loop behind it is in cascade, or limited
    actuator.py         where it is, and where its next command may take it
    outputs.py          the commands of the law, in auto or in shadow, and the others'
    setpoints.py        those in force, and their ramps
    quick_start.py      the set points from which auto may start
    goals.py            the limits and the targets in force
    limiting.py         which limits are in control, and what that costs
    scheduling.py       the value that the gains follow
    contact.py          whether the plant is this run's, by permit.py, heartbeats.py and
                        second_master.py
    bad_cycles.py       when those trip the loop
    alarms.py           what is on, and events.py what has happened
    transitions.py      how the tables are written

The rules of docs/running.md, and what keeps each:

     1. No write without a permit       `State.PLC` is never written; `PermitMonitor`; ../links.py
     2. Control, or say so              `BadCycles`; `Heartbeats.signals`
     3. No jump                         every command but `safe` is within `Actuator.reach`
     4. Not following is noticed        `TagMonitor`
     5. A read-back is checked          `SignalQuality`; `ReadbackMonitor`
     6. Nothing before a good cycle     `Stage`
     7. A stop reaches the device       ../shutdown.py
     8. Missed cycles cause no kick     `Inputs.samples`
     9. Choices outlast a crash         `Snapshot`; ../storage/folder.py
    10. Only two files and the link     `Supervisor.set_run_alarm`; ../storage/, ../page/process.py
    11. A failure takes its effects     `slide_in`; `Outputs.take_back`
    12. No command is late              `Actuator.take_over`; `Supervisor.set_output`
    13. No auto beside `safe`           `Regulator.left_at_safe`
    14. What is not controlled is said  `Coverage`
    15. A return is a takeover          `Regulator.derive`; `GainSets.cover`; `Actuator.held`
    16. A restart changes nothing else  `take_up`; ../storage/differences.py
    17. A limit comes first             `Inputs.goals`; `GoalsInForce`; `LimitWatch`
    18. A slave is followed             `State.LOCAL`; `Coverage.holding_for`; `reach_of_the_law`
    19. Gains change only as verified   `GainSets.detune`; `Outputs.retune`; `require_approval`
"""

from typing import TYPE_CHECKING

from mimoloop.lazy import lazy_names

if TYPE_CHECKING:
    from mimoloop.runtime.supervisor.regulator import Writes
    from mimoloop.runtime.supervisor.supervisor import Supervisor
else:
    __getattr__, __dir__ = lazy_names(__name__, {"regulator": "Writes", "supervisor": "Supervisor"})

__all__ = ["Supervisor", "Writes"]
