"""These functions return the data sets that come with the package."""

from pathlib import Path

import polars as pl

__all__ = ["marriage"]


def marriage() -> pl.DataFrame:
    """Return the ages at first marriage of 100 couples.

    The couples belong to the National Longitudinal Survey of Youth 1979. They come from Table 1
    of Wong and Yu (2006), who picked typical couples for illustration, so they are not a random
    sample. A row stands for `count` couples. Each age lies in (left, right]; equal limits are an
    exact age, and inf is an open end.

    Example:
        >>> bc.datasets.marriage().row(0)
        (0.0, inf, 41.0, inf, 7)
    """
    printed = pl.read_csv(Path(__file__).with_name("marriage.csv"), glob=False)
    # The paper prints infinity as 100.
    return printed.with_columns(pl.exclude("count").cast(pl.Float64).replace(100.0, float("inf")))
