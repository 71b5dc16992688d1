"""Runs a task over many items in chunks: here, or on the user's executor."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from bicens._shared.parallel import Resources, resources, using
from bicens._shared.progress import Progress

Item = TypeVar("Item")
Raw = TypeVar("Raw")
Result = TypeVar("Result")

# Enough that workers finish together and a lost one costs little, and few enough to be cheap.
_CHUNKS_FOR_AN_EXECUTOR = 64


def map_chunks(
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    unit: str,
    most: int,
    finish: Callable[[Raw], Result],
    fits_in_each: int = 1,
) -> list[Result]:
    """A result for each item, in order.

    `task` takes up to `most` items, and must pickle. `finish` always runs here, so it need not.
    """
    with Progress(unit, len(items), fits_in_each) as progress:
        if (executor := resources().executor) is not None:
            return _collect(executor, task, items, most, finish, progress)
        results = []
        for chunk in _split(items, most):
            results += map(finish, task(chunk))
            progress.advance(len(chunk))
        return results


def _collect(
    executor: Any,
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    most: int,
    finish: Callable[[Raw], Result],
    progress: Progress,
) -> list[Result]:
    # Dask would otherwise hash every argument, to look for tasks that it has already run.
    options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    chunks = _split(items, min(most, math.ceil(len(items) / _CHUNKS_FOR_AN_EXECUTOR)))
    pending: deque[Any] = deque()
    results = []
    try:
        pending.extend(executor.submit(_Job(task, chunk), **options) for chunk in chunks)
        while pending:
            done = pending[0].result()
            pending.popleft()
            results += map(finish, done)
            progress.advance(len(done))
    finally:
        for future in pending:
            future.cancel()
    return results


class _Job:
    """A chunk as one opaque callable, since Dask rebuilds the tuples and lists among arguments."""

    def __init__(self, task: Callable[[Sequence[Any]], list[Any]], chunk: Sequence[Any]) -> None:
        self._task, self._chunk = task, chunk

    def __call__(self) -> list[Any]:
        # The executor decides how many cores are busy.
        with using(Resources(threads=1, progress=False)):
            return self._task(self._chunk)


def _split(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    size = max(size, 1)
    return [items[start : start + size] for start in range(0, len(items), size)]
