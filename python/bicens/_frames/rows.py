"""One mask for all inputs: the rows in which every needed column has a value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.numbering import THE_DATA, numbered, row_number
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Frame, select


@dataclass(frozen=True)
class Rows:
    """Some rows of the user's data, which remember where they came from."""

    frame: pl.DataFrame
    index: Ints
    """Each row's position in the user's data."""
    sample: str = THE_DATA
    """What to call the data in a message."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """How many rows lacked a value, by column."""
    n_dropped: int = 0
    weights: Floats | None = None
    """As the user gave them, once they have been checked."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, keep: Bools) -> "Rows":
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        frame = self.frame[positions] if self.frame.width else self.frame
        weights = None if self.weights is None else self.weights[positions]
        return replace(self, frame=frame, index=self.index[positions], weights=weights)

    def name(self, bad: Bools) -> str:
        """The first bad row, by its position in the user's data."""
        number = row_number(int(self.index[bad.argmax()]), self.sample)
        return f"row {number} (0-based)" + f" of {self.sample}" * (self.sample != THE_DATA)

    def numbers(self, series: pl.Series) -> Floats:
        """One of its columns as floats. A complaint names the row in the user's data."""
        with numbered({THE_DATA: self.index}, self.sample):
            return read_numbers(series)

    def refuse(self, bad: Bools, where: str, cause: str, remedy: str) -> None:
        """Raise a DataError that names the first bad row, if there is one."""
        if bad.any():
            raise DataError(f"{where}: {self.name(bad)} {cause}. {remedy}")


def all_rows(frame: Frame, columns: Sequence[str]) -> Rows:
    """The columns in every row."""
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
    """Leave out, and count, the rows that lack a value in `columns` (default: all) or `also`.

    Where equal rows were merged, each stands for `counts` of the user's.
    """

    def count(marked: Bools) -> int:
        return int(np.count_nonzero(marked) if counts is None else counts[marked].sum())

    checked = list(rows.frame) if columns is None else [rows.frame[name] for name in columns]
    keep = np.ones(len(rows), dtype=bool)
    dropped = {}
    for series in [*checked, *also]:
        if (absent := _absent(series)) is not None:
            dropped[series.name] = count(absent)
            keep &= ~absent
    if not dropped:
        return rows
    return replace(rows.take(keep), dropped=dropped, n_dropped=count(~keep))


def report_dropped(dropped: Mapping[str, int], n_dropped: int, n_kept: int, sample: str) -> None:
    if n_dropped and not n_kept:
        raise DataError(
            f"Every row of {sample} has a missing value ({_by_column(dropped)}). "
            "Fill those columns in, or leave them out of the model."
        )
    warn_of_dropped(dropped, n_dropped, n_kept, sample)


def warn_of_dropped(dropped: Mapping[str, int], n_dropped: int, n_kept: int, sample: str) -> None:
    if n_dropped:
        warn(
            f"Left out {n_dropped:,} of the {n_dropped + n_kept:,} rows of {sample} "
            f"for missing values: {_by_column(dropped)}."
        )


def _by_column(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())


def _absent(series: pl.Series) -> Bools | None:
    if series.dtype.is_float():
        absent: Bools = np.isnan(series.to_numpy())
        return absent if absent.any() else None
    return series.is_null().to_numpy() if series.null_count() else None
