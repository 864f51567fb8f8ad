"""Whether a runtime has a state folder, and taking it for one."""

import os
import time
from contextlib import nullcontext, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from mimoloop.errors import InputError

RESTARTING = "restarting"  # a file with the id of the process that is between two runs
_KEPT_SECONDS = 60.0  # for which that counts
_LOCK_SECONDS = 0.1  # for which `is_in_use` may hold the lock


def is_in_use(path: Path) -> bool:
    """Whether a runtime has this folder."""
    try:
        with FileLock(path / "lock", blocking=False) if path.is_dir() else nullcontext():
            return _is_kept_for_a_restart(path)
    except Timeout:
        return True
    except OSError as error:
        problem = f"cannot be opened ({error.strerror})"
        raise InputError(str(path), "", problem, "Be the user that runs the loop.") from None


def is_held_by(pid: int, path: Path) -> bool:
    """Whether that process has this folder's lock open. Only Linux can deny it."""
    if not Path("/proc/self/fd").is_dir():
        return True
    with suppress(OSError):
        lock = (path / "lock").stat()
        for descriptor in Path(f"/proc/{pid:d}/fd").iterdir():
            with suppress(FileNotFoundError):  # it has just been closed
                if os.path.samestat(descriptor.stat(), lock):
                    return True
    return False


def lock_of(path: Path) -> BaseFileLock:
    """The system releases it however the process ends."""
    return FileLock(path / "lock", timeout=_LOCK_SECONDS, thread_local=False)


def acquire(lock: BaseFileLock, path: Path) -> None:
    """Raises `InputError` if another runtime has the folder, and `OSError`."""
    path.mkdir(parents=True, exist_ok=True)
    with suppress(Timeout):
        lock.acquire()
        if not _is_kept_for_a_restart(path):
            return
        lock.release()
    remedy = "Stop that one first. A run in --shadow can take another --state-dir."
    raise InputError(str(path), "", "is in use by a running mimoloop", remedy)


def _is_kept_for_a_restart(path: Path) -> bool:
    """Whether another process is between two runs, when it holds no lock."""
    with suppress(OSError, ValueError):
        if abs(time.time() - (file := path / RESTARTING).stat().st_mtime) < _KEPT_SECONDS:
            os.kill(pid := int(file.read_text()), 0)
            return pid != os.getpid()
    return False


def unusable(path: Path, error: OSError) -> InputError:
    """For a folder that the system refuses."""
    problem = f"cannot be used as the state folder ({error.strerror})"
    return InputError(str(path), "", problem, "Give a writable folder with --state-dir.")
