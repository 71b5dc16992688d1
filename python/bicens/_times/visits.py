"""From a row per visit to a row per subject, with the limits of the event's time."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._frames.flags import doubt_event_flag, read_flags
from bicens._frames.numbers import warn_of_like_labels
from bicens._frames.reshaping import check_labels
from bicens._frames.tables import (
    Column,
    Data,
    as_frame,
    collect,
    find_column,
    label,
    refuse_rows,
    select,
)
from bicens._frames.text import infinite_cells, is_text, known_cells, parse_values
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
    keys, (times,), results = (_selected(frame, it) for it in (id, [time], occurred))
    used = [series.name for series in (*keys, times, *results)]
    if not keys or not results or len(set(used)) < len(used):
        raise DataError("id, time and occurred must each name columns, and different ones.")
    for key in keys:
        check_labels(key, "so the visit belongs to no subject")
        warn_of_like_labels(key)
    for column, result in zip(_listed(occurred), results, strict=True):
        caution(doubt_event_flag(column, result.name))
    subjects = pl.DataFrame(keys)
    # Each visit's subject, as the position of that subject's first row.
    places = pl.DataFrame({f"key {place}": key for place, key in enumerate(keys)})
    first = places.with_row_index().select(pl.min("index").over(places.columns)).to_series()
    times = _visit_times(times)
    table = subjects[first.unique(maintain_order=True)].get_columns()
    for result in results:
        limits = _limits(subjects, first, times, result, reversals)
        prefix = f"{result.name}_" if len(results) > 1 else ""
        table += [series.alias(prefix + series.name) for series in limits]
    others = (series for series in frame if series.name not in used and series.dtype != pl.Object)
    table += [series for each in others if (series := _constant(each, first)) is not None]
    names = [series.name for series in table]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise DataError(f"The intervals would make a second column named {clash!r}. Rename it.")
    return pl.DataFrame(table)


def _listed(columns: Column | Sequence[Column]) -> list[Any]:
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _selected(frame: pl.DataFrame, columns: Column | Sequence[Column]) -> list[pl.Series]:
    listed = _listed(columns)
    named = [find_column(it, frame.columns) if isinstance(it, str) else it for it in listed]
    return [s.alias(label(it)) for s, it in zip(select(frame, named), named, strict=True)]


def _visit_times(given: pl.Series) -> pl.Series:
    (times,) = parse_values([given], "times")
    if times.count():
        common_type([times])
    if is_text(given) or times.dtype.is_float():
        infinite = infinite_cells(given) if is_text(given) else np.isinf(times.to_numpy())
        remedy = "Give the time of the visit."
        refuse_rows(infinite != 0, f"Column {given.name!r}", "is infinite", remedy)
    return times.fill_nan(None) if times.dtype.is_float() else times


def _limits(
    subjects: pl.DataFrame, first: pl.Series, times: pl.Series, result: pl.Series, reversals: str
) -> pl.DataFrame:
    result = known_cells(result) if is_text(result) else result
    positive = read_flags(result, np.zeros(len(result), dtype=bool))
    seen = (result.fill_nan(None) if result.dtype.is_float() else result).is_not_null().to_numpy()
    refuse_rows(
        seen & times.is_null().to_numpy(),
        f"Column {times.name!r}",
        f"is null, although the visit has a result in {result.name!r}",
        "Fill it in, or set the result to null.",
    )
    visits = pl.DataFrame(
        {"subject": first, "time": times, "positive": positive, "negative": seen & ~positive}
    )
    negatives, positives = (pl.when(it).then("time") for it in ("negative", "positive"))
    visits = visits.with_columns(
        left=negatives.max().over("subject"), right=positives.min().over("subject")
    )
    if reversals == "first":
        earlier = (pl.col("time") < pl.col("right")).fill_null(True)
        visits = visits.with_columns(left=pl.when(earlier).then(negatives).max().over("subject"))
    elif reversals == "last":
        later = (pl.col("time") > pl.col("left")).fill_null(True)
        visits = visits.with_columns(right=pl.when(later).then(positives).min().over("subject"))
    else:
        _refuse_reversals(visits, subjects, result.name)
    return visits.filter(first.is_first_distinct()).select("left", "right")


def _refuse_reversals(visits: pl.DataFrame, subjects: pl.DataFrame, name: str) -> None:
    rows = (visits["negative"] & (visits["time"] >= visits["right"])).fill_null(False)
    if not rows.any():
        return
    row = rows.arg_true()[0]
    who = ", ".join(f"{key} = {value!r}" for key, value in subjects.row(row, named=True).items())
    count = visits["subject"].filter(rows).n_unique()
    refuse_rows(
        rows.to_numpy(),
        f"Column {name!r}",
        f"is negative at {visits['time'][row]}, although {who} was positive at "
        f"{visits['right'][row]}" + f"; {count:,} subjects have such visits" * (count > 1),
        f"Correct it, or use {option('reversals', 'first')} to count the first positive, or "
        f"{option('reversals', 'last')} to count only positives after the last negative. If the "
        "rows belong to different members, add the member's column to the id.",
    )


def _constant(series: pl.Series, first: pl.Series) -> pl.Series | None:
    """A covariate may be written at every visit, or at only one."""
    values = series.fill_nan(None) if series.dtype.is_float() else series
    rows = pl.DataFrame({"subject": first, "known": values.is_not_null()})
    known = pl.when("known").then("index").min().over("subject")
    repeated = values.gather(rows.with_row_index().select(known).to_series())
    if not (values.eq_missing(repeated) | values.is_null()).all():
        return None
    return repeated.filter(first.is_first_distinct())
