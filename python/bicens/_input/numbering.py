"""Lets messages name rows of the user's data while a part or a digest of them is being read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from bicens._arrays import Ints

THE_DATA = "the data"
_NUMBERS: ContextVar[Mapping[str, Ints] | None] = ContextVar("row_numbers", default=None)


@contextmanager
def numbered(numbers: Mapping[str, Ints]) -> Iterator[None]:
    """Within this block, row i of each named sample is row `numbers[sample][i]` of the user's."""
    outer = _NUMBERS.get() or {}
    token = _NUMBERS.set(
        {name: outer[name][rows] if name in outer else rows for name, rows in numbers.items()}
    )
    try:
        yield
    finally:
        _NUMBERS.reset(token)


def row_number(position: int, sample: str = THE_DATA) -> int:
    numbers = (_NUMBERS.get() or {}).get(sample)
    return int(position if numbers is None else numbers[position])


def is_mapped() -> bool:
    return _NUMBERS.get() is not None
