"""The function `intervals` turns a table of visits into the limits of each event's time.

A visit is *positive* if the event had happened by then, and *negative* if it had not. A *reversal*
is a negative visit at or after the same subject's first positive one.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._frames.cells import infinite_cells, known_cells
from bicens._frames.flags import doubt_event_flag, read_flags
from bicens._frames.numbers import nan_as_null, warn_of_like_labels
from bicens._frames.reshaping import check_labels
from bicens._frames.tables import (
    Column,
    Data,
    as_frame,
    collect,
    find_column,
    refuse_rows,
    select,
)
from bicens._frames.text import is_text, parse_values
from bicens._runtime.cautions import caution
from bicens._runtime.options import check_choice, option
from bicens._times.ticks import common_type

Reversals = Literal["error", "first", "last"]


def intervals(
    data: Data,
    *,
    id: Column | Sequence[Column],
    time: Column,
    occurred: Column | Sequence[Column],
    reversals: Reversals = "error",
) -> pl.DataFrame:
    """Turn a row per visit into a row per subject: (last negative, first positive].

    `left` is null if no visit was negative, and `right` if none was positive. A visit whose result
    is null was missed. The other columns that have one value for each subject are kept.

    Args:
        data: The table with a row per visit, in any order.
        id: The column or columns that identify the subject, such as `["patient", "eye"]`.
        time: When the visit took place.
        occurred: Whether the event had happened by then. Several columns give `x_left` and
            `x_right` for each column `x`.
        reversals: What a negative after a positive is: an "error"; to be ignored, so that the
            "first" positive counts; or true, so that the event follows the "last" negative.

    Example:
        >>> visits = {"id": [1, 1, 1, 2], "day": [0, 30, 60, 0], "positive": [0, 0, 1, 0]}
        >>> bc.intervals(visits, id="id", time="day", occurred="positive").rows(named=True)
        [{'id': 1, 'left': 30, 'right': 60}, {'id': 2, 'left': 0, 'right': None}]
    """
    check_choice("reversals", reversals, ("error", "first", "last"))
    frame = collect(as_frame(data))
    keys = _select_columns(frame, id)
    (times,) = _select_columns(frame, [time])
    results = _select_columns(frame, occurred)
    used = [series.name for series in (*keys, times, *results)]
    if not keys or not results or len(set(used)) < len(used):
        raise DataError("id, time and occurred must each name columns, and different ones.")
    for key in keys:
        check_labels(key, "so the visit belongs to no subject")
        warn_of_like_labels(key)
    for column, result in zip(_as_list(occurred), results, strict=True):
        caution(doubt_event_flag(column, result.name))

    ids = pl.DataFrame(keys)
    subject = _number_subjects(keys)
    times = _read_visit_times(times)
    table = ids[subject.unique(maintain_order=True)].get_columns()
    for result in results:
        limits = _event_limits(ids, subject, times, result, reversals)
        prefix = f"{result.name}_" if len(results) > 1 else ""
        table += [series.alias(prefix + series.name) for series in limits]
    for series in frame:
        if series.name not in used and series.dtype != pl.Object:
            covariate = _value_of_each_subject(series, subject)
            if covariate is not None:
                table.append(covariate)
    names = [series.name for series in table]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise DataError(f"The intervals would make a second column named {clash!r}. Rename it.")
    return pl.DataFrame(table)


def _as_list(columns: Column | Sequence[Column]) -> list[Any]:
    """Return an argument that may be one column or several as a list."""
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _select_columns(frame: pl.DataFrame, columns: Column | Sequence[Column]) -> list[pl.Series]:
    """Select one column or several, each named as the table itself spells it."""
    exact = [
        find_column(column, frame.columns) if isinstance(column, str) else column
        for column in _as_list(columns)
    ]
    return select(frame, exact)


def _number_subjects(keys: Sequence[pl.Series]) -> pl.Series:
    """Return each visit's subject, numbered by the position of that subject's first row."""
    # The keys are renamed so that none can be called "index", or be taken for a pattern.
    ids = pl.DataFrame({f"key {position}": key for position, key in enumerate(keys)})
    return ids.with_row_index().select(pl.min("index").over(ids.columns)).to_series()


def _read_visit_times(given: pl.Series) -> pl.Series:
    """Return the times of the visits as numbers or dates, with null for NaN, refusing infinity."""
    (times,) = parse_values([given], "times")
    if times.count():
        # This raises an error for a type that is not a time, such as booleans.
        common_type([times])
    if is_text(given) or times.dtype.is_float():
        is_infinite = infinite_cells(given) != 0 if is_text(given) else np.isinf(times.to_numpy())
        remedy = "Give the time of the visit."
        refuse_rows(is_infinite, f"Column {given.name!r}", "is infinite", remedy)
    return nan_as_null(times)


def _event_limits(
    ids: pl.DataFrame, subject: pl.Series, times: pl.Series, result: pl.Series, reversals: str
) -> pl.DataFrame:
    """Return each subject's last negative and first positive time, as columns `left` and `right`.

    The arguments have a row for each visit, and the result has one for each subject, in the order
    of their first visits in the table. `reversals` is the option of `intervals`.
    """
    result = known_cells(result) if is_text(result) else result
    positive = read_flags(result, needed=np.zeros(len(result), dtype=bool))
    has_result = nan_as_null(result).is_not_null().to_numpy()
    refuse_rows(
        has_result & times.is_null().to_numpy(),
        f"Column {times.name!r}",
        f"is null, although the visit has a result in {result.name!r}",
        "Fill it in, or set the result to null.",
    )
    negative = has_result & ~positive
    visits = pl.DataFrame(
        {"subject": subject, "time": times, "positive": positive, "negative": negative}
    )
    negative_times = pl.when("negative").then("time")
    positive_times = pl.when("positive").then("time")
    visits = visits.with_columns(
        left=negative_times.max().over("subject"), right=positive_times.min().over("subject")
    )
    if reversals == "first":
        before_first_positive = (pl.col("time") < pl.col("right")).fill_null(True)
        counted = pl.when(before_first_positive).then(negative_times)
        visits = visits.with_columns(left=counted.max().over("subject"))
    elif reversals == "last":
        after_last_negative = (pl.col("time") > pl.col("left")).fill_null(True)
        counted = pl.when(after_last_negative).then(positive_times)
        visits = visits.with_columns(right=counted.min().over("subject"))
    else:
        _refuse_reversals(visits, ids, result.name)
    return visits.filter(subject.is_first_distinct()).select("left", "right")


def _refuse_reversals(visits: pl.DataFrame, ids: pl.DataFrame, name: str) -> None:
    """Raise a DataError if a visit is negative at or after its subject's first positive one."""
    is_reversal = (visits["negative"] & (visits["time"] >= visits["right"])).fill_null(False)
    if not is_reversal.any():
        return
    row = is_reversal.arg_true()[0]
    who = ", ".join(f"{key} = {value!r}" for key, value in ids.row(row, named=True).items())
    n_subjects = visits["subject"].filter(is_reversal).n_unique()
    others = f"; {n_subjects:,} subjects have such visits" if n_subjects > 1 else ""
    refuse_rows(
        is_reversal.to_numpy(),
        f"Column {name!r}",
        f"is negative at {visits['time'][row]}, although {who} was positive at "
        f"{visits['right'][row]}{others}",
        f"Correct it, or use {option('reversals', 'first')} to count the first positive, or "
        f"{option('reversals', 'last')} to count only positives after the last negative. If the "
        "rows belong to different members, add the member's column to the id.",
    )


def _value_of_each_subject(series: pl.Series, subject: pl.Series) -> pl.Series | None:
    """Return a column's one value for each subject, or None if it varies within some subject.

    Nulls do not count as variation, since a covariate may be written at only one of the visits.
    """
    values = nan_as_null(series)
    visits = pl.DataFrame({"subject": subject, "known": values.is_not_null()}).with_row_index()
    first_known_row = pl.when("known").then("index").min().over("subject")
    first_known_value = values.gather(visits.select(first_known_row).to_series())
    if not (values.eq_missing(first_known_value) | values.is_null()).all():
        return None
    return first_known_value.filter(subject.is_first_distinct())
