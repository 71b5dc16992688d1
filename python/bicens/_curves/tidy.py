"""Tables of the survival or distribution function, with errors and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import warn_if_finely_spread, warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.grids import on_grid
from bicens._curves.likelihood_intervals import likelihood_interval
from bicens._curves.orthants import FUNCTIONS, Function
from bicens._curves.resampling import BootstrapOptions, bootstrap, table_limits
from bicens._curves.units import critical_value
from bicens._errors import DataError
from bicens._runtime.options import check_choice, check_fraction, either, option

Inference: TypeAlias = Literal["information", "bootstrap", "replicates", "likelihood"]

NOT_DETERMINED = "not determined: maximisers of the likelihood differ here"
ON_BOUNDARY = "on a boundary, where the information does not apply: use likelihood inference"
# An interval this narrow, or an estimate this near 0 or 1, is so only by rounding.
_NO_WIDTH = 1e-12
_ERROR_COLUMNS = ("std_error", "conf_low", "conf_high")


@dataclass(frozen=True)
class TableOptions:
    of: Function = "survival"
    bounds: bool = False
    inference: Inference | None = None
    level: float = 0.95
    plan: BootstrapOptions = field(default_factory=BootstrapOptions)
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
        return self.inference not in (None, "likelihood")


def default_grid(fitted: Distribution, position: int) -> Floats:
    """The finite times at which the estimate steps or, if there are none, its open tail starts."""
    axis, spans = fitted.axes[position], fitted.estimate.regions[:, position]
    for limits in (axis.times_at(spans[:, 1]), axis.times_at(spans[:, 0])):
        if np.isfinite(limits).any():
            return np.unique(limits[np.isfinite(limits)])
    return np.array([-np.inf])


def grid_table(
    fitted: Distribution, positions: Sequence[int], grids: Sequence[object], request: TableOptions
) -> pl.DataFrame:
    """A row for each point of the product of the grids. Axes not in `positions` are left free."""
    asked = fitted.for_limits(strict=request.strict)

    def results(atoms: Ints) -> pl.DataFrame:
        table = point_table(asked, with_free_axes(asked, positions, atoms, request.of), request)
        return pointing_to_strict(table, axes, atoms, request)

    def steps(place: int) -> Floats:
        return default_grid(fitted, positions[place])

    axes = [asked.axes[position] for position in positions]
    return on_grid(axes, grids, steps, results, strict=request.strict)


def pointing_to_strict(
    table: pl.DataFrame, axes: Sequence[Axis], atoms: Ints, request: TableOptions
) -> pl.DataFrame:
    """Say so where a value is undetermined at the limit of an interval [left, right)."""
    is_left_closed = np.array([axis.closed == "left" for axis in axes])
    if request.strict or "reason" not in table.columns or not is_left_closed.any():
        return table
    is_on_limit = pl.Series((atoms[:, is_left_closed] % 2 == 0).all(axis=1))
    way_out = either("strict=True", "--strict")
    reason = f"not determined: an interval starts at this time; {way_out} gives P(T < t)"
    is_helped = is_on_limit & (table["reason"] == NOT_DETERMINED)
    return table.with_columns(reason=pl.when(is_helped).then(pl.lit(reason)).otherwise("reason"))


def with_free_axes(
    fitted: Distribution, positions: Sequence[int], atoms: Ints, of: Function
) -> Ints:
    """Points on some axes, with the others at the infinity that puts no condition on them."""
    free = [0 if of == "survival" else 2 * len(axis.values) - 2 for axis in fitted.axes]
    points = np.tile(np.array(free, dtype=np.int64), (len(atoms), 1))
    points[:, list(positions)] = atoms
    return points


def point_table(
    fitted: Distribution, points: Ints, request: TableOptions, *, fill_no_width: bool = True
) -> pl.DataFrame:
    """An interval of no width becomes the likelihood's or, without `fill_no_width`, null."""
    estimate = fitted.at(points, request.of)
    columns = {"estimate": estimate}
    errors = np.full((len(_ERROR_COLUMNS), len(points)), np.nan)
    # Positions in the list of reasons.
    lacking = np.zeros(len(points), dtype=np.uint32)
    lower = upper = estimate
    if request.bounds or request.has_errors:
        lower, upper = fitted.bounds(points, request.of, estimate)
    if request.inference == "likelihood":
        errors[1:] = likelihood_interval(fitted, points, request.of, request.level)
    elif request.inference is not None:
        determined = lower == upper
        rows = slice(None) if determined.all() else np.flatnonzero(determined)
        errors[:, rows] = _errors(fitted, points[rows], estimate[rows], request)
        lacking += np.isnan(errors[0]).astype(np.uint32) + ~determined
        at_an_end = determined & is_at_an_end(estimate)
        certain = at_an_end | has_no_width(errors[1], errors[2])
        lacking[certain], errors[1:, certain] = 0, np.nan
        if fill_no_width:
            errors[1:, certain] = likelihood_interval(
                fitted, points[certain], request.of, request.level
            )
    if request.inference is not None:
        columns |= zip(_ERROR_COLUMNS, errors, strict=True)
    if request.bounds:
        columns |= {"lower_bound": lower, "upper_bound": upper}
    table = pl.DataFrame(columns, nan_to_null=True)
    if request.inference is None:
        return table
    warn_of_weights(fitted)
    reasons = pl.Series("reason", [None, ON_BOUNDARY, NOT_DETERMINED], dtype=pl.String)
    return table.with_columns(reasons.gather(lacking))


def is_at_an_end(estimate: Floats) -> Bools:
    """Whether each probability is 0 or 1, apart from rounding."""
    return np.minimum(estimate, 1 - estimate) < _NO_WIDTH


def has_no_width(low: Floats, high: Floats) -> Bools:
    """Whether each interval for a probability is a single value, apart from rounding."""
    return high - low < _NO_WIDTH


def _errors(fitted: Distribution, points: Ints, estimate: Floats, request: TableOptions) -> Floats:
    """Return the standard errors, the lower limits and the upper limits, as three rows."""
    if request.inference == "information":
        warn_if_finely_spread(fitted, "the observed information")
        std_error = np.sqrt(np.maximum(fitted.information.variances(points, request.of), 0.0))
    else:
        result = bootstrap(
            fitted, lambda each: each.at(points, request.of), request.plan, request.level
        )
        std_error = np.asarray(result.std_error)
        if request.inference == "bootstrap":
            return np.vstack([std_error, table_limits(result)])
    reach = critical_value(fitted.units, request.level) * std_error
    return np.vstack([std_error, logit_interval(estimate, reach)])


def logit_interval(estimate: Floats, reach: Floats) -> Floats:
    """Symmetric in the log odds, and so inside [0, 1]."""
    variance = estimate * (1 - estimate)
    reach = reach / np.where(variance > 0, variance, 1)
    ratios = np.exp(np.minimum(reach, 300.0) * np.array([[1.0], [-1.0]]))
    limits: Floats = estimate / (estimate + (1 - estimate) * ratios)
    return limits
