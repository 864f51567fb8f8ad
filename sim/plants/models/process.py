"""A model from a file runs in a process of its own, so that it can only take itself down."""

import gc
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.simulation import ModelFile
from mimoloop.errors import InputError
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.dynamics import Delays
from mimoloop.sim.plants.models.model import Facts, Rest

# In the process's folder: what compiled code prints, and the traceback of its end.
LOG = "output.log"

_KEPT = 3  # models, whose processes wait for more work
_LEFT_OVER = 8  # runs of one model


def model_process(loop: Loop, file: ModelFile) -> "ModelProcess":
    """The one that is running for this loop file, or a new one."""
    kept = _kept(os.getpid(), file, tuple(signal.name for signal in loop.signals))
    if not (kept and kept[0].is_running):
        kept[:] = [ModelProcess(loop, file)]
    return kept[0]


def tidy_after_others(file: ModelFile) -> None:
    """Remove the folders of this model that other processes had when they were killed."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_prefix(file)}*"):
        if not folder.name.startswith(f"{_prefix(file)}{os.getpid()}-"):
            shutil.rmtree(folder, ignore_errors=True)


def _prefix(file: ModelFile) -> str:
    return f"mimoloop-model-{file.reading[:12]}-"


@lru_cache(_KEPT)
def _kept(*_: object) -> list["ModelProcess"]:
    return []


class ModelProcess:
    """A `Model` whose calls go to worker.py. A crash or a hang there is an `InputError` here."""

    def __init__(self, loop: Loop, file: ModelFile) -> None:
        self._file, self._timeout = file, loop.simulation.timeout_seconds
        self._folder = Path(tempfile.mkdtemp(prefix=f"{_prefix(file)}{os.getpid()}-"))
        self._lock, self._finished = threading.Lock(), list[int]()
        self._in_use = weakref.WeakSet[_Dynamics]()
        search_path = os.pathsep.join(filter(None, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", str(self._folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": search_path},
            start_new_session=True,  # Ctrl-C is for this process, which then ends that one
        )
        self._end = weakref.finalize(self, _end, self._process, self._folder, os.getpid())
        try:
            self.facts: Facts = self.call("load", loop, file)
        except InputError:
            self._end()
            raise

    @property
    def is_running(self) -> bool:
        """Whether it can take another call."""
        return self._end.alive and self._process.poll() is None

    def usual_rest(self) -> Rest:
        """See `Model`, as for the next three."""
        rest: Rest = self.call("usual_rest")
        return rest

    def rest_at(self, measurements: Array, loads: Array) -> Rest | None:
        """The worker remembers each answer."""
        rest: Rest | None = self.call("rest_at", tuple(measurements), tuple(loads))
        return rest

    def dynamics(self, rest: Rest, late: Delays, step: float) -> "_Dynamics":
        """The worker keeps them, by a number, for as long as they are in use here."""
        if len(self._in_use) > _LEFT_OVER:
            gc.collect()  # a run that has ended may still be in a cycle of objects
        while self._finished:
            self.call("forget", self._finished.pop())
        self._in_use.add(dynamics := _Dynamics(self, self.call("dynamics", rest, late, step)))
        weakref.finalize(dynamics, self._finished.append, dynamics.number)
        return dynamics

    def linearised(self, rest: Rest, loads: Sequence[str]) -> Plant | list[Array]:
        """In one call."""
        found: Plant | list[Array] = self.call("linearised", rest, loads)
        return found

    def call(self, *request: object) -> Any:
        """A method of the worker's `Service`, by its name and with its arguments."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None
        assert answers is not None
        with self._lock:
            try:
                requests.write(pickle.dumps(request))
                requests.flush()
                answer = pickle.load(answers)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                error = self._cause_of_its_end()
                self._end()
                raise error from None
            except BaseException:  # its answer would be taken for that to the next call
                self._end()
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _cause_of_its_end(self) -> InputError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        said, dump = split_log(self._folder)
        code, path = self._process.returncode or 0, str(self._file.path)
        line = re.search(rf'File "{re.escape(path)}", (line \d+)', dump)
        place = line[1] if line else ""
        if dump.startswith("Timeout"):
            remedy = "If it is only slow, raise `timeout_seconds` in [simulation]."
            return InputError(path, place, f"the model hung for {self._timeout:g} s", remedy)
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        problem = f"the model crashed ({how})" + f" after saying: {said}" * bool(said)
        return InputError(path, place, problem, "Correct the model; try it in its own tool.")


class _Dynamics:
    def __init__(self, process: ModelProcess, number: int) -> None:
        self._process, self.number = process, number

    def step(self, inputs: Sequence[float]) -> list[float]:
        outputs: list[float] = self._process.call("step", self.number, inputs)
        return outputs


def split_log(folder: Path) -> tuple[str, str]:
    """The model's last line, and what faulthandler has written after it."""
    text = ""
    with suppress(OSError), (folder / LOG).open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - 50_000, 0))
        text = log.read().decode(errors="replace")
    said, *dump = re.split(r"(?=Timeout \(\d|Fatal Python error|Windows fatal)", text, maxsplit=1)
    return one_line(said.strip().rpartition("\n")[2]), "".join(dump)


def one_line(text: str) -> str:
    """A model's own words, fit for a message."""
    return " ".join("".join(c if c.isprintable() else " " for c in text[:300]).split()).rstrip(".")


def _end(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # a fork has only inherited it
        return
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)  # with whatever the model has started
    with suppress(OSError), process:
        process.kill()
    shutil.rmtree(folder, ignore_errors=True)
