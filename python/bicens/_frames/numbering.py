"""Lets messages name rows of the user's data while some, or merged ones, are being read."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from bicens._arrays import Ints

THE_DATA = "the data"
_NUMBERS: ContextVar[Mapping[str, Ints] | None] = ContextVar("row_numbers", default=None)


def numbered(
    numbers: Mapping[str, Ints], within: str | None = None
) -> AbstractContextManager[None]:
    """Within this block, row i of each named sample is row `numbers[sample][i]` outside it.

    `within` is what the sample is called outside, if that differs.
    """
    return renumbered({name: row_numbers(rows, within or name) for name, rows in numbers.items()})


@contextmanager
def renumbered(numbers: Mapping[str, Ints]) -> Iterator[None]:
    """The same, where `numbers` are already positions in the user's data."""
    token = _NUMBERS.set(numbers)
    try:
        yield
    finally:
        _NUMBERS.reset(token)


def row_numbers(positions: Ints, sample: str = THE_DATA) -> Ints:
    numbers = (_NUMBERS.get() or {}).get(sample)
    return positions if numbers is None else numbers[positions]


def row_number(position: int, sample: str = THE_DATA) -> int:
    numbers = (_NUMBERS.get() or {}).get(sample)
    return int(position if numbers is None else numbers[position])


def is_mapped() -> bool:
    return _NUMBERS.get() is not None
