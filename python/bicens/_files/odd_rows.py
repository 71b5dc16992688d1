"""Rows and cells within a table that are not data: units, repeated names, totals and notes."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, listing, warn
from bicens._files.table_position import Cells, Row
from bicens._frames.brackets import is_range
from bicens._frames.text import (
    MARKS_MISSING,
    SPREADSHEET_ERROR,
    holds_brackets,
    is_value,
    known_cells,
    odd_cell,
    resembles_values,
)
from bicens._runtime.options import either, option

Statistic: TypeAlias = Callable[[Floats], Sequence[float]]

_TOTAL = (
    r"(grand |sub-? ?|sous-|zwischen)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt"
    r"|gesamtsumme|insgesamt|overall|合计|合計|总计|總計|小计|小計|합계|итого|всего)"
)
_MEAN = r"(mean|average|avg|median|mittelwert|moyenne|promedio|平均[值値]?|среднее)"
_SUMMARY = rf"({_TOTAL}|{_MEAN})"
# These are seldom the names of anything else.
_STATISTICAL = r"(?i)st(an)?d?(ard)?\W*(dev|err).*|variance|skewness|kurtosis|\d\d% ci"
_QUALIFIED = r"( \(?\w+\)?)?\s*:?"


def _spreads(values: Floats) -> list[float]:
    return [values.std(ddof=1), values.std()]


# Labels that may be data (SD is a state, Max a name) count only if the numbers bear them out.
_STATISTICS: dict[str, Statistic] = {
    rf"{_TOTAL}|all|both|ensemble": lambda values: [values.sum(), values.mean()],
    r"mean|m|average|avg|mittelwert|moyenne|m[eé]dia|promedio": lambda values: [values.mean()],
    r"median|mdn|50%|p50": lambda values: [float(np.median(values))],
    r"s\.?d|st(an)?d?(ard)?\W*(dev(iation)?)?|standardabweichung|écart.type": _spreads,
    r"s\.?e\.?m?|st(an)?d(ard)?\W*err(or)?": lambda it: [s / len(it) ** 0.5 for s in _spreads(it)],
    r"var(iance)?": lambda values: [spread**2 for spread in _spreads(values)],
    r"min(imum)?": lambda values: [values.min()],
    r"max(imum)?": lambda values: [values.max()],
    r"range": lambda values: [np.ptp(values)],
    r"n|count|obs(ervations)?|anzahl": lambda values: [len(values)],
    r"q[13]|[27]5%|p[27]5": lambda values: np.percentile(values, [25, 75]).tolist(),
    r"mode|c\.?v|skew(ness)?|kurtosis|(\d\d% )?ci": lambda _: [],
    r"iqr": lambda values: [np.ptp(np.percentile(values, [25, 75]))],
}
_LONGEST_FOOT, _LONGEST_HEAD, _MOST_SUBTOTALS = 15, 3, 500


def check_rows(table: pl.DataFrame, cells: Cells, name: str, kept_as_text: Collection[str]) -> None:
    """Each such row would count as one more observation, or turn its columns into text."""
    rows = _Table(table, cells, name, kept_as_text)
    found = [rows.summaries() or rows.subtotals() or rows.unlabelled_foot(), rows.margin()]
    worded = rows.repeated_names() or rows.units()
    for message in filter(None, [*found, *([worded] if worded else rows.odd_cells())]):
        warn(message)


@dataclass(frozen=True)
class _Table:
    """Each check gives the warning for what it finds."""

    frame: pl.DataFrame
    cells: Cells
    name: str
    kept_as_text: Collection[str]

    @property
    def texts(self) -> list[pl.Series]:
        return [s for s in self.frame if s.dtype == pl.String and s.name not in self.kept_as_text]

    def summaries(self) -> str | None:
        """A last row that is plainly labelled as one is an error."""
        height = self.frame.height
        for start in range(max(2, height - _LONGEST_FOOT), height):
            label = self._label(start)
            below = range(start + 1, height)
            if label is None or not all(self._is_foot(row, start) for row in below):
                continue
            series, is_plain = label
            if series.name in self.kept_as_text:
                break
            is_clear = is_plain or re.fullmatch(_STATISTICAL, series[start])
            if is_clear or self._statistic_fits(series[start], start):
                labels = listing(series[start:].drop_nulls().to_list(), 4)
                rows = f"rows of {self.name} are" if below else f"row of {self.name} is"
                message = (
                    f"The last {rows} labelled {labels}, like totals or other summaries. "
                    f"{self._remedy(range(start, height), series)}."
                )
                if is_plain:
                    raise DataError(message)
                return message
        return None

    def unlabelled_foot(self) -> str | None:
        last = self.frame.height - 1
        present = [series for series in self.frame if last >= 2 and series[last] is not None]
        is_partial, what = len(present) < self.frame.width, None
        if len(present) > 1 - is_partial and all(_is_sum(s[:last], s[last]) for s in present):
            what = "the sums of the rows above it"
        elif is_partial and [series.dtype for series in present] == [pl.String]:
            cell = present[0][last]
            if (self.frame.width > 2 and " " in cell) or re.match(
                r"(?i)(source|notes?|n) ?[:=]", cell
            ):
                what = f"{cell[:100]!r}, like a footnote"
        if what:
            return f"The last row of {self.name} holds only {what}. {self._remedy([last])}."
        for start in range(max(3, last - _LONGEST_FOOT), last + 1):
            foot = range(start, last + 1)
            if self._is_finer(start) and all(self._fits_all(row, start) for row in foot):
                return (
                    f"{self.name} ends with rows that hold only the mean, or the like, of the rows "
                    f"above. {self._remedy(foot)}."
                )
        return None

    def subtotals(self) -> str | None:
        """Totals and means anywhere, as for each group."""
        for series in self.texts:
            is_labelled = series.str.contains(rf"(?i)(^|\W){_SUMMARY}(\W|$)")
            rows = is_labelled.arg_true().to_list()
            if not 0 < len(rows) <= min(_MOST_SUBTOTALS, len(series) / 2):
                continue
            # Among distinct names the label is enough, unless it may be a rating or a phrase.
            is_clear = series.filter(~is_labelled).is_unique().all() and all(
                re.fullmatch(rf"(?i)(?!average|overall){_SUMMARY} ?:?", label)
                for label in series.gather(rows)
            )
            ends = [-1, *rows, len(series)]
            fitting = (
                self._sums_up(row, slice(before + 1, row))
                or self._sums_up(row, slice(row + 1, after))
                for before, row, after in zip(ends, rows, ends[2:], strict=False)
            )
            if is_clear or 2 * sum(fitting) > len(rows):
                return (
                    f"{self.name} has rows labelled like {series[rows[0]]!r}, which look like "
                    f"totals or means of their neighbours. {self._remedy(rows, series)}."
                )
        return None

    def margin(self) -> str | None:
        """A stray cell beside the table makes a row whose every value is missing."""
        named = [series.is_null() for series in self.frame if series.name not in self.cells.unnamed]
        for series in self.frame if named else ():
            if series.name in self.cells.unnamed and 2 * series.count() < len(series):
                stray = reduce(and_, named, series.is_not_null())
                if stray.any():
                    return (
                        f"{self.name} has {series.filter(stray)[0]!r} outside its named columns, "
                        f"in a row with nothing else. {self._remedy(stray.arg_true().to_list())}."
                    )
        return None

    def repeated_names(self) -> str | None:
        named = [series for series in self.frame if series.name not in self.cells.unnamed]
        if len(named) < 2 or any(series.dtype != pl.String for series in named):
            return None
        rows = reduce(and_, (series == series.name for series in named)).arg_true().to_list()
        if not rows:
            return None
        return f"{self.name} repeats its column names among its rows. {self._remedy(rows)}."

    def units(self) -> str | None:
        """Rows of words under the names, above columns of numbers or dates."""
        count = 0
        while count < min(_LONGEST_HEAD, self.frame.height - 1):
            if Row(0, [cell or "" for cell in self.cells.table.row(count)]).has_data:
                break
            count += 1
        above = [
            known[:count]
            for known in map(known_cells, self.texts if count else ())
            if known[count:].count()
            and all(is_value(it) or is_range(it) for it in known[count:].drop_nulls().head(100))
        ]
        words = [word for series in above for word in series.drop_nulls()]
        # A dash marks a missing value, but several in this row alone mark columns without a unit.
        are_dashes = len(words) > 1 and set(words) <= set("-–—")
        marks = f"{MARKS_MISSING}|{SPREADSHEET_ERROR}"
        if not are_dashes and all(re.fullmatch(marks, word) for word in words):
            return None
        rows = range(1 + max(int(row) for s in above for row in s.is_not_null().arg_true()))
        return (
            f"{self.name} has {listing(words, 4)} above what looks like numbers or dates, as in a "
            f"row of units or labels, so those columns stay text. {self._remedy(rows)}."
        )

    def odd_cells(self) -> list[str]:
        return [
            f"Column {series.name!r} of {self.name} looks like numbers or dates but stays text: "
            f"{odd_cell(series)} If it is meant to be text, use {option('text', series.name)}."
            for series in self.texts
            if resembles_values(series) and not holds_brackets(series)
        ]

    def _label(self, row: int) -> tuple[pl.Series, bool] | None:
        """The column that names this row and no other as a summary, and whether beyond doubt."""
        found = []
        for series in self.frame:
            if series.dtype == pl.String and (cell := (series[row] or "").strip()):
                is_plain = bool(re.fullmatch(f"(?i){_SUMMARY}{_QUALIFIED}", cell))
                if (is_plain or _statistic(cell)) and (series == series[row]).sum() == 1:
                    found.append((series, is_plain))
        return max(found, key=lambda it: (it[0].name in self.kept_as_text, it[1]), default=None)

    def _is_foot(self, row: int, start: int) -> bool:
        """Whether a row below a summary is another, or a note."""
        values = self.frame.row(row)
        words = [value for value in values if isinstance(value, str)]
        is_note = len(words) == 1 == len(values) - values.count(None) and " " in words[0]
        return is_note or self._label(row) is not None or self._fits_all(row, start)

    def _statistic_fits(self, label: str, row: int) -> bool:
        compute = _statistic(label.strip())
        return compute is not None and self._mostly_fits(row, slice(row), compute)

    def _sums_up(self, row: int, part: slice) -> bool:
        return self._mostly_fits(row, part, lambda it: [it.sum(), it.mean(), float(np.median(it))])

    def _mostly_fits(self, row: int, part: slice, compute: Statistic) -> bool:
        """One column of several may fit by chance."""
        numbers = [s for s in self.frame if s.dtype.is_numeric() and s[row] is not None]
        return 2 * sum(_matches(s[part], s[row], compute) for s in numbers) > len(numbers)

    def _fits_all(self, row: int, end: int) -> bool:
        """Whether a row holds only one statistic of the rows above `end`."""
        present = [series for series in self.frame if series[row] is not None]
        return bool(present) and any(
            all(_matches(series[:end], series[row], compute) for series in present)
            for compute in _STATISTICS.values()
        )

    def _is_finer(self, row: int) -> bool:
        """Whether a row has gaps, and more decimals than those above, as a mean tends to."""
        filled = [series for series in self.frame if series[row] is not None]
        return (
            len(filled) < self.frame.width
            and all(series.dtype.is_numeric() for series in filled)
            and any(_decimals(s[row]) > max(map(_decimals, s[:row].tail(50))) for s in filled)
        )

    def _remedy(self, rows: Sequence[int], labels: pl.Series | None = None) -> str:
        lines = self.cells.lines_to_skip(rows)
        keyword = option("skip_lines", lines[0] if len(lines) == 1 else lines)
        flags = " ".join(option("skip_lines", line) for line in lines)
        what = "it is not data, leave it" if len(rows) == 1 else "they are not data, leave them"
        keep = "" if labels is None else f"; otherwise, use {option('text', labels.name)}"
        return f"If {what} out with {either(keyword, flags)}{keep}"


def _statistic(label: str) -> Statistic | None:
    found = (f for names, f in _STATISTICS.items() if re.fullmatch(rf"(?i)({names})[.:]?", label))
    return next(found, None)


def _numbers(series: pl.Series) -> Floats:
    if not series.dtype.is_numeric():
        return np.empty(0)
    numbers: Floats = series.cast(pl.Float64).drop_nulls().to_numpy()
    return numbers if np.abs(numbers).max(initial=0) < 1e100 else np.empty(0)


def _is_sum(series: pl.Series, value: float) -> bool:
    numbers = _numbers(series)
    enough = np.count_nonzero(numbers) > 2
    return bool(enough and math.isclose(numbers.sum(), value))


def _matches(series: pl.Series, value: float | None, compute: Statistic) -> bool:
    """Whether the value is that statistic, to the decimals that it shows."""
    numbers = _numbers(series)
    if value is None or len(numbers) < 2:
        return False
    slack = 0.51 * 10.0 ** -_decimals(value)
    return any(math.isclose(each, value, abs_tol=slack) for each in compute(numbers))


def _decimals(value: float | None) -> int:
    return len(np.format_float_positional(float(value or 0), trim="-").partition(".")[2])
