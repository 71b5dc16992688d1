"""The linear algebra (BLAS) of NumPy and SciPy is kept within the threads that the user allows."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from bicens._runtime.parallel import cores, processors, thread_count

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _ThreadCaps:
    """This class keeps the caps on threads that the running fits have asked for.

    BLAS has one setting for the whole process, so the lowest cap holds until its fit ends.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._caps: list[int] = []
        self._original_threads: list[int] = []

    def add(self, threads: int) -> None:
        """Impose one more cap. The first cap records the libraries' own settings."""
        with self.lock:
            if not self._caps:
                self._original_threads = [library.num_threads for library in _blas_libraries()]
            self._caps.append(threads)
            self._apply()

    def remove(self, threads: int) -> None:
        """Lift one cap. Lifting the last restores the libraries' own settings."""
        with self.lock:
            self._caps.remove(threads)
            self._apply()

    def _apply(self) -> None:
        """Set each library's threads to the lowest of its own setting and the caps."""
        for library, original in zip(_blas_libraries(), self._original_threads, strict=True):
            threads = min([original, *self._caps])
            if threads != library.num_threads:
                library.set_num_threads(threads)


_CAPS = _ThreadCaps()
if hasattr(os, "register_at_fork"):
    # Another thread may hold the lock at the moment of a fork, so the child takes a new one.
    os.register_at_fork(after_in_child=lambda: setattr(_CAPS, "lock", threading.Lock()))


@contextmanager
def bounded_blas() -> Iterator[None]:
    """Limit BLAS to the allowed number of threads within the block."""
    threads = thread_count()
    # BLAS knows nothing of a container's quota, and would start a thread for every processor.
    if threads >= max(cores(), processors()):
        yield
        return
    _CAPS.add(threads)
    try:
        yield
    finally:
        _CAPS.remove(threads)


def bounding_blas(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that it runs within `bounded_blas`.

    The decorator that contextlib offers would hide the user's line from `warn`.
    """

    @wraps(function)
    def bounded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        """Call the function with BLAS limited."""
        with bounded_blas():
            return function(*arguments, **keywords)

    return bounded


@cache
def _blas_libraries() -> list[Any]:
    """Return a controller for each loaded BLAS library whose threads can be set."""
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # SciPy brings a BLAS of its own, which must be loaded first.
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if library.num_threads]
