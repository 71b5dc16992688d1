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
    """Return the one-row table of these statistics, with any common column that they lack as null.

    The columns in `first` lead, in that order. `floats` are the estimator's own that may be null.
    """
    names = dict.fromkeys([*first, *statistics, *COMMON_COLUMNS])
    types: dict[str, type[pl.DataType]] = {**COMMON_COLUMNS, **dict.fromkeys(floats, pl.Float64)}
    return pl.DataFrame([{name: statistics.get(name) for name in names}], schema_overrides=types)


def information_criteria(
    loglik: float, n_parameters: float, size: float | None
) -> dict[str, float | None]:
    """Return Akaike's 2 k − 2 ℓ and Schwarz's k log n − 2 ℓ, by their names in `glance`.

    A `size` of None stands for a likelihood that is only a working one, and has neither.
    """
    if size is None:
        return {"aic": None, "bic": None}
    return {
        "aic": 2 * (n_parameters - loglik),
        "bic": float(np.log(size) * n_parameters - 2 * loglik),
    }
