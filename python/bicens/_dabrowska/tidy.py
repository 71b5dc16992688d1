"""This module tabulates Dabrowska's joint survival or distribution function, with intervals.

A `Surface` is the estimate. A *point* has a time on each of the two axes, coded as an integer: 0
stands for −∞, and `surface.infinity` for ∞. The *orthant* of a point t is the set T > t on every
axis for the survival function, and T ≤ t on every axis for the cdf.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.estimand import Estimand, Refit
from bicens._curves.grids import on_grid
from bicens._curves.orthants import Function
from bicens._curves.tables import estimate_errors, results_table
from bicens._curves.tidy import TableOptions, has_no_width
from bicens._curves.units import critical_value
from bicens._dabrowska.surface import Surface
from bicens._sample.design import Design

EXTRAPOLATED = "extrapolated: no pair is seen to outlive both times"
# The bootstrap's percentiles need this many pairs seen on both sides of a point.
FEW_PAIRS = 10
# With fewer pairs than this on one side of a point, its standard error says little.
_FEWEST_FOR_AN_ERROR = 3
# A probability or a standard error below this is 0 apart from rounding.
_ROUNDING = 1e-12


def grid_table(surface: Surface, grids: Sequence[object], request: TableOptions) -> pl.DataFrame:
    """Return a table with a row for each point of the product of the two grids."""
    default_grid = partial(_default_grid, surface)
    results = partial(_point_table, surface, request=request)
    return on_grid(surface.axes, grids, default_grid, results, strict=request.strict)


def _default_grid(surface: Surface, position: int) -> Floats:
    """Return the event times of one axis, or −∞ if it has none."""
    times = surface.event_times(position)
    return times if len(times) else np.array([-np.inf])


def _point_table(surface: Surface, points: Ints, request: TableOptions) -> pl.DataFrame:
    """Return the estimate at each point (points × 2), with any standard errors and limits."""
    of = request.of
    if request.inference is None:
        return results_table(surface.at(points, of))
    # With ∞ on one axis, the cdf is 1 less the other time's survival, and has that survival's
    # standard error. So ∞ is replaced by −∞.
    is_infinite = points == surface.infinity
    finite_points = np.where(is_infinite, 0, points)
    has_infinity = is_infinite.any(axis=1)
    if request.inference == "information":
        # One sweep gives the survival along with the variances.
        is_joint_cdf = ~has_infinity & (of == "cdf")
        survival, variances = _survival_and_variances(surface, finite_points, is_joint_cdf)
    else:
        survival = surface.at(finite_points, "survival")
    estimate = np.where(has_infinity, 0.0, survival) if of == "survival" else surface.at(points, of)
    is_certain = _is_certain(points == 0, is_infinite, of)
    is_extrapolated = surface.is_extrapolated(finite_points, survival) & ~is_certain
    n_pairs = np.where(is_extrapolated, 0, _supporting_pairs(surface, points, of))

    estimand = Estimand(
        surface,
        estimate,
        Refit(partial(surface.recounted_at, points, of)),
        variances=(lambda: variances) if request.inference == "information" else None,
        interval=partial(_wilson_interval, surface, finite_points, n_pairs),
    )
    errors = estimate_errors(estimand, request.inference, request.plan, request.level)
    if request.inference == "bootstrap":
        # Wilson's limits replace percentiles that rest on few pairs, or have no width.
        is_unreliable = (n_pairs < FEW_PAIRS) | has_no_width(errors.conf_low, errors.conf_high)
        critical = critical_value(surface.units, request.level)
        low, high = estimand.interval(estimate, errors.std_error, critical)[:, is_unreliable]
        errors.set_limits(is_unreliable, low, high)

    # Beyond all follow-up, the interval would hold every probability.
    says_nothing = is_extrapolated & (errors.conf_high - errors.conf_low > 1 - _ROUNDING)
    errors.std_error[is_extrapolated] = np.nan
    if of == "survival":
        errors.conf_low[is_extrapolated] = 0.0
    errors.drop_limits(says_nothing)
    errors.std_error[is_certain] = 0.0
    errors.set_limits(is_certain, estimate[is_certain], estimate[is_certain])
    return results_table(estimate, errors, reasons=[(EXTRAPOLATED, is_extrapolated)])


def _survival_and_variances(surface: Surface, points: Ints, is_cdf: Bools) -> tuple[Floats, Floats]:
    """Return the survival at finite points, and its variance or, where `is_cdf`, the cdf's."""
    if surface.units is None:
        survival, variances = surface.with_variances(points)
        return survival, np.where(is_cdf, variances[:, 1], variances[:, 0])
    from bicens._dabrowska.influence import design_variances

    return surface.at(points, "survival"), design_variances(surface, surface.units, points, is_cdf)


