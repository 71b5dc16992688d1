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
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bicens._arrays import Floats
from bicens._errors import DataError, listing, warn
from bicens._inference.design_variance import total_variances
from bicens._runtime.options import check_choice
from bicens._sample.design import Design

# A group's arrays have these columns. The estimate is given the influences of the upper bound.
_MEAN_COLUMNS = ("lower_bound", "estimate", "upper_bound")
_LOWER, _ESTIMATE, _UPPER = range(3)
# A contrast's lower bound takes the first group's upper bound, and the reverse.
_OPPOSITE = [_UPPER, _ESTIMATE, _LOWER]
# A standard error below this share of the horizon is only rounding.
_ROUNDING = 1e-12


def check_contrast(contrast: str, n_groups: int, inference: object) -> None:
    """Refuse a contrast that is not known, lacks a second group, or asks for resampling."""
    check_choice("contrast", contrast, ("difference", "ratio"))
    if n_groups < 2:
        raise DataError("A contrast needs two fitted groups, and there is one. See `failures`.")
    if inference != "information":
        raise DataError(
            "A contrast takes its error from the rows' influences, since groups that are "
            "resampled one by one would lose their covariance. Leave out inference=."
        )


@dataclass(frozen=True)
class _Means:
    """_Means are one group's restricted means, with what is needed for their influences."""

    fitted: Any
    """The group's `Distribution`."""
    position: int
    """The position of the time among the axes of that distribution."""
    values: Floats
    """The means as horizons × 3, with the columns of _MEAN_COLUMNS."""
    std_error: Floats

    @classmethod
    def of(cls, marginal: Any, table: pl.DataFrame) -> "_Means":
        """Read a `Marginal`'s table of restricted means as plain numbers."""
        scale = marginal._axis.scale

        def numbers(name: str) -> Floats:
            """Return a column on the fit's own scale of time, with NaN for null."""
            column = table[name]
            is_duration = column.dtype == pl.Duration
            return np.asarray(scale.to_numbers(column) if is_duration else column.to_numpy())

        values = np.column_stack([numbers(name) for name in _MEAN_COLUMNS])
        return cls(marginal._fitted, marginal._position, values, numbers("std_error"))

    @property
    def design(self) -> Design:
        """Return the design of the group's rows, with the whole sample's clusters and strata."""
        if self.fitted.units is None:
            return Design(self.fitted.sample.counts, self.fitted.sample.weights)
        design: Design = self.fitted.units.design
        return design

    def influences(self, horizon: float) -> Floats:
        """Return the derivatives of the three means in the weights of the design's rows (rows × 3).

        A mean is Σ mass × min(time, horizon), with each mass at its earliest or its latest time.
        """
        fitted = self.fitted
        spans = fitted.maximisers.regions[:, self.position]
        earliest, latest = fitted.axes[self.position].times_at(spans).T
        # A region that is open below begins at zero, or else its bound is infinite anyway.
        earliest = np.where(earliest == -np.inf, 0.0, earliest)
        gradients = np.minimum(np.column_stack([earliest, latest, latest]), horizon)
        influences: Floats = fitted.information.influences(gradients)
        return influences if fitted.units is None else influences[fitted.units.rows]


def contrast_tables(
    marginals: Mapping[Hashable, Any],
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
    _check_means(means, horizons, is_ratio)
    first, *others = means.values()
    labels = tables[0].select("upto", reference=pl.lit(reference))
    results = []
    for group in others:
        columns = _contrast(first, group, horizons, is_ratio, level)
        table = pl.DataFrame(columns, nan_to_null=True)
        if axis.scale.dtype == pl.Duration and not is_ratio:
            times = (name for name in columns if name != "p_value")
            table = table.with_columns(axis.scale.to_series(name, columns[name]) for name in times)
        results.append(labels.hstack(table))
    return results


def _check_means(means: Mapping[Hashable, _Means], horizons: Floats, is_ratio: bool) -> None:
    """Refuse a ratio of means that are not positive. Warn of undefined or zero standard errors."""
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
    negligible = _ROUNDING * np.abs(horizons)
    constant = [key for key, group in means.items() if (group.std_error <= negligible).any()]
    if constant:
        warn(
            f"The restricted mean cannot vary in the groups {listing(constant, 5)}, as when no "
            "event comes before upto. That does not make it certain, so the intervals of their "
            "contrasts are too narrow, or null. Use a later upto."
        )


def _contrast(
    first: _Means, group: _Means, horizons: Floats, is_ratio: bool, level: float
) -> dict[str, Floats]:
    """Return the estimate, standard error, interval, p-value and bounds of one group's contrast.

    Each column has a value for every horizon, and NaN where it is undefined. A ratio's interval and
    test are computed for its log. The p-value is the smallest α at which the 1 − α confidence
    interval excludes equal means. So it is 1 if the contrast's bounds already include equal means.
    """
    own_means = group.values
    first_means = first.values[:, _OPPOSITE]
    errors = _errors(first, group, horizons, is_ratio)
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
    negligible = _ROUNDING * (1 if is_ratio else np.abs(horizons))
    has_no_interval = np.isnan(low + std_error) | ~(high - low > negligible)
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


def _errors(first: _Means, group: _Means, horizons: Floats, is_ratio: bool) -> Floats:
    """Return the standard errors of a contrast's lower bound, estimate and upper bound.

    The result is horizons × 3. With `is_ratio`, they are the standard errors of the log ratio.
    """
    design = _joined(first.design, group.design)
    errors = np.empty((len(horizons), 3))
    for row, horizon in enumerate(horizons):
        of_first = first.influences(horizon)
        of_group = group.influences(horizon)
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_ratio:
                of_first = of_first / first.values[row]
                of_group = of_group / group.values[row]
            influences = np.concatenate([-of_first[:, _OPPOSITE], of_group])
            errors[row] = np.sqrt(total_variances(design, influences))
    return errors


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
