"""This module contrasts each group's restricted mean with that of the first group.

A restricted mean is E min(T, horizon), and a contrast is a difference of two such means, or of
their logs. A row's *influence* is the derivative of a mean in that row's weight. To first order, a
contrast is a weighted total of the influences of both groups' rows, with the first group's negated.
Its variance is that of this total under the whole sample's design, and so includes the covariance
of groups that share clusters, strata or replicate weights.

The estimated distribution puts masses on intervals of time, so it may determine a mean only within
*bounds*: the lower puts each mass at its earliest time, and the upper at its latest. The contrast
then has bounds too. Its confidence interval runs from the lower confidence limit of the lower bound
to the upper confidence limit of the upper bound.

With delayed entry, each group's curve is conditional on outliving that group's first entry. A
contrast takes the later of its two groups' first entries as their common *start*, and compares the
means E[min(T, horizon) | T outlives the start].
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bicens._arrays import Bools, Floats
from bicens._curves.distribution import Distribution
from bicens._curves.late_entry import first_entry
from bicens._curves.restricted_mean import extreme_times_of_mass
from bicens._curves.risk import origin
from bicens._curves.tables import reason_column
from bicens._errors import DataError, listing, warn
from bicens._inference.design_variance import total_variances
from bicens._sample.design import Design

if TYPE_CHECKING:
    from bicens._curves.marginal import Marginal

# A group's arrays have these columns.
_MEAN_COLUMNS = ("lower_bound", "estimate", "upper_bound")
_LOWER, _ESTIMATE, _UPPER = range(3)
# A contrast's lower bound takes the first group's upper bound, and the reverse.
_OPPOSITE = [_UPPER, _ESTIMATE, _LOWER]
# A standard error below this share of its mean is only rounding, or the solver's tolerance.
_ROUNDING = 1e-8
# A probability below this is 0, apart from rounding.
_NO_SURVIVAL = 1e-12
_NOT_DETERMINED = "maximisers of the likelihood differ in a group's mean"
_CANNOT_VARY = "a group has too few events, rows or clusters for its mean to vary"
_NO_COMMON_TIME = "the groups have no follow-up in common before upto"


@dataclass(frozen=True)
class _Means:
    """_Means are one group's restricted means, with what is needed for their influences."""

    fitted: Distribution
    """The group's fitted distribution."""
    position: int
    """The position of the time among the axes of that distribution."""
    values: Floats
    """The means as horizons × 3, with the columns of _MEAN_COLUMNS."""
    std_error: Floats
    """The standard error at each horizon, as the group's own table gives it."""
    times: Floats
    """The time at which each of the three means counts each mass, as masses × 3."""
    is_kept: Bools | None = None
    """Whether each mass outlives the start (masses × 3), or None if the means are unconditional."""

    @classmethod
    def of(cls, marginal: "Marginal", table: pl.DataFrame) -> "_Means":
        """Read a `Marginal`'s table of restricted means as plain numbers."""
        scale = marginal._axis.scale

        def numbers(name: str) -> Floats:
            """Return a column on the fit's own scale of time, with NaN for null."""
            column = table[name]
            is_duration = column.dtype == pl.Duration
            return np.asarray(scale.to_numbers(column) if is_duration else column.to_numpy())

        values = np.column_stack([numbers(name) for name in _MEAN_COLUMNS])
        earliest, latest = extreme_times_of_mass(marginal._fitted, marginal._position)
        # Mass that may lie at −∞ makes the lower bound infinite, and any finite time will do.
        earliest = np.where(earliest == -np.inf, 0.0, earliest)
        times = np.column_stack([earliest, latest, latest])
        return cls(marginal._fitted, marginal._position, values, numbers("std_error"), times)

    def from_start_of(self, other: "_Means", horizons: Floats) -> "_Means":
        """Return the means given survival to the other group's first entry, if that is the later.

        They are NaN if nobody survives so long. One interval with mass may straddle that start. The
        lower bound then counts its mass just after the start, the estimate counts it at its latest
        time, and the upper bound leaves it out, as having come before.
        """
        start = first_entry(other.fitted)
        if start <= first_entry(self.fitted):
            return self
        axis = self.fitted.axes[0]
        # Atom 2k is an axis's k-th distinct limit, and atom 2k + 1 the gap after it. An even entry
        # therefore means that a row is at risk at the start itself, as with completed years.
        entries = other.fitted.sample.entry
        includes_start = entries is not None and bool(entries.min() % 2 == 0)
        spans = self.fitted.maximisers.regions[:, 0]
        earliest, latest = axis.times_at(spans).T
        is_closed_left = spans[:, 0] % 2 == 0
        is_closed_right = spans[:, 1] % 2 == 1
        may_outlive = (latest > start) | ((latest == start) & is_closed_right & includes_start)
        must_outlive = (earliest > start) | (
            (earliest == start) & (~is_closed_left | includes_start)
        )
        masses = self.fitted.maximisers.masses
        if masses @ must_outlive <= _NO_SURVIVAL:
            must_outlive = may_outlive
        is_kept = np.column_stack([may_outlive, may_outlive, must_outlive])
        survival = masses @ is_kept
        if survival.min() <= _NO_SURVIVAL:
            return replace(self, values=np.full_like(self.values, np.nan))
        times = np.maximum(self.times, start)
        totals = [masses @ (is_kept * np.minimum(times, horizon)) for horizon in horizons]
        return replace(self, values=np.array(totals) / survival, times=times, is_kept=is_kept)

    @property
    def design(self) -> Design:
        """Return the design of the group's rows, with the whole sample's clusters and strata."""
        if self.fitted.units is None:
            return Design(self.fitted.sample.counts, self.fitted.sample.weights)
        design: Design = self.fitted.units.design
        return design

    def influences(self, row: int, horizon: float) -> Floats:
        """Return the derivatives of the three means in the weights of the design's rows (rows × 3).

        `row` is the index of the horizon. A mean is m = Σ mass × min(time, horizon). Given survival
        to a start, the sum is over the masses that outlive it and is divided by their total S, so
        its derivative in such a mass is (min(time, horizon) − m) / S.
        """
        fitted = self.fitted
        gradients = np.minimum(self.times, horizon)
        if self.is_kept is not None:
            survival = fitted.maximisers.masses @ self.is_kept
            gradients = self.is_kept * (gradients - self.values[row]) / survival
        influences: Floats = fitted.information.influences(gradients)
        return influences if fitted.units is None else influences[fitted.units.rows]