def _is_certain(is_lowest: Bools, is_highest: Bools, of: Function) -> Bools:
    """Mark the points whose infinite times make the function 0 or 1, whatever the data.

    The arguments (points × 2) mark the times that are −∞, and those that are ∞.
    """
    excludes_all = is_highest if of == "survival" else is_lowest
    includes_all = is_lowest if of == "survival" else is_highest
    return np.asarray(excludes_all.any(axis=1) | includes_all.all(axis=1))


def _supporting_pairs(surface: Surface, points: Ints, of: Function) -> Floats:
    """Return the lesser of the numbers of pairs known to lie inside and outside each orthant.

    Where that number is small, the standard error at the point is unreliable.
    """
    opposite: Function = "cdf" if of == "survival" else "survival"
    free = surface.infinity if opposite == "cdf" else np.zeros(2, dtype=np.int64)
    outside_on_first = surface.n_known(np.where([True, False], points, free), opposite)
    outside_on_second = surface.n_known(np.where([False, True], points, free), opposite)
    outside_on_both = surface.n_known(points, opposite)
    outside = outside_on_first + outside_on_second - outside_on_both
    fewer: Floats = np.minimum(surface.n_known(points, of), outside)
    return fewer


def _wilson_interval(
    surface: Surface,
    points: Ints,
    n_pairs: Floats,
    estimate: Floats,
    std_error: Floats,
    critical: float,
) -> Floats:
    """Return the limits (2 × points) of Wilson (1927), for an effective binomial sample size.

    That size is n = p (1 − p) / std_error². With w = z² / (n + z²) for the critical value z, the
    limits are p + w (1/2 − p) ± √(w (1 − w) p (1 − p) + w² / 4). `n_pairs` is from
    `_supporting_pairs`.
    """
    binomial_variance = estimate * (1 - estimate)
    has_size = (binomial_variance > _ROUNDING) & (std_error > _ROUNDING)
    sizes = np.full(len(estimate), np.inf)
    np.divide(binomial_variance, std_error**2, out=sizes, where=has_size)
    is_doubtful = ~has_size | (n_pairs < _FEWEST_FOR_AN_ERROR)
    if is_doubtful.any():
        # A pair is seen to outlive the point with the probability S × P(still followed), so S is
        # known about as well as a proportion of the share of the sample that is still followed.
        n_followed = _effective_size(surface) * surface.share_followed(points[is_doubtful])
        sizes[is_doubtful] = np.minimum(sizes[is_doubtful], n_followed)
    shrinkage = critical**2 / (sizes + critical**2)
    centre = estimate + shrinkage * (0.5 - estimate)
    half_width = np.sqrt(shrinkage * (1 - shrinkage) * binomial_variance + shrinkage**2 / 4)
    low = np.clip(centre - half_width, 0, estimate)
    high = np.clip(centre + half_width, estimate, 1)
    return np.vstack([low, high])


def _effective_size(surface: Surface) -> float:
    """Return Kish's effective size of the whole sample, (Σ weight)² / Σ weight²."""
    if surface.units is None:
        design = Design(surface.sample.counts, surface.sample.weights)
    else:
        design = surface.units.design
    return float(design.weights.sum() ** 2 / design.squares.sum())
