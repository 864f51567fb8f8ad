"""Whether a loop that is running is still healthy, from its recording or a historian's export.

assessment.py   `assess` and `assess_recording`
checks.py       every check, on one part of a record after another
parts.py        a long recording in parts, and in block means
findings.py     what they give
stretches.py    evenly sampled parts of a record, without gaps
service.py      time out of auto, trips, bad cycles and lost signals, with tally.py
frozen.py       a measurement that is stuck at one reading
limits.py       the time at a measurement's limit, and beyond it
saturation.py   an actuator that lives at a limit
oscillation.py  a lasting swing
stiction.py     a sticky valve, with pairs.py, stick_slip.py and storage_marks.py
mismatch.py     a plant that no longer matches [plant], with deviations.py
"""

from mimoloop.tuner.health.assessment import assess, assess_recording
from mimoloop.tuner.health.findings import Finding, Health, TimeAtLimit, Undecided

__all__ = ["Finding", "Health", "TimeAtLimit", "Undecided", "assess", "assess_recording"]
