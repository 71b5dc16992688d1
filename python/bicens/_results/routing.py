"""This module sends each new row to the regression of its own group, for `GroupFits.predict`.

A row's *key* is its value of the `by` columns, and a *level* is a category of a factor. A row is
*unknown* if its key has no fit, or if it has a level that its group's fit never saw. The option
`unknown` says whether such a row is an "error", or gets "null" with one warning for all of them.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, DataWarning, holding_warnings, listing, warn
from bicens._frames.numbering import THE_DATA, within_user_rows
from bicens._frames.tables import Data, as_frame, collect, select, similar_columns
from bicens._results.expressions import (
    DeferredCall,
    batch_expression,
    predict_estimates,
    refuse_several_times,
)
from bicens._results.group_warnings import GroupWarnings
from bicens._results.regression import RegressionFit
from bicens._results.unseen_levels import (
    find_lone_rows,
    find_unseen,
    pairs_by_position,
    with_partners,
    without_levels,
)
from bicens._runtime.blas import bounded_blas
from bicens._runtime.options import check_choice, either, option
from bicens._sample.keys import find_groups, read_keys

if TYPE_CHECKING:
    from bicens._results.groups import GroupFits

Result = TypeVar("Result")
# A Predict takes one group's fit and rows, and returns the predictions for those rows.
Predict: TypeAlias = Callable[[RegressionFit, pl.DataFrame], Result]

_UNKNOWN_RULES = ("error", "null")
_ESTIMATE_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
# This completes "Row 3 ..." for a row whose partner has an unknown key.
_PARTNER_WITHOUT_FIT = "has a partner whose group has no fit"
# This completes "Row 3 ..." for a row whose partner has an unknown level.
_PARTNER_WITH_NEW_LEVEL = "has a partner with a level that the fit never saw"
# A call of one fit costs about as much as a few thousand rows, and polars streams about 100,000
# rows at a time. With more groups than this the calls would take most of the time, so an expression
# asks for its columns whole.
MOST_STREAMED_GROUPS = 100
# An expression sorts at most this many rows into their groups at once, which bounds their copies.
_ROWS_SORTED_AT_ONCE = 2_000_000


def predict_table(
    fits: "GroupFits[Any]",
    data: Data,
    arguments: Sequence[object],
    keywords: Mapping[str, object],
    unknown: str,
) -> pl.DataFrame:
    """Return the fits' tables of predictions as one, in the order of the rows of `data`."""
    check_choice("unknown", unknown, _UNKNOWN_RULES)
    call = DeferredCall.of("predict", arguments, keywords)
    frame = collect(as_frame(data))
    # Expressions among the arguments see the whole table, as they do in a query.
    frame = frame.with_columns(select(frame, call.inputs)) if call.inputs else frame

    def predict(fit: RegressionFit, rows: pl.DataFrame) -> pl.DataFrame:
        """Return one fit's table of predictions for these rows."""
        table: pl.DataFrame = call.run(fit, [rows], str)
        return table

    router = _Router(fits, unknown)
    is_unknown = np.ones(frame.height, bool)
    tables = []
    for positions, table in router.route(frame, predict):
        is_unknown[positions] = False
        tables.append(_numbered(table, positions))
    if is_unknown.any():
        positions = np.flatnonzero(is_unknown)
        # Any fit can lay out the rows and times of the predictions that are null.
        with holding_warnings(), within_user_rows({THE_DATA: positions}):
            layout = predict(*without_levels(next(iter(fits.values())), frame[positions]))
        nulls = (layout[name].clear(layout.height) for name in _ESTIMATE_COLUMNS)
        tables.append(_numbered(layout.with_columns(nulls), positions))
    for warning in router.messages().values():
        warn(str(warning), type(warning))
    return pl.concat(tables, how="vertical_relaxed").sort("row", maintain_order=True)


