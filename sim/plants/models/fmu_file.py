"""An FMU for co-simulation, in FMI 2 or 3, with its variables matched to a loop's signals."""

import math
import os
import shutil
import weakref
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.errors import InputError, suggestion
from mimoloop.files import is_file
from mimoloop.sim.plants.models.model import BreakdownError

try:
    import fmpy
    from fmpy.fmi1 import FMICallException
except ImportError:
    remedy = "Install the extra for them: `pip install '.[fmu]'` in a clone."
    raise InputError("[simulation] model", "", "an FMU needs FMPy", remedy) from None

MAX_UNPACKED_BYTES = 2_000_000_000

_REAL = ("Real", "Float64", "Float32")
_EXPORT = "Export it for co-simulation, in FMI 2 or 3."


class FmuFile:
    """`inputs` are the actuators' variables, and then those of the `loads`: all its other inputs.

    `states` and their `slopes` are empty if it does not list them. `usual` has the inputs' values
    at the operating point. `progress` is called whenever the FMU has done something.
    """

    def __init__(self, loop: Loop, path: Path, folder: Path, progress: Callable[[], None]) -> None:
        self._loop, self.source, self.progress = loop, str(path), progress
        self.description, self._folder = _unpacked(path, folder), folder
        self._variables = {each.name: each for each in self.description.modelVariables}
        self._in_use: set[int] = set()
        self.parameters = [self._parameter(*each) for each in loop.simulation.parameters.items()]

        names = loop.simulation.variables
        self.outputs = [self._signal(each.name, False) for each in loop.measurements]
        self.inputs = [self._signal(each.name, True) for each in loop.actuators]
        own = [name for name in names if name not in (signal.name for signal in loop.signals)]
        loads = {name: self._signal(name, True) for name in own}
        taken = [*self.inputs, *loads.values()]
        if twice := [each.name for each in taken if taken.count(each) > 1]:
            raise self._mistake("variables", f"{twice[0]!r} is driven twice", "Keep one.")
        for name, each in self._variables.items():
            if each.causality == "input" and _is_real(each) and each not in taken:
                loads.setdefault(name + "_" * (name in (s.name for s in loop.signals)), each)
        self.inputs += loads.values()

        signals = {signal.name: signal for signal in loop.all_signals}
        self.signals = [*loop.actuators, *map(signals.get, loads)]  # of each input, if it has one
        self.usual = np.array(list(map(self._usual, self.signals, self.inputs)))
        self.loads = dict(zip(loads, self.usual[len(loop.actuators) :].tolist(), strict=True))

        slopes = [unknown.variable for unknown in self.description.derivatives]
        usable = all(_is_real(s) and s.type != "Float32" and s.derivative for s in slopes)
        self.slopes = slopes if usable else []
        self.states = [each.derivative for each in self.slopes]

    @property
    def fixed_step(self) -> float | None:
        """In seconds, for one that cannot vary its step: its own, or else NaN."""
        if self.description.coSimulation.canHandleVariableCommunicationStepSize:
            return None
        own = self.description.coSimulation.fixedInternalStepSize
        return float(own or getattr(self.description.defaultExperiment, "stepSize", 0) or math.nan)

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

    def instantiate(self) -> tuple[Any, Callable[[], None]]:
        """FMPy's instance, and what frees it.

        Each that is alive has its own copy of the code. Whatever they claim, many FMUs share memory
        among their instances: OpenModelica's crash once another has been freed.
        """
        library = _library(self.description, self._folder)
        if copy := next(n for n in count() if n not in self._in_use):
            original, library = library, library.with_stem(f"{library.stem}-{copy}")
            if not library.exists():
                shutil.copy(original, library)
        try:
            instance = fmpy.instantiate_fmu(
                str(self._folder),
                self.description,
                "CoSimulation",
                logger=lambda *parts: os.write(2, (parts[-1] or b"") + b"\n"),
                library_path=str(library),
                require_functions=False,
            )
        except Exception as error:
            problem = f"cannot be started: {error}".replace(f"{self._folder}{os.sep}", "").rstrip(
                "."
            )
            remedy = "Install the libraries or the tool that it needs, or export it to stand alone."
            raise InputError(self.source, "", problem, remedy) from None
        self._in_use.add(copy)

        def free() -> None:  # its library stays loaded, since many do not survive being unloaded
            version = self.description.fmiVersion[0]
            getattr(instance, f"fmi{version}FreeInstance")(instance.component)
            self._in_use.discard(copy)

        return instance, free

    def _signal(self, name: str, is_input: bool) -> Any:
        own = self._loop.simulation.variables.get(name, name)
        fitting = [
            each.name
            for each in self._variables.values()
            if _is_real(each) and (not is_input or each.causality == "input" or _is_tunable(each))
        ]
        if own not in fitting:
            kind = "input" if is_input else "variable"
            usual = [n for n in fitting if is_input or self._variables[n].causality == "output"]
            problem = f"{Path(self.source).name} has no real {kind} {own!r}"
            remedy = f'Name it in [simulation], as variables = {{ {name} = "…" }}.'
            if name not in (signal.name for signal in self._loop.all_signals):
                remedy = "The loop's own name stands on the left, and the FMU's on the right."
            remedy += f" {suggestion(own, usual[:30])}" * bool(usual)
            raise self._mistake(f"variables.{name}", problem, remedy)
        return self._variables[own]

    def _parameter(self, name: str, value: object) -> tuple[Any, object]:
        settable = [n for n, each in self._variables.items() if _has_a_start(each)]
        if name not in settable:
            problem = f"is nothing that {Path(self.source).name} lets one set"
            close = suggestion(name, settable)
            remedy = close if settable and len(close) < 400 else "Check its name."
            raise self._mistake(f"parameters.{name}", problem, remedy)
        variable = self._variables[name]
        kind = {"Boolean": bool, "String": str}.get(variable.type, int)
        if type(value) is not kind and not (type(value) is float and _is_real(variable)):
            problem = f"{value!r:.40} does not fit its type, {variable.type}"
            raise self._mistake(f"parameters.{name}", problem, "Give a value of that type.")
        return variable, value

    def _usual(self, signal: Signal | None, variable: Any) -> float:
        if signal is not None and "nominal" in signal.model_fields_set:
            return signal.nominal
        return float(self._loop.simulation.parameters.get(variable.name, variable.start or 0.0))

    def _mistake(self, key: str, problem: str, remedy: str) -> InputError:
        return InputError(self._loop.source, f"simulation.{key}", problem, remedy)


