"""The column of causes as a second axis: exact after an event, and otherwise unknown."""

from dataclasses import replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._curves.distribution import Distribution
from bicens._errors import DataError
from bicens._frames.tables import Column, Frame, as_expression, collect, column_names, label, select
from bicens._runtime.native import Spans
from bicens._sample.observations import Observations, read_table
from bicens._sample.reading import Request

_MOST_CAUSES = 100


def code_causes(frame: Frame, cause: Column) -> tuple[pl.Series, pl.Expr]:
    """The causes in order, and each row's number among them from 1, or 0 for none."""
    (column,) = select(frame, [cause])
    if column.dtype.is_nested() or column.dtype.is_temporal() or column.dtype == pl.Object:
        raise DataError(f"Column {label(cause)!r} of causes must hold numbers or text.")
    causes = column.unique().drop_nulls().sort().alias("cause")
    text = causes.cast(pl.String)
    is_zero = (text.str.strip_chars().cast(pl.Float64, strict=False) == 0).fill_null(False)
    is_cause = ~is_zero & ~text.str.strip_chars().is_in(["", "NaN", "false"])
    causes, text = causes.filter(is_cause), text.filter(is_cause)
    if not 0 < len(causes) <= _MOST_CAUSES:
        raise DataError(
            f"Column {label(cause)!r} holds {len(causes):,} causes, and there must be from 1 to "
            f"{_MOST_CAUSES}. It names each event's cause, with null or 0 where none was seen."
        )
    codes = as_expression(cause, column_names(frame)).cast(pl.String)
    numbers = np.arange(1.0, len(causes) + 1)
    coded = codes.replace_strict(text, numbers, default=0.0, return_dtype=pl.Float64)
    return causes, coded.alias(label(cause))


def disagreements(observations: Observations) -> tuple[Bools, Bools]:
    """The events without a cause, and the causes without an event."""
    time, cause = observations.times
    return (time.right < np.inf) & (cause.left == 0), (time.right == np.inf) & (cause.left > 0)


def refuse_disagreement(frame: Frame, request: Request, cause: Column, is_exit: bool) -> None:
    """Reads the table again, unmerged, to name the rows."""
    observations, rows = read_table(collect(frame), request)
    uncaused, unseen = disagreements(censored_at_exit(observations) if is_exit else observations)
    where = f"Column {label(cause)!r} of causes"
    remedy = "Give every event a cause. If it is unknown, make that a cause of its own."
    rows.refuse(uncaused, where, "is null or 0, though the time has an event", remedy)
    remedy = "Use null or 0 where no event was seen, and let the time mark events of every cause."
    rows.refuse(unseen, where, "names a cause, though the time has no event", remedy)


def censored_at_exit(observations: Observations) -> Observations:
    """An exact time without a cause is when follow-up ended."""
    time, cause = observations.times
    right = np.where(cause.left == 0, np.inf, time.right)
    return replace(observations, times=[replace(time, right=right), cause])


def with_open_causes(observations: Observations, present: Floats) -> Observations:
    """With the `present` codes renumbered from 1, and any cause possible where none was seen."""
    time, cause = observations.times
    codes = np.searchsorted(present, cause.left) + 1.0
    left, right = (np.where(cause.left == 0, end, codes) for end in (-np.inf, np.inf))
    return replace(observations, times=[time, replace(cause, left=left, right=right)])


def codes_of(fitted: Distribution, spans: Spans) -> Floats:
    """The number of each row's or region's cause, or 0 where it may be any."""
    return np.maximum(fitted.axes[1].times_at(spans[:, 1, 0]), 0.0)


def with_cause_first(fitted: Distribution, code: int, n_causes: int) -> Distribution:
    """The same fit with this cause numbered 1, so that its incidence is the cdf at (t, 1)."""

    def renumbered(spans: Spans) -> Spans:
        codes = codes_of(fitted, spans)
        codes = np.select([codes == code, codes == 1], [1, code], codes)[:, None]
        changed = spans.copy()
        changed[:, 1] = np.where(codes == 0, [1, 2 * n_causes + 2], 2 * codes + [0, 1])
        return changed

    values = np.r_[-np.inf, 1 : n_causes + 1, np.inf]
    return replace(
        fitted,
        axes=(fitted.axes[0], replace(fitted.axes[1], values=values)),
        sample=fitted.sample._replace(rows=renumbered(fitted.sample.rows)),
        estimate=fitted.estimate._replace(regions=renumbered(fitted.estimate.regions)),
    )