def predict_expression(
    fits: "GroupFits[Any]",
    data: pl.Expr,
    arguments: Sequence[object],
    keywords: Mapping[str, Any],
    unknown: str,
) -> pl.Expr:
    """Return the expression for each row's estimate under its own group's fit."""
    check_choice("unknown", unknown, _UNKNOWN_RULES)
    refuse_several_times(arguments, keywords)
    call = DeferredCall.of("predict", arguments, keywords)
    first_fit = next(iter(fits.values()))
    dtype = first_fit._prediction_type(keywords.get("of"))
    is_row_by_row = first_fit._predicts_row_by_row
    is_streamed = is_row_by_row and len(fits) <= MOST_STREAMED_GROUPS
    scorer = _Scorer(fits, call, unknown, dtype, is_row_by_row, is_streamed)
    return batch_expression([data, *call.inputs], scorer, dtype, is_streamed)


def _numbered(table: pl.DataFrame, positions: Ints) -> pl.DataFrame:
    """Return a group's predictions with a first column `row`, which refers to the whole table.

    `positions` gives the position in the whole table of each of the group's rows.
    """
    rows = positions[table["row"].to_numpy()] if "row" in table.columns else positions
    return table.drop("row", strict=False).insert_column(0, pl.Series("row", rows))


@dataclass
class _Scorer:
    """A _Scorer computes the estimates of an expression, on each batch that polars hands it."""

    fits: "GroupFits[Any]"
    call: DeferredCall
    unknown: str
    dtype: pl.DataType
    is_row_by_row: bool
    """Whether a row's estimate depends on no other row, so that a batch may be split."""
    is_streamed: bool
    """Whether a batch may be only a part of the table, whose place in it is not known."""

    def __post_init__(self) -> None:
        self._kinds_warned: set[str] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the fields alone, so that a copy of the query gives its own warnings."""
        return _Scorer, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __call__(self, batch: pl.DataFrame) -> pl.Series:
        """Return an estimate for each row, and give the warnings that no earlier batch gave."""
        router = _Router(self.fits, self.unknown, knows_rows=not self.is_streamed)
        step = _ROWS_SORTED_AT_ONCE if self.is_row_by_row else batch.height
        estimates = np.full(batch.height, np.nan)
        for start in range(0, batch.height, step):
            for positions, values in router.route(batch.slice(start, step), self._predict, start):
                estimates[start + positions] = values
        messages = router.messages()
        with self._lock:
            new_kinds = [kind for kind in messages if kind not in self._kinds_warned]
            self._kinds_warned.update(new_kinds)
        for kind in new_kinds:
            warn(str(messages[kind]), type(messages[kind]))
        column = pl.Series("estimate", estimates, nan_to_null=True)
        return column.cast(pl.Int64).cast(self.dtype) if self.dtype == pl.Duration else column

    def _predict(self, fit: RegressionFit, rows: pl.DataFrame) -> Floats:
        """Return one fit's estimates as floats, with NaN for null and durations in their ticks."""
        estimates = predict_estimates(fit, self.call, rows).cast(self.dtype)
        return np.asarray(estimates.to_physical().to_numpy(), np.float64)


