"""This module adapts argparse, so that help prints safely and abbreviations keep their meaning."""

import argparse
import sys
from collections.abc import Collection
from typing import Any, NoReturn

from bicens._cli.repeats import KeepLast
from bicens._cli.terminal import print_output


class CommandParser(argparse.ArgumentParser):
    """A CommandParser parses the arguments of `bicens`, or of one of its commands."""

    yielding_flags: Collection[str] = ()
    """The flags that leave an abbreviation to any other flag that begins with it too."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.register("action", None, KeepLast)

    def error(self, message: str) -> NoReturn:
        """Exit with a usage message, and with advice if the shell has expanded a pattern."""
        if message.startswith("unrecognized arguments") and message.endswith(".parquet"):
            message += ". To read several files, put their pattern in quotes: 'data/*.parquet'."
        super().error(message)

    def _get_option_tuples(self, option_string: str) -> list[Any]:
        """Return the options that an abbreviation may mean, as tuples that hold the flag second."""
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[1] not in self.yielding_flags] or matches

    def _print_message(self, message: str, file: Any = None) -> None:
        """Print the help or a usage message in the same way as the commands print their results.

        argparse's own method hides a failure to write, and stops at a character such as ±.
        """
        if file is sys.stdout:
            print_output(message)
        else:
            super()._print_message(message, file)
