"""What the running loop may do: samples and commands in, writes and events out. No I/O, no clock.

Its states, each an enum beside the code that changes it:

    Mode          waiting, tracking, manual, auto, tripped      the loop          modes.py
    FirstContact  awaited, on trial, made                       the loop          modes.py
    Permit        unknown, given, withdrawn, expired            the loop          permit.py
    Quality       good, or one of six faults; and an age        each signal       signal_quality.py
    Owner         PLC, hold, operator, law, safe                each actuator     modes.py
    Following     following, behind, moved, stuck               each actuator     following.py
    Lag           none, catches up, delayed                     each actuator     following.py

Beside those, a trip has its reason, an actuator the extremes of its writes that are in doubt, and
`BadCycles` its counts. How far a stop has got is the `StopProgress` of ../storage/folder.py.
losses.py has the one signal that the loop may be doing without, disturbances.py the DVs that are
held, scheduling.py the value that the gains follow, and rival.py whether another run has the PLC.
shadow.py runs the law for `--shadow`, and standing.py has what outlasts a restart.

The rules of docs/running.md, and what keeps each:

     1. No write without a permit       `Owner.PLC` is never written; `PermitMonitor`; ../links.py
     2. Control, or say so              `BadCycles`; `Heartbeats.signals`
     3. No jump                         every command but `safe` is within `ActuatorState.reach`
     4. Not following is noticed        `TagMonitor`
     5. A read-back is checked          `SignalQuality`; `ReadbackMonitor`
     6. Nothing before a good cycle     `FirstContact`
     7. A stop reaches the device       ../shutdown.py
     8. Missed cycles cause no kick     `Outputs._step`
     9. Choices outlast a crash         `Choices`; ../storage/folder.py
    10. Only two files and the link     `Supervisor.set_run_alarm`; ../storage/, ../page/process.py
"""

from mimoloop.runtime.supervisor.supervisor import Supervisor, Writes

__all__ = ["Supervisor", "Writes"]
