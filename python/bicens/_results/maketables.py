"""The package maketables reads a regression's results under its own names, which are given here."""

from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    import pandas as pd

# These two tables map the names in maketables to the columns of `tidy` and of `glance`.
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
    """Convert a fit's `tidy` table to the pandas table, indexed by term, that maketables reads."""
    import pandas as pd

    columns = {theirs: tidy[ours].to_numpy() for theirs, ours in _COLUMNS.items()}
    return pd.DataFrame(columns, index=tidy["term"].to_list())


def statistic(key: str, glance: pl.DataFrame, is_doubted: bool) -> object:
    """Return the statistic that maketables asks for from a fit's `glance`, or None if it has none.

    The key "Warning" gives a note if the fit has not converged, or if it `is_doubted`, which means
    that its summary has cautions.
    """
    row = glance.row(0, named=True)
    if key != "Warning":
        return row.get(_STATISTICS.get(key, key))
    if not row["converged"]:
        return "not converged"
    return "see its summary" if is_doubted else None
