"""Write to standard output and error, which may be full, closed, or short of characters."""

import os
import sys
from contextlib import suppress
from io import TextIOWrapper
from typing import TextIO

from bicens._errors import BicensError
from bicens._results.summary import with_plain_signs


def print_output(text: str, *, is_data: bool = False) -> None:
    """Write text to standard output.

    If the reader has left, as `head` does, this raises BrokenPipeError. Data go out in UTF-8,
    because a local code page would change the labels whose characters it lacks.
    """
    try:
        if is_data and not text.isascii() and isinstance(sys.stdout, TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise BicensError(f"Cannot write to standard output: {error.strerror}.") from error


def print_message(kind: str, message: object) -> None:
    """Write a message to standard error, as the `kind` "warning" or "error".

    A failure to write is ignored, since the exit status is then the only way left to tell the user.
    """
    with suppress(OSError):
        _write(sys.stderr, f"bicens: {kind}: {message}\n")


def _write(stream: TextIO | None, text: str) -> None:
    """Write and flush text, with a plain spelling for each character that the stream lacks."""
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