class _Router:
    """A _Router predicts each group's rows with its fit, and collects warnings and unknown rows.

    `knows_rows` is False if the rows are a batch whose position in the whole table is not known, so
    that messages cannot give row numbers.
    """

    def __init__(self, fits: "GroupFits[Any]", unknown: str, *, knows_rows: bool = True) -> None:
        self._fits = fits
        self._allows_unknown = unknown == "null"
        self._knows_rows = knows_rows
        self._warnings = GroupWarnings()
        self._n_unknown = 0
        # This is the number of the first unknown row, and the words that say why it is unknown.
        self._first_unknown: tuple[int, str] | None = None

    def route(
        self, frame: pl.DataFrame, predict: Predict[Result], start: int = 0
    ) -> Iterator[tuple[Ints, Result]]:
        """Yield the positions of each group's known rows, with the predictions for them.

        `start` is the number by which messages call the frame's first row.
        """
        keys = self._read_keys(frame)
        # Labels that look alike need no warning here, since each is either a key or unknown.
        with holding_warnings():
            groups = find_groups(keys)
        parts = []
        has_no_fit = np.zeros(frame.height, bool)
        for key, part in zip(self._own_keys(groups.keys), groups.parts(), strict=True):
            if key in self._fits._fits:
                parts.append((key, part))
            else:
                self._note_unknown(start + groups.order[part], self._why_no_fit(key, keys))
                has_no_fit[groups.order[part]] = True
        self._refuse_unknown()
        in_broken_pair = has_no_fit
        if parts:
            in_broken_pair = with_partners(next(iter(self._fits.values())), frame, has_no_fit)
        # One reordering makes each group's rows a slice, which costs nothing to take.
        ordered = frame[groups.order]
        with bounded_blas():
            for key, part in parts:
                positions = groups.order[part]
                attempt = partial(self._attempt, key, predict)
                kept, result = self._known_rows(
                    key, attempt, ordered[part], start + positions, in_broken_pair[positions]
                )
                self._refuse_unknown()
                if result is not None:
                    yield positions[kept], result

    def messages(self) -> dict[str, Warning]:
        """Return the warnings by their kind: one for all unknown rows, and those of the fits."""
        messages: dict[str, Warning] = {}
        if self._first_unknown is not None:
            count = f"{self._n_unknown:,} of the" if self._knows_rows else "some"
            messages["unknown rows"] = DataWarning(
                f"The predictions are null in {count} rows, whose group has no fit or never saw "
                f"one of their levels. {self._describe_unknown()}."
            )
        return messages | self._warnings.messages()

    def _read_keys(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return the rows' keys under their fitted names, or say which column is missing."""
        names = self._fits._keys.columns
        sources = self._fits._key_sources or names
        for name, source in zip(names, sources, strict=True):
            if not similar_columns(source, frame.columns):
                raise DataError(
                    f"The key {name!r} is read from a column {source!r}, which is not among "
                    f"{listing(frame.columns)}. Give that column with the covariates. If an "
                    "expression in by= computed the key, compute it for these rows too, with "
                    f".alias({source!r})."
                )
        return read_keys(frame, sources, names)

    def _own_keys(self, distinct: pl.DataFrame) -> list[Hashable]:
        """Convert each row of `distinct` to the key under which its group's fit is stored.

        If the key columns have the types that they had in fitting, the values are used as they are.
        Otherwise they are also matched as text, so that 1 finds "1". A key without a match is
        unchanged.
        """
        keys = [row[0] if distinct.width == 1 else row for row in distinct.iter_rows()]
        return list(map(self._fits._own_key, keys)) if self._other_types(distinct) else keys

    def _other_types(self, keys: pl.DataFrame) -> list[str]:
        """Return a phrase for each key column whose type differs from the one it had in fitting.

        String and Enum count as one type.
        """
        return [
            f"{new.name!r} holds {new.dtype.base_type()} here, and held {fitted.dtype.base_type()}"
            for new, fitted in zip(keys, self._fits._keys, strict=True)
            if new.dtype != fitted.dtype
            and not all(column.dtype in (pl.String, pl.Enum) for column in (new, fitted))
        ]

    def _why_no_fit(self, key: Hashable, keys: pl.DataFrame) -> str:
        """Return the end of the message "Row 3 ...", which says why this key has no fit."""
        names = ", ".join(keys.columns)
        if key in self._fits.failures:
            reason = either(" for the reason in `failures`", "")
            return f"has {names} = {key!r}, a group whose fit failed{reason}"
        types = "".join(f" ({difference})" for difference in self._other_types(keys))
        return f"has {names} = {key!r}, which is not among the fitted groups{types}"

    def _attempt(
        self, key: Hashable, predict: Predict[Result], rows: pl.DataFrame, numbers: Ints
    ) -> Result:
        """Predict for one group's rows, which messages call by their `numbers`."""
        with self._warnings.of_group(key), within_user_rows({THE_DATA: numbers}):
            return predict(self._fits._fits[key], rows)

    def _known_rows(
        self,
        key: Hashable,
        attempt: Callable[[pl.DataFrame, Ints], Result],
        rows: pl.DataFrame,
        numbers: Ints,
        in_broken_pair: Bools,
    ) -> tuple[Ints, Result | None]:
        """Predict for one group's rows, leaving out those with a level that its fit never saw.

        Return the positions within `rows` of those that are kept, and their predictions, which are
        None if no row is kept. `attempt` predicts, and `numbers` are the rows' numbers for
        messages. Each time that the fit refuses a new level, the rows with new levels of that
        factor are recorded as unknown, and the rest are tried again.

        `in_broken_pair` marks the rows that share the label of their pair with a row whose key has
        no fit. Such a row is unknown if the fit refuses it for want of a partner. Where pairs are
        made by position, a row is always left out with its partner, so that the other pairs stay.
        """
        fit = self._fits._fits[key]
        kept = np.arange(rows.height)
        remaining = rows
        if in_broken_pair.any() and pairs_by_position(fit):
            self._note_unknown(numbers[in_broken_pair], _PARTNER_WITHOUT_FIT)
            kept = kept[~in_broken_pair]
            remaining = rows[kept]
        while len(kept):
            try:
                return kept, attempt(remaining, numbers[kept])
            except DataError as error:
                refusal = error.__cause__
                assert isinstance(refusal, DataError)
                with within_user_rows({THE_DATA: numbers[kept]}):
                    unseen = find_unseen(fit, remaining, refusal)
                if unseen is None:
                    is_out = np.ones(rows.height, bool)
                    is_out[kept] = False
                    marked = with_partners(fit, rows, is_out)[kept]
                    cause = _PARTNER_WITH_NEW_LEVEL
                    if not marked.any() and "has no partner" in str(refusal):
                        marked = in_broken_pair[kept] & find_lone_rows(fit, remaining)
                        cause = _PARTNER_WITHOUT_FIT
                else:
                    marked = unseen.marked
                    cause = (
                        f"has the level {unseen.level!r} of {unseen.factor!r}, which the fit of "
                        f"group {key!r} never saw"
                    )
                if not marked.any():
                    if self._knows_rows or "(0-based" not in str(error):
                        raise
                    raise DataError(f"{error} That row is counted within its batch.") from error
            self._note_unknown(numbers[kept[marked]], cause)
            if pairs_by_position(fit):
                partners = with_partners(fit, remaining, marked) & ~marked
                if partners.any():
                    self._note_unknown(numbers[kept[partners]], _PARTNER_WITH_NEW_LEVEL)
                marked = marked | partners
            kept = kept[~marked]
            remaining = rows[kept]
        return kept, None

    def _note_unknown(self, numbers: Ints, cause: str) -> None:
        """Count these unknown rows, and keep their cause if one is the earliest so far."""
        self._n_unknown += len(numbers)
        first = int(numbers.min())
        if self._first_unknown is None or first < self._first_unknown[0]:
            self._first_unknown = (first, cause)

    def _describe_unknown(self) -> str:
        """Name the first unknown row, if its place in the table is known, and give the cause."""
        assert self._first_unknown is not None
        number, cause = self._first_unknown
        return f"Row {number} (0-based) {cause}" if self._knows_rows else f"A row {cause}"

    def _refuse_unknown(self) -> None:
        """Raise a DataError if a row was unknown, unless the user asked for null."""
        if self._first_unknown is not None and not self._allows_unknown:
            raise DataError(
                f"{self._describe_unknown()}. Correct such rows, leave them out, or give "
                f"{option('unknown', 'null')} to predict null for them."
            )
