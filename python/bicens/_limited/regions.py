"""This module describes where a sample is censored or truncated, and sorts rows by those regions.

The master is the sample that has the limits, and the refreshment sample is the clean one that gmm
adds. The only sample of tobit counts as a master.

The censored region is the values at or beyond a censoring limit. The truncation region is the
values that a master row can have: rows outside it are absent from the master. A box is a region
given by a lower and an upper limit on each of some columns.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Real
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._frames.kept_expressions import is_row_wise
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Frame, collect, label, query_for, similar_columns
from bicens._limited.rounding import snap_to_limits
from bicens._runtime.options import either

Limit: TypeAlias = float | Column | None
# A box gives each of some columns its lower and upper limit.
Box: TypeAlias = Mapping[str, tuple[Limit, Limit]]

# The rows hold the value of a truncating expression under this name.
_VISIBLE = "(truncation region)"


class RowKind(IntEnum):
    """A row's kind says which sample it is in, and on which side of the limits it lies.

    All rows of a kind enter the moments of gmm with the same factor.
    """

    MASTER = 0
    """These are the master rows whose values are all exact."""
    REFRESHMENT = 1
    """These are the refreshment rows that the master would have seen exactly."""
    BEYOND = 2
    """These are the refreshment rows that the master would have censored."""
    CENSORED = 3
    """These are the master rows with some column at its limit."""
    OUTSIDE = 4
    """These are the refreshment rows that the master would have truncated."""

    @property
    def in_master(self) -> bool:
        """Say whether rows of this kind belong to the master sample."""
        return self in IN_MASTER


IN_MASTER = (RowKind.MASTER, RowKind.CENSORED)
IN_REFRESHMENT = (RowKind.REFRESHMENT, RowKind.BEYOND, RowKind.OUTSIDE)


@dataclass(frozen=True, eq=False)
class ColumnLimits:
    """ColumnLimits are the lower and upper limit at which one column is censored or truncated.

    A limit is a number, which is infinite on an open side, or a column or expression of the data.
    """

    column: str
    lower: float | Column
    upper: float | Column
    role: str
    """The role of the limits is "censoring" or "truncation"."""

    @property
    def inputs(self) -> dict[str, Column]:
        """Return the limits that come from the data, by the key under which the rows hold them."""
        sides = {"lower": self.lower, "upper": self.upper}
        return {
            self._key(side): limit for side, limit in sides.items() if not isinstance(limit, float)
        }

    def limits(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the lower and upper limit in each row, and refuse limits in the wrong order."""
        lower = self._read_limit(rows, "lower", self.lower)
        upper = self._read_limit(rows, "upper", self.upper)
        rows.refuse(
            lower >= upper if self.role == "censoring" else lower > upper,
            f"Column {self.column!r}",
            f"has a lower {self.role} limit that is not below its upper one",
            "Give the limits as (lower, upper).",
        )
        return lower, upper

    def read(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """Return the column's value, its lower limit and its upper limit in each row.

        A value that differs from a limit only by rounding is returned as that limit.
        """
        values = rows.numbers(rows.frame[self.column])
        remedy = "A censored value is recorded as its limit."
        rows.refuse(np.isinf(values), f"Column {self.column!r}", "is infinite", remedy)
        lower, upper = self.limits(rows)
        values = snap_to_limits(values, lower)
        values = snap_to_limits(values, upper)
        return values, lower, upper

    def __str__(self) -> str:
        """Describe the limits in words, such as "wage below at 0 and above at top"."""
        sides = []
        for word, limit in (("below", self.lower), ("above", self.upper)):
            if not isinstance(limit, float):
                sides.append(f"{word} at {label(limit)}")
            elif not math.isinf(limit):
                sides.append(f"{word} at {limit:.12g}")
        return f"{self.column} {' and '.join(sides) or 'nowhere'}"

    def _key(self, side: str) -> str:
        """Return the name under which the rows hold the "lower" or the "upper" limit."""
        return f"({side} {self.role} limit of {self.column})"

    def _read_limit(self, rows: Rows, side: str, limit: float | Column) -> Floats:
        """Return the limit on one side in each row, and refuse a row in which it is null."""
        if isinstance(limit, float):
            return np.broadcast_to(limit, len(rows))
        series = rows.frame[self._key(side)].alias(label(limit))
        if series.dtype == pl.Boolean and self.role == "censoring":
            return self._limits_from_flags(rows, side, series)
        values = rows.numbers(series)
        rows.refuse(
            np.isnan(values),
            f"Column {label(limit)!r}",
            f"is null, so the {side} limit of {self.column!r} is unknown",
            "Give the limit that the row has, or would have had in the master; "
            f"{'-inf' if side == 'lower' else 'inf'} is no limit.",
        )
        return values

    def _limits_from_flags(self, rows: Rows, side: str, flags: pl.Series) -> Floats:
        """Return the limits where a Boolean column of flags was given in place of a limit.

        A flagged row is censored at its own value, and any other row has an infinite limit.
        """
        if self.column not in rows.frame.columns:
            raise DataError(
                f"{flags.name!r} flags the censored rows, and does not say where the limit of a "
                "new row lies. Fit with the limits themselves, or predict the latent mean."
            )
        remedy = "Make it true or false in every row."
        rows.refuse(flags.is_null().to_numpy(), f"The flag {flags.name!r}", "is null", remedy)
        values = rows.numbers(rows.frame[self.column])
        return np.where(flags.to_numpy(), values, -np.inf if side == "lower" else np.inf)


@dataclass(frozen=True, eq=False)
class Regions:
    """Regions say where the master's values are censored, and where its rows are absent."""

    censored: tuple[ColumnLimits, ...]
    """The limits of each censored column."""
    box: tuple[ColumnLimits, ...]
    """The limits of each truncated column. The master has only rows within all of them."""
    visible: pl.Expr | None
    """An expression that is true where the master can see a row. It is given in place of a box."""

    @classmethod
    def parse(cls, censored: object, truncated: object, outcome: Sequence[str] = ()) -> "Regions":
        """Read the user's arguments `censored` and `truncated`.

        `outcome` names the columns that the outcome reads. If there is just one, a pair of limits
        that names no column belongs to it.
        """
        censoring = _parse_box(censored, "censored", "censoring", outcome)
        if isinstance(truncated, pl.Expr):
            return cls(censoring, (), truncated)
        return cls(censoring, _parse_box(truncated, "truncated", "truncation", outcome), None)

    def respelled(self, read: Sequence[str], available: Sequence[str]) -> "Regions":
        """Return the regions with each censored column spelled as the model spells it.

        The model's spellings are in `read`. Two spellings are the same column if they match the
        same names in `available`, as those that differ only in case or spacing do.
        """
        model_spellings = {tuple(similar_columns(name, available)): name for name in read}
        censored = []
        for bounds in self.censored:
            matches = tuple(similar_columns(bounds.column, available))
            spelling = model_spellings.get(matches) if matches else None
            censored.append(replace(bounds, column=spelling or bounds.column))
        return replace(self, censored=tuple(censored))

    def frozen(self, master: Frame) -> "Regions":
        """Return the regions with each limit such as `pl.col("y").max()` replaced by its number.

        The number is computed in the master, and then holds for a refreshment sample and new rows.
        """

        def freeze(bounds: ColumnLimits) -> ColumnLimits:
            """Return one column's limits with numbers in the place of such expressions."""
            lower = _frozen_limit(bounds.lower, master)
            upper = _frozen_limit(bounds.upper, master)
            return replace(bounds, lower=lower, upper=upper)

        censored = tuple(map(freeze, self.censored))
        return replace(self, censored=censored, box=tuple(map(freeze, self.box)))

    @property
    def truncates(self) -> bool:
        """Say whether the master lacks the rows outside some region."""
        return bool(self.box) or self.visible is not None

    @property
    def censored_columns(self) -> list[str]:
        """Return the names of the columns that have censoring limits."""
        return [bounds.column for bounds in self.censored]

    @property
    def limited_columns(self) -> list[str]:
        """Return the names of the columns that have limits of either role. A row needs them all."""
        return list(dict.fromkeys(bounds.column for bounds in self.censored + self.box))

    @property
    def truncated_columns(self) -> list[str]:
        """Return the names of the columns that decide whether a row is truncated."""
        in_expression = [] if self.visible is None else self.visible.meta.root_names()
        return [bounds.column for bounds in self.box] + in_expression

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns that decide whether a row is censored or truncated."""
        return list(dict.fromkeys(self.limited_columns + self.truncated_columns))

    @property
    def inputs(self) -> dict[str, Column]:
        """Return the limits and any expression to be read from the data, by their keys in rows."""
        inputs: dict[str, Column] = {} if self.visible is None else {_VISIBLE: self.visible}
        for bounds in self.censored + self.box:
            inputs |= bounds.inputs
        return inputs

    def unobserved_columns(self, kind: RowKind) -> list[str]:
        """Return the names of the columns whose true values rows of this kind may not show."""
        return self.censored_columns if kind == RowKind.CENSORED else []

    def describe(self) -> dict[str, str]:
        """Return the summary's lines "Censored" and "Truncated", for whichever of them applies."""
        truncated = "; ".join(map(str, self.box))
        if self.visible is not None:
            columns = dict.fromkeys(self.visible.meta.root_names())
            truncated = f"to a region in {', '.join(columns)}"
        facts = {"Censored": "; ".join(map(str, self.censored)), "Truncated": truncated}
        return {name: text for name, text in facts.items() if text}

    def kinds_of(self, rows: Rows, in_master: bool) -> Ints:
        """Return the RowKind of each row of one sample. Refuse a master row beyond its limits."""
        reaches_limit = np.zeros(len(rows), dtype=bool)
        for bounds in self.censored:
            values, lower, upper = bounds.read(rows)
            if in_master:
                _refuse_beyond(rows, bounds, values, lower, upper)
            reaches_limit |= (values <= lower) | (values >= upper)
        if in_master:
            self._refuse_outside(rows, reaches_limit)
            return np.where(reaches_limit, RowKind.CENSORED, RowKind.MASTER)
        kind_if_inside = np.where(reaches_limit, RowKind.BEYOND, RowKind.REFRESHMENT)
        return np.where(self._is_outside(rows), RowKind.OUTSIDE, kind_if_inside)

    def exposed(self, rows: Rows) -> Bools:
        """Say which rows could have been truncated, had their limited columns had other values.

        They are the rows with a finite limit of truncation, or all rows if an expression gives the
        region.
        """
        is_exposed = np.full(len(rows), self.visible is not None)
        for bounds in self.box:
            for limit in bounds.limits(rows):
                is_exposed |= np.isfinite(limit)
        return is_exposed

    def _is_outside(self, rows: Rows) -> Bools:
        """Say which rows lie outside the region to which the master is truncated."""
        if self.visible is not None:
            return ~_read_visible(rows)
        is_outside = np.zeros(len(rows), dtype=bool)
        for bounds in self.box:
            values, lower, upper = bounds.read(rows)
            is_outside |= (values < lower) | (values > upper)
        return is_outside

    def _refuse_outside(self, rows: Rows, is_censored: Bools) -> None:
        """Refuse a master row outside the truncation region, unless its values are censored."""
        for bounds in self.box:
            values, lower, upper = bounds.read(rows)
            _refuse_beyond(rows, bounds, np.where(is_censored, np.nan, values), lower, upper)
        if self.visible is not None:
            rows.refuse(
                ~_read_visible(rows) & ~is_censored,
                "The truncation region",
                "lies outside it",
                "The expression must be true for every row that the master can hold.",
            )


def flag_advice() -> str:
    """Return the remedy that ends a message about censored values which miss their limit."""
    flag = either("censored_flag=", "--censored-flag")
    return (
        "A limit is on the scale of the raw column, not the formula's. Give it exactly as the "
        f"censored rows record it, or name a column that flags them with {flag}."
    )


def _read_visible(rows: Rows) -> Bools:
    """Return the value of the truncating expression in each row, which must be true or false."""
    flags = rows.frame[_VISIBLE]
    if flags.dtype != pl.Boolean:
        raise DataError(
            f"The expression for truncated= gives {flags.dtype} values. It must be true "
            "where the master can see a row, as in pl.col('income') < 50_000."
        )
    remedy = "Make the expression true or false in every row."
    rows.refuse(flags.is_null().to_numpy(), "The truncation region", "gives null", remedy)
    return flags.to_numpy()


def _refuse_beyond(
    rows: Rows, bounds: ColumnLimits, values: Floats, lower: Floats, upper: Floats
) -> None:
    """Refuse a master row whose value is below its lower limit or above its upper one."""
    remedy = (
        flag_advice()
        if bounds.role == "censoring"
        else "The master holds only rows within the limits: check them, and the samples' order."
    )
    sides = ((values < lower, lower, "below"), (values > upper, upper, "above"))
    for is_beyond, limit, side in sides:
        row = is_beyond.argmax()
        cause = f"is {values[row]:.15g}, {side} its {bounds.role} limit of {limit[row]:.15g}"
        rows.refuse(is_beyond, f"Column {bounds.column!r}", cause, remedy)


def _frozen_limit(limit: float | Column, master: Frame) -> float | Column:
    """Return the one number to which a limit reduces the master's rows, or else the limit."""
    if not isinstance(limit, pl.Expr) or is_row_wise(limit):
        return limit
    try:
        query = query_for(master, {"length": limit.len(), "value": limit.first()})
        lengths, values = collect(query.head(1))
    except DataError:
        # Reading the sample meets the same fault, and its message names the sample.
        return limit
    if lengths.to_list() != [1] or not values.dtype.is_numeric():
        return limit
    value = values.cast(pl.Float64).fill_nan(None).item()
    return limit if value is None else float(value)


def _parse_box(
    box: object, keyword: str, role: str, outcome: Sequence[str]
) -> tuple[ColumnLimits, ...]:
    """Read the argument `keyword`: limits by column, or one pair for the outcome's only column."""
    if box is None:
        return ()
    if isinstance(box, tuple | list) and len(outcome) == 1:
        box = {outcome[0]: box}
    example = f"as in {keyword}={{'age': (None, 'limit')}}"
    if not isinstance(box, Mapping):
        raise DataError(f"{keyword}= must give each column its (lower, upper) limits, {example}.")
    parsed = []
    for column, pair in box.items():
        is_pair = isinstance(pair, Sequence) and not isinstance(pair, str) and len(pair) == 2
        if not isinstance(column, str) or not is_pair:
            raise DataError(f"The limits of {column!r} must be a pair (lower, upper), {example}.")
        lower = _parse_limit(column, pair[0], -math.inf)
        upper = _parse_limit(column, pair[1], math.inf)
        parsed.append(ColumnLimits(column, lower, upper, role))
    return tuple(parsed)


def _parse_limit(column: str, limit: object, open_end: float) -> float | Column:
    """Return one limit as a float, a column or an expression. None becomes `open_end`."""
    if limit is None:
        return open_end
    if isinstance(limit, str | pl.Expr):
        return limit
    if isinstance(limit, Real) and not isinstance(limit, bool) and not math.isnan(limit):
        return float(limit)
    raise DataError(
        f"A limit of {column!r} must be None, a number, a column's name or a polars expression, "
        f"not {limit!r}."
    )
