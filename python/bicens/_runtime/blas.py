"""Keeps the linear algebra of NumPy and SciPy within the threads that the user allows."""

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
    """BLAS has one setting for the process, so the lowest limit of the running fits holds."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._wanted: list[int] = []
        self._original: list[int] = []

    def add(self, threads: int) -> None:
        with self.lock:
            if not self._wanted:
                self._original = [library.num_threads for library in _libraries()]
            self._wanted.append(threads)
            self._apply()

    def remove(self, threads: int) -> None:
        with self.lock:
            self._wanted.remove(threads)
            self._apply()

    def _apply(self) -> None:
        for library, original in zip(_libraries(), self._original, strict=True):
            if (threads := min([original, *self._wanted])) != library.num_threads:
                library.set_num_threads(threads)


_LIMITS = _ThreadCaps()
if hasattr(os, "register_at_fork"):
    # Another thread may hold the lock at the moment of a fork.
    os.register_at_fork(after_in_child=lambda: setattr(_LIMITS, "lock", threading.Lock()))


@contextmanager
def bounded_blas() -> Iterator[None]:
    # BLAS knows nothing of a container's quota.
    if (threads := thread_count()) >= max(cores(), processors()):
        yield
        return
    _LIMITS.add(threads)
    try:
        yield
    finally:
        _LIMITS.remove(threads)


def bounding_blas(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`bounded_blas` as a decorator. contextlib's own would hide the user's line from `warn`."""

    @wraps(function)
    def bounded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with bounded_blas():
            return function(*arguments, **keywords)

    return bounded


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # It brings a BLAS of its own.
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.num_threads]
