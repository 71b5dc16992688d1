"""This module defines bicens' errors and warnings, and the functions that word and raise them."""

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
    """Every error that bicens raises is a BicensError.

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
    """Return the error that says which package a feature lacks, and how to install it."""
    return MissingExtraError(
        f"{feature} needs {package}, which is not installed. "
        f"Install it with `pip install {package}`; it is part of bicens' extra '{extra}'."
    )


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, without the query plan or hints below."""
    return str(error).partition("\n")[0]


def listing(values: Sequence[object], most: int = 20, show: Callable[[Any], str] = repr) -> str:
    """List values for a message: the first `most` of them, and then a count of the rest."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(show, values[:most])) + rest


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line where the user called into bicens, however deep the cause lies."""
    held = _HELD.get()
    if held is not None:
        held.append(category(message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect the warnings that `warn` is given within the block, instead of raising them.

    Unlike `warnings.catch_warnings`, this is safe among threads.
    """
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warnings_are_held() -> bool:
    """Say whether a `holding_warnings` block is collecting the warnings."""
    return _HELD.get() is not None
