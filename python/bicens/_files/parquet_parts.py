"""A table may be stored in many Parquet files, which a folder or a glob pattern names.

Each file holds some of the rows. In the layout called hive partitioning, a folder such as
`year=2020` stands for a column `year`, which has that value in every file beneath the folder.
"""

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from bicens._errors import DataError, first_line, listing, warn
from bicens._files.archives import check_cells
from bicens._files.binary import count_cells
from bicens._frames.tables import similar_columns
from bicens._runtime.options import either

_WILDCARD = re.compile(r"[*?[]")
# Hive, Spark, Arrow and polars all give this name to the partition of rows whose key is null.
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# While the files are scanned, a column of this name says which file each row is from.
_PATH_COLUMN = "bicens file"
# A message lists at most this many files or columns.
_MOST_LISTED = 5


@dataclass(frozen=True)
class ParquetParts:
    """ParquetParts lists the files that together hold one table."""

    name: str
    """The folder or pattern as the user gave it, for messages."""
    root: Path
    """The folder beneath which the names of folders count as partitions."""
    files: Sequence[Path]
    """The Parquet files, in the order of their rows."""
    others: Sequence[Path]
    """The files that were found too, and are not Parquet."""

    @classmethod
    def find(cls, path: object) -> "ParquetParts | None":
        """List the files of a folder or a pattern. Return None if `path` is neither.

        A file that exists is never taken for a pattern, whatever characters its name has.
        """
        if not isinstance(path, str | os.PathLike) or path in ("", "-"):
            return None
        name = str(path)
        # Unlike Path's methods, these functions do not raise on a path that cannot exist.
        expanded = os.path.expanduser(name)  # noqa: PTH111
        if os.path.isdir(expanded):  # noqa: PTH112
            root = Path(expanded)
            found = list(_files_beneath(root))
        elif _WILDCARD.search(name) and not os.path.lexists(expanded):
            root = Path(*takewhile(lambda part: not _WILDCARD.search(part), Path(expanded).parts))
            found = _files_matching(expanded, root)
            if not found:
                raise DataError(f"No file matches {name!r}. Check the path and the pattern.")
        else:
            return None
        files: list[Path] = []
        others: list[Path] = []
        for file in sorted(set(found), key=_natural_order):
            # A damaged part must be an error later, and not be left out as some other file.
            is_part = file.suffix.lower() in (".parquet", ".parq", ".pq") or is_parquet(file)
            (files if is_part else others).append(file)
        if not files:
            contents = f"only {_list_files(others)}" if others else "nor any other data"
            raise DataError(
                f"{name!r} holds no Parquet file, {contents}. Name one file of any format, or a "
                "folder or pattern of Parquet files."
            )
        return cls(name, root, files, others)

    def read(self, kept_as_text: Collection[str]) -> pl.DataFrame:
        """Read all the rows into memory, unless the files declare too many cells for their size."""
        query = self.scan(kept_as_text)
        n_bytes = sum(file.stat().st_size for file in self.files)
        remedy = "If it really holds so many, " + either(
            "give the estimator polars.scan_parquet(path).", "read fewer of its files at once."
        )
        try:
            check_cells(count_cells(query), self.name, n_bytes, remedy)
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise _unreadable(f"Some file of {self.name!r}", error) from error

    def scan(self, kept_as_text: Collection[str] = ()) -> pl.LazyFrame:
        """Return a lazy query of all the rows, with a column for each key of the partitions.

        A key that the files themselves hold as a column is read from them. The other keys take
        the type that their values spell, unless they are among `kept_as_text`.
        """
        if self.others:
            warn(
                f"Files of {self.name!r} that are not Parquet are left out: "
                f"{_list_files(self.others)}. A pattern that ends in *.parquet passes over them."
            )
        schema = self._common_schema()
        keys = self._partition_keys().drop(schema.names(), strict=False)
        if not keys.width:
            return _scan_files(self.files)
        text_keys = {key for name in kept_as_text for key in similar_columns(name, keys.columns)}
        keys = keys.with_columns(_typed(key) for key in keys if key.name not in text_keys)
        # The keys are looked up by each row's file. polars' own reading of partitions would also
        # take the folders above the root, and a union of a scan for each can exhaust its threads.
        query = _scan_files(self.files, path_column=_PATH_COLUMN)
        paths = pl.Series([_spelled(file) for file in self.files])
        path = pl.col(_PATH_COLUMN)
        columns = [
            path.replace_strict(paths, key, return_dtype=key.dtype).alias(key.name) for key in keys
        ]
        return query.with_columns(columns).drop(_PATH_COLUMN)

    def _common_schema(self) -> pl.Schema:
        """Return the columns and their types, and refuse files that do not agree on them."""
        first, *rest = self.files
        schema = _schema_of(first)
        remedy = "Write the files with the same columns and types, or match only those that agree."
        for file in rest:
            other = _schema_of(file)
            for holder, lacker, names in (
                (first, file, [name for name in schema if name not in other]),
                (file, first, [name for name in other if name not in schema]),
            ):
                if names:
                    raise DataError(
                        f"The files of {self.name!r} differ in their columns: {holder} has "
                        f"{listing(names, _MOST_LISTED)}, which {lacker} lacks. {remedy}"
                    )
            for name, dtype in schema.items():
                if other[name] != dtype:
                    raise DataError(
                        f"The files of {self.name!r} differ in their types: column {name!r} is "
                        f"{dtype} in {first}, and {other[name]} in {file}. {remedy}"
                    )
        return schema

    def _partition_keys(self) -> pl.DataFrame:
        """Return the partitions' values as text, with a row for each file and a column per key."""
        partitions = [_partition_of(file.relative_to(self.root)) for file in self.files]
        first = partitions[0]
        for file, partition in zip(self.files, partitions, strict=True):
            if partition.keys() != first.keys():
                raise DataError(
                    f"The files of {self.name!r} are not partitioned alike: {self.files[0]} lies "
                    f"under the keys {list(first)}, and {file} under {list(partition)}. Move the "
                    "stray file, or give a pattern that leaves it out."
                )
        return pl.DataFrame(
            [pl.Series(key, [values[key] for values in partitions], pl.String) for key in first]
        )


