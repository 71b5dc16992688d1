"""This module gives the quantiles of one axis of a fit, and its whole curve for a plot.

A quantile is the first time at which the cdf reaches a probability. Its confidence limits and its
bounds invert those of the cdf: the cdf's upper limit gives the quantile's lower one, and the
reverse. `position` is always that of the axis in the fit.

The *bounds* of a quantity are its least and greatest values over all distributions that maximise
the likelihood. They are not confidence limits. A *region* is an interval (on several axes, a
rectangle) on which the estimate can put probability mass. Times are coded as integer *atoms*: atom
2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after it. A *point* has one
atom on each axis. A *band* holds a curve's pointwise confidence limits. A *likelihood* limit is
that of a likelihood-ratio interval.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import warn_of_survey_weights
from bicens._curves.likelihood_intervals import likelihood_interval, likelihood_limits
from bicens._curves.risk import first_gap_in_risk_set
from bicens._curves.tidy import (
    TableOptions,
    is_at_an_end,
    logit_interval,
    point_table,
    with_free_axes,
)
from bicens._curves.units import critical_value
from bicens._errors import holding_warnings, warn
from bicens._runtime.progress import Progress

# A cdf this near a probability counts as reaching it, which allows for the solver's tolerance.
_TOLERANCE = 1e-8
# A plot's band has at least this many likelihood intervals, so that it follows the curve.
_FEWEST_BAND_POINTS = 25
# A plot's band has at most this many likelihood intervals, since each needs its own fits.
_MOST_BAND_POINTS = 100
# Within that range, intervals × rows stay below this, so that a plot does not take long.
_BAND_WORK = 2e6
# A row of a joint fit costs about as much as this many rows of a fit of one time.
_JOINT_ROW_COST = 40
# A band has this many exact standard errors, where each needs its own solve.
_BAND_ERRORS = 50


def quantiles(fitted: Distribution, position: int, probabilities: Floats) -> Floats:
    """Return the first time at which the estimated cdf reaches each probability, or else ∞.

    The estimate counts each region's mass at its right limit.
    """
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    order = np.argsort(ends, kind="stable")
    cdf = np.cumsum(fitted.estimate.masses[order])
    return _first_crossings(ends[order], cdf, probabilities)


def quantile_ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: TableOptions
) -> dict[str, Floats]:
    """Return the quantiles' bounds over all maximisers, and their confidence limits if asked.

    The keys are the columns `conf_low`, `conf_high`, `lower_bound` and `upper_bound`.
    """
    ranges = _invert_cdf_ranges(fitted.for_limits(strict=True), position, probabilities, request)
    # The last instant of an interval [left, right) is reported as its limit.
    limits = fitted.axes[position].values
    return {name: limits[np.searchsorted(limits, times)] for name, times in ranges.items()}


def _invert_cdf_ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: TableOptions
) -> dict[str, Floats]:
    """Return the times at which the cdf's bounds and confidence limits reach each probability.

    Limits from standard errors are read off a table of the cdf. Each likelihood limit needs its own
    constrained fits, so those are found by bisection.
    """
    atoms = _change_atoms(fitted, position)
    times = fitted.axes[position].times_at(atoms)
    points = with_free_axes(fitted, [position], atoms[:, None], "cdf")
    if _has_costly_errors(fitted, len(points), request):
        table = _limits_near_crossings(fitted, points, probabilities, request)
    else:
        pointwise = request if request.has_errors else replace(request, inference=None)
        table = point_table(fitted, points, pointwise, fill_no_width=False)

    def invert(column: pl.Series) -> Floats:
        """Return the first time at which a column of the table reaches each probability."""
        return _first_crossings(times, column.cum_max().to_numpy(), probabilities)

    bounds = {
        "lower_bound": invert(table["upper_bound"]),
        "upper_bound": invert(table["lower_bound"]),
    }
    if request.inference is None:
        return bounds

    # `limits` and `needs_likelihood` are 2 × probabilities, with the lower limits first.
    if request.has_errors:
        # Where there is no interval, the nearest ones on either side still hold.
        low = invert(table["conf_high"].fill_null(strategy="backward").fill_null(1.0))
        high = invert(table["conf_low"].fill_null(0.0))
        # An estimate of 0 or 1 has no standard error. A limit that runs into the first or the last
        # event is therefore the likelihood's from there on.
        first, last = quantiles(fitted, position, np.array([2 * _TOLERANCE, 1.0]))
        needs_likelihood = np.array([low <= first, (high >= last) & (last < np.inf)])
        limits = np.where(needs_likelihood, [[first], [last]], [low, high])
    else:
        warn_of_survey_weights(fitted)
        estimate = quantiles(fitted, position, probabilities)
        limits = np.array([estimate, estimate])
        needs_likelihood = np.ones(limits.shape, dtype=np.bool_)
    targets, is_high = np.broadcast_arrays(probabilities, [[False], [True]])
    by_likelihood = limits.copy()
    by_likelihood[needs_likelihood] = _likelihood_quantile_limits(
        fitted, position, targets[needs_likelihood], is_high[needs_likelihood], request.level
    )
    return {
        "conf_low": np.minimum(limits[0], by_likelihood[0]),
        "conf_high": np.maximum(limits[1], by_likelihood[1]),
        **bounds,
    }


def curve(fitted: Distribution, position: int, request: TableOptions) -> pl.DataFrame:
    """Return the table from which a curve is drawn, with a row wherever the curve can change.

    It has the estimate, its bounds, any confidence limits, and `time` as a number. Likelihood
    intervals each need their own fits, so only some of the rows get one. A fit without its rows
    gives the estimate alone.
    """
    fitted = fitted.for_limits(strict=True)
    if not fitted.has_rows:
        return _estimated_curve(fitted, position, request)
    atoms = _change_atoms(fitted, position)
    if request.inference == "likelihood":
        band_atoms = _likelihood_band_atoms(fitted, position, atoms)
        just_after = np.minimum(band_atoms + 1, atoms[-1])
        atoms = np.union1d(atoms, [band_atoms, just_after])
    points = with_free_axes(fitted, [position], atoms[:, None], request.of)
    without_errors = replace(request, bounds=True, inference=None)
    if request.inference == "likelihood":
        warn_of_survey_weights(fitted)
        rows = np.searchsorted(atoms, band_atoms)
        band = np.full((2, len(atoms)), np.nan)
        band[:, rows] = likelihood_interval(fitted, points[rows], request.of, request.level)
        table = _with_band(point_table(fitted, points, without_errors), band)
    elif _has_costly_errors(fitted, len(points), request):
        table = point_table(fitted, points, without_errors)
        table = _with_band(table, _interpolated_band(fitted, points, table, request))
    else:
        table = point_table(fitted, points, replace(request, bounds=True))
    return table.with_columns(time=fitted.axes[position].times_at(atoms))


def _estimated_curve(fitted: Distribution, position: int, request: TableOptions) -> pl.DataFrame:
    """Return the estimate and `time` at each limit of a region, which needs none of the rows."""
    axis = fitted.axes[position]
    times = np.unique(axis.times_at(fitted.estimate.regions[:, position]))
    points = with_free_axes(fitted, [position], axis.atoms(times)[:, None], request.of)
    return point_table(fitted, points, request).with_columns(time=times).filter(times < np.inf)


def _with_band(table: pl.DataFrame, band: Floats) -> pl.DataFrame:
    """Add confidence limits, 2 × rows, to a table as two columns in which NaN becomes null."""
    return table.hstack(pl.DataFrame({"conf_low": band[0], "conf_high": band[1]}, nan_to_null=True))


def _has_costly_errors(fitted: Distribution, n_points: int, request: TableOptions) -> bool:
    """Say whether standard errors at `n_points` would be slow, as on many partly exact times."""
    if request.inference != "information" or len(fitted.axes) > 1:
        return False
    return not fitted.hazard_information.is_quick_for(n_points, fitted.units)


def _rows_with_errors(table: pl.DataFrame) -> Ints:
    """Return the indices of the table's rows at which the estimate has a standard error.

    They are the rows whose two bounds are equal, and whose estimate is neither 0 nor 1.
    """
    estimate = table["estimate"].to_numpy()
    is_determined = (table["lower_bound"] == table["upper_bound"]).to_numpy()
    return np.flatnonzero(is_determined & ~is_at_an_end(estimate))


def _interpolated_band(
    fitted: Distribution, points: Ints, table: pl.DataFrame, request: TableOptions
) -> Floats:
    """Return a plot's confidence limits, 2 × points, from interpolated standard errors.

    The variance is computed exactly at a few of the points. Between those, it is interpolated as a
    multiple of the binomial's, S × (1 − S). That multiple changes slowly along the curve.
    """
    band = np.full((2, len(points)), np.nan)
    rows = _rows_with_errors(table)
    if not len(rows):
        return band
    estimate = table["estimate"].to_numpy()[rows]
    # The multiple changes fastest in the tails, so the exact points lie closer together there.
    spacing = (1 - np.cos(np.linspace(0, np.pi, _BAND_ERRORS))) / 2
    knots = np.unique(np.rint(spacing * (len(rows) - 1)).astype(np.int64))
    at_knots = point_table(fitted, points[rows[knots]], request, fill_no_width=False)
    binomial_variances = estimate * (1 - estimate)
    knot_multiples = at_knots["std_error"].to_numpy() ** 2 / binomial_variances[knots]
    cdf = estimate if request.of == "cdf" else 1 - estimate
    std_errors = np.sqrt(np.interp(cdf, cdf[knots], knot_multiples) * binomial_variances)
    half_widths = critical_value(fitted.units, request.level) * std_errors
    band[:, rows] = logit_interval(estimate, half_widths)
    return band


def _limits_near_crossings(
    fitted: Distribution, points: Ints, probabilities: Floats, request: TableOptions
) -> pl.DataFrame:
    """Return the cdf's table, with only the confidence limits that the quantiles need.

    A *crossing* is the first point at which a confidence limit of the cdf reaches one of the
    probabilities. Bisection finds it from a few dozen standard errors. The table keeps the limits
    that were computed on the way, and has null elsewhere.
    """
    table = point_table(fitted, points, replace(request, inference=None))
    rows = _rows_with_errors(table)
    band = np.full((2, len(points)), np.nan)
    without_bounds = replace(request, bounds=False)
    # Each probability has two searches: on the lower limit (side 0), and on the upper (side 1).
    targets = np.tile(probabilities, 2)
    sides = np.repeat([0, 1], len(probabilities))

    def has_crossed(searches: Ints, candidates: Ints) -> Bools:
        """Say whether each search's confidence limit has reached its probability.

        Search searches[i] is tried at the point rows[candidates[i]]. Any limits that this needs are
        computed and stored in `band`.
        """
        tried = rows[candidates]
        new_rows = np.unique(tried[np.isnan(band[0, tried])])
        limits = point_table(fitted, points[new_rows], without_bounds, fill_no_width=False)
        band[:, new_rows] = limits.select("conf_low", "conf_high").to_numpy().T
        crossed: Bools = band[sides[searches], tried] >= targets[searches] - _TOLERANCE
        return crossed

    # Each round would repeat the same warnings, so they are held back and given once.
    with holding_warnings() as held:
        _bisect(len(targets), -1, len(rows), has_crossed)
    for message, category in dict.fromkeys((str(warning), type(warning)) for warning in held):
        warn(message, category)
    return _with_band(table, band)


def _change_atoms(fitted: Distribution, position: int) -> Ints:
    """Return the atoms, in order, at which the curve or its bounds can change.

    They lie at and just after the limits of every region that can have mass, and the start of any
    gap in the risk set.
    """
    spans = [fitted.maximisers.regions[:, position], fitted.estimate.regions[:, position]]
    span_ends = np.concatenate(spans).ravel().astype(np.int64)
    gap_atom = first_gap_in_risk_set(fitted.sample)
    if gap_atom is not None:
        span_ends = np.append(span_ends, gap_atom)
    at_limits = span_ends // 2 * 2
    atoms = np.concatenate([at_limits, at_limits + 1])
    return np.unique(np.minimum(atoms, fitted.axes[position].infinite_atom))


def _likelihood_band_atoms(fitted: Distribution, position: int, change_atoms: Ints) -> Ints:
    """Choose the atoms at which a plot gets likelihood intervals, spread evenly along the curve.

    There are fewer where the constrained fits take longer.
    """
    row_cost = 1 if len(fitted.axes) == 1 else _JOINT_ROW_COST
    affordable = _BAND_WORK / (len(fitted.sample.rows) * row_cost)
    n_points = int(np.clip(affordable, _FEWEST_BAND_POINTS, _MOST_BAND_POINTS))
    limit_atoms = np.arange(change_atoms[0], change_atoms[-1] + 1, 2)
    cdf = fitted.at(with_free_axes(fitted, [position], limit_atoms[:, None], "cdf"), "cdf")
    # The distance counts both the rise and the run, so that steep and flat parts both get points.
    distances = cdf + np.linspace(0, 1, len(limit_atoms))
    even_distances = np.linspace(distances[0], distances[-1], n_points)
    return np.unique(limit_atoms[np.searchsorted(distances, even_distances)])


def _likelihood_quantile_limits(
    fitted: Distribution, position: int, probabilities: Floats, is_high: Bools, level: float
) -> Floats:
    """Return a likelihood limit of each quantile: the upper if `is_high`, and else the lower.

    It is the first time at which the cdf's opposite limit reaches the probability, by bisection.
    """
    axis = fitted.axes[position]

    def has_crossed(searches: Ints, atoms: Ints) -> Bools:
        """Say whether the cdf's limit at each atom reaches the probability of its search."""
        points = with_free_axes(fitted, [position], atoms[:, None], "cdf")
        is_upper = ~is_high[searches]
        limits = likelihood_limits(fitted, points, is_upper, "cdf", level)
        # The tolerance is allowed only on the side where it widens the quantile's interval.
        tolerances = np.where(is_upper, _TOLERANCE, 0.0)
        return limits >= probabilities[searches] - tolerances

    n_rounds = (axis.infinite_atom - 1).bit_length()
    with Progress("limits", len(probabilities) * n_rounds):
        return axis.times_at(_bisect(len(probabilities), 0, axis.infinite_atom, has_crossed))


def _bisect(
    n_searches: int, low: int, high: int, has_crossed: Callable[[Ints, Ints], Bools]
) -> Ints:
    """Run bisections side by side, and return the first integer in (low, high] that passes each.

    `has_crossed` takes the numbers of some searches and an integer to try for each, and says which
    pass. It is never asked about `high`, which is the result where nothing else passes.
    """
    failing = np.full(n_searches, low, dtype=np.int64)
    passing = np.full(n_searches, high, dtype=np.int64)
    while True:
        searches = np.flatnonzero(passing - failing > 1)
        if not len(searches):
            return passing
        middle = (failing[searches] + passing[searches]) // 2
        passes = has_crossed(searches, middle)
        passing[searches[passes]] = middle[passes]
        failing[searches[~passes]] = middle[~passes]


def _first_crossings(times: Floats, cdf: Floats, probabilities: Floats) -> Floats:
    """Return the first of the times at which a rising curve reaches each probability, or else ∞."""
    crossings = np.searchsorted(cdf, probabilities - _TOLERANCE)
    return np.asarray(np.append(times, np.inf)[crossings])
