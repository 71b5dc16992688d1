"""Fits that hold the GIL run in our own worker processes, which are kept between batches."""

import atexit
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

# New workers take about this long to start, since they import SciPy and formulaic.
START_SECONDS = 2.0
# Workers that still run from an earlier batch take about this long to reach.
REUSE_SECONDS = 0.1
# Workers end after this long without work, which frees their memory.
_IDLE_SECONDS = 60
# There is a worker for each core, so the libraries within a worker get one thread.
_ONE_THREAD = {
    f"{name}_THREADS": "1" for name in ("POLARS_MAX", "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM")
}


class _Pool:
    """A pool is a set of worker processes, with a record of the state in which they began.

    It does not use loky's reusable executor, since a process has only one, which may be the user's.
    """

    def __init__(self, count: int) -> None:
        """Make an executor with `count` workers."""
        from loky import ProcessPoolExecutor

        self.executor = ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_leave_interrupts_to_parent, env=_ONE_THREAD
        )
        self.count = count
        self.last_use = time.monotonic()
        self._environment = _environment()
        self._module_specs = _module_specs()

    @property
    def is_current(self) -> bool:
        """Say whether the workers can be used again for another batch.

        They can if they have not timed out or broken, and since they started this process has
        neither reloaded a module nor changed its working directory, import path or environment
        variables.
        """
        return (
            time.monotonic() - self.last_use < _IDLE_SECONDS
            and not self.executor._flags.broken
            and self._environment == _environment()
            and not self._has_reloaded_module()
        )

    def _has_reloaded_module(self) -> bool:
        """Say whether this process has reloaded a module that the workers may have imported."""
        known = self._module_specs
        return any(known.get(name, spec) is not spec for name, spec in _module_specs().items())

    def mark_idle(self) -> None:
        """Record that a batch has ended, and add the modules imported since to those watched."""
        self.last_use = time.monotonic()
        self._module_specs = _module_specs() | self._module_specs


# An idle pool is kept under the id of the process that started it. A batch takes the pool out while
# it runs, so that two threads never share one.
_IDLE_POOLS: dict[int, _Pool] = {}
# These are the ids of the processes that have started workers. A fork inherits its parent's.
_STARTED_BY: set[int] = set()
# An executor that outlives loky's own module prints a traceback as it goes.
atexit.register(_IDLE_POOLS.clear)


def seconds_to_start() -> float:
    """Estimate the seconds that it would take to have workers ready.

    The time is infinite in a process that can have none: a daemon, or a fork of one that has some.
    """
    is_fork = bool(_STARTED_BY - {os.getpid()})
    if multiprocessing.current_process().daemon or is_fork:
        return float("inf")
    pool = _IDLE_POOLS.get(os.getpid())
    return REUSE_SECONDS if pool is not None and pool.is_current else START_SECONDS


@contextmanager
def workers(count: int) -> Iterator[Any]:
    """Yield an executor with `count` worker processes, and keep it a while for the next batch.

    The user's script needs no `__main__` guard. An error or an interrupt ends the workers.
    """
    process_id = os.getpid()
    _STARTED_BY.add(process_id)
    pool = _IDLE_POOLS.pop(process_id, None)
    if pool is not None and not (pool.count == count and pool.is_current):
        pool.executor.shutdown(kill_workers=True)
        pool = None
    if pool is None:
        pool = _Pool(count)
    try:
        yield pool.executor
    except BaseException:
        pool.executor.shutdown(kill_workers=True)
        raise
    pool.mark_idle()
    kept_pool = _IDLE_POOLS.setdefault(process_id, pool)
    if kept_pool is not pool:  # Another thread's pool came back first.
        pool.executor.shutdown()


def _environment() -> tuple[object, ...]:
    """Return what a new worker inherits: the working directory, import path and variables."""
    return os.path.realpath(os.curdir), list(sys.path), dict(os.environ)


def _module_specs() -> dict[str, object]:
    """Return the specification of each imported module. Reloading a module gives it a new one."""
    return {
        name: vars(module).get("__spec__")
        for name, module in sys.modules.copy().items()
        if type(module) is ModuleType
    }


def _leave_interrupts_to_parent() -> None:
    """Make a worker ignore Ctrl-C, since the parent process ends its workers itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
