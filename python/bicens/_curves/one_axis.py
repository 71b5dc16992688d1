"""One axis of a fit: its curve wherever that can change, and its quantiles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.diagnostics import warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.likelihood_intervals import likelihood_interval, likelihood_limits
from bicens._curves.risk import first_unwatched_atom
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

# A cumulative probability this near a level reaches it. It covers the solver's tolerance.
_REACHED = 1e-8
# The fewest and the most likelihood intervals in a band, and their number × rows of one axis.
_BAND_POINTS, _BAND_WORK = (25, 100), 2e6
# The number of standard errors in a band, where each needs its own solve.
_BAND_ERRORS = 50


def quantiles(fitted: Distribution, position: int, probabilities: Floats) -> Floats:
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    order = np.argsort(ends, kind="stable")
    return _crossing(ends[order], np.cumsum(fitted.estimate.masses[order]), probabilities)


def quantile_ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: TableOptions
) -> dict[str, Floats]:
    """Confidence limits, if asked for, and bounds: where those of the cdf reach each level."""
    ranges = _ranges(fitted.for_limits(strict=True), position, probabilities, request)
    # The last instant of an interval [left, right) is reported as its limit.
    limits = fitted.axes[position].values
    return {name: limits[np.searchsorted(limits, times)] for name, times in ranges.items()}


def _ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: TableOptions
) -> dict[str, Floats]:
    by_curve = request.has_errors
    atoms = _steps(fitted, position)
    times = fitted.axes[position].times_at(atoms)
    points = with_free_axes(fitted, [position], atoms[:, None], "cdf")
    if _has_costly_errors(fitted, len(points), request):
        table = _limits_near_crossings(fitted, points, probabilities, request)
    else:
        pointwise = request if by_curve else replace(request, inference=None)
        table = point_table(fitted, points, pointwise, fill_no_width=False)

    def reaching(values: pl.Series) -> Floats:
        return _crossing(times, values.cum_max().to_numpy(), probabilities)

    bounds = {
        "lower_bound": reaching(table["upper_bound"]),
        "upper_bound": reaching(table["lower_bound"]),
    }
    if request.inference is None:
        return bounds
    estimate = quantiles(fitted, position, probabilities)
    low, high, searched = estimate, estimate, np.ones((2, len(estimate)), dtype=np.bool_)
    if by_curve:
        # Where there is no interval, the nearest ones on either side still hold.
        low = reaching(table["conf_high"].fill_null(strategy="backward").fill_null(1.0))
        high = reaching(table["conf_low"].fill_null(0.0))
        # A limit that runs into an estimate of 0 or 1 is the likelihood's from there on.
        first, last = quantiles(fitted, position, np.array([2 * _REACHED, 1.0]))
        searched = np.array([low <= first, (high >= last) & (last < np.inf)])
        low, high = np.where(searched, [[first], [last]], [low, high])
    else:
        warn_of_weights(fitted)
    found = np.array([low, high])
    wanted, is_high = np.broadcast_arrays(probabilities, [[False], [True]])
    found[searched] = _search(fitted, position, wanted[searched], is_high[searched], request.level)
    limits = {"conf_low": np.minimum(low, found[0]), "conf_high": np.maximum(high, found[1])}
    return limits | bounds


def curve(fitted: Distribution, position: int, request: TableOptions) -> pl.DataFrame:
    """The table, with bounds, at and just after every limit. Its `time` is a number.

    Likelihood intervals each need their own fits, so only some of the limits get one.
    """
    fitted = fitted.for_limits(strict=True)
    atoms = _steps(fitted, position)
    if request.inference == "likelihood":
        chosen = _spread_out(fitted, position, atoms)
        atoms = np.union1d(atoms, [chosen, np.minimum(chosen + 1, atoms[-1])])
    points = with_free_axes(fitted, [position], atoms[:, None], request.of)
    without_errors = replace(request, bounds=True, inference=None)
    if request.inference == "likelihood":
        warn_of_weights(fitted)
        rows = np.searchsorted(atoms, chosen)
        band = np.full((2, len(atoms)), np.nan)
        band[:, rows] = likelihood_interval(fitted, points[rows], request.of, request.level)
        table = _with_band(point_table(fitted, points, without_errors), band)
    elif _has_costly_errors(fitted, len(points), request):
        table = point_table(fitted, points, without_errors)
        table = _with_band(table, _interpolated_band(fitted, points, table, request))
    else:
        table = point_table(fitted, points, replace(request, bounds=True))
    return table.with_columns(time=fitted.axes[position].times_at(atoms))


def _with_band(table: pl.DataFrame, band: Floats) -> pl.DataFrame:
    return table.hstack(pl.DataFrame({"conf_low": band[0], "conf_high": band[1]}, nan_to_null=True))


def _has_costly_errors(fitted: Distribution, n_points: int, request: TableOptions) -> bool:
    """Whether the errors of a whole curve would take long, as on many partly exact times."""
    if request.inference != "information" or len(fitted.axes) > 1:
        return False
    return not fitted.hazard_information.is_quick_for(n_points, fitted.units)


def _rows_with_errors(table: pl.DataFrame) -> Ints:
    """Return the rows of a table with bounds whose estimate is determined, and is not 0 or 1."""
    estimate = table["estimate"].to_numpy()
    is_determined = (table["lower_bound"] == table["upper_bound"]).to_numpy()
    return np.flatnonzero(is_determined & ~is_at_an_end(estimate))


def _interpolated_band(
    fitted: Distribution, points: Ints, table: pl.DataFrame, request: TableOptions
) -> Floats:
    """Return the lower and upper limits for a picture, from the exact errors at some points.

    Between those, the variance is interpolated as a multiple of the binomial's, S × (1 − S). That
    multiple changes slowly along the curve.
    """
    band = np.full((2, len(points)), np.nan)
    rows = _rows_with_errors(table)
    if not len(rows):
        return band
    estimate = table["estimate"].to_numpy()[rows]
    # The multiple changes fastest in the tails, so the exact points lie closer together there.
    shares = (1 - np.cos(np.linspace(0, np.pi, _BAND_ERRORS))) / 2
    exact = np.unique(np.rint(shares * (len(rows) - 1)).astype(np.int64))
    errors = point_table(fitted, points[rows[exact]], request, fill_no_width=False)["std_error"]
    binomial = estimate * (1 - estimate)
    cdf = estimate if request.of == "cdf" else 1 - estimate
    multiples = np.interp(cdf, cdf[exact], errors.to_numpy() ** 2 / binomial[exact])
    reach = critical_value(fitted.units, request.level) * np.sqrt(multiples * binomial)
    band[:, rows] = logit_interval(estimate, reach)
    return band


def _limits_near_crossings(
    fitted: Distribution, points: Ints, probabilities: Floats, request: TableOptions
) -> pl.DataFrame:
    """Return the cdf's table, with confidence limits only on either side of each crossing.

    A crossing is where a limit reaches one of the probabilities. Bisection finds it from a few
    dozen exact errors.
    """
    table = point_table(fitted, points, replace(request, inference=None))
    rows = _rows_with_errors(table)
    band = np.full((2, len(points)), np.nan)
    wanted = np.tile(probabilities, 2)
    sides = np.repeat([0, 1], len(probabilities))

    def reaches(searches: Ints, places: Ints) -> Bools:
        tried = rows[places]
        new = np.unique(tried[np.isnan(band[0, tried])])
        limits = point_table(
            fitted, points[new], replace(request, bounds=False), fill_no_width=False
        )
        band[:, new] = limits.select("conf_low", "conf_high").to_numpy().T
        reached: Bools = band[sides[searches], tried] >= wanted[searches] - _REACHED
        return reached

    # Each round would repeat the same warnings.
    with holding_warnings() as held:
        _bisect(len(wanted), -1, len(rows), reaches)
    for message, category in dict.fromkeys((str(it), type(it)) for it in held):
        warn(message, category)
    return _with_band(table, band)


def _steps(fitted: Distribution, position: int) -> Ints:
    """The atoms at and just after the limits of every region that can have mass."""
    spans = [fitted.maximisers.regions[:, position], fitted.estimate.regions[:, position]]
    limits = np.concatenate(spans).ravel().astype(np.int64)
    if (unwatched := first_unwatched_atom(fitted.sample)) is not None:
        limits = np.append(limits, unwatched)
    last = 2 * len(fitted.axes[position].values) - 2
    return np.unique(np.minimum(limits // 2 * 2 + [[0], [1]], last))


def _spread_out(fitted: Distribution, position: int, steps: Ints) -> Ints:
    """The atoms of some limits, evenly along the curve: fewer where the fits take longer."""
    work = len(fitted.sample.rows) * (1 if len(fitted.axes) == 1 else 40)
    count = int(np.clip(_BAND_WORK / work, *_BAND_POINTS))
    atoms = np.arange(steps[0], steps[-1] + 1, 2)
    heights = fitted.at(with_free_axes(fitted, [position], atoms[:, None], "cdf"), "cdf")
    along = heights + np.linspace(0, 1, len(atoms))
    return np.unique(atoms[np.searchsorted(along, np.linspace(along[0], along[-1], count))])


def _search(
    fitted: Distribution, position: int, probabilities: Floats, is_high: Bools, level: float
) -> Floats:
    """Bisects for the first time at which a likelihood limit of the cdf reaches each probability.

    A quantile's lower limit comes from the cdf's upper one, and its upper limit from the lower.
    """
    axis = fitted.axes[position]

    def reaches(searches: Ints, atoms: Ints) -> Bools:
        points = with_free_axes(fitted, [position], atoms[:, None], "cdf")
        is_upper = ~is_high[searches]
        limits = likelihood_limits(fitted, points, is_upper, "cdf", level)
        return limits >= probabilities[searches] - _REACHED * is_upper

    last = 2 * len(axis.values) - 2
    with Progress("limits", len(probabilities) * (last - 1).bit_length()):
        return axis.times_at(_bisect(len(probabilities), 0, last, reaches))


def _bisect(count: int, low: int, high: int, reaches: Callable[[Ints, Ints], Bools]) -> Ints:
    """Return, for each of `count` searches, the first place in (low, high] that reaches its goal.

    `reaches` takes the numbers of some searches, and a place to try for each.
    """
    short = np.full(count, low, dtype=np.int64)
    reached = np.full(count, high, dtype=np.int64)
    while len(searches := np.flatnonzero(reached - short > 1)):
        middle = (short[searches] + reached[searches]) // 2
        is_reached = reaches(searches, middle)
        reached[searches[is_reached]] = middle[is_reached]
        short[searches[~is_reached]] = middle[~is_reached]
    return reached


def _crossing(times: Floats, rising: Floats, probabilities: Floats) -> Floats:
    reached = np.searchsorted(rising, probabilities - _REACHED)
    return np.asarray(np.append(times, np.inf)[reached])
