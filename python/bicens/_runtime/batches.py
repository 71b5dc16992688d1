"""A batch runs one task over many items, such as groups or replicates, a chunk at a time.

The chunks run in this process, in our own worker processes, or on the user's executor. Their
results come back in the order of the items wherever they ran.
"""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from bicens._errors import first_line, warn
from bicens._runtime.options import command_line, is_command_line
from bicens._runtime.parallel import Resources, resources, thread_count, using_resources
from bicens._runtime.progress import Progress

Item = TypeVar("Item")
Raw = TypeVar("Raw")
Result = TypeVar("Result")

# An executor gets about this many chunks. That is enough for its workers to finish together and
# for a lost chunk to cost little, and few enough that sending them is cheap.
_CHUNKS_FOR_AN_EXECUTOR = 64
# A machine with many cores needs more chunks than that to keep them all busy.
_CHUNKS_PER_THREAD = 4


def map_chunks(
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    unit: str,
    most: int,
    finish: Callable[[Raw], Result],
    fits_in_each: int = 1,
) -> list[Result]:
    """Return a result for each item, from a task that does its work on the Rust core's threads.

    Args:
        task: Maps a chunk of items to a raw result for each. It must pickle, since it goes to the
            user's executor if there is one.
        items: The items, in the order of the results.
        unit: What the progress bar calls the items.
        most: The largest number of items in a chunk.
        finish: Maps a raw result to the final one. It runs in this process, so it need not pickle.
        fits_in_each: How many of the core's fits make one item, for the progress bar.
    """
    results: list[Result] = []
    with Progress(unit, len(items), fits_in_each) as progress:

        def receive(chunk_results: list[Raw]) -> None:
            """Finish and keep the results of one chunk."""
            results.extend(map(finish, chunk_results))
            progress.advance(len(chunk_results))

        executor = resources().executor
        if executor is not None:
            _run_on_executor(executor, task, items, most, receive)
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
    """Return a result for each item, from a task that holds the GIL and so cannot use threads.

    The batch starts in this process, and moves to worker processes once the remaining items would
    repay the time to start them. If the user has given an executor, all the items go there.

    Args:
        task: Maps a chunk of items to a result for each. It returns its errors and never raises.
        items: The items, in the order of the results.
        unit: What the progress bar calls the items.
        known_to_be_long: Whether to start the workers at once, without timing the first items.
    """
    if resources().executor is not None:
        return map_chunks(task, items, unit, len(items), lambda result: result)
    results: list[Result] = []
    threads = thread_count()
    with Progress(unit, len(items)) as progress:

        def receive(chunk_results: list[Result]) -> None:
            """Keep the results of one chunk."""
            results.extend(chunk_results)
            progress.advance(len(chunk_results))

        if threads > 1 and _can_be_pickled(task):
            for item in _until_workers_pay(items, threads, known_to_be_long):
                receive(_Job(task, [item])())
            remaining = items[len(results) :]
            if remaining:
                _run_on_workers(threads, task, remaining, receive)
        # Items are left if no workers could be used, or if the workers failed.
        for item in items[len(results) :]:
            receive(_Job(task, [item])())
    return results


def _until_workers_pay(items: Sequence[Item], threads: int, is_long: bool) -> Iterator[Item]:
    """Yield items for the caller to run in this process, and stop once workers would be faster.

    Each item is timed from its yield until the caller asks for the next. The generator stops when
    spreading the remaining items over `threads` worker processes would save more time than starting
    them takes. With `is_long` it stops at once, provided that workers can start and several items
    remain.
    """
    from bicens._runtime.workers import seconds_to_start

    start_seconds = seconds_to_start()
    can_start = start_seconds < math.inf
    first_seconds = 0.0
    later_seconds = 0.0
    for n_done, item in enumerate(items):
        # The first item also pays for imports and caches, so its time counts only if it was long.
        if n_done > 1:
            seconds_per_item = later_seconds / (n_done - 1)
        elif first_seconds > max(start_seconds, 1):
            seconds_per_item = first_seconds
        else:
            seconds_per_item = 0.0
        n_left = len(items) - n_done
        n_per_worker = math.ceil(n_left / threads)
        seconds_saved = (n_left - n_per_worker) * seconds_per_item
        if n_left > 1 and can_start and (is_long or seconds_saved > start_seconds):
            return
        started = time.monotonic()
        yield item
        seconds = time.monotonic() - started
        if n_done == 0:
            first_seconds = seconds
        else:
            later_seconds += seconds


