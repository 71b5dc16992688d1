"""The errors and warnings that bicens raises."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent) + os.sep
_HELD: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


class BicensError(Exception):
    """The base of every error that bicens raises.

    Example:
        >>> issubclass(bc.DataError, bc.BicensError)
        True
    """


class DataError(BicensError, ValueError):
    """The data, or an argument that describes them, cannot be used as given.

    Example:
        >>> try:
        ...     bc.npmle({"l": [2], "r": [1]}, ("l", "r"))
        ... except bc.DataError as error:
        ...     print("row 0" in str(error))
        True
    """


class MissingExtraError(BicensError, ImportError):
    """A feature needs an optional dependency that is not installed.

    Example:
        >>> try:
        ...     ax = marriage.plot()
        ... except bc.MissingExtraError as error:
        ...     print(error)
    """


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
        ...     bc.npmle(bc.simulate.survey(100), ("l1", "r1"), max_iter=0).converged
        False
    """


class DataWarning(UserWarning):
    """The result was computed, but something in the data limits what it means.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = bc.npmle(bc.simulate.rightcens(300), ("l1", "r1"), ("l2", "r2"))
        >>> caught[0].category is bc.DataWarning
        True
    """


def missing_extra(feature: str, package: str, extra: str) -> MissingExtraError:
    return MissingExtraError(
        f"{feature} needs {package}, which is not installed. "
        f"Install it with `pip install {package}`; it is part of bicens' extra '{extra}'."
    )


def first_line(error: BaseException) -> str:
    """Another library's error, without the query plan or hints that follow it."""
    return str(error).partition("\n")[0]


def listing(values: Sequence[object], most: int = 20, show: Callable[[Any], str] = repr) -> str:
    """The first values, for a message."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(show, values[:most])) + rest


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line where the user called into bicens, however deep the cause lies."""
    if (held := _HELD.get()) is not None:
        held.append(category(message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collects what `warn` would raise. Unlike `catch_warnings`, it is safe among threads."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warnings_are_held() -> bool:
    return _HELD.get() is not None
