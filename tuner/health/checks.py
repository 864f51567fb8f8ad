"""Every check, on a record that comes in one part or in many.

Each check adds up what it counts, or keeps the windows that tell most, and judges once at the end.
To judge each part by itself would multiply the chance of a false finding by their number.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from mimoloop.config.loop import Loop
from mimoloop.runtime.storage.reading import Cycles, RecordedEvent
from mimoloop.tuner.health.findings import Finding, Health, Undecided
from mimoloop.tuner.health.frozen import Frozen
from mimoloop.tuner.health.mismatch import Mismatch
from mimoloop.tuner.health.oscillation import Oscillation
from mimoloop.tuner.health.pairs import Pairs
from mimoloop.tuner.health.saturation import Saturation
from mimoloop.tuner.health.service import service
from mimoloop.tuner.health.stiction import Stiction
from mimoloop.tuner.health.tally import Tally
from mimoloop.tuner.identification import Record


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
        self._tally, self._model = Tally(events), Mismatch(loop)
        self._pairs = Pairs(inputs, outputs, loop)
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
        self._pairs.add(part)
        in_place, sources = list(part.outputs), self._pairs.sources()
        for column, valve in enumerate(self._valves):  # which of these holds is known at the end
            valve.add(part, {sources[column], *in_place[column : column + 1]})
        for limits in self._limits:
            limits.add(part)
        for swings in self._swings:
            swings.add(part)
        self._model.add(part)

    def add_means(self, means: Record, block: int) -> None:
        """The block means of all parts, for what is too slow to show within one."""
        means = self._thawed(means)
        for valve, source in zip(self._valves, self._pairs.sources(), strict=True):
            valve.add_means(means, source)
        for swings in self._swings:
            swings.add_means(means)
        self._model.add_means(means, block)

    def health(self, whole: Record, progress: Callable[[str], None] | None) -> Health:
        """`whole` is the one part, or the block means of all."""
        tell = progress or (lambda _: None)
        record, valves = self._thawed(whole), list[Finding | Undecided]()
        for number, source in enumerate(self._pairs.sources()):
            tell(f"judging the valves ({number} of {len(self._valves)})")
            valves += self._valves[number].results(record, source)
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
