"""This module makes the tables of a nonparametric MLE's survival or cdf.

It also holds `TableOptions`, which every model-free table takes. An *axis* is one time variable of
the fit, and `position` is its index. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it. A *point* has one atom on each axis. The
*bounds* of a quantity are its least and greatest values over all distributions that maximise the
likelihood. They are not confidence limits. A value is *determined* if its two bounds are equal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand, warn_of_survey_weights
from bicens._curves.grids import on_grid
from bicens._curves.likelihood_intervals import likelihood_interval
from bicens._curves.mle_refit import mle_refit, slow_rate_warning
from bicens._curves.orthants import FUNCTIONS, Function
from bicens._curves.resampling import BootstrapOptions
from bicens._curves.tables import Uncertainty, estimate_errors, results_table
from bicens._errors import DataError
from bicens._runtime.options import check_choice, check_fraction, either, option

Inference: TypeAlias = Literal["information", "bootstrap", "replicates", "likelihood"]

NOT_DETERMINED = "not determined: maximisers of the likelihood differ here"
ON_BOUNDARY = "on a boundary, where the information does not apply: use likelihood inference"
# An interval this narrow, or an estimate this near 0 or 1, is so only by rounding.
_NO_WIDTH = 1e-12
# A half width in the log odds is held below this, so that its exponential stays finite.
_WIDEST_LOG_ODDS = 300.0


@dataclass(frozen=True)
class TableOptions:
    """TableOptions say what a table of a model-free fit shows, and are checked on creation."""

    of: Function = "survival"
    bounds: bool = False
    """Whether to show the least and the greatest values over all maximisers of the likelihood."""
    inference: Inference | None = None
    """The source of the confidence intervals, or None for no intervals."""
    level: float = 0.95
    plan: BootstrapOptions = field(default_factory=BootstrapOptions)
    """How to resample. Its `kind` is set from `inference`."""
    strict: bool = False
    """Whether the functions are P(T < t) and P(T ≥ t)."""

    def __post_init__(self) -> None:
        check_choice("of", self.of, FUNCTIONS)
        check_fraction("level", self.level)
        if self.inference is not None:
            check_choice("inference", self.inference, get_args(Inference))
        if self.plan.m is not None and self.inference != "bootstrap":
            raise DataError(f"{option('m')} applies only with {option('inference', 'bootstrap')}.")
        if self.inference in ("bootstrap", "replicates"):
            object.__setattr__(self, "plan", replace(self.plan, kind=self.inference))

    @property
    def has_errors(self) -> bool:
        """Say whether the inference gives standard errors, which the likelihood's does not."""
        return self.inference not in (None, "likelihood")


def default_grid(fitted: Distribution, position: int) -> Floats:
    """Return the finite times at which the estimate steps on one axis.

    If it never steps, return the time at which its open tail starts.
    """
    axis = fitted.axes[position]
    spans = fitted.estimate.regions[:, position]
    for limits in (axis.times_at(spans[:, 1]), axis.times_at(spans[:, 0])):
        if np.isfinite(limits).any():
            return np.unique(limits[np.isfinite(limits)])
    return np.array([-np.inf])


def grid_table(
    fitted: Distribution, positions: Sequence[int], grids: Sequence[object], request: TableOptions
) -> pl.DataFrame:
    """Return a table with a row for each point of the product of the grids.

    The grids belong to the axes at `positions`. Any other axis is left free.
    """
    restated = fitted.for_limits(strict=request.strict)
    axes = [restated.axes[position] for position in positions]

    def results(atoms: Ints) -> pl.DataFrame:
        """Return the columns of results at these points (points × chosen axes)."""
        points = with_free_axes(restated, positions, atoms, request.of)
        return pointing_to_strict(point_table(restated, points, request), axes, atoms, request)

    def step_times(place: int) -> Floats:
        """Return the default grid of the axis at this place among those chosen."""
        return default_grid(fitted, positions[place])

    return on_grid(axes, grids, step_times, results, strict=request.strict)


def pointing_to_strict(
    table: pl.DataFrame, axes: Sequence[Axis], atoms: Ints, request: TableOptions
) -> pl.DataFrame:
    """Return the table, with `strict` recommended in `reason` wherever that option would help.

    Intervals [left, right) determine P(T < t) at their limits, but not P(T ≤ t). So the advice goes
    to the undetermined values whose times lie on such a limit.
    """
    is_left_closed = np.array([axis.closed == "left" for axis in axes])
    if request.strict or "reason" not in table.columns or not is_left_closed.any():
        return table
    is_on_limit = pl.Series((atoms[:, is_left_closed] % 2 == 0).all(axis=1))
    remedy = either("strict=True", "--strict")
    reason = f"not determined: an interval starts at this time; {remedy} gives P(T < t)"
    is_helped = is_on_limit & (table["reason"] == NOT_DETERMINED)
    return table.with_columns(reason=pl.when(is_helped).then(pl.lit(reason)).otherwise("reason"))


