"""What the master sample cannot see, and the kinds into which that sorts the rows."""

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
from bicens._frames.numbers import as_float64
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, label, similar_columns
from bicens._runtime.options import either

Limit: TypeAlias = float | Column | None
Box: TypeAlias = Mapping[str, tuple[Limit, Limit]]

_VISIBLE = "(truncation region)"


class RowKind(IntEnum):
    """All rows of a kind enter the moments with the same factor."""

    MASTER = 0
    REFRESHMENT = 1
    """In the region where the master sees exact values."""
    BEYOND = 2
    """Refreshment rows that the master would have censored."""
    CENSORED = 3
    """Master rows with some column at its limit."""
    OUTSIDE = 4
    """Refreshment rows that the master would have truncated."""

    @property
    def in_master(self) -> bool:
        return self in IN_MASTER


IN_MASTER = (RowKind.MASTER, RowKind.CENSORED)
IN_REFRESHMENT = (RowKind.REFRESHMENT, RowKind.BEYOND, RowKind.OUTSIDE)


@dataclass(frozen=True, eq=False)
class ColumnLimits:
    """The lower and upper limit of one column."""

    column: str
    lower: float | Column
    upper: float | Column
    role: str
    """ "censoring" or "truncation"."""

    @property
    def inputs(self) -> dict[str, Column]:
        """The limits that come from the data, by the key under which rows hold them."""
        sides = {"lower": self.lower, "upper": self.upper}
        return {self._key(side): it for side, it in sides.items() if not isinstance(it, float)}

    def limits(self, rows: Rows) -> tuple[Floats, Floats]:
        lower, upper = self._read(rows, "lower", self.lower), self._read(rows, "upper", self.upper)
        rows.refuse(
            lower >= upper if self.role == "censoring" else lower > upper,
            f"Column {self.column!r}",
            f"has a lower {self.role} limit that is not below its upper one",
            "Give the limits as (lower, upper).",
        )
        return lower, upper

    def read(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """The column's values, and their lower and upper limits."""
        values = rows.numbers(rows.frame[self.column])
        remedy = "A censored value is recorded as its limit."
        rows.refuse(np.isinf(values), f"Column {self.column!r}", "is infinite", remedy)
        limits = self.limits(rows)
        for limit in limits:
            values = _snapped(values, limit)
        return values, *limits

    def __str__(self) -> str:
        sides = [
            f"{word} at {f'{limit:.12g}' if isinstance(limit, float) else label(limit)}"
            for word, limit in (("below", self.lower), ("above", self.upper))
            if not (isinstance(limit, float) and math.isinf(limit))
        ]
        return f"{self.column} {' and '.join(sides) or 'nowhere'}"

    def _key(self, side: str) -> str:
        return f"({side} {self.role} limit of {self.column})"

    def _read(self, rows: Rows, side: str, limit: float | Column) -> Floats:
        if isinstance(limit, float):
            return np.broadcast_to(limit, len(rows))
        series = rows.frame[self._key(side)].alias(label(limit))
        if series.dtype == pl.Boolean and self.role == "censoring":
            return self._flagged_values(rows, side, series)
        values = rows.numbers(series)
        rows.refuse(
            np.isnan(values),
            f"Column {label(limit)!r}",
            f"is null, so the {side} limit of {self.column!r} is unknown",
            "Give the limit that the row has, or would have had in the master; "
            f"{'-inf' if side == 'lower' else 'inf'} is no limit.",
        )
        return values

    def _flagged_values(self, rows: Rows, side: str, flags: pl.Series) -> Floats:
        """A flag in place of a limit: a flagged value is its own limit, and the rest have none."""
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
    censored: tuple[ColumnLimits, ...]
    box: tuple[ColumnLimits, ...]
    visible: pl.Expr | None

    @classmethod
    def parse(cls, censored: object, truncated: object, outcome: Sequence[str] = ()) -> "Regions":
        """Limits that name no column are those of the outcome, if it reads just one."""
        censoring = _parse_box(censored, "censored", "censoring", outcome)
        if isinstance(truncated, pl.Expr):
            return cls(censoring, (), truncated)
        return cls(censoring, _parse_box(truncated, "truncated", "truncation", outcome), None)

    def respelled(self, read: Sequence[str], available: Sequence[str]) -> "Regions":
        """With each censored column spelled as the model, which reads `read`, spells it."""
        spellings = {tuple(similar_columns(name, available)): name for name in read}
        censored = []
        for bounds in self.censored:
            found = tuple(similar_columns(bounds.column, available))
            same = spellings.get(found) if found else None
            censored.append(replace(bounds, column=same or bounds.column))
        return replace(self, censored=tuple(censored))

    @property
    def truncates(self) -> bool:
        return bool(self.box) or self.visible is not None

    @property
    def censored_columns(self) -> list[str]:
        return [bounds.column for bounds in self.censored]

    @property
    def limited_columns(self) -> list[str]:
        """The columns that have limits. A row needs a value in each."""
        return list(dict.fromkeys(bounds.column for bounds in self.censored + self.box))

    @property
    def truncated_columns(self) -> list[str]:
        roots = [] if self.visible is None else self.visible.meta.root_names()
        return [bounds.column for bounds in self.box] + roots

    @property
    def columns(self) -> list[str]:
        """The columns that decide what the master sees."""
        return list(dict.fromkeys(self.limited_columns + self.truncated_columns))

    @property
    def inputs(self) -> dict[str, Column]:
        inputs: dict[str, Column] = {} if self.visible is None else {_VISIBLE: self.visible}
        for bounds in self.censored + self.box:
            inputs |= bounds.inputs
        return inputs

    def describe(self) -> dict[str, str]:
        truncated = "; ".join(map(str, self.box))
        if self.visible is not None:
            truncated = f"to a region in {', '.join(dict.fromkeys(self.visible.meta.root_names()))}"
        facts = {"Censored": "; ".join(map(str, self.censored)), "Truncated": truncated}
        return {name: text for name, text in facts.items() if text}

    def kinds_of(self, rows: Rows, in_master: bool) -> Ints:
        hidden = np.zeros(len(rows), dtype=bool)
        for bounds in self.censored:
            values, lower, upper = bounds.read(rows)
            if in_master:
                _refuse_beyond(rows, bounds, values, lower, upper)
            hidden |= (values <= lower) | (values >= upper)
        outside = self._outside(rows, hidden if in_master else None)
        if in_master:
            return np.where(hidden, RowKind.CENSORED, RowKind.MASTER)
        inside = np.where(hidden, RowKind.BEYOND, RowKind.REFRESHMENT)
        return np.where(outside, RowKind.OUTSIDE, inside)

    def exposed(self, rows: Rows) -> Bools:
        """The rows that, with other values, could have been truncated."""
        exposed = np.full(len(rows), self.visible is not None)
        for bounds in self.box:
            for limit in bounds.limits(rows):
                exposed |= np.isfinite(limit)
        return exposed

    def _outside(self, rows: Rows, censored: Bools | None) -> Bools:
        """`censored` is given for the master, whose other rows must all lie inside."""
        outside = np.zeros(len(rows), dtype=bool)
        for bounds in self.box:
            values, lower, upper = bounds.read(rows)
            if censored is not None:
                _refuse_beyond(rows, bounds, np.where(censored, np.nan, values), lower, upper)
            outside |= (values < lower) | (values > upper)
        if self.visible is not None:
            flags = rows.frame[_VISIBLE]
            if flags.dtype != pl.Boolean:
                raise DataError(
                    f"The expression for truncated= gives {flags.dtype} values. It must be true "
                    "where the master can see a row, as in pl.col('income') < 50_000."
                )
            where = "The truncation region"
            remedy = "Make the expression true or false in every row."
            rows.refuse(flags.is_null().to_numpy(), where, "gives null", remedy)
            outside = ~flags.to_numpy()
            if censored is not None:
                remedy = "The expression must be true for every row that the master can hold."
                rows.refuse(outside & ~censored, where, "lies outside it", remedy)
        return outside


def flag_advice() -> str:
    flag = either("censored_flag=", "--censored-flag")
    return (
        "A limit is on the scale of the raw column, not the formula's. Give it exactly as the "
        f"censored rows record it, or name a column that flags them with {flag}."
    )


def _snapped(values: Floats, limits: Floats) -> Floats:
    """A value is at its limit if only single precision, or the last bits, set them apart."""
    if np.isinf(limits).all():
        return values
    distances = np.abs(values - limits)
    near = np.flatnonzero((distances < 2e-7 * np.abs(values)) & (distances > 0))
    if not len(near):
        return values
    value, limit = values[near], limits[near]
    with np.errstate(over="ignore"):
        alike = value.astype(np.float32) == limit.astype(np.float32)
    same = alike & (_was_single(value) | _was_single(limit) & (limit != np.rint(limit)))
    same |= distances[near] < 1e-15 * np.abs(value)
    snapped = values.copy()
    snapped[near[same]] = limit[same]
    return snapped


def _was_single(values: Floats) -> Bools:
    """Whether each is a Float32, widened bit for bit or by its decimal digits."""
    singles = pl.Series(values).cast(pl.Float32)
    by_bits, by_digits = singles.cast(pl.Float64).to_numpy(), as_float64(singles).to_numpy()
    single: Bools = (values == by_bits) | (values == by_digits)
    return single


def _refuse_beyond(
    rows: Rows, bounds: ColumnLimits, values: Floats, lower: Floats, upper: Floats
) -> None:
    remedy = (
        flag_advice()
        if bounds.role == "censoring"
        else "The master holds only rows within the limits: check them, and the samples' order."
    )
    for bad, limit, side in ((values < lower, lower, "below"), (values > upper, upper, "above")):
        at = bad.argmax()
        cause = f"is {values[at]:.15g}, {side} its {bounds.role} limit of {limit[at]:.15g}"
        rows.refuse(bad, f"Column {bounds.column!r}", cause, remedy)


def _parse_box(
    box: object, keyword: str, role: str, outcome: Sequence[str]
) -> tuple[ColumnLimits, ...]:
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
        lower, upper = _limit(column, pair[0], -math.inf), _limit(column, pair[1], math.inf)
        parsed.append(ColumnLimits(column, lower, upper, role))
    return tuple(parsed)


def _limit(column: str, limit: object, none: float) -> float | Column:
    if limit is None:
        return none
    if isinstance(limit, str | pl.Expr):
        return limit
    if isinstance(limit, Real) and not isinstance(limit, bool) and not math.isnan(limit):
        return float(limit)
    raise DataError(
        f"A limit of {column!r} must be None, a number, a column's name or a polars expression, "
        f"not {limit!r}."
    )
