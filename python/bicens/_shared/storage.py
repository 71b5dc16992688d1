"""Pickles that carry a format number.

A stored fit names the private classes that it is made of. Renaming one, or changing its fields,
is a new format: raise FORMAT, and make `restore` convert the older ones.
"""

from dataclasses import fields
from typing import Any

from bicens._errors import BicensError

FORMAT = 1


class Stored:
    """For a dataclass: pickles its fields, and so none of its caches."""

    def __reduce__(self) -> tuple[Any, ...]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        # The format comes first, so that it is checked before any class that may have changed.
        return restore, (_Format(), type(self), state)


class _Format:
    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (FORMAT,)


def check_format(number: int) -> int:
    if number > FORMAT:
        raise BicensError(
            f"This fit was stored in format {number} by a newer bicens, and this one reads formats "
            f"up to {FORMAT}. Upgrade bicens to open it."
        )
    return number


def restore(number: "int | _Format", kind: type[Any], state: dict[str, Any]) -> Any:
    return kind(**state)
