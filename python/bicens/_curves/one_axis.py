"""One axis of a fit: its curve wherever that can change, and its quantiles."""

from dataclasses import replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.diagnostics import warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.likelihood_intervals import likelihood_interval, likelihood_limits
from bicens._curves.risk import first_unwatched_atom
from bicens._curves.tidy import TableOptions, point_table, with_free_axes
from bicens._runtime.progress import Progress

# A cumulative probability this near a level reaches it. It covers the solver's tolerance.
_REACHED = 1e-8
# The fewest and the most likelihood intervals in a band, and their number × rows of one axis.
_BAND_POINTS, _BAND_WORK = (25, 100), 2e6


def quantiles(fitted: Distribution, position: int, probabilities: Floats) -> Floats:
    ends = fitted.axes[position].times_at(fitted.estimate.regions[:, position, 1])
    order = np.argsort(ends, kind="stable")
    return _crossing(ends[order], np.cumsum(fitted.estimate.masses[order]), probabilities)


def quantile_ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: TableOptions
) -> dict[str, Floats]:
    """Confidence limits, if asked for, and bounds: where those of the cdf reach each level."""
    by_curve = request.has_errors
    atoms = _steps(fitted, position)
    times = fitted.axes[position].times_at(atoms)
    points = with_free_axes(fitted, [position], atoms[:, None], "cdf")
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
    atoms, is_costly = _steps(fitted, position), request.inference == "likelihood"
    if is_costly:
        chosen = _spread_out(fitted, position, atoms)
        atoms = np.union1d(atoms, [chosen, np.minimum(chosen + 1, atoms[-1])])
    points = with_free_axes(fitted, [position], atoms[:, None], request.of)
    pointwise = replace(request, bounds=True, inference=None if is_costly else request.inference)
    table = point_table(fitted, points, pointwise)
    if is_costly:
        warn_of_weights(fitted)
        rows, band = np.searchsorted(atoms, chosen), np.full((2, len(atoms)), np.nan)
        band[:, rows] = likelihood_interval(fitted, points[rows], request.of, request.level)
        table = table.hstack(pl.DataFrame(band.T, ["conf_low", "conf_high"]).fill_nan(None))
    return table.with_columns(time=fitted.axes[position].times_at(atoms))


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
    short = np.zeros(len(probabilities), dtype=np.int64)
    reached = np.full(len(probabilities), 2 * len(axis.values) - 2)
    with Progress("limits", len(short) * (2 * len(axis.values) - 3).bit_length()):
        while len(open_ := np.flatnonzero(reached - short > 1)):
            middle = (short[open_] + reached[open_]) // 2
            points = with_free_axes(fitted, [position], middle[:, None], "cdf")
            limits = likelihood_limits(fitted, points, ~is_high[open_], "cdf", level)
            reaches = limits >= probabilities[open_] - _REACHED * ~is_high[open_]
            reached[open_[reaches]], short[open_[~reaches]] = middle[reaches], middle[~reaches]
    return axis.times_at(reached)


def _crossing(times: Floats, rising: Floats, probabilities: Floats) -> Floats:
    reached = np.searchsorted(rising, probabilities - _REACHED)
    return np.asarray(np.append(times, np.inf)[reached])
