"""The two types of weights, and the signs that a survey's are being taken for counts."""

from typing import Literal, TypeAlias, get_args

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._runtime.options import option

WeightType: TypeAlias = Literal["frequency", "sampling"]
# None is the default: frequency weights, which the user has not vouched for.
WeightChoice: TypeAlias = WeightType | None
WEIGHT_TYPES = get_args(WeightType)

# Whole weights are doubted only if there are so many, so large on average, and so seldom 1 or 2.
MANY_ROWS, _LARGE_MEAN, _SELDOM = 100, 10, 0.02
# In a table, at least these shares of the possible cells are listed, and are listed equally often.
_FILLED, _REGULAR = 0.25, 0.9


def doubt_weights(
    weights: Floats | None,
    weight_type: WeightChoice,
    name: str,
    values: pl.DataFrame | None = None,
    n_limits: int = 0,
) -> str | None:
    """What to tell a user whose weights count rows by default, but look like a survey's.

    `values` has the model's columns in the same rows, of which the first `n_limits` are the
    limits of its times. Without it, whole weights are trusted.
    """
    if weights is None or weight_type is not None:
        return None
    if (fractional := np.abs(weights - np.rint(weights)) > 1e-9 * weights).any():
        sign = f"are not whole numbers (one is {weights[fractional].min():.10g})"
    elif values is not None and _are_inflation_factors(weights, values, n_limits):
        sign = f"average {weights.mean():,.0f} on rows that look like individuals, not table cells"
    else:
        return None
    return (
        f"The weights {name!r} {sign}, yet errors and tests take them as counts of repeated rows. "
        f"For survey weights that is wrong, often many times over: give "
        f"{option('weight_type', 'sampling')}. If they are counts, give "
        f"{option('weight_type', 'frequency')}."
    )


def _are_inflation_factors(weights: Floats, values: pl.DataFrame, n_limits: int) -> bool:
    """Say whether large whole weights belong to individuals, and not to the cells of a table.

    A table of counts has some small cells. If it has none, it lists most combinations of its times
    and covariates, each once or equally often. Individuals repeat some and leave others out.
    """
    weights = weights[weights > 0]
    if len(weights) < MANY_ROWS or weights.mean() < _LARGE_MEAN or np.mean(weights <= 2) > _SELDOM:
        return False
    plain = [it for it in values if not it.dtype.is_nested() and it.dtype != pl.Object]
    if not plain:
        return False
    if any(map(_is_measured, plain)):
        return True
    repeats = pl.DataFrame(plain).group_by(pl.all()).len()["len"].to_numpy()
    rows_by_repeats = np.bincount(repeats, repeats)
    if rows_by_repeats.max() < _REGULAR * len(weights):
        return True
    if len(weights) >= 10 * MANY_ROWS and len(repeats) <= len(weights) / 20:
        return True
    times, covariates = plain[:n_limits], plain[n_limits:]
    if not times or not covariates:
        return False
    n_possible = pl.DataFrame(times).n_unique() * pl.DataFrame(covariates).n_unique()
    return len(repeats) < _FILLED * n_possible


def _is_measured(series: pl.Series) -> bool:
    """Whether most rows have a value of their own, and these lie on no grid."""
    if not series.dtype.is_numeric():
        return False
    distinct = np.unique(series.cast(pl.Float64).to_numpy())
    distinct = distinct[np.isfinite(distinct)]
    # In a table, a covariate of the cells recurs with each of two or more outcomes.
    if len(distinct) <= len(series) / 2:
        return False
    gaps = np.diff(distinct)
    return bool(np.mean(np.abs(np.diff(gaps)) > 0.25 * gaps[1:]) > 0.5)
