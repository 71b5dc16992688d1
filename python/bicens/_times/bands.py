"""This module reads a column of brackets, such as 15-24, (2, 5] and 6+, as the limits of a time.

A cell may show which of its ends it includes, as (2, 5] does. A *bare* band, such as 15-24, has two
finite limits and does not show it. A *convention* says which ends every interval includes: "right"
is (a, b], "left" is [a, b) and "both" is [a, b]. The estimators need one convention for all the
rows of a time, so this module chooses it and restates the cells in it.

A limit's *step* is the unit of its last written digit: 1 for 15, and 0.1 for 2.5. In *completed
units*, as with ages, 24 means any time in [24, 25).
"""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, warn
from bicens._frames.brackets import split_bracket
from bicens._frames.cells import known_cells
from bicens._frames.dates import period_of
from bicens._frames.tables import refuse_rows
from bicens._frames.text import Spelling, is_text, parse_columns
from bicens._runtime.options import either, option
from bicens._times.scales import Scale

Closed: TypeAlias = Literal["right", "left", "both"]
# Each convention says whether the left and the right limit belong to the interval.
_INCLUDED_ENDS: dict[Closed, tuple[bool, bool]] = {
    "right": (False, True),
    "left": (True, False),
    "both": (True, True),
}
# These are the fields of a Bracket, as the columns of a table.
_BRACKET_SCHEMA = {
    "left": pl.String,
    "right": pl.String,
    "includes_left": pl.Boolean,
    "includes_right": pl.Boolean,
    "unit": pl.String,
}