def with_free_axes(
    fitted: Distribution, positions: Sequence[int], atoms: Ints, of: Function
) -> Ints:
    """Extend points on the axes at `positions` to points on all axes (points × axes).

    Each other axis gets the infinity that puts no condition on it: −∞ in a survival function, and
    ∞ in a distribution function.
    """
    free = [0 if of == "survival" else 2 * len(axis.values) - 2 for axis in fitted.axes]
    points = np.tile(np.array(free, dtype=np.int64), (len(atoms), 1))
    points[:, list(positions)] = atoms
    return points


def point_table(
    fitted: Distribution, points: Ints, request: TableOptions, *, fill_no_width: bool = True
) -> pl.DataFrame:
    """Return the estimate at each point (points × axes), with any intervals and bounds asked for.

    A value on which maximisers differ has no standard error. A confidence interval of no width, as
    at an estimate of 0 or 1, is replaced by the likelihood-ratio interval or, without
    `fill_no_width`, by null.
    """
    estimate = fitted.at(points, request.of)
    lower = upper = estimate
    if request.bounds or request.has_errors:
        lower, upper = fitted.bounds(points, request.of, estimate)
    bounds = (lower, upper) if request.bounds else None
    if request.inference is None:
        return results_table(estimate, bounds=bounds)
    errors = Uncertainty.unknown(len(points))
    if request.inference == "likelihood":
        low, high = likelihood_interval(fitted, points, request.of, request.level)
        warn_of_survey_weights(fitted)
        return results_table(estimate, Uncertainty(errors.std_error, low, high), bounds, [])

    is_determined = lower == upper
    rows = slice(None) if is_determined.all() else np.flatnonzero(is_determined)
    estimand = _probabilities(fitted, points[rows], request.of, estimate[rows])
    determined_errors = estimate_errors(estimand, request.inference, request.plan, request.level)
    for column, values in zip(errors, determined_errors, strict=True):
        column[rows] = values

    seems_certain = is_determined & is_at_an_end(estimate)
    seems_certain |= has_no_width(errors.conf_low, errors.conf_high)
    errors.drop_limits(seems_certain)
    if fill_no_width:
        low, high = likelihood_interval(fitted, points[seems_certain], request.of, request.level)
        errors.set_limits(seems_certain, low, high)
    is_on_boundary = np.isnan(errors.std_error) & ~seems_certain
    reasons = [(ON_BOUNDARY, is_on_boundary), (NOT_DETERMINED, ~is_determined)]
    return results_table(estimate, errors, bounds, reasons)


def _probabilities(fitted: Distribution, points: Ints, of: Function, estimate: Floats) -> Estimand:
    """Return an Estimand of the survival or cdf at the points, whose values are `estimate`."""
    return Estimand(
        fitted,
        estimate,
        mle_refit(fitted, lambda replicate: replicate.at(points, of)),
        variances=lambda: fitted.information.variances(points, of),
        interval=probability_interval,
        warn_of_slow_rate=slow_rate_warning(fitted),
    )


def is_at_an_end(estimate: Floats) -> Bools:
    """Mark the probabilities that are 0 or 1, apart from rounding."""
    return np.minimum(estimate, 1 - estimate) < _NO_WIDTH


def has_no_width(low: Floats, high: Floats) -> Bools:
    """Mark the intervals for a probability that are a single value, apart from rounding."""
    return high - low < _NO_WIDTH


def probability_interval(estimate: Floats, std_error: Floats, critical: float) -> Floats:
    """Return confidence limits for probabilities (2 × points), symmetric in the log odds."""
    return logit_interval(estimate, critical * std_error)


def logit_interval(estimate: Floats, half_width: Floats) -> Floats:
    """Return limits (2 × points) that are symmetric in the log odds, and so lie inside [0, 1].

    `half_width` is the critical value times the standard error of the probability p. By the delta
    method, the limits are logit(p) ± half_width / (p (1 − p)).
    """
    binomial_variance = estimate * (1 - estimate)
    in_log_odds = half_width / np.where(binomial_variance > 0, binomial_variance, 1)
    signs = np.array([[1.0], [-1.0]])
    odds_ratios = np.exp(np.minimum(in_log_odds, _WIDEST_LOG_ODDS) * signs)
    limits: Floats = estimate / (estimate + (1 - estimate) * odds_ratios)
    return limits
