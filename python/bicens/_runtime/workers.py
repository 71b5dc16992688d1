"""Our own worker processes, for fits that hold the GIL."""

import multiprocessing
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Starting workers, which import SciPy and formulaic, and reaching those that still run.
START_SECONDS, REUSE_SECONDS = 2.0, 0.1
_IDLE_SECONDS = 60
_ONE_THREAD = {
    f"{name}_THREADS": "1" for name in ("POLARS_MAX", "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM")
}
# When the workers were last used, by the process that started them.
_LAST_USE: dict[int, float] = {}


def seconds_to_start() -> float:
    """Infinite in a process that can have none: a daemon, or a fork of one that has some."""
    if multiprocessing.current_process().daemon or set(_LAST_USE) - {os.getpid()}:
        return float("inf")
    idle = time.monotonic() - _LAST_USE.get(os.getpid(), -float("inf"))
    return REUSE_SECONDS if idle < _IDLE_SECONDS else START_SECONDS


@contextmanager
def workers(count: int) -> Iterator[Any]:
    """An executor that needs no `__main__` guard. It stays for the next batch, for a while."""
    from loky import get_reusable_executor

    executor = get_reusable_executor(
        count, timeout=_IDLE_SECONDS, initializer=_leave_interrupts_to_parent, env=_ONE_THREAD
    )
    _LAST_USE[os.getpid()] = -float("inf")
    try:
        yield executor
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    _LAST_USE[os.getpid()] = time.monotonic()


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