@dataclass(frozen=True)
class Bands:
    """Bands hold a column of brackets, split into limits. Every array has a value for each row."""

    cells: pl.Series
    """The cells as they were written, for messages."""
    limits: list[pl.Series]
    """The columns of left and of right limits, typed, with null for an open end."""
    includes_left: Floats
    """Whether the left limit belongs to the interval: 1, 0, or NaN if the cell does not say."""
    includes_right: Floats
    """Whether the right limit belongs to the interval: 1, 0, or NaN if the cell does not say."""
    left_steps: Floats
    """The unit of each left limit's last written digit: 1 for 15, 0.1 for 2.5, a day for a date."""
    right_steps: Floats
    """The unit of each right limit's last written digit."""

    @classmethod
    def of(cls, series: pl.Series) -> "Bands":
        """Split a column of text into limits, parsing each distinct cell only once."""
        name = series.name
        if not is_text(series) and series.count():
            raise DataError(
                f"Column {name!r} holds {series.dtype} values, not brackets such as '15-24'. Name "
                f"the right limits too, or use {either(f'Exact({name!r})', f'--exact {name}')}."
            )
        cells = known_cells(series)
        distinct = cells.drop_nulls().unique(maintain_order=True)
        brackets = [split_bracket(cell) for cell in distinct]
        _refuse_cells(
            cells,
            [cell for cell, bracket in zip(distinct, brackets, strict=True) if bracket is None],
            "is not a bracket",
            "Write it like 15-24, (2, 5], 6+, <0.5 or 7, or leave it empty if it is missing.",
        )
        table = pl.DataFrame(brackets, _BRACKET_SCHEMA, orient="row")
        _check_units(cells, distinct, table)
        _check_periods(cells, distinct, table)
        left, right = _parse_limits(cells, distinct, table)
        positions = cells.cast(pl.Enum(distinct)).to_physical()

        def in_every_row(values: pl.Series) -> Floats:
            """Spread a value for each distinct cell over the rows, with NaN for a missing cell."""
            return values.gather(positions).cast(pl.Float64).to_numpy()

        return cls(
            cells,
            limits=[limits.gather(positions).alias(name) for limits in (left, right)],
            includes_left=in_every_row(table["includes_left"]),
            includes_right=in_every_row(table["includes_right"]),
            left_steps=in_every_row(_last_digit_units(table["left"], left)),
            right_steps=in_every_row(_last_digit_units(table["right"], right)),
        )

    def in_one_convention(
        self, left: Floats, right: Floats, scale: Scale, closed: Closed | None, *, completed: bool
    ) -> tuple[Floats, Floats, Closed]:
        """Return the left and right limits under one convention for all rows, and that convention.

        `left` and `right` are the written limits as floats on `scale`, with infinite open ends.
        `closed` is the user's convention for the cells that do not show their ends. With
        `completed`, the limits count completed units, so 15-24 becomes [15, 25).
        """
        excludes_an_end = (self.includes_left == 0) | (self.includes_right == 0)
        self._refuse((left == right) & excludes_an_end, "holds no time", "Correct its ends.")
        # A bare band, such as 15-24, has two finite limits and does not show which it includes.
        hides_an_end = np.isnan(self.includes_left) | np.isnan(self.includes_right)
        is_bare = hides_an_end & np.isfinite(right - left)
        if is_bare.any():
            self._refuse_minus_as_open_end(left, right, is_bare)
        can_count_units = scale.is_float or scale.dtype == pl.Date
        if completed:
            if not can_count_units:
                raise DataError(
                    f"Column {self.cells.name!r} holds {scale.dtype} limits, and "
                    f"{option('completed')} is for numbers and dates. Leave it out."
                )
            left = np.where(self.includes_left == 0, _one_step_up(left, self.left_steps), left)
            right = np.where(self.includes_right == 0, right, _one_step_up(right, self.right_steps))
            return left, right, "left"
        if closed in (None, "left") and can_count_units:
            self._doubt_completed_units(left, right, is_bare & (left < right), scale, closed)

        includes_left = self.includes_left
        includes_right = self.includes_right
        if closed is None:
            self._warn_of_top_code(left, right)
        else:
            includes_left, includes_right = _fill_unstated(includes_left, includes_right, closed)
        # An exact time includes both its ends under every convention.
        includes_left = np.where(left < right, includes_left, 1.0)
        includes_right = np.where(left < right, includes_right, 1.0)
        convention = _commonest_convention(left, right, includes_left, includes_right, closed)
        includes_left, includes_right = _fill_unstated(includes_left, includes_right, convention)
        left, right = _restate(left, right, includes_left, includes_right, convention)
        return left, right, convention

    def _doubt_completed_units(
        self, left: Floats, right: Floats, is_bare: Bools, scale: Scale, closed: Closed | None
    ) -> None:
        """Raise or warn if a bare band such as 15-24 may mean [15, 25), as in completed years.

        It may if another band begins one step after its end, as 25-34 does, and none begins at its
        end, as 24-34 would. Without `closed`, it also may if it is in whole numbers and no bands
        share an end. This raises a DataError, or only warns if the user has given `closed`.
        """
        after_right = _one_step_up(right, self.right_steps)
        shares_its_end = is_bare & np.isin(right, left[left < right])
        doubtful = is_bare & ~shares_its_end & np.isin(after_right, left)
        if closed is None and not doubtful.any() and not shares_its_end.any():
            doubtful = is_bare & (self.left_steps == 1) & (self.right_steps == 1)
        if not doubtful.any():
            return
        row = int(doubtful.argmax())
        low = scale.to_text(left[row])
        high = scale.to_text(right[row])
        above = scale.to_text(after_right[row])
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
        """Warn that a cell such as 3+ was read as more than 3, where it may mean 3 or more.

        After a censored time, a plus excludes that time. But it is more likely a top code if only
        one number has it, that number exceeds all exact values, and the three whole steps below it
        all occur, as in 0, 1, 2 and 3+.
        """
        has_plus = np.isnan(self.includes_left) & np.isfinite(left) & (right == np.inf)
        tops = np.unique(left[has_plus])
        if len(tops) != 1:
            return
        top = tops[0]
        exact_values = left[left == right]
        if np.isin([top - 1, top - 2, top - 3], exact_values).all() and exact_values.max() < top:
            warn(
                f"Column {self.cells.name!r}: {self.cells.filter(has_plus)[0]!r} was read as more "
                f"than {top:g}. If it includes {top:g}, use {option('closed', 'left')}; "
                f"{option('closed', 'right')} confirms the reading."
            )

    def _refuse_minus_as_open_end(self, left: Floats, right: Floats, is_bare: Bools) -> None:
        """Raise a DataError for a cell such as -14 that may mean "up to 14" and not minus 14.

        It may if, without its sign, it equals the start of the lowest bare band or lies one step
        below it, as -15 and -14 do beside 15-24.
        """
        lowest_start = left[is_bare].min()
        is_negative_value = (left == right) & (left < 0)
        without_sign = -left
        adjoins_lowest_band = (without_sign == lowest_start) | (
            _one_step_up(without_sign, self.left_steps) == lowest_start
        )
        self._refuse(
            is_negative_value & adjoins_lowest_band,
            "may be a negative number or an open band",
            "Write an open band with <=, and a single value as [-1, -1].",
        )

    def _refuse(self, rows: Bools, cause: str, remedy: str) -> None:
        """Raise a DataError that quotes the cell of the first marked row, if there is one."""
        if rows.any():
            _refuse_cells(self.cells, self.cells.filter(rows).to_list(), cause, remedy)


