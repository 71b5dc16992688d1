"""This module counts who is at risk at each time, and finds gaps in which nobody is.

Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the
open gap after it. A *span* (start, end) is the interval of the atoms start ≤ atom < end. The
*sample* holds the distinct rows of the data, each with a count and a sampling weight.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._curves.axes import Axis
from bicens._curves.grids import check_names
from bicens._runtime.native import RankedSample, Spans


def first_gap_in_risk_set(sample: RankedSample) -> int | None:
    """Return the first atom at which nobody is known to be at risk, though rows enter later.

    Only delayed entry can leave such a gap in the risk set. Without a gap, the result is None.
    """
    if sample.entry is None:
        return None
    order = np.argsort(sample.entry)
    # Some row that has entered so far is known to be at risk before this atom.
    at_risk_until = np.maximum.accumulate(sample.rows[order, 0, 0])[:-1]
    next_entries = sample.entry[order][1:]
    gap_starts = at_risk_until[at_risk_until < next_entries]
    return int(gap_starts[0]) if len(gap_starts) else None


def origin(axis: Axis) -> float:
    """Return the start of follow-up: 0 if no limit is negative, as for a duration, and else −∞."""
    return 0.0 if axis.scale.has_zero and axis.values[1] >= 0 else -np.inf


def risk_table(
    axis: Axis, sample: RankedSample, position: int, times: Floats, is_weighted: bool
) -> pl.DataFrame:
    """Return the numbers at risk, of events and of censorings, with a row for each distinct time.

    A row is known to be at risk at t if entry < t ≤ its left limit. An event counts at its right
    limit and a censoring at its left, each at the first of the times that is not earlier. If
    `is_weighted`, three more columns give the same totals with the sampling weights.
    """
    times = np.unique(times)
    left, right = axis.times_at(sample.rows[:, position]).T
    is_event = right < np.inf
    is_censored = ~is_event & (left > -np.inf)
    left = np.maximum(left, origin(axis))
    entry = np.full(len(left), -np.inf) if sample.entry is None else axis.times_at(sample.entry)
    # A row that enters at the very start is at risk there.
    entry = np.where(entry <= origin(axis), -np.inf, entry)
    is_ever_at_risk = (is_event | is_censored) & (entry < left)

    def totals(weights: Floats) -> dict[str, Floats]:
        """Return the weight at risk, of events and of censorings at each of the times."""

        def by_period(limits: Floats, is_counted: Bools, side: Literal["left", "right"]) -> Floats:
            """Sum the weights of the counted rows by the period in which their `limits` fall.

            The n sorted times divide the axis into n + 1 periods. A limit on one of the times goes
            to the earlier period if `side` is "left".
            """
            periods = np.searchsorted(times, limits, side)
            return np.bincount(periods, weights * is_counted, len(times) + 1).astype(np.float64)

        leaving = by_period(left, is_ever_at_risk, "right")
        entering = by_period(entry, is_ever_at_risk, "right")
        # Those at risk are those who have yet to leave, less those who have yet to enter.
        at_risk = np.cumsum((leaving - entering)[::-1])[::-1][1:]
        return {
            "at_risk": np.maximum(at_risk, 0.0),
            "events": by_period(right, is_event, "left")[:-1],
            "censored": by_period(left, is_censored, "left")[:-1],
        }

    counts = count_columns(sample, totals, is_weighted)
    check_names([axis], counts.columns)
    return pl.DataFrame([axis.scale.to_series(axis.name, times), *counts])


def count_columns(
    sample: RankedSample, totals: Callable[[Floats], dict[str, Floats]], is_weighted: bool
) -> pl.DataFrame:
    """Return a life table's columns of counts and, if `is_weighted`, of weighted counts.

    `totals` takes a weight for each row and returns named sums, such as "at_risk". The rows' counts
    give the columns `n_<name>`, and counts × sampling weights give `weighted_<name>`.
    """
    dtype = np.int64 if (sample.counts % 1 == 0).all() else np.float64
    columns = {f"n_{name}": total.astype(dtype) for name, total in totals(sample.counts).items()}
    if is_weighted:
        weighted = totals(sample.counts * sample.weights)
        columns |= {f"weighted_{name}": total for name, total in weighted.items()}
    return pl.DataFrame(columns)


def is_right_censored(axis: Axis, spans: Spans) -> bool:
    """Say whether every one of the spans × 2 is an exact time or has no upper limit."""
    start, end = spans.T
    is_exact = (start % 2 == 0) & (end - start == 1)
    return bool((is_exact | (axis.times_at(end) == np.inf)).all())
