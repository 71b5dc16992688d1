"""This module keeps rows' numbers right in messages, while code works on some or merged rows.

A message must name the row of the user's own table. So code that passes on only some rows says
which they are, with `within_rows`, and code that writes a message asks `row_number`.

A *sample* is one of the tables that an estimator takes, and is known by the name that messages call
it. The rows *in hand* are those that the running code works on. All positions count from 0.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from bicens._arrays import Ints

# Messages call the table by this name, unless the estimator takes several samples.
THE_DATA = "the data"
# For each sample by name, this holds the position in the user's table of each row in hand.
_NUMBERS: ContextVar[Mapping[str, Ints] | None] = ContextVar("row_numbers", default=None)


def within_rows(
    numbers: Mapping[str, Ints], within: str | None = None
) -> AbstractContextManager[None]:
    """Return a context manager that renumbers rows in messages, for code that works on a subset.

    Within it, row i of each sample stands for row `numbers[sample][i]` of the enclosing code, so
    such contexts may be nested. `within` is the enclosing code's name for the sample, if that
    differs.
    """
    return within_user_rows(
        {name: row_numbers(rows, within or name) for name, rows in numbers.items()}
    )


@contextmanager
def within_user_rows(numbers: Mapping[str, Ints]) -> Iterator[None]:
    """Within this block, let row i of each sample be row `numbers[sample][i]` of the user's table.

    Unlike `within_rows`, this replaces any numbering that is already in force.
    """
    token = _NUMBERS.set(numbers)
    try:
        yield
    finally:
        _NUMBERS.reset(token)


def row_numbers(positions: Ints, sample: str = THE_DATA) -> Ints:
    """Return the positions in the user's table of these rows of the sample in hand."""
    numbers = (_NUMBERS.get() or {}).get(sample)
    return positions if numbers is None else numbers[positions]


def row_number(position: int, sample: str = THE_DATA) -> int:
    """Return the position in the user's table of one row of the sample in hand."""
    numbers = (_NUMBERS.get() or {}).get(sample)
    return int(position if numbers is None else numbers[position])


def is_renumbered() -> bool:
    """Say whether the rows in hand may be a subset or a merging of the user's rows."""
    return _NUMBERS.get() is not None
