"""Our own worker processes, for fits that hold the GIL."""

import atexit
import multiprocessing
import os
import signal
import sys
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


class _Pool:
    """Not loky's reusable executor: there is one of those, and it may be the user's."""

    def __init__(self, count: int) -> None:
        from loky import ProcessPoolExecutor

        self.executor = ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_leave_interrupts_to_parent, env=_ONE_THREAD
        )
        self.count, self.last_use = count, time.monotonic()
        self._surroundings, self._imports = _surroundings(), _imports()

    @property
    def is_current(self) -> bool:
        """Whether the workers still run, and would find the same files and modules as we do."""
        return (
            time.monotonic() - self.last_use < _IDLE_SECONDS
            and not self.executor._flags.broken
            and self._surroundings == _surroundings()
            and all(self._imports.get(name, spec) is spec for name, spec in _imports().items())
        )

    def rest(self) -> None:
        self.last_use, self._imports = time.monotonic(), _imports() | self._imports


# The idle workers, by the process that started them. A batch takes them out while it runs.
_IDLE: dict[int, _Pool] = {}
_STARTERS: set[int] = set()
# An executor that outlives loky's own module prints a traceback as it goes.
atexit.register(_IDLE.clear)


def seconds_to_start() -> float:
    """Infinite in a process that can have none: a daemon, or a fork of one that has some."""
    if multiprocessing.current_process().daemon or _STARTERS - {os.getpid()}:
        return float("inf")
    pool = _IDLE.get(os.getpid())
    return REUSE_SECONDS if pool is not None and pool.is_current else START_SECONDS


@contextmanager
def workers(count: int) -> Iterator[Any]:
    """An executor that needs no `__main__` guard. It stays for the next batch, for a while."""
    _STARTERS.add(os.getpid())
    pool = _IDLE.pop(os.getpid(), None)
    if pool is not None and not (pool.count == count and pool.is_current):
        pool.executor.shutdown(kill_workers=True)
        pool = None
    pool = pool or _Pool(count)
    try:
        yield pool.executor
    except BaseException:
        pool.executor.shutdown(kill_workers=True)
        raise
    pool.rest()
    if _IDLE.setdefault(os.getpid(), pool) is not pool:  # Another thread's came back first.
        pool.executor.shutdown()


def _surroundings() -> tuple[object, ...]:
    return os.path.realpath(os.curdir), list(sys.path), dict(os.environ)


def _imports() -> dict[str, object]:
    """Reloading a module gives it a new specification."""
    modules = sys.modules.copy().items()
    return {name: vars(it).get("__spec__") for name, it in modules if type(it) is type(sys)}


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