class Instance:
    """One run of the FMU. Its time is in seconds. A call that it refuses is a `BreakdownError`."""

    def __init__(self, file: FmuFile, inputs: Array, state: Array | None) -> None:
        self._file, self._fmi2 = file, file.description.fmiVersion.startswith("2")
        self._fmu, free = file.instantiate()
        weakref.finalize(self, free)
        self._start(inputs, state)

    def restart(self, inputs: Array, state: Array | None) -> None:
        """Far quicker than a new instance."""
        with self._calling():
            self._fmu.reset()
        self._start(inputs, state)

    def hold(self, inputs: Array, seconds: float, step: float) -> None:
        """Run with these inputs, in communication steps of at most that length."""
        self._due += seconds
        if self._file.fixed_step is None:
            steps = max(math.ceil(seconds / step - 1e-9), 1)
            step = seconds / steps
        else:  # it is never more than half a step early or late
            steps = math.floor((self._due - self._time) / step + 0.5 + 1e-9)
        with self._calling():
            self._write(self._file.inputs, inputs.tolist())
            for _ in range(steps):
                outcome = self._fmu.doStep(self._time, step)
                self._file.progress()
                self._time += step
                if not self._fmi2 and outcome[1]:
                    raise BreakdownError(f"the FMU ended its run at {self._time:g} s")

    def read(self, variables: Sequence[Any]) -> Array:
        """Their values now."""
        with self._calling():
            getters = (getattr(self._fmu, f"get{each.type}") for each in variables)
            pairs = zip(getters, variables, strict=True)
            return np.array([get([each.valueReference])[0] for get, each in pairs], dtype=float)

    def _start(self, inputs: Array, state: Array | None) -> None:
        file, fmu = self._file, self._fmu
        self._time = self._due = float(
            getattr(file.description.defaultExperiment, "startTime", 0) or 0
        )
        states = [] if state is None else list(zip(file.states, state.tolist(), strict=True))
        with self._calling():
            given = file.parameters + [pair for pair in states if _has_a_start(pair[0])]
            self._write([each for each, _ in given], [value for _, value in given])
            self._write(file.inputs, inputs.tolist())
            if self._fmi2:
                fmu.setupExperiment(startTime=self._time)
                fmu.enterInitializationMode()
            else:
                fmu.enterInitializationMode(startTime=self._time)
            fmu.exitInitializationMode()
            # One that works out its own start may take a state now, though FMI does not ask that.
            if state is not None and not np.array_equal(self.read(file.states), state):
                self._write(file.states, state.tolist())

    def _write(self, variables: Sequence[Any], values: Sequence[object]) -> None:
        whole = "Integer" if self._fmi2 else "Int64"
        for each, value in zip(variables, values, strict=True):
            kind = whole if each.type == "Enumeration" else each.type
            getattr(self._fmu, f"set{kind}")([each.valueReference], [value])

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except FMICallException as error:
            when = f"at {self._time:g} s of the FMU's time"
            raise BreakdownError(f"{str(error).rstrip('.')} {when}") from None
        self._file.progress()


