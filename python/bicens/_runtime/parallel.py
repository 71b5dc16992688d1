"""The user chooses how many threads to use, where to send batches, and whether to show progress."""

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
# Fewer items than this do not repay starting threads.
_FEWEST_ITEMS_FOR_THREADS = 4
# More threads than this would only queue for the GIL between NumPy's calls.
_MOST_ARRAY_THREADS = 4


@dataclass(frozen=True)
class Resources:
    """Resources are the settings of a `parallel` block. None leaves a setting at its default."""

    threads: int | None = None
    """The largest number of cores to use."""
    executor: Any = None
    """The user's executor, to which batches are sent."""
    progress: bool | None = None
    """Whether long work shows a progress bar."""


_CURRENT = ContextVar("resources", default=Resources())  # noqa: B039 (it is frozen)


@contextmanager
def parallel(
    threads: int | None = None, executor: Any = None, progress: bool | None = None
) -> Iterator[None]:
    """Set where the fits in a block run. No result depends on this, beyond BLAS's rounding.

    The settings hold in the Python thread that enters the block. An inner block takes from the
    outer one whatever it leaves unset.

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
    chosen = Resources(
        threads=outer.threads if threads is None else int(threads),
        executor=outer.executor if executor is None else executor,
        progress=outer.progress if progress is None else bool(progress),
    )
    with using_resources(chosen):
        yield


@contextmanager
def using_resources(chosen: Resources) -> Iterator[None]:
    """Put exactly these resources in force within the block, whatever an outer block has set."""
    token = _CURRENT.set(chosen)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def resources() -> Resources:
    """Return the resources that are in force."""
    return _CURRENT.get()


def thread_count() -> int:
    """Return the number of threads that the user allows, capped by BICENS_MAX_THREADS."""
    threads = resources().threads or cores()
    cap = os.environ.get("BICENS_MAX_THREADS", "").strip()
    if not cap:
        return threads
    if not cap.isdecimal() or int(cap) < 1:
        raise DataError(f"BICENS_MAX_THREADS must be a whole number of at least 1, not {cap!r}.")
    return min(threads, int(cap))


def map_in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield the function's result for each item, in order, computing them on a few threads.

    Threads help only with work on arrays, during which NumPy releases the GIL.
    """
    threads = thread_count() if len(items) >= _FEWEST_ITEMS_FOR_THREADS else 1
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(threads, _MOST_ARRAY_THREADS))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def cores() -> int:
    """Return the number of cores that the process can keep busy, given any quota on its time."""
    quota = cpu_quota()
    return min(processors(), quota) if quota else processors()


def processors() -> int:
    """Return the number of processors on which the process may run.

    A container can often run on all the processors of its host, but has time for only a few.
    """
    get_affinity = getattr(os, "sched_getaffinity", None)
    if get_affinity:
        return len(get_affinity(0))
    return os.cpu_count() or 1
