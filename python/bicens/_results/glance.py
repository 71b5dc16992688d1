"""This module gives the columns that the `glance` of every regression has."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

# A regression that has no such statistic, as `gmm` has no likelihood, gives null of this type.
# `n_obs` is a whole number unless the weights are fractions, so it has no fixed type.
COMMON_COLUMNS: Mapping[str, type[pl.DataType]] = {
    "n_dropped": pl.Int64,
    "loglik": pl.Float64,
    "aic": pl.Float64,
    "bic": pl.Float64,
    "n_parameters": pl.Int64,
    "vcov": pl.String,
    "n_iter": pl.Int64,
    "converged": pl.Boolean,
}


def glance_table(
    statistics: Mapping[str, object], first: Sequence[str] = (), floats: Sequence[str] = ()
) -> pl.DataFrame:
    """Return the one-row table of a regression's `glance`, from its statistics by name.

    Any of COMMON_COLUMNS that `statistics` lacks is null. The columns in `first` lead, in that
    order. `floats` names further columns that are to be Float64 even when they are null.
    """
    names = dict.fromkeys([*first, *statistics, *COMMON_COLUMNS])
    types: dict[str, type[pl.DataType]] = {**COMMON_COLUMNS, **dict.fromkeys(floats, pl.Float64)}
    return pl.DataFrame([{name: statistics.get(name) for name in names}], schema_overrides=types)


def information_criteria(
    loglik: float, n_parameters: float, size: float | None
) -> dict[str, float | None]:
    """Return AIC = 2 k − 2 ℓ and BIC = k log n − 2 ℓ, under the keys "aic" and "bic".

    Here ℓ is `loglik`, k is `n_parameters` and n is the sample `size`. A `size` of None stands for
    a pseudo-likelihood, for which both criteria are None.
    """
    if size is None:
        return {"aic": None, "bic": None}
    return {
        "aic": 2 * (n_parameters - loglik),
        "bic": float(np.log(size) * n_parameters - 2 * loglik),
    }
