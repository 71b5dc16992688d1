"""One axis of a fit: its curve wherever that can change, and its quantiles."""

from dataclasses import replace

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._npmle.distribution import Distribution
from bicens._npmle.risk import first_unwatched_atom
from bicens._npmle.tidy import Request, point_table, with_free_axes

# A cumulative probability this near a level reaches it. It covers the solver's tolerance.
_REACHED = 1e-8


def quantiles(fitted: Distribution, position: int, probabilities: Floats) -> Floats:
    ends = fitted.axes[position].limits(fitted.estimate.regions[:, position, 1])
    order = np.argsort(ends, kind="stable")
    return _crossing(ends[order], np.cumsum(fitted.estimate.masses[order]), probabilities)


def quantile_ranges(
    fitted: Distribution, position: int, probabilities: Floats, request: Request
) -> dict[str, Floats]:
    """Confidence limits, if asked for, and bounds: where those of the cdf reach each level."""
    table = curve(fitted, position, request)
    curves = {}
    if request.inference is not None:
        # Where there is no interval, the nearest ones on either side still hold.
        curves["conf_low"] = table["conf_high"].fill_null(strategy="backward").fill_null(1.0)
        curves["conf_high"] = table["conf_low"].fill_null(0.0)
    curves |= {"lower_bound": table["upper_bound"], "upper_bound": table["lower_bound"]}
    times = table["time"].to_numpy()
    return {
        name: _crossing(times, values.cum_max().to_numpy(), probabilities)
        for name, values in curves.items()
    }


def curve(fitted: Distribution, position: int, request: Request) -> pl.DataFrame:
    """The table, with bounds, at and just after every limit. Its `time` is a number."""
    axis, maximisers = fitted.axes[position], fitted.maximisers
    spans = [maximisers.regions[:, position], fitted.estimate.regions[:, position]]
    limits = np.concatenate(spans).ravel().astype(np.int64)
    if (unwatched := first_unwatched_atom(fitted.sample)) is not None:
        limits = np.append(limits, unwatched)
    atoms = np.unique(np.minimum(limits // 2 * 2 + [[0], [1]], 2 * len(axis.values) - 2))
    points = with_free_axes(fitted, [position], atoms[:, None], request.of)
    table = point_table(fitted, points, replace(request, bounds=True))
    return table.with_columns(time=axis.limits(atoms))


def _crossing(times: Floats, rising: Floats, probabilities: Floats) -> Floats:
    reached = np.searchsorted(rising, probabilities - _REACHED)
    return np.asarray(np.append(times, np.inf)[reached])
