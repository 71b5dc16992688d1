"""Runs a task over many items in chunks: here, in worker processes, or on the user's executor."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from bicens._errors import first_line, warn
from bicens._runtime.options import command_line, is_command_line
from bicens._runtime.parallel import Resources, resources, thread_count, using
from bicens._runtime.progress import Progress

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
    """A result for each item, in order, from a task that runs on the core's threads.

    `task` takes up to `most` items, and must pickle. `finish` always runs here, so it need not.
    """
    results: list[Result] = []
    with Progress(unit, len(items), fits_in_each) as progress:

        def receive(done: list[Raw]) -> None:
            results.extend(map(finish, done))
            progress.advance(len(done))

        if (executor := resources().executor) is not None:
            _send(executor, task, items, most, receive)
        else:
            for chunk in _split(items, most):
                receive(task(chunk))
    return results


def map_in_processes(
    task: Callable[[Sequence[Item]], list[Result]],
    items: Sequence[Item],
    unit: str,
    known_to_be_long: bool = False,
) -> list[Result]:
    """A result for each item, in order, from a task that holds the GIL and never raises.

    It starts here, and moves to worker processes once the rest would repay their start.
    """
    if resources().executor is not None:
        return map_chunks(task, items, unit, len(items), lambda result: result)
    results: list[Result] = []
    threads = thread_count()
    with Progress(unit, len(items)) as progress:

        def receive(done: list[Result]) -> None:
            results.extend(done)
            progress.advance(len(done))

        if threads > 1 and _can_be_sent(task):
            for item in _until_workers_pay(items, threads, known_to_be_long):
                receive(_Job(task, [item])())
            if rest := items[len(results) :]:
                _send_to_workers(threads, task, rest, receive)
        for item in items[len(results) :]:
            receive(_Job(task, [item])())
    return results


def _until_workers_pay(items: Sequence[Item], threads: int, is_long: bool) -> Iterator[Item]:
    """The first items. It times what the caller does with them."""
    from bicens._runtime.workers import seconds_to_start

    cost, spent, first = seconds_to_start(), 0.0, 0.0
    for done, item in enumerate(items):
        left = len(items) - done
        # The first also pays for imports and caches, so it counts only if it was long.
        each = spent / (done - 1) if done > 1 else first * (first > max(cost, 1))
        saving = (left - math.ceil(left / threads)) * each
        if left > 1 and cost < math.inf and (is_long or saving > cost):
            return
        start = time.monotonic()
        yield item
        taken = time.monotonic() - start
        first, spent = (first, spent + taken) if done else (taken, 0.0)


def _send_to_workers(
    threads: int,
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    receive: Callable[[list[Raw]], None],
) -> None:
    from bicens._runtime.workers import workers

    try:
        with workers(threads) as executor:
            _send(executor, task, items, len(items), receive, cancel=False)
    except Exception as error:  # Loading the user's functions there may raise anything.
        cause = first_line(error)
        warn(f"The worker processes failed, so the batch goes on with one core. {cause}")


def _send(
    executor: Any,
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    most: int,
    receive: Callable[[list[Raw]], None],
    cancel: bool = True,
) -> None:
    """`cancel` withdraws the waiting chunks if this is stopped."""
    # Dask would otherwise hash every argument, to look for tasks that it has already run.
    options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    count = max(_CHUNKS_FOR_AN_EXECUTOR, 4 * thread_count())
    chunks = _split(items, min(most, math.ceil(len(items) / count)))
    pending: deque[Any] = deque()
    try:
        pending.extend(executor.submit(_Job(task, chunk), **options) for chunk in chunks)
        while pending:
            done = pending[0].result()
            receive(pickle.loads(done) if isinstance(done, bytes) else done)
            pending.popleft()
    finally:
        for future in pending if cancel else ():
            future.cancel()


class _Job:
    """A chunk as one opaque callable, since Dask rebuilds the tuples and lists among arguments."""

    __name__ = "bicens"  # Its name on Dask's dashboard.

    def __init__(self, task: Callable[[Sequence[Any]], list[Any]], chunk: Sequence[Any]) -> None:
        self._task, self._chunk, self._from_command = task, chunk, is_command_line()

    def __call__(self) -> list[Any]:
        wording = command_line() if self._from_command else nullcontext()
        # The executor decides how many cores are busy.
        with using(Resources(threads=1, progress=False)), wording:
            return self._task(self._chunk)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        from bicens._runtime.user_code import pickled

        try:
            return _SentJob, (pickled(vars(self)),)
        except Exception:  # The user's own workers may be able to import what cannot be sent.
            return _SentJob, (cloudpickle.dumps(vars(self)),)


class _SentJob:
    """It arrives and answers as bytes: Dask's own transport can leave arrays misaligned."""

    __name__ = "bicens"

    def __init__(self, content: bytes) -> None:
        self._content = content

    def __call__(self) -> bytes:
        job = _Job.__new__(_Job)
        vars(job).update(pickle.loads(self._content))
        return pickle.dumps(job())

    def __reduce__(self) -> tuple[Any, ...]:
        return _SentJob, (self._content,)


def _can_be_sent(task: object) -> bool:
    from bicens._runtime.user_code import pickled

    try:
        pickled(task)
    except Exception:  # A moment function may hold a lock or a connection.
        return False
    return True


def _split(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    size = max(size, 1)
    return [items[start : start + size] for start in range(0, len(items), size)]