def _refuse_cells(cells: pl.Series, bad_cells: list[str], cause: str, remedy: str) -> None:
    """Raise a DataError that names the first row with one of `bad_cells`, if there are any."""
    if bad_cells:
        rows = cells.is_in(bad_cells).fill_null(False).to_numpy()
        example = bad_cells[0][:100]
        refuse_rows(rows, f"Column {cells.name!r}", f"is {example!r}, which {cause}", remedy)


def _check_units(cells: pl.Series, distinct: pl.Series, table: pl.DataFrame) -> None:
    """Refuse a column whose cells name different units. `table` holds the distinct brackets."""
    units = table["unit"]
    if units.count():
        others = distinct.filter(units != units.drop_nulls()[0]).to_list()
        _refuse_cells(cells, others, "is in another unit than the cells above", "Use one unit.")


def _check_periods(cells: pl.Series, distinct: pl.Series, table: pl.DataFrame) -> None:
    """Refuse a bracket whose limit is a month or a quarter, unless its first day is surely meant.

    The first day is right for an included left limit or an excluded right one. In "Jan 2020 to
    Mar 2020", the right limit may as well be the end of March.
    """
    limits = pl.concat([table["left"], table["right"]])
    periods = [limit for limit in limits.drop_nulls() if period_of(limit)]
    is_left_unclear = table["left"].is_in(periods) & ~table["includes_left"]
    is_right_unclear = table["right"].is_in(periods) & table["includes_right"].fill_null(True)
    _refuse_cells(
        cells,
        distinct.filter(is_left_unclear | is_right_unclear).to_list(),
        "does not say how much of a month or quarter it takes in",
        "Give the days, or write it like [2020-01, 2020-04).",
    )


def _parse_limits(
    cells: pl.Series, distinct: pl.Series, table: pl.DataFrame
) -> tuple[pl.Series, pl.Series]:
    """Parse the left and the right limit of each distinct cell as numbers or times.

    Both sides are read as one column, so that they agree on their type and their decimal mark.
    """
    written = pl.concat([table["left"], table["right"]])
    # A limit such as 10,000 is surely in thousands. One such as 10.000 may be, and is in doubt.
    decimal = "." if written.str.contains(r"^[+-]?[1-9]\d*,000$").any() else None
    usual_decimal = None if written.str.contains(r"^[+-]?[1-9]\d*\.000$").any() else "."
    try:
        (values,) = parse_columns([written], Spelling(decimal, usual_decimal=usual_decimal))
    except DataError as error:
        # The message's column, row and remedy are not those of the user's brackets.
        cause = re.sub(r"^Column \S+ | in row .*?\)| Use .*", "", str(error))
        raise DataError(
            f"Column {cells.name!r}: {cause} In brackets, write numbers without thousands "
            "separators and with a decimal point, and dates as 2024-01-31."
        ) from error
    if is_text(values):
        is_number = written.str.contains(r"^[+-]?([\d.]+|inf.*)$")
        are_mostly_numbers = is_number.sum() >= is_number.count() / 2
        is_of_rarer_kind = ~is_number if are_mostly_numbers else is_number
        odd_cells = pl.concat([distinct, distinct]).filter(is_of_rarer_kind).to_list()
        _refuse_cells(
            cells,
            odd_cells or distinct.to_list(),
            "has limits unlike those of the other cells",
            "Write all limits as numbers, or all as dates. A spreadsheet may have changed it.",
        )
    return values.head(table.height), values.tail(table.height)


