"""A command that runs out of memory says so, and does not exit with a verdict such as 1.

This is imported before the libraries are, and so imports nothing but the standard library.
"""

import mmap
import os
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

_BLAS_BYTES = 128 * 2**20  # for numpy or for scipy, each with its own OpenBLAS and one buffer
_REMEDY = "Raise the limit on memory or free some, or ask for less, such as a shorter span."


@contextmanager
def reporting_a_lack_of_memory() -> Iterator[None]:
    """Libraries raise nearly anything then, such as `ImportError` or `SystemError`."""
    try:
        yield
    except BrokenExecutor:
        problem = "a worker process was killed, most likely for lack of memory"
    except Exception as error:
        if not isinstance(error, MemoryError) and _has_room(_BLAS_BYTES):
            raise
        problem = "out of memory"
    else:
        return
    print(f"error: {problem}. {_REMEDY}", file=sys.stderr)
    sys.exit(2)


def reserve_for_blas(scipy: bool) -> None:
    """Under a cap such as `ulimit -v`, have OpenBLAS take all of its memory now.

    If it is refused some later, it raises nothing: it exits with 1, or tries again for ever.
    """
    if not _is_capped():
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread takes another buffer
    _require_room(_BLAS_BYTES)
    import numpy as np

    square = np.eye(256) @ np.eye(256)
    if scipy:
        _require_room(_BLAS_BYTES)
        from scipy.linalg import blas

        blas.dgemm(1.0, square, square)


def _is_capped() -> bool:
    if sys.platform != "linux":
        return False
    from resource import RLIM_INFINITY, RLIMIT_AS, RLIMIT_DATA, getrlimit

    return any(getrlimit(each)[0] != RLIM_INFINITY for each in (RLIMIT_AS, RLIMIT_DATA))


def _require_room(size: int) -> None:
    if not _has_room(size):
        raise MemoryError


def _has_room(size: int) -> bool:
    try:
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY).close()
    except (OSError, MemoryError):
        return False
    return True
