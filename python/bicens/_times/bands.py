"""A column of brackets as limits, and which of them belong to their intervals."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, warn
from bicens._frames.brackets import split_bracket
from bicens._frames.dates import period_of
from bicens._frames.tables import refuse_rows
from bicens._frames.text import Spelling, is_text, known_cells, parse_columns
from bicens._runtime.options import either, option
from bicens._times.scales import Scale

Closed: TypeAlias = Literal["right", "left", "both"]
# Whether the left and the right limit belong to the interval.
_ENDS: dict[Closed, tuple[bool, bool]] = {
    "right": (False, True),
    "left": (True, False),
    "both": (True, True),
}
_SCHEMA = {
    "left": pl.String,
    "right": pl.String,
    "has_left": pl.Boolean,
    "has_right": pl.Boolean,
    "unit": pl.String,
}


@dataclass(frozen=True)
class Bands:
    """A column of brackets, split."""

    cells: pl.Series
    limits: list[pl.Series]
    """The left and right ones, typed, with null for an open end."""
    has_left: Floats
    has_right: Floats
    """1 where the limit belongs to the interval, 0 where not, and NaN where the cell is silent."""
    steps: tuple[Floats, Floats]
    """For each left and right limit, one in its last written digit, or a day."""

    @classmethod
    def of(cls, series: pl.Series) -> "Bands":
        name = series.name
        if not is_text(series) and series.count():
            raise DataError(
                f"Column {name!r} holds {series.dtype} values, not brackets such as '15-24'. Name "
                f"the right limits too, or use {either(f'Exact({name!r})', f'--exact {name}')}."
            )
        cells = known_cells(series)
        distinct = cells.drop_nulls().unique(maintain_order=True)
        brackets = [split_bracket(cell) for cell in distinct]
        _refuse(
            cells,
            [cell for cell, bracket in zip(distinct, brackets, strict=True) if bracket is None],
            "is not a bracket",
            "Write it like 15-24, (2, 5], 6+, <0.5 or 7, or leave it empty if it is missing.",
        )
        table = pl.DataFrame(brackets, _SCHEMA, orient="row")
        _check_units(cells, distinct, table)
        limits = _typed(cells, distinct, table)
        steps = _last_digits(table["left"], limits[0]), _last_digits(table["right"], limits[1])
        rows = cells.cast(pl.Enum(distinct)).to_physical()
        has_left, has_right, on_left, on_right = (
            each.gather(rows).cast(pl.Float64).to_numpy()
            for each in (table["has_left"], table["has_right"], *steps)
        )
        limits = [each.gather(rows).alias(name) for each in limits]
        return cls(cells, limits, has_left, has_right, (on_left, on_right))

    def resolved(
        self, left: Floats, right: Floats, scale: Scale, closed: Closed | None, *, completed: bool
    ) -> tuple[Floats, Floats, Closed]:
        """The limits under the one convention that an axis has."""
        stated = (self.has_left == 0) | (self.has_right == 0)
        self._refuse((left == right) & stated, "holds no time", "Correct its ends.")
        is_bare = np.isnan(self.has_left + self.has_right) & np.isfinite(right - left)
        counts_units = scale.is_float or scale.dtype == pl.Date
        if is_bare.any():
            self._refuse_signs(left, right, is_bare)
        if completed:
            if not counts_units:
                raise DataError(
                    f"Column {self.cells.name!r} holds {scale.dtype} limits, and "
                    f"{option('completed')} is for numbers and dates. Leave it out."
                )
            left = np.where(self.has_left == 0, _next(left, self.steps[0]), left)
            return left, np.where(self.has_right == 0, right, _next(right, self.steps[1])), "left"
        if closed in (None, "left") and counts_units:
            self._ask(left, right, is_bare & (left < right), scale, closed)
        if closed is None:
            self._warn_of_top_code(left, right)
        has_left, has_right = self.has_left, self.has_right
        if closed is not None:
            has_left, has_right = _filled(has_left, has_right, closed)
        wide = left < right
        has_left, has_right = (np.where(wide, has, 1.0) for has in (has_left, has_right))

        def disagreements(convention: Closed) -> tuple[int, bool]:
            sides = zip((left, right), (has_left, has_right), _ENDS[convention], strict=True)
            odd = (ends[wide & np.isfinite(ends) & (has == (not it))] for ends, has, it in sides)
            return sum(len(np.unique(ends)) for ends in odd), convention != closed

        best = min(_ENDS, key=disagreements)
        return *_restated(left, right, *_filled(has_left, has_right, best), best), best

    def _ask(
        self,
        left: Floats,
        right: Floats,
        is_bare: Bools,
        scale: Scale,
        closed: Closed | None,
    ) -> None:
        """15-24 is [15, 25) if ages are in completed years. Bands that share ends cannot be so."""
        after = _next(right, self.steps[1])
        is_shared = is_bare & np.isin(right, left[left < right])
        doubtful = is_bare & ~is_shared & np.isin(after, left)
        if closed is None and not doubtful.any() and not is_shared.any():
            doubtful = is_bare & (self.steps[0] == 1) & (self.steps[1] == 1)
        if not doubtful.any():
            return
        row = int(doubtful.argmax())
        low, high, above = (
            str(scale.to_values(ends[row])).removesuffix(".0") for ends in (left, right, after)
        )
        message = (
            f"Column {self.cells.name!r}: {self.cells[row]!r} may mean [{low}, {above}), as ages "
            f"in completed years do. If so, use {either('completed=True', '--completed')}."
        )
        if closed is not None:
            warn(f"{message} It was read as [{low}, {high}).")
            return
        raise DataError(
            f"{message} If it ends at {high}, use {option('closed', 'both')} for [{low}, {high}], "
            f"or {option('closed', 'right')} for ({low}, {high}]."
        )

    def _warn_of_top_code(self, left: Floats, right: Floats) -> None:
        """After 0, 1 and 2, 3+ takes in 3. After a censored time, + does not."""
        is_plus = np.isnan(self.has_left) & np.isfinite(left) & (right == np.inf)
        tops, values = np.unique(left[is_plus]), left[left == right]
        if len(tops) == 1 and np.isin(tops - [1, 2, 3], values).all() and values.max() < tops[0]:
            warn(
                f"Column {self.cells.name!r}: {self.cells.filter(is_plus)[0]!r} was read as more "
                f"than {tops[0]:g}. If it includes {tops[0]:g}, use {option('closed', 'left')}; "
                f"{option('closed', 'right')} confirms the reading."
            )

    def _refuse_signs(self, left: Floats, right: Floats, is_bare: Bools) -> None:
        """Some tables write -14 for the band below 15-24."""
        lowest = left[is_bare].min()
        self._refuse(
            (left == right)
            & (left < 0)
            & ((-left == lowest) | (_next(-left, self.steps[0]) == lowest)),
            "may be a negative number or an open band",
            "Write an open band with <=, and a single value as [-1, -1].",
        )

    def _refuse(self, rows: Bools, cause: str, remedy: str) -> None:
        if rows.any():
            _refuse(self.cells, self.cells.filter(rows).to_list(), cause, remedy)


def _refuse(cells: pl.Series, odd: list[str], cause: str, remedy: str) -> None:
    if odd:
        rows = cells.is_in(odd).fill_null(False).to_numpy()
        refuse_rows(rows, f"Column {cells.name!r}", f"is {odd[0][:100]!r}, which {cause}", remedy)


def _check_units(cells: pl.Series, distinct: pl.Series, table: pl.DataFrame) -> None:
    units = table["unit"]
    if units.count():
        other = distinct.filter(units != units.drop_nulls()[0]).to_list()
        _refuse(cells, other, "is in another unit than the cells above", "Use one unit.")


def _typed(cells: pl.Series, distinct: pl.Series, table: pl.DataFrame) -> list[pl.Series]:
    """Both sides are read as one column, so that they agree on type and decimal mark."""
    ends = pl.concat([table["left"], table["right"]])
    periods = [end for end in ends.drop_nulls() if period_of(end)]
    unclear = table["right"].is_in(periods) & table["has_right"].fill_null(True)
    _refuse(
        cells,
        distinct.filter(unclear | (table["left"].is_in(periods) & ~table["has_left"])).to_list(),
        "does not say how much of a month or quarter it takes in",
        "Give the days, or write it like [2020-01, 2020-04).",
    )
    # Nobody ends a decimal with ,000, but with .000 some end a thousand.
    decimal = "." if ends.str.contains(r"^[+-]?[1-9]\d*,000$").any() else None
    usual = None if ends.str.contains(r"^[+-]?[1-9]\d*\.000$").any() else "."
    try:
        (values,) = parse_columns([ends], Spelling(decimal, usual_decimal=usual))
    except DataError as error:
        cause = re.sub(r"^Column \S+ | in row .*?\)| Use .*", "", str(error))
        raise DataError(
            f"Column {cells.name!r}: {cause} In brackets, write numbers without thousands "
            "separators and with a decimal point, and dates as 2024-01-31."
        ) from error
    if is_text(values):
        is_number = ends.str.contains(r"^[+-]?([\d.]+|inf.*)$")
        rarer = is_number != (2 * is_number.sum() >= is_number.count())
        odd = pl.concat([distinct, distinct]).filter(rarer).to_list() or distinct.to_list()
        remedy = "Write all limits as numbers, or all as dates. A spreadsheet may have changed it."
        _refuse(cells, odd, "has limits unlike those of the other cells", remedy)
    return [values.head(table.height), values.tail(table.height)]


def _last_digits(written: pl.Series, limits: pl.Series) -> pl.Series:
    if not limits.dtype.is_numeric():
        return pl.repeat(1.0, len(limits), eager=True)
    decimals = written.str.extract(r"[.,](\d+)$").str.len_bytes().fill_null(0).cast(pl.Float64)
    digits = written.str.replace_all(r"\D", "").cast(pl.Float64, strict=False)
    only_thousands = ((digits == limits.abs()) & (digits > 0)).fill_null(True)
    return 10.0 ** -(decimals * ~only_thousands)


def _next(limits: Floats, steps: Floats) -> Floats:
    """0.2 and 0.1 make the 0.3 with which the next band begins."""
    # A missing cell has no digits, and its open ends stay open.
    per_unit = np.rint(1 / np.nan_to_num(steps, nan=1.0))
    following: Floats = (np.rint(limits * per_unit) + 1) / per_unit
    return following


def _filled(has_left: Floats, has_right: Floats, closed: Closed) -> tuple[Floats, Floats]:
    on_left, on_right = _ENDS[closed]
    return np.nan_to_num(has_left, nan=on_left), np.nan_to_num(has_right, nan=on_right)


def _restated(
    left: Floats, right: Floats, has_left: Floats, has_right: Floats, closed: Closed
) -> tuple[Floats, Floats]:
    """An end of another kind moves by one float, where that decides whether two rows overlap."""
    wide = left < right
    on_left, on_right = (np.where(wide, included, True) for included in _ENDS[closed])
    starts, ends = left[(has_left == 1) | on_left], right[(has_right == 1) | on_right]
    moves_left = (has_left != on_left) & np.isfinite(left) & np.isin(left, ends)
    moves_right = (has_right != on_right) & np.isfinite(right) & np.isin(right, starts)
    return (
        np.where(moves_left, np.nextafter(left, np.where(on_left, np.inf, -np.inf)), left),
        np.where(moves_right, np.nextafter(right, np.where(on_right, -np.inf, np.inf)), right),
    )
