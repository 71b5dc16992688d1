"""Checks on the keyword arguments of public functions, and their names in messages."""

import math
import shlex
from collections.abc import Collection, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

from bicens._errors import DataError

MOST_POINTS_ASKED = 20_000_000
# None in Python. On the command line, what goes before the value of an option.
_PREFIX: ContextVar[str | None] = ContextVar("prefix", default=None)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise DataError(f"{option(name)} must be one of {listed}, not {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DataError(
            f"{option(name)} must be a whole number of at least {minimum}, not {value!r}."
        )


def check_fraction(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option(name)} must be a number between 0 and 1, not {value!r}.")


def count_values(values: Any) -> int:
    """How many numbers an argument holds, found without building it, as a range need not be."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    if not isinstance(values, list | tuple):
        return 1
    nested = values and isinstance(values[0], Sized)
    return sum(map(count_values, values)) if nested else len(values)


def check_points(count: int, what: str) -> None:
    if count > MOST_POINTS_ASKED:
        raise DataError(
            f"{count:,} {what} are asked for, and the limit is {MOST_POINTS_ASKED:,}. "
            "Use a coarser grid, or ask for one part at a time."
        )


@contextmanager
def command_line(prefix: str = "") -> Iterator[None]:
    """Within this block, messages name command-line options instead of keywords."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


def is_command_line() -> bool:
    return _PREFIX.get() is not None


def either(in_python: str, on_command_line: str) -> str:
    """The wording that suits how bicens was called."""
    return in_python if _PREFIX.get() is None else on_command_line


def option(name: str, value: object = None) -> str:
    """A keyword as the user would type it: `header_line=3` or `--header-line 3`."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(name, flag)
    typed = shlex.quote(f"{_PREFIX.get() or ''}{value}")
    return either(f"{name}={value!r}", f"{flag} {typed}")


def read_option(name: str, value: object) -> str:
    """An option of `read`, for a message that may be raised long after reading."""
    return either(f"bicens.read(..., {option(name, value)})", option(name, value))
