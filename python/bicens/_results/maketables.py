"""A regression's results, under the names by which the package maketables reads them."""

from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    "b": "estimate",
    "se": "std_error",
    "t": "statistic",
    "p": "p_value",
    "ci95l": "conf_low",
    "ci95u": "conf_high",
}
_STATISTICS = {"N": "n_obs", "ll": "loglik", "se_type": "vcov"}


def coefficients(tidy: pl.DataFrame) -> "pd.DataFrame":
    import pandas as pd

    columns = {theirs: tidy[ours].to_numpy() for theirs, ours in _COLUMNS.items()}
    return pd.DataFrame(columns, index=tidy["term"].to_list())


def statistic(key: str, glance: pl.DataFrame, is_doubted: bool) -> object:
    """Any column of `glance`, or None. "Warning" keeps a fit's doubts in sight in the table."""
    row = glance.row(0, named=True)
    if key != "Warning":
        return row.get(_STATISTICS.get(key, key))
    if not row["converged"]:
        return "not converged"
    return "see its summary" if is_doubted else None