def is_parquet(file: Path) -> bool:
    """Say whether a path is a regular file that begins as a Parquet file does."""
    if not file.is_file():
        return False
    try:
        with file.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    except OSError as error:
        raise DataError(f"Cannot open {str(file)!r}: {error.strerror}. Check the path.") from error


def _is_bookkeeping(name: str) -> bool:
    """Say whether a file or folder is hidden, or is a writer's own, such as _SUCCESS."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _files_beneath(folder: Path, ancestors: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield the files of a folder at any depth, except hidden ones and markers such as _SUCCESS.

    `ancestors` are the real paths of the folders above, so that a link to one is not followed.
    """
    real_path = folder.resolve()
    if real_path in ancestors:
        return
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise DataError(
            f"Cannot open {str(folder)!r}: {error.strerror}. Check the path."
        ) from error
    if any(entry.name == "_delta_log" for entry in entries):
        raise DataError(
            f"{str(folder)!r} is a Delta table, whose files also hold rows that were deleted or "
            "replaced. Export the table as plain Parquet first."
        )
    for entry in entries:
        if _is_bookkeeping(entry.name):
            continue
        if entry.is_dir():
            yield from _files_beneath(entry, [*ancestors, real_path])
        else:
            yield entry


def _files_matching(pattern: str, root: Path) -> list[Path]:
    """Return the files that match a pattern, and those beneath any folder that matches it."""
    files: list[Path] = []
    for match in map(Path, glob.glob(pattern, recursive=True)):  # noqa: PTH207
        if not any(map(_is_bookkeeping, match.relative_to(root).parts)):
            files += _files_beneath(match) if match.is_dir() else [match]
    return files


def _natural_order(file: Path) -> list[tuple[int, str]]:
    """Return a key that sorts the numbers in paths by value, so that part-2 precedes part-10."""
    pieces = re.split(r"([0-9]+)", file.as_posix())
    # Splitting on a group leaves the runs of digits at the odd positions.
    return [(int(piece) if position % 2 else 0, piece) for position, piece in enumerate(pieces)]


def _list_files(files: Sequence[Path]) -> str:
    """List the first few files for a message."""
    return listing(files, _MOST_LISTED, str)


def _spelled(file: Path) -> str:
    """Return a file's path in a form that polars takes literally and gives back unchanged."""
    return file.absolute().as_posix()


def _scan_files(files: Sequence[Path], path_column: str | None = None) -> pl.LazyFrame:
    """Scan exactly these files. With `path_column`, add a column that holds each row's file."""
    paths = [_spelled(file) for file in files]
    return pl.scan_parquet(
        paths, glob=False, hive_partitioning=False, include_file_paths=path_column
    )


def _schema_of(file: Path) -> pl.Schema:
    """Read the columns and types from a file's footer, and name the file if it is damaged."""
    try:
        return _scan_files([file]).collect_schema()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise _unreadable(str(file), error) from error


def _unreadable(name: str, error: BaseException) -> DataError:
    """Return the DataError to raise when polars has failed with `error` on the named file."""
    return DataError(
        f"{name} cannot be read as parquet: {first_line(error).rstrip('.')}. If it is damaged or "
        "unfinished, write it again."
    )


def _partition_of(file: Path) -> dict[str, str | None]:
    """Return the key and value of each folder named `key=value` in a file's path."""
    partition: dict[str, str | None] = {}
    for folder in file.parent.parts:
        key, equals, value = folder.partition("=")
        if key and equals:
            partition[unquote(key)] = None if value in ("", _NULL_PARTITION) else unquote(value)
    return partition


def _typed(key: pl.Series) -> pl.Series:
    """Convert a partition's column of text to integers, booleans, dates or floats.

    The column stays text if the conversion would lose a value, or would merge two, as 01 and 1.
    """
    values = key.drop_nulls()
    if values.str.contains(r"^[+-]?[0-9]+$").all():
        # Whole numbers that are too large stay text, since a float would round them.
        typed = key.cast(pl.Int64, strict=False)
    elif values.str.contains(r"^(?i)(true|false)$").all():
        typed = key.str.to_lowercase() == "true"
    elif values.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$").all():
        typed = key.str.to_date("%Y-%m-%d", strict=False)
    else:
        typed = key.cast(pl.Float64, strict=False)
    is_faithful = typed.null_count() == key.null_count() and typed.n_unique() == key.n_unique()
    return typed if is_faithful else key
