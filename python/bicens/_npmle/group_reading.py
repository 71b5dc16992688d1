"""Reads the rows of a comparison of groups: each row's times, design, group and stratum."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Frame, as_expression, collect, column_names, label
from bicens._sample.keys import By, key_columns
from bicens._sample.observations import Observations, read_together
from bicens._sample.reading import Request


@dataclass(frozen=True)
class Compared:
    """The rows that are compared. Groups and strata are numbered from 0, in their keys' order."""

    observations: Observations
    groups: Ints
    strata: Ints | None
    """Those of `within`, which are not a survey's strata. None for a test without them."""
    keys: pl.DataFrame
    """The values of `by`, with a row for each group."""
    null: str
    """The hypothesis, in words."""

    @property
    def names(self) -> list[str]:
        """What to call each group in a message."""
        return [", ".join(map(str, key)) for key in self.keys.iter_rows()]


def read_compared(frame: Frame, request: Request, by: By, within: By | None) -> Compared:
    """Read the usable rows. Those without a value of `within` are left out, with a warning."""
    by_columns = key_columns(by)
    within_columns = _listed(within)
    frame, within_names = _with_strata(frame, within_columns, list(map(label, by_columns)))
    request = replace(request, columns=within_names)
    # A cell holds the rows of one group in one stratum.
    observations, cells = read_together(frame, request, [*by_columns, *within_names])
    cell_sizes = np.diff(cells.ends, prepend=0)

    def by_row(of_cells: Ints) -> Ints:
        codes = np.empty(len(observations), dtype=np.int64)
        codes[cells.order] = np.repeat(of_cells, cell_sizes)
        return codes

    cell_groups, keys = _number_keys(cells.keys[:, : len(by_columns)])
    _check_groups(keys, np.bincount(cell_groups, cell_sizes) == 0)
    if observations.doubt:
        warn(observations.doubt)
    null = f"the groups of {', '.join(keys.columns)} share one distribution"
    if within is None:
        return Compared(observations, by_row(cell_groups), None, keys, null)

    cell_strata, _ = _number_keys(cells.keys[:, len(by_columns) :])
    within_label = ", ".join(map(label, within_columns))
    # A stratum of one group says nothing on how the groups differ.
    is_mixed = np.bincount(cell_strata, cell_sizes > 0) > 1
    if not is_mixed.any():
        raise DataError(
            f"No stratum of {within_label} holds more than one group of {', '.join(keys.columns)}, "
            "so there is nothing to compare within it. Use coarser strata or, if whole clusters "
            "were assigned to the groups, give that column as cluster= in place of within=."
        )
    strata = by_row(cell_strata)
    kept = is_mixed[strata]
    present, groups = np.unique(by_row(cell_groups)[kept], return_inverse=True)
    return Compared(
        observations.take(np.flatnonzero(kept)),
        groups,
        (np.cumsum(is_mixed) - 1)[strata[kept]],
        keys[present],
        f"{null} within each stratum of {within_label}",
    )


def _listed(within: By | None) -> list[Column]:
    if within is None:
        return []
    if isinstance(within, list | tuple) and not within:
        raise DataError("within names no column. Give at least one, or leave it out.")
    return key_columns(within)


def _with_strata(frame: Frame, within: list[Column], taken: list[str]) -> tuple[Frame, list[str]]:
    """Return the frame with a column for each of `within`, and the names of those columns.

    A request leaves out the rows that lack a named column, so expressions need names.
    """
    if not within:
        return frame, []
    existing = column_names(frame)
    names: list[str] = []
    added = {}
    for column in within:
        expression = as_expression(column, existing)
        name = label(column)
        if isinstance(column, pl.Expr) or name in [*taken, *names]:
            while name in [*existing, *taken, *names]:
                name += "′"
            added[name] = expression
        names.append(name)
    if not added:
        return frame, names
    extended = frame.lazy().with_columns(**added)
    return (extended if isinstance(frame, pl.LazyFrame) else collect(extended)), names


def _number_keys(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Return each row's place among the distinct rows, and those in order, with null last."""
    ranks = [column.rank("dense").fill_null(keys.height + 1).to_numpy() for column in keys]
    codes = np.zeros(keys.height, dtype=np.int64)
    for rank in ranks:
        combined = codes * (keys.height + 2) + rank
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    return codes, keys[first]


def _check_groups(keys: pl.DataFrame, is_empty: Bools) -> None:
    if keys.height < 2:
        raise DataError("by makes only one group, so there is nothing to compare.")
    if len(empty := np.flatnonzero(is_empty)):
        raise DataError(
            f"Group {keys.row(int(empty[0]))} has no row with a positive weight and with all the "
            "values that the test needs. Leave it out."
        )
    for column in keys:
        if column.has_nulls():
            warn(
                f"Column {column.name!r} has missing values, and their rows are compared as a "
                "group of their own. Leave those rows out or, if that is what you mean, give them "
                "a label."
            )
