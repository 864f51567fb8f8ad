"""Every check, on a record that comes in one part or in many.

Each check adds up what it counts, or keeps the windows that tell most, and judges once at the end.
To judge each part by itself would multiply the chance of a false finding by their number.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from mimoloop.arrays import Mask
from mimoloop.config.loop import Loop
from mimoloop.runtime.storage.reading import Cycles, RecordedEvent
from mimoloop.tuner.health.findings import Finding, Health, Undecided
from mimoloop.tuner.health.frozen import Frozen
from mimoloop.tuner.health.limits import Limits
from mimoloop.tuner.health.mismatch import Mismatch
from mimoloop.tuner.health.oscillation import Oscillation
from mimoloop.tuner.health.pairs import Pairs
from mimoloop.tuner.health.saturation import LIVES, Saturation, drifting, meant_rests
from mimoloop.tuner.health.service import service
from mimoloop.tuner.health.stiction import Stiction
from mimoloop.tuner.health.stretches import slaves_limited
from mimoloop.tuner.health.tally import Tally
from mimoloop.tuner.identification import Record


class Checks:
    """The names of the record's inputs and outputs are in the loop's order.

    Those that are `free` have no set point.
    """

    def __init__(
        self,
        inputs: list[str],
        outputs: list[str],
        free: list[str],
        loop: Loop | None,
        events: Iterable[RecordedEvent] = (),
    ) -> None:
        actuators = loop.actuators if loop else [None] * len(inputs)
        scales = loop.measurement_scales.tolist() if loop else [0.0] * len(outputs)
        self._tally, self._model = Tally(events), Mismatch(loop)
        self._pairs = Pairs(inputs, outputs, free, loop)
        self._frozen = {name: Frozen(name) for name in outputs}
        self._limits, self._free = Limits(dict(zip(outputs, scales, strict=True))), free
        self._stops = list(map(Saturation, inputs, actuators))
        self._setpoints = len(outputs) - len(free)
        self._valves = list(map(Stiction, inputs, actuators))
        self._swings = {n: Oscillation(n, scale) for n, scale in zip(outputs, scales, strict=True)}

    def add(self, part: Record, cycles: Cycles | None = None) -> None:
        """The next part, with its cycles if it is of mimoloop's own recording."""
        self._tally.add_modes(part)
        if cycles is not None:
            self._tally.add_cycles(part, cycles)
        part = replace(part, outputs={n: each.thawed(part) for n, each in self._frozen.items()})
        self._pairs.add(part)
        in_place, sources = self._pairs.outputs, self._pairs.sources()
        drifts, at_a_limit = drifting(part, self._stops, self._setpoints), self._limits.rows(part)
        at_a_limit = at_a_limit | slaves_limited(part)
        for column, valve in enumerate(self._valves):  # which of these holds is known at the end
            valve.add(part, {sources[column], *in_place[column : column + 1]}, drifts, at_a_limit)
        self._limits.add(part)
        for stops, meant in self._meant(part):
            stops.add(part, meant)
        for swings in self._swings.values():
            swings.add(part)
        self._model.add(part)

    def add_means(self, means: Record, block: int) -> None:
        """The block means of all parts, for what is too slow to show within one."""
        means = self._thawed(means)
        for valve, source in zip(self._valves, self._pairs.sources(), strict=True):
            valve.add_means(means, source, drifting(means, self._stops, self._setpoints))
        for swings in self._swings.values():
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
        # Between its limits, a measurement without a set point may do as it likes.
        left_alone = [name for name in self._free if self._limits.share(name) < LIVES]
        swings = (each for name, each in self._swings.items() if name not in left_alone)
        results = [
            *service(whole, self._tally, frozen, self._limits.rows(record)),
            *self._limits.results(record, self._tally.not_held),
            *(found for each, rows in self._meant(record) for found in each.results(record, rows)),
            *(found for each in swings for found in each.results(record, sticky)),
            *valves,
            *self._model.results(record, sticky),
        ]
        findings = tuple(each for each in results if isinstance(each, Finding))
        undecided = tuple(each for each in results if isinstance(each, Undecided))
        return Health(whole, findings, undecided, tuple(self._limits.summary(record)))

    def _meant(self, record: Record) -> Iterable[tuple[Saturation, Mask]]:
        rests = meant_rests(record, self._stops, self._setpoints, self._limits.rows(record))
        return zip(self._stops, rests, strict=True)

    def _thawed(self, whole: Record) -> Record:
        return replace(whole, outputs={n: f.without(whole) for n, f in self._frozen.items()})
