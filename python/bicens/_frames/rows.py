"""This module takes subsets of the user's rows, and leaves out rows that lack a needed value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.numbering import THE_DATA, row_number, within_rows
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Frame, select


@dataclass(frozen=True)
class Rows:
    """Rows hold a subset of the user's data, and remember where each row came from."""

    frame: pl.DataFrame
    index: Ints
    """Each row's position in the user's data."""
    sample: str = THE_DATA
    """What to call the data in a message."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """The number of rows that were left out for lack of a value, by column."""
    n_dropped: int = 0
    """The number of rows that were left out in all. One row may lack several values."""
    weights: Floats | None = None
    """Each row's weight as the user gave it, once the weights have been checked."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, keep: Bools) -> "Rows":
        """Return the rows that `keep` marks, with their positions and weights."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        frame = self.frame[positions] if self.frame.width else self.frame
        weights = None if self.weights is None else self.weights[positions]
        return replace(self, frame=frame, index=self.index[positions], weights=weights)

    def name(self, bad: Bools) -> str:
        """Name the first of the `bad` rows for a message, by its position in the user's data."""
        number = row_number(int(self.index[bad.argmax()]), self.sample)
        of_sample = "" if self.sample == THE_DATA else f" of {self.sample}"
        return f"row {number} (0-based){of_sample}"

    def numbers(self, series: pl.Series) -> Floats:
        """Return a column of these rows as floats. An error names the row in the user's data."""
        with within_rows({THE_DATA: self.index}, self.sample):
            return read_numbers(series)

    def refuse(self, bad: Bools, where: str, cause: str, remedy: str) -> None:
        """Raise a DataError that names the first bad row, if there is one."""
        if bad.any():
            raise DataError(f"{where}: {self.name(bad)} {cause}. {remedy}")


def all_rows(frame: Frame, columns: Sequence[str]) -> Rows:
    """Select these columns, each once, in every row of a table."""
    selected = pl.DataFrame(select(frame, list(dict.fromkeys(columns))))
    if columns:
        height = selected.height
    elif isinstance(frame, pl.DataFrame):
        height = frame.height
    else:
        height = frame.select(pl.len()).collect().item()
    return Rows(selected, np.arange(height))


def drop_incomplete(
    rows: Rows,
    columns: Sequence[str] | None = None,
    *,
    also: Sequence[pl.Series] = (),
    counts: Floats | None = None,
) -> Rows:
    """Leave out the rows that have a missing value, and record in the result how many they were.

    The values checked are those of `columns`, which are all the frame's by default, and those of
    the extra columns in `also`. Where equal rows were merged, `counts` says how many of the user's
    rows each stands for.
    """

    def count(marked: Bools) -> int:
        """Return the number of the user's rows that the marked rows stand for."""
        return int(np.count_nonzero(marked) if counts is None else counts[marked].sum())

    checked = list(rows.frame) if columns is None else [rows.frame[name] for name in columns]
    keep = np.ones(len(rows), dtype=bool)
    dropped = {}
    for series in [*checked, *also]:
        is_missing = _missing_rows(series)
        if is_missing is not None:
            dropped[series.name] = count(is_missing)
            keep &= ~is_missing
    if not dropped:
        return rows
    return replace(rows.take(keep), dropped=dropped, n_dropped=count(~keep))


def report_dropped(dropped: Mapping[str, int], n_dropped: int, n_kept: int, sample: str) -> None:
    """Warn of the rows that were left out for missing values, or raise if no row is left."""
    if n_dropped and not n_kept:
        raise DataError(
            f"Every row of {sample} has a missing value ({_by_column(dropped)}). "
            "Fill those columns in, or leave them out of the model."
        )
    warn_of_dropped(dropped, n_dropped, n_kept, sample)


def warn_of_dropped(dropped: Mapping[str, int], n_dropped: int, n_kept: int, sample: str) -> None:
    """Warn of how many rows were left out for missing values in each column, if any were."""
    if n_dropped:
        warn(
            f"Left out {n_dropped:,} of the {n_dropped + n_kept:,} rows of {sample} "
            f"for missing values: {_by_column(dropped)}."
        )


def _by_column(dropped: Mapping[str, int]) -> str:
    """List the counts of missing values for a message, as in "3 in 'age', 1 in 'sex'"."""
    return ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())


def _missing_rows(series: pl.Series) -> Bools | None:
    """Mark the rows of a column that are null or NaN, or return None if there are none."""
    if series.dtype.is_float():
        is_missing: Bools = np.isnan(series.to_numpy())
        return is_missing if is_missing.any() else None
    return series.is_null().to_numpy() if series.null_count() else None