def _run_on_workers(
    threads: int,
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    receive: Callable[[list[Raw]], None],
) -> None:
    """Run the items in our own worker processes. If those fail, warn and leave the rest undone."""
    from bicens._runtime.workers import workers

    try:
        with workers(threads) as executor:
            _run_on_executor(executor, task, items, len(items), receive, cancel=False)
    except Exception as error:  # Loading the user's functions in a worker may raise anything.
        cause = first_line(error)
        warn(f"The worker processes failed, so the batch goes on with one core. {cause}")


def _run_on_executor(
    executor: Any,
    task: Callable[[Sequence[Item]], list[Raw]],
    items: Sequence[Item],
    largest_chunk: int,
    receive: Callable[[list[Raw]], None],
    cancel: bool = True,
) -> None:
    """Submit the items in chunks, and pass each chunk's results to `receive`, in order.

    With `cancel`, an error or an interrupt withdraws the chunks that are still waiting.
    """
    # Dask would otherwise hash every argument, to look for tasks that it has already run.
    is_dask = hasattr(executor, "scheduler_info")
    options = {"pure": False} if is_dask else {}
    n_chunks = max(_CHUNKS_FOR_AN_EXECUTOR, _CHUNKS_PER_THREAD * thread_count())
    chunk_size = min(largest_chunk, math.ceil(len(items) / n_chunks))
    pending: deque[Any] = deque()
    try:
        for chunk in _split(items, chunk_size):
            pending.append(executor.submit(_Job(task, chunk), **options))
        while pending:
            answer = pending[0].result()
            # A job that ran in another process answers in bytes.
            receive(pickle.loads(answer) if isinstance(answer, bytes) else answer)
            pending.popleft()
    finally:
        if cancel:
            for future in pending:
                future.cancel()


class _Job:
    """A job is a task and one chunk of its items, as a callable without arguments.

    The chunk is hidden inside because Dask rebuilds any tuples and lists among a call's arguments.
    """

    __name__ = "bicens"  # Dask's dashboard shows this name.

    def __init__(self, task: Callable[[Sequence[Any]], list[Any]], chunk: Sequence[Any]) -> None:
        """Hold the work, and note whether its messages should name command-line options."""
        self._task = task
        self._chunk = chunk
        self._from_command = is_command_line()

    def __call__(self) -> list[Any]:
        """Run the task on one thread, since the executor decides how many cores are busy."""
        wording = command_line() if self._from_command else nullcontext()
        with using_resources(Resources(threads=1, progress=False)), wording:
            return self._task(self._chunk)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a `_PickledJob`, with the user's code in it if that can be pickled."""
        import cloudpickle

        from bicens._runtime.user_code import pickled

        try:
            return _PickledJob, (pickled(vars(self)),)
        except Exception:  # The user's own workers may be able to import what cannot be sent.
            return _PickledJob, (cloudpickle.dumps(vars(self)),)


class _PickledJob:
    """A job takes this form in another process, where it arrives and answers as bytes.

    Dask's own transport can leave arrays misaligned, and bytes keep the arrays out of its hands.
    """

    __name__ = "bicens"

    def __init__(self, content: bytes) -> None:
        """Hold the pickled attributes of a `_Job`."""
        self._content = content

    def __call__(self) -> bytes:
        """Rebuild the job, run it, and return its results pickled."""
        job = _Job.__new__(_Job)
        vars(job).update(pickle.loads(self._content))
        return pickle.dumps(job())

    def __reduce__(self) -> tuple[Any, ...]:
        return _PickledJob, (self._content,)


def _can_be_pickled(task: object) -> bool:
    """Say whether a task can be sent to another process."""
    from bicens._runtime.user_code import pickled

    try:
        pickled(task)
    except Exception:  # A moment function may hold a lock or a connection.
        return False
    return True


def _split(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """Cut the items into consecutive chunks of this size. The last chunk may be shorter."""
    size = max(size, 1)
    return [items[start : start + size] for start in range(0, len(items), size)]
