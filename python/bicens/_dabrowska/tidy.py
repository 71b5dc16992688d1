"""Tables of the joint survival or distribution function, with intervals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.grids import on_grid
from bicens._curves.orthants import Function
from bicens._curves.resampling import table_limits
from bicens._curves.tidy import TableOptions, has_no_width
from bicens._curves.units import critical_value
from bicens._dabrowska.resampling import resample
from bicens._dabrowska.surface import Surface
from bicens._errors import warn
from bicens._sample.design import Design

EXTRAPOLATED = "extrapolated: no pair is seen to outlive both times"
# The bootstrap's percentiles need this many pairs seen on both sides of a point.
FEW_PAIRS = 10
_FEWEST_FOR_AN_ERROR = 3
_ROUNDING = 1e-12


def grid_table(surface: Surface, grids: Sequence[object], request: TableOptions) -> pl.DataFrame:
    """A row for each point of the product of the grids."""
    results = partial(_point_table, surface, request=request)
    return on_grid(surface.axes, grids, partial(_steps, surface), results, strict=request.strict)


def _steps(surface: Surface, position: int) -> Floats:
    times = surface.event_times(position)
    return times if len(times) else np.array([-np.inf])


def _point_table(surface: Surface, points: Ints, request: TableOptions) -> pl.DataFrame:
    of = request.of
    if request.inference is None:
        return pl.DataFrame({"estimate": surface.at(points, of)})
    if surface.doubt and request.inference == "information":
        warn(surface.doubt)
    # A cdf that is free on one axis has the error of the other's survival.
    endless = points == surface.infinity
    finite, is_edge = np.where(endless, 0, points), endless.any(axis=1)
    if request.inference == "information":
        survival, variances = _with_variances(surface, finite, ~is_edge & (of == "cdf"))
    else:
        survival = surface.at(finite, "survival")
    estimate = survival * ~is_edge if of == "survival" else surface.at(points, of)
    certain = _is_certain(points == 0, endless, of)
    extrapolated = surface.is_extrapolated(finite, survival) & ~certain
    pairs = np.where(extrapolated, 0, _supporting_pairs(surface, points, of))
    if request.inference == "information":
        std_error = np.sqrt(variances)
        limits = _intervals(surface, finite, estimate, std_error, pairs, request.level)
    else:
        compute = partial(surface.recounted_at, points, of)
        drawn = resample(surface, estimate, compute, np.asarray, request.plan, request.level)
        std_error = np.asarray(drawn.std_error)
        percentiles = table_limits(drawn)
        limits = _intervals(surface, finite, estimate, std_error, pairs, request.level)
        if request.inference == "bootstrap":
            are_usable = (pairs >= FEW_PAIRS) & ~has_no_width(*percentiles)
            limits = np.where(are_usable, percentiles, limits)

    errors = np.vstack([std_error, limits])
    errors[0, extrapolated] = np.nan
    if of == "survival":
        errors[1, extrapolated] = 0.0
    # Beyond all follow-up, the interval would hold every probability.
    errors[1:, extrapolated & (limits[1] - limits[0] > 1 - _ROUNDING)] = np.nan
    errors[0, certain], errors[1:, certain] = 0.0, estimate[certain]
    names = ("std_error", "conf_low", "conf_high")
    return pl.DataFrame(
        [
            pl.Series("estimate", estimate),
            *(pl.Series(*column, nan_to_null=True) for column in zip(names, errors, strict=True)),
            pl.Series("reason", [None, EXTRAPOLATED]).gather(extrapolated.astype(np.uint32)),
        ]
    )


def _with_variances(surface: Surface, points: Ints, is_cdf: Bools) -> tuple[Floats, Floats]:
    """The survival at finite points, and its variance or that of the cdf."""
    if surface.units is None:
        survival, variances = surface.with_variances(points)
        return survival, np.where(is_cdf, variances[:, 1], variances[:, 0])
    from bicens._dabrowska.influence import design_variances

    return surface.at(points, "survival"), design_variances(surface, surface.units, points, is_cdf)


def _is_certain(lowest: Bools, highest: Bools, of: Function) -> Bools:
    """Infinite times make some values 0 or 1 whatever the data."""
    empty, whole = (highest, lowest) if of == "survival" else (lowest, highest)
    return np.asarray(empty.any(axis=1) | whole.all(axis=1))


def _supporting_pairs(surface: Surface, points: Ints, of: Function) -> Floats:
    """The number seen to be inside the point's orthant, or outside it if those are fewer."""
    other: Function = "cdf" if of == "survival" else "survival"
    free = surface.infinity if other == "cdf" else np.zeros(2, dtype=np.int64)
    first, second = (np.where(kept, points, free) for kept in ([True, False], [False, True]))
    outside = surface.known(first, other) + surface.known(second, other)
    fewer: Floats = np.minimum(surface.known(points, of), outside - surface.known(points, other))
    return fewer


def _intervals(
    surface: Surface, points: Ints, estimate: Floats, std_error: Floats, pairs: Floats, level: float
) -> Floats:
    """Wilson's, for the size of binomial sample that would give each error."""
    spread = estimate * (1 - estimate)
    has_size = (spread > _ROUNDING) & (std_error > _ROUNDING)
    sizes = np.divide(spread, std_error**2, np.full(len(spread), np.inf), where=has_size)
    if (doubted := ~has_size | (pairs < _FEWEST_FOR_AN_ERROR)).any():
        # A pair is seen to outlive the point with the chance S × `followed`, so S is known about as
        # well as a proportion of that share of the sample.
        sample, units = surface.sample, surface.units
        design = Design(sample.counts, sample.weights) if units is None else units.design
        whole = design.weights.sum() ** 2 / design.squares.sum()
        sizes[doubted] = np.minimum(sizes[doubted], whole * surface.followed(points[doubted]))
    critical = critical_value(surface.units, level) ** 2
    pull = critical / (sizes + critical)
    centre = estimate + pull * (0.5 - estimate)
    reach = np.sqrt(pull * (1 - pull) * spread + pull**2 / 4)
    return np.vstack([np.clip(centre - reach, 0, estimate), np.clip(centre + reach, estimate, 1)])
