"""The process that runs a user's model. It answers process.py over a pair of pipes."""

import ctypes
import faulthandler
import logging
import math
import os
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.simulation import ModelFile
from mimoloop.errors import InputError
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.dynamics import Delays, Dynamics
from mimoloop.sim.plants.models.equations import Equations
from mimoloop.sim.plants.models.model import BreakdownError, Facts, Model, Rest
from mimoloop.sim.plants.models.nonlinear import SOURCE
from mimoloop.sim.plants.models.process import LOG, one_line, split_log
from mimoloop.sim.plants.models.python_file import noting_errors, read_plant, require_one_answer

_WATCH_SECONDS = 0.2


class _Watchdog:
    """Ends the process once it is `busy` without progress. faulthandler's timer needs no GIL."""

    def __init__(self, seconds: float) -> None:
        self.busy, self._moved, self._parent = True, True, os.getppid()
        threading.Thread(target=self._watch, args=(seconds,), daemon=True).start()

    def progress(self) -> None:
        self._moved = True

    def _watch(self, seconds: float) -> None:
        while os.getppid() == self._parent:
            if self._moved or not self.busy:
                self._moved = False
                faulthandler.dump_traceback_later(seconds, exit=True, file=2)
            time.sleep(_WATCH_SECONDS)
        _leave()


class Service:
    """The calls of `ModelProcess`. The first is `load`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._numbers, self._running = folder, count(), dict[int, Dynamics]()
        self._errors: list[BaseException] = []  # that the equations raised, and that count as NaN
        self._watchdog: _Watchdog | None = None
        self.rest_at = cache(self._rest_at)

    def answer(self, method: str, *arguments: object) -> object:
        """The result, or an error that says where in the model's file it arose."""
        self._errors.clear()
        self._set_busy(True)
        try:
            return getattr(self, method)(*arguments)
        except InputError as error:  # which `NonlinearPlant` raises in its own name
            source = str(self._path) if error.source == SOURCE else error.source
            return InputError(source, error.key, error.problem, error.remedy)
        except BaseException as error:
            place, what = self._described(error)
            if method == "step" and isinstance(
                error, BreakdownError | ArithmeticError | ValueError
            ):
                return BreakdownError(
                    ", ".join(filter(None, [self._path.name, place])) + f": {what}"
                )
            return InputError(str(self._path), place, what, "Correct the model.")
        finally:
            self._set_busy(False)

    def load(self, loop: Loop, file: ModelFile) -> Facts:
        """Read the file, and check that it fits the loop."""
        self._path, self._watchdog = file.path, _Watchdog(loop.simulation.timeout_seconds)
        self._model: Model
        if file.name:
            plant = noting_errors(read_plant(loop, file), self._errors, self._watchdog.progress)
            self._model = Equations(plant, loop)
            require_one_answer(plant, str(file.path))
        else:
            from mimoloop.sim.plants.models.fmu import Fmu
            from mimoloop.sim.plants.models.fmu_file import FmuFile

            opened = FmuFile(loop, file.path, self._folder / "fmu", self._watchdog.progress)
            self._model = Fmu(loop, opened)
        return self._model.facts

    def usual_rest(self) -> Rest:
        """See `Model`."""
        return self._model.usual_rest()

    def linearised(self, rest: Rest, loads: Sequence[str]) -> Plant | list[Array]:
        """See `Model`."""
        return self._model.linearised(rest, loads)

    def dynamics(self, rest: Rest, late: Delays, step: float) -> int:
        """The number by which they are stepped."""
        self._running[number := next(self._numbers)] = self._model.dynamics(rest, late, step)
        return number

    def step(self, number: int, inputs: Sequence[float]) -> list[float]:
        """See `Dynamics`."""
        outputs = self._running[number].step(inputs)
        if not all(map(math.isfinite, outputs)):
            raise (self._errors or [BreakdownError("the model gives no finite values")])[0]
        return outputs

    def forget(self, number: int) -> None:
        """Those dynamics are no longer in use."""
        del self._running[number]

    def _rest_at(self, measurements: Sequence[float], loads: Sequence[float]) -> Rest | None:
        return self._model.rest_at(np.array(measurements), np.array(loads))

    def _set_busy(self, busy: bool) -> None:
        if self._watchdog is not None:
            self._watchdog.progress()
            self._watchdog.busy = busy

    def _described(self, error: BaseException) -> tuple[str, str]:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self._path)]
        text = one_line(str(error))
        if isinstance(error, SyntaxError) and error.filename == str(self._path):
            lines, text = [error.lineno], one_line(error.msg)
        if not isinstance(error, BreakdownError):
            text = f"the model raised {type(error).__name__}" + f": {text}" * bool(text)
        with suppress(OSError, TypeError, AttributeError):  # where there is no such C library
            ctypes.CDLL(None).fflush(None)
        said = split_log(self._folder)[0] if self._path.suffix.lower() == ".fmu" else ""
        return f"line {lines[-1]}" if lines else "", text + f", and last said: {said}" * bool(said)


def _take_the_pipes(folder: Path) -> tuple[BinaryIO, BinaryIO]:
    """What Python prints goes to the user's stderr, and what compiled code prints to the log."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    sys.stdout = sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="replace")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    log = os.open(folder / LOG, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    faulthandler.enable(2)
    return requests, answers


def _leave() -> None:
    """Without running any more of the model's code."""
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)  # with whatever the model has started
    os._exit(0)


def _serve(folder: Path) -> None:
    logging.disable()
    with suppress(EOFError, OSError):  # whoever started it has gone, maybe with the folder
        (requests, answers), service = _take_the_pipes(folder), Service(folder)
        while True:
            answers.write(pickle.dumps(service.answer(*pickle.load(requests))))
            answers.flush()
    _leave()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
