"""Standard output and error, which may be full, closed, or unable to show every character."""

import os
import sys
from contextlib import suppress
from io import TextIOWrapper
from typing import TextIO

from bicens._errors import BicensError
from bicens._results.summary import with_plain_signs


def show(text: str, *, is_data: bool = False) -> None:
    """Write to standard output. A reader that has left, as `head` does, is a BrokenPipeError.

    Data go out in UTF-8, because a local code page would change the labels that it lacks.
    """
    try:
        if is_data and not text.isascii() and isinstance(sys.stdout, TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise BicensError(f"Cannot write to standard output: {error.strerror}.") from error


def say(kind: str, message: object) -> None:
    """Where even standard error fails, the exit status is all that is left."""
    with suppress(OSError):
        _write(sys.stderr, f"bicens: {kind}: {message}\n")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None or stream.closed:
        raise OSError(0, "it is closed")
    encoding = stream.encoding or "utf-8"
    text = with_plain_signs(text, encoding)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python would try the unwritten text again as it exits, and fail with a traceback.
        with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
