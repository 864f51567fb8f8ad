"""A measurement that is stuck at one reading, though it is noisy elsewhere."""

from collections import Counter, defaultdict

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.health.findings import Finding, Results, duration_text
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.outliers import frozen_rows

CHECK_TRANSMITTER = "Check its transmitter, and the way of its value from there."

_LASTING = 0.05  # of the readings
_REMEMBERED = 10_000  # readings, which show the noise while a whole part is frozen


class Frozen:
    """Of one measurement. The other checks get its readings without those."""

    def __init__(self, name: str) -> None:
        self._name, self._before, self._readings = name, np.zeros(0), 0
        self._rows, self._times = Counter[float](), defaultdict[float, float](float)  # by reading
        self._spells = list[Array]()  # the first time of each, and the last

    def thawed(self, part: Record) -> Array:
        """Take note of the next part, and give its readings with NaN where they are frozen."""
        values = np.concatenate([self._before, part.outputs[self._name]])
        rows, own = frozen_rows(values), values[len(self._before) :]
        self._readings += int(np.isfinite(own).sum())
        if len(rows := rows[rows >= len(self._before)] - len(self._before)):
            self._rows[reading := float(own[rows[0]])] += len(rows)
            self._spells.append(part.time[rows[[0, -1]]])
            self._times[reading] += float(np.ptp(self._spells[-1]))
            own[rows] = np.nan
        self._before = values[np.isfinite(values)][-_REMEMBERED:].copy()
        return own

    def without(self, whole: Record) -> Array:
        """The same for all parts, or their block means."""
        values = np.array(whole.outputs[self._name])
        for first, last in self._spells:
            values[(first <= whole.time) & (whole.time <= last)] = np.nan
        return values

    def results(self, record: Record) -> Results:
        """The longest spell."""
        for reading, count in self._rows.most_common(1):
            if count >= _LASTING * self._readings:
                name, time = self._name, self._times[reading]
                summary = f"{name} is frozen at {reading:g} for {duration_text(record, time)}"
                evidence = {"frozen_for": time, "at": reading}
                yield Finding("service", name, summary, evidence, CHECK_TRANSMITTER)
