"""This module predicts means, which are areas under survival curves, with or without a horizon.

A mean is E[min(T, horizon) | known], where `known` holds the intervals in which a unit's times are
known to lie. The area is integrated numerically over consecutive intervals of time, the *panels*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel
from bicens._durations.quadrature import Nodes
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors, block_slices, take_units
from bicens._errors import DataError, warn
from bicens._runtime.options import keyword

# A mean without a horizon is taken as infinite if its last panel holds this share of it.
_UNSETTLED = 1e-6
# In the check for extrapolation, a mean without a horizon is taken to depend on survival up to the
# time by which this share of its area has accrued.
_NEARLY_ALL = 0.99


class Means(NamedTuple):
    """Predictions of E[min(T, horizon)], given what is known."""

    estimates: Floats
    errors: Floats
    """The standard errors, which are infinite where the data do not determine a mean."""
    lower: Floats
    upper: Floats
    lowest: Floats
    """The lowest means that fit as well as the estimates. Only wide steps make them differ."""
    latest: Floats
    """The latest time on whose survival each mean rests."""


def predict_means(
    fitted: DurationModel,
    regressors: Sequence[Regressors],
    axis: int,
    known: Rectangles,
    horizons: Floats,
    critical: float,
) -> Means:
    """Return each unit's mean time up to its horizon, which may be infinite.

    Where the model leaves open when in an interval the events come, the estimate is the highest
    mean that fits, and the interval reaches down to allow for the lowest.
    """
    means = _integrate(fitted, regressors, axis, known, horizons, critical)
    early = fitted.with_earliest_events()
    if early is None:
        return means
    lowest = _integrate(early, regressors, axis, known, horizons, critical)
    return means._replace(lower=np.fmin(means.lower, lowest.lower), lowest=lowest.estimates)


def warn_of_wide_steps(highest: Floats, lowest: Floats, errors: Floats) -> None:
    """Warn if the means under the latest and the earliest events differ by a standard error."""
    with np.errstate(invalid="ignore"):
        is_open = np.abs(highest - lowest) > np.maximum(errors, 1e-9 * np.abs(highest))
    if is_open.any():
        first = np.flatnonzero(is_open)[0]
        warn(
            "The data do not say when within its interval each step falls. The estimates take the "
            f"end, which gives {highest.flat[first]:.4g} where the start gives "
            f"{lowest.flat[first]:.4g}, and the intervals allow for both. Report the intervals, "
            "or fit a smooth baseline."
        )


def _integrate(
    fitted: DurationModel,
    regressors: Sequence[Regressors],
    axis: int,
    known: Rectangles,
    horizons: Floats,
    critical: float,
) -> Means:
    """Return the means from the areas under one model's survival curves.

    For a time known to exceed a, the mean is a + ∫ S(t | known) dt from a to the horizon.
    """
    starts = np.minimum(known.left[axis].clip(0), horizons)
    panels = fitted.panels(axis)
    is_unbounded = np.isposinf(horizons)
    if is_unbounded.any() and panels.n_points == 1:
        raise DataError(
            "A step baseline says nothing beyond the last time seen, so a mean needs a horizon. "
            f"Give {keyword('upto')}, or use a smooth baseline."
        )
    stops = np.where(is_unbounded, np.maximum(panels.cuts.max(initial=0), starts), horizons)
    panels = panels.within(starts.min(), stops.max())
    # Survival may have a corner or a jump where what is known of the partner begins or ends.
    of_partner = np.delete(np.array([known.left, known.right]), axis, axis=1).reshape(
        -1, len(known)
    )
    own_cuts = of_partner.T if np.isfinite(of_partner).any() else None

    areas = np.empty(len(known))
    errors = np.empty(len(known))
    latest = stops.copy()
    for rows in block_slices(len(known), panels.n_nodes):
        nodes = panels.nodes(
            starts[rows], stops[rows], None if own_cuts is None else own_cuts[rows]
        )
        parts, errors[rows] = fitted.survival_sums(
            take_units(regressors, rows), axis, known.take(rows), nodes
        )
        areas[rows] = parts.sum(axis=1)
        if is_unbounded[rows].any():
            in_last_panel = parts[:, -panels.n_points :].sum(axis=1)
            is_infinite = is_unbounded[rows] & (in_last_panel > _UNSETTLED * areas[rows])
            errors[rows] = np.where(is_infinite, np.nan, errors[rows])
            latest[rows] = np.where(is_unbounded[rows], _end_of_area(nodes, parts), stops[rows])
    lower, upper = area_limits(areas, errors, horizons - starts, critical)
    errors = np.where(np.isnan(errors) | np.isnan(areas), np.inf, errors)
    estimates = starts + areas
    return Means(estimates, errors, starts + lower, starts + upper, estimates, latest)


def _end_of_area(nodes: Nodes, parts: Floats) -> Floats:
    """Return the time by which 99% of the area under each survival curve has accrued.

    `parts` holds the terms of the quadrature sums, as predictions × nodes.
    """
    accrued = np.cumsum(parts, axis=1)
    last = (accrued < _NEARLY_ALL * accrued[:, -1:]).sum(axis=1)
    ends: Floats = nodes.times[np.arange(len(last)), last]
    return ends


def area_limits(
    areas: Floats, errors: Floats, spans: Floats, critical: float
) -> tuple[Floats, Floats]:
    """Return confidence limits for areas under survival curves, which lie between 0 and `spans`.

    They are symmetric in the log odds of area / span, and so in the log if the span is infinite.
    """
    with np.errstate(all="ignore"):
        shares = np.where(spans > 0, areas / spans, 0).clip(0, 1)
        log_errors = np.where((areas > 0) & (shares < 1), errors / (areas * (1 - shares)), 0)
        factors = np.exp(np.minimum(critical * log_errors, 300))
    lower = areas / (shares + (1 - shares) * factors)
    upper = areas / (shares + (1 - shares) / factors)
    return lower, upper
