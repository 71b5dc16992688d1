"""Predictions of a linear index, with errors by the delta method."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._formulas.coding import Coding
from bicens._frames.rows import Rows
from bicens._results.regression import MANY_DEGREES, student_quantiles

_CELLS_AT_ONCE = 4_000_000


def linear_index(
    coding: Coding, rows: Rows, estimates: Floats, vcov: Floats
) -> tuple[Floats, Floats]:
    """x'β in each row, and its variance."""
    matrix = coding.sparse(rows)
    variance = np.empty(len(rows))
    for span in _spans(len(rows), len(estimates)):
        part = matrix[span]
        variance[span] = np.asarray(part.multiply(part @ vcov) @ np.ones(len(vcov)))
    return np.asarray(matrix @ estimates), variance


def row_degrees(
    coding: Coding, rows: Rows, vcov: Floats, degrees: Floats | None, is_survey: bool
) -> Floats:
    """The harmonic mean of the terms' degrees of freedom, weighted by their parts in each row.

    It is infinite where the normal law is used.
    """
    if degrees is None or (degrees.min() >= MANY_DEGREES and not is_survey):
        return np.full(len(rows), np.inf)
    squares, variances = coding.sparse(rows).power(2), np.diag(vcov)
    with np.errstate(all="ignore"):
        mean = np.asarray(squares @ variances) / np.asarray(squares @ (variances / degrees))
    return np.where(np.isnan(mean) | ((mean >= MANY_DEGREES) & (not is_survey)), np.inf, mean)


def prediction_table(
    rows: Rows, n_rows: int, estimate: Floats, variance: Floats, degrees: Floats, level: float
) -> pl.DataFrame:
    """A row for each of the user's, null where a value was missing."""
    filled, errors = np.full((3, n_rows), np.nan), np.sqrt(np.maximum(variance, 0))
    filled[:, rows.index] = estimate, errors, student_quantiles(level, degrees, True) * errors
    reach = filled[2]
    columns = {
        "estimate": filled[0],
        "std_error": filled[1],
        "conf_low": filled[0] - reach,
        "conf_high": filled[0] + reach,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _spans(n_rows: int, width: int) -> Iterator[slice]:
    step = max(1, _CELLS_AT_ONCE // width)
    return (slice(start, start + step) for start in range(0, n_rows, step))
