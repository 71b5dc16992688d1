"""This module warns when weights that are taken as counts look like a survey's sampling weights.

Fractional weights always do. Whole weights do if they are large, and their rows look like
individuals and not like the cells of a table of counts.
"""

from typing import Literal, TypeAlias, get_args

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._runtime.options import option

WeightType: TypeAlias = Literal["frequency", "sampling"]
# None is the default: frequency weights, which the user has not vouched for.
WeightChoice: TypeAlias = WeightType | None
WEIGHT_TYPES = get_args(WeightType)

# Whole weights are judged only if there are at least this many, since fewer show no pattern.
MANY_ROWS = 100
# Whole weights with a mean below this are trusted as counts.
_LARGE_MEAN = 10
# Whole weights are also trusted if more than this share are 1 or 2, as a table's small cells are.
_SELDOM = 0.02
# A table of counts lists at least this share of the possible combinations of its values.
_FILLED = 0.25
# At least this share of a table's rows belong to combinations that are listed equally often.
_REGULAR = 0.9


def survey_weights_warning(
    weights: Floats | None,
    weight_type: WeightChoice,
    name: str,
    values: pl.DataFrame | None = None,
    n_limits: int = 0,
) -> str | None:
    """Return a warning if weights that count rows only by default look like a survey's.

    `values` has the model's columns in the same rows, of which the first `n_limits` are the
    limits of its times. Without it, whole weights are trusted.
    """
    if weights is None or weight_type is not None:
        return None
    is_fractional = np.abs(weights - np.rint(weights)) > 1e-9 * weights
    if is_fractional.any():
        evidence = f"are not whole numbers (one is {weights[is_fractional].min():.10g})"
    elif values is not None and _are_inflation_factors(weights, values, n_limits):
        evidence = (
            f"average {weights.mean():,.0f} on rows that look like individuals, not table cells"
        )
    else:
        return None
    return (
        f"The weights {name!r} {evidence}, yet errors and tests take them as counts of repeated "
        f"rows. For survey weights that is wrong, often many times over: give "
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
    columns = [
        series for series in values if not series.dtype.is_nested() and series.dtype != pl.Object
    ]
    if not columns:
        return False
    if any(map(_is_measured, columns)):
        return True
    repeats = pl.DataFrame(columns).group_by(pl.all()).len()["len"].to_numpy()
    # Entry k is the number of rows whose combination of values occurs k times.
    rows_by_repeats = np.bincount(repeats, repeats)
    if rows_by_repeats.max() < _REGULAR * len(weights):
        return True
    # A table would not list each of a few combinations twenty times or more.
    if len(weights) >= 10 * MANY_ROWS and len(repeats) <= len(weights) / 20:
        return True
    times = columns[:n_limits]
    covariates = columns[n_limits:]
    if not times or not covariates:
        return False
    n_possible = pl.DataFrame(times).n_unique() * pl.DataFrame(covariates).n_unique()
    return len(repeats) < _FILLED * n_possible


def _is_measured(series: pl.Series) -> bool:
    """Return whether a column looks continuous: mostly distinct values, unevenly spaced."""
    if not series.dtype.is_numeric():
        return False
    distinct = np.unique(series.cast(pl.Float64).to_numpy())
    distinct = distinct[np.isfinite(distinct)]
    # In a table, a covariate of the cells recurs with each of two or more outcomes.
    if len(distinct) <= len(series) / 2:
        return False
    gaps = np.diff(distinct)
    differs_from_last_gap = np.abs(np.diff(gaps)) > 0.25 * gaps[1:]
    return bool(np.mean(differs_from_last_gap) > 0.5)
