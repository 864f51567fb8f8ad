"""Work for all cores. It goes to processes, since small matrices gain nothing by threads."""

import logging
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import TypeVar

JobT = TypeVar("JobT")
ResultT = TypeVar("ResultT")

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


@contextmanager
def spread(
    work: Callable[[JobT], ResultT],
    jobs: Sequence[JobT],
    worthwhile: bool = True,
    executor: Executor | None = None,
) -> Iterator[Iterator[ResultT]]:
    """The results, in the order of the jobs. An error, there or here, ends all of them.

    They are done right here if processes are not `worthwhile`, or if this is a worker already.
    """
    if executor is None and not (worthwhile and multiprocessing.parent_process() is None):
        yield map(work, jobs)
        return
    import loky  # its workers need no `__main__` guard, and take a function from a notebook

    pool = executor or loky.get_reusable_executor(initializer=logging.disable, env=_ONE_THREAD)
    futures = [pool.submit(work, job) for job in jobs]
    try:
        yield (future.result() for future in futures)
    except BaseException:
        if executor is None:  # or a run in real time would be played to its end
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
        for future in futures:
            future.cancel()
        raise
