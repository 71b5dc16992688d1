"""These functions check the options of public functions, and spell their names in messages."""

import math
import shlex
from collections.abc import Collection, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

from bicens._errors import DataError

# A call may ask for estimates at this many points, so that a slip cannot exhaust the memory.
MOST_POINTS_ASKED = 20_000_000
# This is None in a call from Python. On the command line it is the text that goes before an
# option's value, which says which file the option is for when a command reads several.
_PREFIX: ContextVar[str | None] = ContextVar("prefix", default=None)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise a DataError unless the option's value is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise DataError(f"{option(name)} must be one of {listed}, not {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Raise a DataError unless the option's value is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DataError(
            f"{option(name)} must be a whole number of at least {minimum}, not {value!r}."
        )


def check_fraction(name: str, value: object) -> None:
    """Raise a DataError unless the option's value lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option(name)} must be a number between 0 and 1, not {value!r}.")


def count_values(values: Any) -> int:
    """Count the numbers in an argument without making an array of it, which might be huge."""
    if isinstance(values, range):
        # `len` overflows on a huge range. Negating before and after makes the division round up.
        length = -((values.start - values.stop) // values.step)
        return max(0, length)
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    if not isinstance(values, list | tuple):
        return 1
    if values and isinstance(values[0], Sized):
        return sum(map(count_values, values))
    return len(values)


def check_points(count: int, what: str) -> None:
    """Raise a DataError if too many points are asked for. `what` names them in the message."""
    if count > MOST_POINTS_ASKED:
        raise DataError(
            f"{count:,} {what} are asked for, and the limit is {MOST_POINTS_ASKED:,}. "
            "Use a coarser grid, or ask for one part at a time."
        )


@contextmanager
def command_line(prefix: str = "") -> Iterator[None]:
    """Make the messages within the block name command-line options instead of keywords."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


def is_command_line() -> bool:
    """Say whether bicens was called from the command line."""
    return _PREFIX.get() is not None


def either(in_python: str, on_command_line: str) -> str:
    """Return the one of two wordings that suits how bicens was called."""
    return on_command_line if is_command_line() else in_python


def option(name: str, value: object = None) -> str:
    """Spell an option as the user would type it: `header_line=3` or `--header-line 3`."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(name, flag)
    prefix = _PREFIX.get() or ""
    typed = shlex.quote(f"{prefix}{value}")
    return either(f"{name}={value!r}", f"{flag} {typed}")


def keyword(name: str) -> str:
    """Spell an option without a value, in a sentence that asks for one: `upto=` or `--upto`."""
    return either(f"{name}=", option(name))


def read_option(name: str, value: object) -> str:
    """Spell an option of `read`, for a message that may be raised long after the file was read."""
    return either(f"bicens.read(..., {option(name, value)})", option(name, value))
