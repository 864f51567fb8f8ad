"""Which readings can be acted on."""

import math

from mimoloop.device import Quality, Sample
from mimoloop.loop import Loop


def faults(loop: Loop, sample: Sample) -> dict[str, str]:
    """For each signal whose reading makes this a bad cycle, the reason."""
    found = {}
    for signal in loop.signals:
        name, reading = signal.name, sample.readings.get(signal.name)
        if reading is None:
            found[name] = f"the device gave no reading of {name}"
        elif reading.quality is not Quality.GOOD:
            found[name] = reading.cause or f"{name} is flagged {reading.quality}"
        elif not math.isfinite(reading.value):
            found[name] = f"{name} reads {reading.value}"
    for signal in loop.measurements:
        name = signal.name
        if name not in found and not signal.admits(value := sample.readings[name].value):
            found[name] = f"{name} reads {value:g}, outside its valid range"
    return found
