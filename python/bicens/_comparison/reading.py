"""This module reads the rows of a comparison: each row's times, design, group and stratum.

A *key* is a group's values in the columns of `by`, or a stratum's in those of `within`. A *cell*
holds the rows of one group in one stratum.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Frame, as_expression, collect, column_names, label
from bicens._runtime.options import keyword
from bicens._sample.keys import By, key_columns
from bicens._sample.observations import Observations, read_together
from bicens._sample.reading import Request


@dataclass(frozen=True)
class Compared:
    """Compared holds the rows whose groups are compared, and the words that describe the test.

    Groups and strata are numbered from 0, in the order of their keys.
    """

    observations: Observations
    groups: Ints
    """This is the number of each row's group."""
    strata: Ints | None
    """This is each row's stratum of `within`, or None without one. It is not a survey's stratum."""
    keys: pl.DataFrame
    """This table holds the values of `by`, with a row for each group."""
    null: str
    """This states the null hypothesis in words."""

    @property
    def names(self) -> list[str]:
        """Return the name by which a message calls each group."""
        return [", ".join(map(str, key)) for key in self.keys.iter_rows()]


def read_compared(frame: Frame, request: Request, by: By, within: By | None) -> Compared:
    """Read the usable rows, and number their groups and strata.

    Rows without a value of `within` are left out, with a warning. A stratum that holds only one
    group adds nothing to any test, so its rows are left out too.
    """
    by_columns = key_columns(by)
    within_columns = _within_columns(within)
    by_names = [label(column) for column in by_columns]
    frame, within_names = _with_stratum_columns(frame, within_columns, by_names)
    request = replace(request, columns=within_names)
    # A cell holds the rows of one group in one stratum.
    observations, cells = read_together(frame, request, [*by_columns, *within_names])
    cell_sizes = np.diff(cells.ends, prepend=0)

    def codes_by_row(cell_codes: Ints) -> Ints:
        """Give each row the code of its cell."""
        codes = np.empty(len(observations), dtype=np.int64)
        codes[cells.order] = np.repeat(cell_codes, cell_sizes)
        return codes

    cell_groups, keys = _number_keys(cells.keys[:, : len(by_columns)])
    _check_groups(keys, is_empty=np.bincount(cell_groups, cell_sizes) == 0)
    if observations.doubt:
        warn(observations.doubt)
    groups = codes_by_row(cell_groups)
    null = f"the groups of {', '.join(keys.columns)} share one distribution"
    if within is None:
        return Compared(observations, groups, None, keys, null)

    cell_strata, _ = _number_keys(cells.keys[:, len(by_columns) :])
    within_label = ", ".join(map(label, within_columns))
    n_groups_in_stratum = np.bincount(cell_strata, cell_sizes > 0)
    is_mixed = n_groups_in_stratum > 1
    if not is_mixed.any():
        raise DataError(
            f"No stratum of {within_label} holds more than one group of {', '.join(keys.columns)}, "
            "so there is nothing to compare within it. Use coarser strata or, if whole clusters "
            f"were assigned to the groups, give that column as {keyword('cluster')} in place of "
            f"{keyword('within')}."
        )
    strata = codes_by_row(cell_strata)
    kept_rows = np.flatnonzero(is_mixed[strata])
    # The groups and strata that remain are numbered anew, without gaps.
    kept_groups, new_groups = np.unique(groups[kept_rows], return_inverse=True)
    new_stratum_numbers = np.cumsum(is_mixed) - 1
    return Compared(
        observations=observations.take(kept_rows),
        groups=new_groups,
        strata=new_stratum_numbers[strata[kept_rows]],
        keys=keys[kept_groups],
        null=f"{null} within each stratum of {within_label}",
    )


def _within_columns(within: By | None) -> list[Column]:
    """Return the columns that `within` names as a list, and refuse an empty list of them."""
    if within is None:
        return []
    if isinstance(within, list | tuple) and not within:
        raise DataError("within names no column. Give at least one, or leave it out.")
    return key_columns(within)


def _with_stratum_columns(
    frame: Frame, within: list[Column], taken: list[str]
) -> tuple[Frame, list[str]]:
    """Return the frame with a column for each of `within`, and the names of those columns.

    A request leaves out the rows that lack a named column, so expressions need names. A new name
    gets primes until it differs from the frame's columns and from the names that are `taken`.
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
    if isinstance(frame, pl.LazyFrame):
        return extended, names
    return collect(extended), names


def _number_keys(keys: pl.DataFrame) -> tuple[Ints, pl.DataFrame]:
    """Return each row's position among the distinct rows, and those rows sorted with null last."""
    null_rank = keys.height + 1
    codes = np.zeros(keys.height, dtype=np.int64)
    for column in keys:
        ranks = column.rank("dense").fill_null(null_rank).to_numpy()
        # Numbering anew after each column keeps the combined codes from overflowing.
        combined = codes * (null_rank + 1) + ranks
        _, first_rows, codes = np.unique(combined, return_index=True, return_inverse=True)
    return codes, keys[first_rows]


def _check_groups(keys: pl.DataFrame, is_empty: Bools) -> None:
    """Refuse a single group or an empty one, and warn of a group whose key is missing."""
    if keys.height < 2:
        raise DataError("by makes only one group, so there is nothing to compare.")
    if is_empty.any():
        first_empty = int(is_empty.argmax())
        raise DataError(
            f"Group {keys.row(first_empty)} has no row with a positive weight and with all the "
            "values that the test needs. Leave it out."
        )
    for column in keys:
        if column.has_nulls():
            warn(
                f"Column {column.name!r} has missing values, and their rows are compared as a "
                "group of their own. Leave those rows out or, if that is what you mean, give them "
                "a label."
            )