def _unpacked(path: Path, folder: Path) -> Any:
    """Its description, once it is found to be an FMU that can run here."""
    source = str(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                problem = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB"
                raise InputError(source, "", problem, "Check that this is the right file.")
            archive.extractall(folder)
        description = fmpy.read_model_description(folder, validate=False)
    except InputError:
        raise
    except Exception as error:
        if not is_file(path) or isinstance(error, PermissionError):
            problem = f"cannot be read ({getattr(error, 'strerror', error)})"
            raise InputError(source, "", problem, "Check the path.") from None
        problem = f"is no FMU, or a damaged one ({type(error).__name__})"
        raise InputError(source, "", problem, _EXPORT) from None
    if description.fmiVersion[0] not in "23":
        raise InputError(source, "", f"is for FMI {description.fmiVersion}", _EXPORT)
    if description.coSimulation is None:
        raise InputError(source, "", "is for model exchange alone", _EXPORT)
    if not (library := _library(description, folder)).exists():
        others = ", ".join(sorted({each.parent.name for each in folder.glob("binaries/*/*")}))
        problem = f"is for another platform: it has {f'code for {others}' if others else 'no code'}"
        remedy = f"Export it for this one, {library.parent.name}."
        raise InputError(source, "", problem, remedy)
    for each in folder.rglob("*"):  # a zip does not keep the right to execute
        with suppress(OSError):
            each.chmod(0o700)
    return description


def _library(description: Any, folder: Path) -> Path:
    platform = fmpy.platform if description.fmiVersion.startswith("2") else fmpy.platform_tuple
    name: str = description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
    return folder / "binaries" / str(platform) / name


def _is_real(variable: Any) -> bool:
    return variable.type in _REAL and not variable.dimensions


def _is_tunable(variable: Any) -> bool:
    return (variable.causality, variable.variability) == ("parameter", "tunable")


def _has_a_start(variable: Any) -> bool:
    given = variable.start is not None or variable.causality in ("parameter", "input")
    return given and variable.variability != "constant" and not variable.dimensions


def _plain(unit: str) -> str:
    return unit.translate(str.maketrans({"²": "2", "³": "3", "°": "deg", " ": "", "^": ""})).lower()
