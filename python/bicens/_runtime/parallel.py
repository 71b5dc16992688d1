"""How many threads to use, where to send batches, and whether to show progress."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from bicens._errors import DataError
from bicens._runtime.options import check_count
from bicens._runtime.quota import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")
# Fewer items do not repay starting threads, and more threads would only queue for the GIL.
_FEW_ITEMS, _MOST_ARRAY_THREADS = 4, 4


@dataclass(frozen=True)
class Resources:
    threads: int | None = None
    executor: Any = None
    progress: bool | None = None


_CURRENT = ContextVar("resources", default=Resources())  # noqa: B039 (it is frozen)


@contextmanager
def parallel(
    threads: int | None = None, executor: Any = None, progress: bool | None = None
) -> Iterator[None]:
    """Set where the fits in a block run. No result depends on this, beyond BLAS's rounding.

    They hold in the Python thread that enters the block. An inner block keeps what it leaves unset.

    Args:
        threads: The most cores to use, as threads, BLAS threads or worker processes. By default
            all that a container allows, up to the variable BICENS_MAX_THREADS.
        executor: A `concurrent.futures` executor or a `dask.distributed.Client`, which is sent
            groups and bootstrap replicates in chunks.
        progress: Whether long work shows a progress bar on standard error. By default, only on a
            terminal or in a notebook.

    Example:
        >>> with bc.parallel(threads=1):
        ...     bc.npmle(bc.simulate.survey(500), ("l1", "r1"), ("l2", "r2")).converged
        True
    """
    if threads is not None:
        check_count("threads", threads)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise DataError(
            "executor must be a concurrent.futures executor or a dask.distributed Client, "
            f"not {type(executor).__name__}."
        )
    outer = resources()
    with using(
        Resources(
            outer.threads if threads is None else int(threads),
            outer.executor if executor is None else executor,
            outer.progress if progress is None else bool(progress),
        )
    ):
        yield


@contextmanager
def using(chosen: Resources) -> Iterator[None]:
    token = _CURRENT.set(chosen)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def resources() -> Resources:
    return _CURRENT.get()


def thread_count() -> int:
    threads = resources().threads or cores()
    cap = os.environ.get("BICENS_MAX_THREADS", "").strip()
    if not cap:
        return threads
    if not cap.isdecimal() or int(cap) < 1:
        raise DataError(f"BICENS_MAX_THREADS must be a whole number of at least 1, not {cap!r}.")
    return min(threads, int(cap))


def map_in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results in order, for array work that frees the GIL."""
    if len(items) < _FEW_ITEMS or (threads := thread_count()) == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(threads, _MOST_ARRAY_THREADS))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def cores() -> int:
    """How many the process can keep busy."""
    return min(processors(), cpu_quota() or processors())


def processors() -> int:
    """How many it may run on. A container often has all its host's, and time for a few."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1
