"""This module codes the causes of competing risks as a second censored variable.

The fit is a joint distribution of two *axes*: the time, and the cause's number from 1. The cause is
exact after an event, and for a censored row it may be any. While the rows are read, the number 0
stands for no cause. Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit,
and atom 2k + 1 is the open gap after it. A *span* (start, end) is the interval of the atoms start ≤
atom < end. A *region* is a rectangle of time and cause that can have mass.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._curves.distribution import Distribution
from bicens._errors import DataError, listing, warn
from bicens._frames.flags import is_plain_column
from bicens._frames.name_meanings import says_censored
from bicens._frames.numbers import warn_of_like_labels
from bicens._frames.tables import Column, Frame, as_expression, collect, column_names, label, select
from bicens._runtime.native import Spans
from bicens._runtime.options import either, option
from bicens._sample.observations import Observations, read_table
from bicens._sample.reading import Request
from bicens._times.kinds import Exact, Time

# A column with more distinct labels than this is more likely an identifier or a time.
_MOST_CAUSES = 100
# These labels mean no event, as do the words for censoring. R calls the state before any event
# "(s0)".
_NO_CAUSE = frozenset({"cens", "none", "no", "(s0)", "at risk", "in follow-up", "end of study"})
# A smaller sample than this can well have no censored row by chance.
_ENOUGH_FOR_CENSORING = 20


def code_causes(frame: Frame, cause: Column, censored: object) -> tuple[pl.Series, pl.Expr]:
    """Return the sorted causes, and an expression for each row's cause number (0 for none).

    `censored` is the label or labels that are no cause, beside null. None stands for 0 and false.
    """
    (column,) = select(frame, [cause])
    if column.dtype.is_nested() or column.dtype.is_temporal() or column.dtype == pl.Object:
        raise DataError(f"Column {label(cause)!r} of causes must hold numbers or text.")
    labels = column.unique().drop_nulls()
    # polars 1.30 would sort a Categorical in its order of appearance.
    sort_key = labels.cast(pl.String) if column.dtype == pl.Categorical else labels
    labels = labels.gather(sort_key.arg_sort())
    is_blank = labels.cast(pl.String).str.strip_chars().is_in(["", "NaN"])
    labels = labels.filter(~is_blank)
    is_censoring = _matches(labels, 0) if censored is None else _marks_censoring(labels, censored)
    warn_of_like_labels(labels)
    causes = labels.filter(~is_censoring).alias("cause")
    if not 0 < len(causes) <= _MOST_CAUSES:
        raise DataError(
            f"Column {label(cause)!r} holds {len(causes):,} causes, and there must be from 1 to "
            f"{_MOST_CAUSES}. It names each event's cause, with null or 0 where none was seen."
        )
    row_labels = as_expression(cause, column_names(frame)).cast(pl.String)
    # polars 1.30 gives wrong values for `replace_strict` within groups, so an Enum does the work.
    positions = row_labels.cast(pl.Enum(causes.cast(pl.String)), strict=False).to_physical()
    codes = (positions.cast(pl.Float64) + 1).fill_null(0.0)
    return causes, codes.alias(label(cause))


def _matches(labels: pl.Series, wanted: object) -> pl.Series:
    """Mark the labels that equal the wanted one, in any spelling of a number or a Boolean."""
    # The wanted label goes last, so that it is normalised along with the others.
    text = pl.concat([labels.cast(pl.String), pl.Series([str(wanted)])]).str.strip_chars()
    spelled = text.replace({"false": "0", "False": "0", "true": "1", "True": "1"})
    numbers = spelled.cast(pl.Float64, strict=False)
    is_same: pl.Series = (text == text[-1]) | numbers.eq(numbers.tail(1)).fill_null(False)
    return is_same.head(len(labels))


def _marks_censoring(labels: pl.Series, censored: object) -> pl.Series:
    """Mark the labels that the user says are no cause. One that is not there may be misspelt."""
    is_many = isinstance(censored, Iterable) and not isinstance(censored, str)
    levels = labels.dtype.categories if isinstance(labels.dtype, pl.Enum) else labels
    marked = pl.repeat(False, len(labels), eager=True)
    for wanted in cast(Iterable[object], censored if is_many else [censored]):
        if isinstance(wanted, pl.Expr):
            raise DataError(
                "censored takes the labels that mean no event, and not an expression. The labels "
                f"of column {labels.name!r} are {listing(labels.to_list())}. To censor by a "
                "condition, make the cause null where it holds: "
                f"pl.when(CONDITION).then(None).otherwise({labels.name!r})."
            )
        if wanted not in (None, 0, "0") and not _matches(levels, wanted).any():
            raise DataError(
                f"{option('censored')} names {wanted!r}, but column {labels.name!r} has no such "
                f"label. Its labels are {listing(labels.to_list())}."
            )
        marked |= _matches(labels, wanted)
    return marked


def warn_of_censoring_as_cause(
    causes: pl.Series, cause: Column, time: Time, groups: Sequence[Observations]
) -> None:
    """Warn if one of the causes may stand for censoring.

    The signs are a cause's label, the name of the column, and a sample with no censored row.
    """
    name = label(cause)
    # Any other kind of time says by itself which rows are censored.
    causes_decide = isinstance(time, Exact)
    doubted = [code for code in causes if _is_no_event(code)]
    if causes_decide and causes.dtype.is_numeric():
        # Causes are numbered upwards, and files keep negative codes for what is not an answer.
        doubted = causes.filter(causes < 0).to_list()
    # Naming 0 keeps the default, whereas censored=[] would make a cause of any 0.
    confirmed = option("censored", 0)
    if doubted:
        keyword = option("censored", doubted[0] if len(doubted) == 1 else doubted)
        flags = " ".join(option("censored", code) for code in doubted)
        warn(
            f"Column {name!r} has {listing(doubted)} among its causes. If that means that no event "
            f"was seen, every incidence is too low: give {either(keyword, flags)}. To keep it as a "
            f"cause, give {confirmed}."
        )
    elif causes.dtype.is_numeric() and is_plain_column(cause) and says_censored(name):
        warn(
            f"Column {name!r} is named for censoring, but its codes other than 0 were taken for "
            f"causes. Give the codes that mean censoring as {option('censored')}, even if that is "
            "0 alone."
        )
    elif causes_decide and len(causes) > 1 and _lacks_censoring(groups):
        warn(
            f"No row is censored, since every label of column {name!r} was taken for a cause: "
            f"{listing(causes.to_list())}. If one means that no event was seen, every incidence is "
            f"too low: give it as {option('censored')}. If every row did end in an event, confirm "
            f"that with {confirmed}."
        )


def _is_no_event(code: object) -> bool:
    """Say whether a label is a common way to write that no event was seen."""
    return isinstance(code, str) and (says_censored(code) or code.strip().lower() in _NO_CAUSE)


def _lacks_censoring(groups: Sequence[Observations]) -> bool:
    """Say whether every row has a cause, in a sample too large for that to be chance."""
    if any((group.times[1].left == 0).any() for group in groups):
        return False
    return bool(sum(group.design.counts.sum() for group in groups) >= _ENOUGH_FOR_CENSORING)


def disagreements(observations: Observations) -> tuple[Bools, Bools]:
    """Mark the rows with an event but no cause, and those with a cause but no event."""
    time, cause = observations.times
    lacks_cause = (time.right < np.inf) & (cause.left == 0)
    lacks_event = (time.right == np.inf) & (cause.left > 0)
    return lacks_cause, lacks_event


def refuse_disagreement(frame: Frame, request: Request, cause: Column) -> None:
    """Raise the error for rows whose time and cause disagree.

    The table is read again without merging equal rows, so that the message can name them.
    """
    observations, rows = read_table(collect(frame), request)
    lacks_cause, lacks_event = disagreements(censored_at_exit(observations, request))
    where = f"Column {label(cause)!r} of causes"
    remedy = "Give every event a cause. If it is unknown, make that a cause of its own."
    rows.refuse(lacks_cause, where, "is null or 0, though the time has an event", remedy)
    remedy = (
        f"Use null or 0 where no event was seen, or give that label as {option('censored')}. Let "
        "the time mark the events of every cause."
    )
    rows.refuse(lacks_event, where, "names a cause, though the time has no event", remedy)


def censored_at_exit(observations: Observations, request: Request) -> Observations:
    """Censor the rows that have no cause, if the user described the time as `Exact`.

    Such a time is that of the exit from follow-up, whether by an event or not.
    """
    if not isinstance(request.times[0], Exact):
        return observations
    time, cause = observations.times
    right = np.where(cause.left == 0, np.inf, time.right)
    return replace(observations, times=[replace(time, right=right), cause])


def with_open_causes(observations: Observations, present: Floats) -> Observations:
    """Return the rows with the causes renumbered from 1, and a censored row's cause unknown.

    `present` lists, in order, the numbers of the causes that occur. An unknown cause is the
    interval from −∞ to ∞.
    """
    time, cause = observations.times
    codes = np.searchsorted(present, cause.left) + 1.0
    is_censored = cause.left == 0
    left = np.where(is_censored, -np.inf, codes)
    right = np.where(is_censored, np.inf, codes)
    return replace(observations, times=[time, replace(cause, left=left, right=right)])


def codes_of(fitted: Distribution, spans: Spans) -> Floats:
    """Return the number of each row's or region's cause, or 0 where it may be any."""
    return np.maximum(fitted.axes[1].times_at(spans[:, 1, 0]), 0.0)


def with_cause_first(fitted: Distribution, code: int, n_causes: int) -> Distribution:
    """Return the fit with this cause numbered 1, so that its incidence is the cdf at (t, 1)."""

    def renumbered(spans: Spans) -> Spans:
        """Swap the causes 1 and `code` in these rectangles."""
        codes = codes_of(fitted, spans)
        swapped = np.select([codes == code, codes == 1], [1, code], codes)[:, None]
        # On the new axis, cause k is the single atom 2k.
        one_cause = 2 * swapped + [0, 1]
        any_cause = [1, 2 * n_causes + 2]
        changed = spans.copy()
        changed[:, 1] = np.where(swapped == 0, any_cause, one_cause)
        return changed

    values = np.r_[-np.inf, 1 : n_causes + 1, np.inf]
    sample = fitted.sample
    if fitted.has_rows:
        sample = sample._replace(rows=renumbered(sample.rows))
    return replace(
        fitted,
        axes=(fitted.axes[0], replace(fitted.axes[1], values=values)),
        sample=sample,
        estimate=fitted.estimate._replace(regions=renumbered(fitted.estimate.regions)),
    )