class _Errors(NamedTuple):
    """_Errors are a contrast's standard errors, and say which of its groups have none."""

    of_contrast: Floats
    """The standard errors of the lower bound, the estimate and the upper bound (horizons × 3)."""
    is_constant: Bools
    """Whether the first group's mean, and the other's, has a zero variance (horizons × 2)."""


def contrast_tables(
    marginals: Mapping[Hashable, "Marginal"],
    tables: Sequence[pl.DataFrame],
    upto: object,
    contrast: str,
    level: float,
    reference: str,
) -> list[pl.DataFrame]:
    """Return a table for each group after the first, with a row for each horizon.

    `tables` are the groups' own restricted means, and `reference` is the first group's label.
    """
    means = dict(zip(marginals, map(_Means.of, marginals.values(), tables), strict=True))
    axis = next(iter(marginals.values()))._axis
    horizons = axis.numbers(upto).ravel()
    is_ratio = contrast == "ratio"
    _check_means(means, is_ratio)
    first_key, *other_keys = means
    has_late_entry = any(first_entry(group.fitted) > -np.inf for group in means.values())
    labels = tables[0].select("upto", reference=pl.lit(reference))
    constant_keys: dict[Hashable, None] = {}
    results = []
    for key in other_keys:
        first = means[first_key].from_start_of(means[key], horizons)
        group = means[key].from_start_of(means[first_key], horizons)
        start = max(first_entry(first.fitted), first_entry(group.fitted))
        is_disjoint = (horizons <= start) | np.isnan(first.values + group.values)[:, _ESTIMATE]
        errors, is_constant = _errors(first, group, horizons, is_ratio)
        is_constant[is_disjoint] = False
        for owner, column in zip((first_key, key), is_constant.T, strict=True):
            if column.any():
                constant_keys[owner] = None
        cannot_vary = is_constant[:, 0] | is_constant[:, 1]
        errors[cannot_vary] = np.nan
        columns = _contrast(first, group, errors, is_ratio, level)
        columns = {name: np.where(is_disjoint, np.nan, values) for name, values in columns.items()}
        table = pl.DataFrame(columns, nan_to_null=True)
        if axis.scale.dtype == pl.Duration and not is_ratio:
            times = (name for name in columns if name != "p_value")
            table = table.with_columns(axis.scale.to_series(name, columns[name]) for name in times)
        if has_late_entry:
            starts = np.full(len(horizons), max(start, origin(axis)))
            table = table.insert_column(0, axis.scale.to_series("start", starts))
        reasons = [
            (_NOT_DETERMINED, np.isnan(columns["p_value"])),
            (_CANNOT_VARY, cannot_vary),
            (_NO_COMMON_TIME, is_disjoint),
        ]
        results.append(labels.hstack(table).with_columns(reason_column(len(horizons), reasons)))
    if constant_keys:
        warn(
            f"The restricted mean cannot vary in the groups {listing(list(constant_keys), 5)}, "
            "which have too few events before upto, or too few rows or clusters. That does not "
            "make it certain, so their contrasts have no error, interval or p-value. Merge such a "
            "group with another, or leave it out. A later upto helps only if the group has events "
            "after this one."
        )
    return results