def _last_digit_units(written: pl.Series, limits: pl.Series) -> pl.Series:
    """Return the unit of each limit's last written digit: 0.01 for "2.50", and 1 for a date.

    `limits` are the parsed values of the `written` text. They show that "1,000" has no decimals.
    """
    if not limits.dtype.is_numeric():
        return pl.repeat(1.0, len(limits), eager=True)
    after_last_mark = written.str.extract(r"[.,](\d+)$")
    n_decimals = after_last_mark.str.len_bytes().fill_null(0).cast(pl.Float64)
    digits_alone = written.str.replace_all(r"\D", "").cast(pl.Float64, strict=False)
    is_whole = ((digits_alone == limits.abs()) & (digits_alone > 0)).fill_null(True)
    return 10.0 ** -n_decimals.set(is_whole, 0.0)


def _one_step_up(limits: Floats, steps: Floats) -> Floats:
    """Add one step to each limit, without the rounding error of adding floats.

    The sum is made in whole steps, so 0.2 and 0.1 give the very 0.3 that begins the next band.
    """
    # A missing cell has no digits, and its open ends stay open.
    steps_per_unit = np.rint(1 / np.nan_to_num(steps, nan=1.0))
    following: Floats = (np.rint(limits * steps_per_unit) + 1) / steps_per_unit
    return following


def _fill_unstated(
    includes_left: Floats, includes_right: Floats, closed: Closed
) -> tuple[Floats, Floats]:
    """Replace NaN in `includes_left` and `includes_right` by what the convention `closed` says.

    Each array is 1 where a row includes that end, 0 where it does not, and NaN where its cell does
    not show which.
    """
    default_left, default_right = _INCLUDED_ENDS[closed]
    return (
        np.nan_to_num(includes_left, nan=default_left),
        np.nan_to_num(includes_right, nan=default_right),
    )


def _commonest_convention(
    left: Floats,
    right: Floats,
    includes_left: Floats,
    includes_right: Floats,
    preferred: Closed | None,
) -> Closed:
    """Return the convention that the fewest distinct limits contradict.

    Exact times, open ends and unstated ends contradict none. A tie goes to `preferred`, and then to
    "right".
    """

    def count_contradictions(limits: Floats, included: Floats, convention_includes: bool) -> int:
        """Count the distinct limits on one side whose cells state the opposite of a convention."""
        opposite = 0.0 if convention_includes else 1.0
        contradicts = (left < right) & np.isfinite(limits) & (included == opposite)
        return len(np.unique(limits[contradicts]))

    counts = {
        convention: count_contradictions(left, includes_left, on_left)
        + count_contradictions(right, includes_right, on_right)
        for convention, (on_left, on_right) in _INCLUDED_ENDS.items()
    }
    return min(counts, key=lambda convention: (counts[convention], convention != preferred))


def _restate(
    left: Floats, right: Floats, includes_left: Floats, includes_right: Floats, closed: Closed
) -> tuple[Floats, Floats]:
    """Adjust limits so that, read under `closed`, the same rows overlap as in the written cells.

    Where `closed` would include an end that the cell excludes, or the reverse, that limit moves to
    the neighbouring float. It moves only if it equals the opposite limit of some row, since no
    overlap changes otherwise. Under (left, right], the end of "<0.5" moves just below 0.5 if some
    row is exactly 0.5.
    """
    is_interval = left < right
    convention_left, convention_right = _INCLUDED_ENDS[closed]
    # Whatever the convention, it reads an exact time as including both its ends.
    read_includes_left = np.where(is_interval, convention_left, True)
    read_includes_right = np.where(is_interval, convention_right, True)
    closed_lefts = left[(includes_left == 1) | read_includes_left]
    closed_rights = right[(includes_right == 1) | read_includes_right]
    is_left_misread = (includes_left != read_includes_left) & np.isfinite(left)
    is_right_misread = (includes_right != read_includes_right) & np.isfinite(right)
    moves_left = is_left_misread & np.isin(left, closed_rights)
    moves_right = is_right_misread & np.isin(right, closed_lefts)
    # An end that is wrongly included moves inwards, and one that is wrongly excluded outwards.
    moved_left = np.nextafter(left, np.where(read_includes_left, np.inf, -np.inf))
    moved_right = np.nextafter(right, np.where(read_includes_right, -np.inf, np.inf))
    return np.where(moves_left, moved_left, left), np.where(moves_right, moved_right, right)
