"""These functions say whether writing a file would change what the command reads."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from bicens._files.parquet_parts import ParquetParts


def is_input(path: Path, options: argparse.Namespace) -> bool:
    """Say whether the command reads this existing file, under any name or as part of a folder."""
    for argument in _inputs(options):
        for file in _files_read(argument):
            # An input that cannot be opened gets its error when it is read.
            with suppress(OSError, ValueError, RuntimeError, AttributeError):
                if file == "-":
                    status = os.fstat(sys.stdin.fileno())
                else:
                    status = Path(file).expanduser().stat()
                if os.path.samestat(status, path.stat()):
                    return True
    return False


def table_joined_by(path: Path, options: argparse.Namespace) -> str | None:
    """Return the input folder or pattern that covers a new Parquet file at `path`, or None.

    The next command would read such a file as more rows of that input.
    """
    if path.suffix.lower() != ".parquet":
        return None
    target = path.resolve()
    for argument in _inputs(options):
        parts = ParquetParts.find(argument)
        if parts is None:
            continue
        pattern = Path(os.path.expanduser(argument)).parts[len(parts.root.parts) :]  # noqa: PTH111
        # A folder beneath the root may be a link that leads out of it, so each is tried.
        for folder in {parts.root, *(file.parent for file in parts.files)}:
            if target.is_relative_to(folder.resolve()):
                beneath_root = folder.relative_to(parts.root) / target.relative_to(folder.resolve())
                if _is_covered(beneath_root.parts, pattern):
                    return argument
    return None


def _is_covered(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Say whether a path, or a folder above it, matches a pattern. Both are split at the slashes.

    An empty pattern stands for a whole folder, and `**` for any number of folders.
    """
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_is_covered(names[start:], pattern[1:]) for start in range(len(names)))
    return bool(names) and fnmatch(names[0], pattern[0]) and _is_covered(names[1:], pattern[1:])


def _inputs(options: argparse.Namespace) -> list[str]:
    """Return every file, folder or pattern that the command was given to read."""
    arguments = [getattr(options, name, None) for name in (*options.file_arguments, "scan", "fit")]
    return [argument for argument in arguments if argument is not None]


def _files_read(argument: str) -> Sequence[str | Path]:
    """Return the files that an input stands for: a folder's, a PLINK set's, or just itself."""
    parts = ParquetParts.find(argument)
    if parts is not None:
        return parts.files
    if argument.lower().endswith(".bed"):
        return [argument, *(Path(argument).with_suffix(suffix) for suffix in (".fam", ".bim"))]
    return [argument]
