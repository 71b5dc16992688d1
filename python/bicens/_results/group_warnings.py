"""This module gathers the warnings of a method that runs in every group, to give each kind once."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from bicens._errors import DataError, holding_warnings, warn

# Two warnings are of one kind if they differ only in their numbers.
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")


class GroupWarnings:
    """GroupWarnings holds each kind of warning, with the groups that gave it."""

    def __init__(self) -> None:
        self._by_kind: dict[str, dict[Hashable, Warning]] = {}

    @contextmanager
    def of_group(self, key: Hashable) -> Iterator[None]:
        """Hold the warnings given within the block, and name the group in any DataError."""
        try:
            with holding_warnings() as held:
                yield
        except DataError as error:
            raise DataError(f"Group {key!r}: {error}") from error
        for warning in held:
            kind = _NUMBER.sub("", str(warning))
            self._by_kind.setdefault(kind, {}).setdefault(key, warning)

    def messages(self) -> dict[str, Warning]:
        """Return one warning for each kind, which counts its groups and quotes the first."""
        messages = {}
        for kind, by_group in self._by_kind.items():
            key, warning = next(iter(by_group.items()))
            others = f", the first of {len(by_group):,} with such a warning"
            groups = f"Group {key!r}{others if len(by_group) > 1 else ''}"
            messages[kind] = type(warning)(f"{groups}: {warning}")
        return messages

    def give(self) -> None:
        """Give each kind of warning once."""
        for warning in self.messages().values():
            warn(str(warning), type(warning))
