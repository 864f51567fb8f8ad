"""An FMU for co-simulation, in FMI 2 or 3, with its variables matched to a loop's signals."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.errors import InputError, suggestion
from mimoloop.sim.plants.models.fmu_code import FmuCode

_REAL = ("Real", "Float64", "Float32")


class FmuFile:
    """`inputs` are the actuators' variables, and then those of the `loads`: all its other inputs.

    `states` and their `slopes` are empty if it lists none that can be used. `usual` has the inputs'
    values at the operating point. `progress` is called whenever the FMU has done something.
    """

    def __init__(self, loop: Loop, path: Path, folder: Path, progress: Callable[[], None]) -> None:
        self._loop, self.source, self.progress = loop, str(path), progress
        self._name, self.code = path.name, FmuCode(path, folder)
        self.description = self.code.description
        self._variables = {each.name: each for each in self.description.modelVariables}
        self.parameters = [self._parameter(*each) for each in loop.simulation.parameters.items()]
        self._require_once([each for each, _ in self.parameters], "simulation.parameters", "set")

        names = loop.simulation.variables
        self.outputs = [self._signal(each.name, False) for each in loop.measurements]
        self.inputs = [self._signal(each.name, True) for each in loop.actuators]
        own = [name for name in names if name not in (signal.name for signal in loop.signals)]
        loads = {name: self._signal(name, True) for name in own}
        taken = [*self.inputs, *loads.values()]
        self._require_once(taken, "simulation.variables", "driven")
        for name, each in self._other_inputs(taken):
            loads.setdefault(name, each)
        self.inputs += loads.values()

        signals = {signal.name: signal for signal in loop.all_signals}
        self.signals = [*loop.actuators, *map(signals.get, loads)]  # of each input, if it has one
        self.usual = np.array(list(map(self._usual, self.signals, self.inputs)))
        self.loads = dict(zip(loads, self.usual[len(loop.actuators) :].tolist(), strict=True))

        slopes = [unknown.variable for unknown in self.description.derivatives]
        usable = all(_is_real(s) and s.type != "Float32" and s.derivative for s in slopes)
        self.slopes = slopes if usable else []
        self.states = [each.derivative for each in self.slopes]

    def unit_warnings(self) -> Iterator[str]:
        """Of each signal whose unit is written differently in the FMU."""
        signals = [*self._loop.measurements, *self.signals]
        for signal, variable in zip(signals, [*self.outputs, *self.inputs], strict=True):
            unit = variable.unit or getattr(variable.declaredType, "unit", None)
            if signal and signal.unit and unit and _plain(unit) != _plain(signal.unit):
                yield (
                    f"{signal.name} is in {signal.unit!r} in the loop file and in {unit!r} in the "
                    "FMU, and no unit is converted"
                )

    def _signal(self, name: str, is_input: bool) -> Any:
        own = self._loop.simulation.variables.get(name, name)
        fitting = [
            each.name
            for each in self._variables.values()
            if _is_real(each) and (not is_input or each.causality == "input" or _is_tunable(each))
        ]
        if own not in fitting:
            place = f"simulation.variables.{name}"
            self._require_a_real_number(own, place)
            kind = "input" if is_input else "variable"
            usual = [n for n in fitting if is_input or self._variables[n].causality == "output"]
            remedy = f'Name it in [simulation], as variables = {{ {name} = "…" }}.'
            if name not in (signal.name for signal in self._loop.all_signals):
                remedy = "The loop's own name stands on the left, and the FMU's on the right."
            remedy += f" {suggestion(own, usual[:30])}" * bool(usual)
            raise self._mistake(place, f"{self._name} has no real {kind} {own!r}", remedy)
        return self._variables[own]

    def _other_inputs(self, taken: Sequence[Any]) -> Iterator[tuple[str, Any]]:
        """Each once, by whichever of its names the loop uses. A second would undo the first."""
        loop, signals = self._loop, {signal.name for signal in self._loop.signals}
        used = {signal.name: "disturbances" for signal in loop.disturbances}
        for scenario in loop.scenarios:
            for name in (name for event in scenario.events for name in event.load or ()):
                used.setdefault(name, f"scenarios[{scenario.name}].events")
        used = {n: used[n] for n in used if n not in {*signals, *loop.simulation.variables}}
        for name, place in used.items():
            if place != "disturbances" or loop.disturbance_model is None:
                self._require_a_real_number(name, place)

        aliases: dict[object, dict[str, Any]] = {}
        for name, each in self._variables.items():
            if each.causality == "input" and _is_real(each):
                aliases.setdefault(_slot(each), {})[name + "_" * (name in signals)] = each
        for each in taken:
            aliases.pop(_slot(each), None)
        for names in aliases.values():
            chosen = [name for name in names if name in used] or [next(iter(names))]
            self._require_once([names[n] for n in chosen], used.get(chosen[-1], ""), "driven")
            yield chosen[0], names[chosen[0]]

    def _parameter(self, name: str, value: object) -> tuple[Any, object]:
        settable = [n for n, each in self._variables.items() if has_a_start(each)]
        place = f"simulation.parameters.{name}"
        if name not in settable:
            self._require_no_array(name, place)
            close = suggestion(name, settable)
            remedy = close if settable and len(close) < 400 else "Check its name."
            raise self._mistake(place, f"is nothing that {self._name} lets one set", remedy)
        variable = self._variables[name]
        kind = {"Boolean": bool, "String": str}.get(variable.type, int)
        if type(value) is not kind and not (type(value) is float and _is_real(variable)):
            problem = f"{value!r:.40} does not fit its type, {variable.type}"
            raise self._mistake(place, problem, "Give a value of that type.")
        return variable, value

    def _usual(self, signal: Signal | None, variable: Any) -> float:
        if signal is not None and "nominal" in signal.model_fields_set:
            return signal.nominal
        given: dict[object, Any] = {_slot(each): value for each, value in self.parameters}
        return float(given.get(_slot(variable), variable.start or 0.0))

    def _require_once(self, variables: Sequence[Any], place: str, verb: str) -> None:
        first: dict[object, str] = {}
        for each in variables:
            if (name := first.get(_slot(each))) is not None:
                alias = f", since {each.name!r} is another name for it" * (name != each.name)
                raise self._mistake(place, f"{name!r} is {verb} twice{alias}", "Keep one.")
            first[_slot(each)] = each.name

    def _require_a_real_number(self, name: str, place: str) -> None:
        self._require_no_array(name, place)
        if (variable := self._variables.get(name)) is not None and not _is_real(variable):
            problem = f"{name!r} has the type {variable.type} in {self._name}"
            raise self._mistake(place, problem, "Use a real variable, or export this one as real.")

    def _require_no_array(self, name: str, place: str) -> None:
        """FMI 3 has arrays, and FMI 2 has a variable for each element."""
        whole = self._variables.get(name) or self._variables.get(name.rpartition("[")[0])
        problem = f"is an array in {self._name}"
        if whole is not None and whole.dimensions:
            problem = f"{whole.name!r} {problem}, and only scalar variables can be used"
            remedy = "Export it with a variable for each element, as FMI 2 always has."
            raise self._mistake(place, problem, remedy)
        element = next((n for n in self._variables if n.startswith(f"{name}[")), None)
        if whole is None and element is not None:
            raise self._mistake(place, f"{name!r} {problem}", f"Name one element, as {element!r}.")

    def _mistake(self, place: str, problem: str, remedy: str) -> InputError:
        return InputError(self._loop.source, place, problem, remedy)


def has_a_start(variable: Any) -> bool:
    """Whether it can be set before the FMU starts."""
    given = variable.start is not None or variable.causality in ("parameter", "input")
    return given and variable.variability != "constant" and not variable.dimensions


def _slot(variable: Any) -> tuple[str, int]:
    """Where its value is kept. All the aliases of a variable have the same one."""
    return variable.type, variable.valueReference


def _is_real(variable: Any) -> bool:
    return variable.type in _REAL and not variable.dimensions


def _is_tunable(variable: Any) -> bool:
    return (variable.causality, variable.variability) == ("parameter", "tunable")


def _plain(unit: str) -> str:
    return unit.translate(str.maketrans({"²": "2", "³": "3", "°": "deg", " ": "", "^": ""})).lower()
