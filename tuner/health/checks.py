"""Every check, on a record that comes in one part or in many.

Each check adds up what it counts, or keeps the windows that tell most, and judges once at the end.
To judge each part by itself would multiply the chance of a false finding by their number.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from mimoloop.arrays import filled
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Plant, just_above_zero
from mimoloop.runtime.storage.reading import Cycles, RecordedEvent
from mimoloop.tuner.health.findings import Finding, Health, Undecided
from mimoloop.tuner.health.frozen import Frozen
from mimoloop.tuner.health.mismatch import Mismatch
from mimoloop.tuner.health.oscillation import Oscillation
from mimoloop.tuner.health.saturation import Saturation
from mimoloop.tuner.health.service import service
from mimoloop.tuner.health.stiction import Stiction
from mimoloop.tuner.health.tally import Tally
from mimoloop.tuner.identification import Record

_WEAK = 0.2  # of an actuator's largest effect


class Checks:
    """The names of the record's inputs and outputs are in the loop's order."""

    def __init__(
        self,
        inputs: list[str],
        outputs: list[str],
        loop: Loop | None,
        events: Iterable[RecordedEvent] = (),
    ) -> None:
        actuators = loop.actuators if loop else [None] * len(inputs)
        scales = loop.measurement_scales.tolist() if loop else [0.0] * len(outputs)
        self._loop, self._tally, self._model = loop, Tally(events), Mismatch(loop)
        self._frozen = {name: Frozen(name) for name in outputs}
        self._limits = list(map(Saturation, inputs, actuators))
        self._valves = list(map(Stiction, inputs, actuators))
        self._swings = list(map(Oscillation, outputs, scales))

    def add(self, part: Record, cycles: Cycles | None = None) -> None:
        """The next part, with its cycles if it is of mimoloop's own recording."""
        self._tally.add_modes(part)
        if cycles is not None:
            self._tally.add_cycles(part, cycles)
        part = replace(part, outputs={n: each.thawed(part) for n, each in self._frozen.items()})
        for valve, source in zip(self._valves, _sources(part, self._loop), strict=True):
            valve.add(part, source)
        for limits in self._limits:
            limits.add(part)
        for swings in self._swings:
            swings.add(part)
        self._model.add(part)

    def add_means(self, means: Record, block: int) -> None:
        """The block means of all parts, for what is too slow to show within one."""
        means = self._thawed(means)
        for valve in self._valves:
            valve.add_means(means)
        for swings in self._swings:
            swings.add_means(means)
        self._model.add_means(means, block)

    def health(self, whole: Record, progress: Callable[[str], None] | None) -> Health:
        """`whole` is the one part, or the block means of all."""
        tell = progress or (lambda _: None)
        record, valves = self._thawed(whole), list[Finding | Undecided]()
        for number, valve in enumerate(self._valves):
            tell(f"judging the valves ({number} of {len(self._valves)})")
            valves += valve.results(record)
        sticky = [each.signal for each in valves if isinstance(each, Finding)]
        frozen = [found for each in self._frozen.values() for found in each.results(record)]
        tell("judging the model")
        results = [
            *service(whole, self._tally, frozen),
            *(found for each in self._limits for found in each.results(record)),
            *(found for each in self._swings for found in each.results(record, sticky)),
            *valves,
            *self._model.results(record, sticky),
        ]
        findings = tuple(each for each in results if isinstance(each, Finding))
        undecided = tuple(each for each in results if isinstance(each, Undecided))
        return Health(whole, findings, undecided)

    def _thawed(self, whole: Record) -> Record:
        return replace(whole, outputs={n: f.without(whole) for n, f in self._frozen.items()})


def _sources(record: Record, loop: Loop | None) -> list[str]:
    """The measurement that each actuator acts on: that in the same place, unless it hardly does."""
    outputs = list(record.outputs)
    effects = np.eye(len(outputs), len(record.inputs))
    if loop is not None and isinstance(plant := loop.plant, Plant):
        quick = just_above_zero(loop.sample_time, plant) * 1e9j  # where the slowest mode turns
        spreads = [np.nan_to_num(filled(each).std()) + 1e-300 for each in record.outputs.values()]
        effects = np.abs(plant.response(quick)[0]) / np.array(spreads)[:, None]
    sources = []
    for column, own in enumerate(effects.T):
        in_place = column < len(outputs) and own[column] >= _WEAK * own.max()
        sources.append(outputs[column if in_place else own.argmax()])
    return sources