def _check_means(means: Mapping[Hashable, _Means], is_ratio: bool) -> None:
    """Refuse a ratio of means that are not positive. Warn of undefined standard errors."""
    for key, group in means.items():
        if is_ratio and not ((group.values >= 0).all() and (group.values[:, _ESTIMATE] > 0).all()):
            raise DataError(
                f"A ratio needs positive means, and that of group {key!r} may not be positive. "
                "Use contrast='difference'."
            )
    undetermined = [key for key, group in means.items() if np.isnan(group.std_error).any()]
    if undetermined:
        warn(
            "Some contrasts have no error or interval, because maximisers of the likelihood "
            f"differ in the restricted mean of the groups {listing(undetermined, 5)}. "
            "Use compare_groups() for a test."
        )


def _contrast(
    first: _Means, group: _Means, errors: Floats, is_ratio: bool, level: float
) -> dict[str, Floats]:
    """Return the estimate, standard error, interval, p-value and bounds of one group's contrast.

    Each column has a value for every horizon, and NaN where it is undefined. A ratio's interval and
    test are computed for its log. The p-value is the smallest α at which the 1 − α confidence
    interval excludes equal means. So it is 1 if the contrast's bounds already include equal means.
    `errors` are the standard errors of the lower bound, estimate and upper bound (horizons × 3).
    """
    own_means = group.values
    first_means = first.values[:, _OPPOSITE]
    degrees = _degrees(first.design, group.design)
    share = (1 + level) / 2
    critical = ndtri(share) if degrees is None else stdtrit(degrees, share)
    # A bound of zero has an infinite log.
    with np.errstate(all="ignore"):
        values = np.log(own_means / first_means) if is_ratio else own_means - first_means
        lower, estimate, upper = values.T
        low = np.where(np.isinf(lower), lower, lower - critical * errors[:, _LOWER])
        high = np.where(np.isinf(upper), upper, upper + critical * errors[:, _UPPER])
        statistic = np.select(
            [lower > 0, upper < 0], [lower / errors[:, _LOWER], -upper / errors[:, _UPPER]], 0.0
        )
    p_value = 2 * (ndtr(-statistic) if degrees is None else stdtr(degrees, -statistic))
    std_error = errors[:, _ESTIMATE]
    has_no_interval = np.isnan(low + std_error) | ~(high > low)
    low, high, p_value = np.where(has_no_interval, np.nan, [low, high, p_value])
    if is_ratio:
        lower, estimate, upper, low, high = np.exp([lower, estimate, upper, low, high])
        std_error = estimate * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": low,
        "conf_high": high,
        "p_value": p_value,
        "lower_bound": lower,
        "upper_bound": upper,
    }


def _errors(first: _Means, group: _Means, horizons: Floats, is_ratio: bool) -> _Errors:
    """Return the standard errors of a contrast, and whether each group's mean has zero variance.

    With `is_ratio`, they are the standard errors of the log ratio. A mean has zero variance if its
    estimate and both of its bounds do.
    """
    design = _joined(first.design, group.design)
    errors = np.empty((len(horizons), 3))
    is_constant = np.empty((len(horizons), 2), dtype=np.bool_)
    for row, horizon in enumerate(horizons):
        of_first = first.influences(row, horizon)
        of_group = group.influences(row, horizon)
        # Each group's three means take three columns, with zeros in the rows of the other group.
        own_errors = np.sqrt(total_variances(design, block_diag(of_first, of_group))).reshape(2, 3)
        estimates = np.array([first.values[row, _ESTIMATE], group.values[row, _ESTIMATE]])
        is_constant[row] = own_errors.max(axis=1) <= _ROUNDING * np.abs(estimates)
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_ratio:
                of_first = of_first / first.values[row]
                of_group = of_group / group.values[row]
            influences = np.concatenate([-of_first[:, _OPPOSITE], of_group])
            errors[row] = np.sqrt(total_variances(design, influences))
    return _Errors(errors, is_constant)


def _joined(first: Design, second: Design) -> Design:
    """Return one design for two groups, with the rows of `first` before those of `second`.

    Both groups come from one sample, so they number its clusters and strata alike.
    """

    def end_to_end(name: str) -> Any:
        """Join an attribute of the designs along their rows, unless it is None."""
        parts = [getattr(first, name), getattr(second, name)]
        return None if parts[0] is None else np.concatenate(parts, axis=-1)

    return replace(
        Design.of_sums(end_to_end("weights"), end_to_end("squares"), end_to_end("clusters")),
        strata=end_to_end("strata"),
        replicates=end_to_end("replicates"),
        given_scheme=first.scheme,
    )


def _degrees(first: Design, second: Design) -> float | None:
    """Return the fewer of two groups' degrees of freedom, or None for the normal law."""
    degrees = [design.scheme.degrees for design in (first, second)]
    return min((count for count in degrees if count is not None), default=None)
