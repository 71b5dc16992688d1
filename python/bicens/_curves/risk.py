"""Who is at risk when."""

from typing import Literal

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._curves.axes import Axis
from bicens._curves.grids import check_names
from bicens._runtime.native import RankedSample, Spans


def first_unwatched_atom(sample: RankedSample) -> int | None:
    """The first atom between two entries that no row is known to have lived through."""
    if sample.entry is None:
        return None
    order = np.argsort(sample.entry)
    watched = np.maximum.accumulate(sample.rows[order, 0, 0])[:-1]
    gaps = watched[watched < sample.entry[order][1:]]
    return int(gaps[0]) if len(gaps) else None


def origin(axis: Axis) -> float:
    """Times that are never negative are taken for durations, which start at 0."""
    return 0.0 if axis.scale.has_zero and axis.values[1] >= 0 else -np.inf


def risk_table(
    axis: Axis, sample: RankedSample, position: int, times: Floats, is_weighted: bool
) -> pl.DataFrame:
    """At each of the times, in order: who is known to be at risk, and who left since the last."""
    times = np.unique(times)
    left, right = axis.times_at(sample.rows[:, position]).T
    is_event = right < np.inf
    is_seen = is_event | (left > -np.inf)
    left = np.maximum(left, origin(axis))
    entry = np.full(len(left), -np.inf) if sample.entry is None else axis.times_at(sample.entry)
    # A row that enters at the very start is at risk there.
    entry = np.where(entry <= origin(axis), -np.inf, entry)

    def tallies(weights: Floats) -> dict[str, Floats]:
        def between(ends: Floats, counted: Bools, side: Literal["left", "right"]) -> Floats:
            places = np.searchsorted(times, ends, side)
            return np.bincount(places, weights * counted, len(times) + 1).astype(np.float64)

        watched = is_seen & (entry < left)
        leaving = between(left, watched, "right") - between(entry, watched, "right")
        return {
            "at_risk": np.maximum(np.cumsum(leaving[::-1])[::-1][1:], 0.0),
            "events": between(right, is_event, "left")[:-1],
            "censored": between(left, is_seen & ~is_event, "left")[:-1],
        }

    kind = np.int64 if (sample.counts % 1 == 0).all() else np.float64
    columns = {f"n_{name}": it.astype(kind) for name, it in tallies(sample.counts).items()}
    if is_weighted:
        weighted = tallies(sample.counts * sample.weights)
        columns |= {f"weighted_{name}": it for name, it in weighted.items()}
    check_names([axis], columns)
    return pl.DataFrame([axis.scale.to_series(axis.name, times), *pl.DataFrame(columns)])


def is_right_censored(axis: Axis, spans: Spans) -> bool:
    """Whether every time is exact or has no upper limit."""
    is_exact = (spans[:, 0] % 2 == 0) & (spans[:, 1] - spans[:, 0] == 1)
    return bool((is_exact | (axis.times_at(spans[:, 1]) == np.inf)).all())
