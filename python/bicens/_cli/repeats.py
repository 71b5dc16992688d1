"""This module decides what an option means when it is given more than once.

An option that takes several values collects them all. An option that takes one value keeps the
last, with a warning if an earlier one differs.
"""

import argparse
import shlex
from collections.abc import Sequence
from typing import Any

from bicens._errors import warn


class KeepLast(argparse.Action):
    """This action stores an option's last value. It is the action of every option that names none.

    It also lists all the values by flag in the namespace's `given_values`, for `warn_of_repeats`.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        """Store the value, and add it to the list of those that the option was given."""
        setattr(namespace, self.dest, values)
        if self.option_strings:
            given_values = vars(namespace).setdefault("given_values", {})
            given_values.setdefault(self.option_strings[0], []).append(values)


class JoinWithCommas(argparse.Action):
    """This action joins an option's values, so that `--at 1,2 --at 3` means `--at 1,2,3`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        """Add the text to any that the option was given before."""
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, f"{earlier},{values}" if earlier else values)


def warn_of_repeats(options: argparse.Namespace) -> None:
    """Warn of each option that takes one value, and was given different values."""
    for flag, values in getattr(options, "given_values", {}).items():
        last_value(flag, values)


def last_value(flag: str, values: Sequence[Any]) -> Any:
    """Return the last of the values given to the option `flag`, and warn if another differs."""
    spellings = [_spell(flag, value) for value in values]
    ignored = [text for text in dict.fromkeys(spellings) if text != spellings[-1]]
    if ignored:
        warn(
            f"{flag} takes one value, and was given several. {spellings[-1]} is used, and not "
            f"{' or '.join(ignored)}. Give it once."
        )
    return values[-1]


def _spell(flag: str, value: object) -> str:
    """Spell an option and its parsed value as a user would type them. True is a bare flag."""
    if value is True:
        return flag
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return f"{flag} {shlex.quote(text)}"
