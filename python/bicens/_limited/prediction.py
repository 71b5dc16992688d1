"""This module predicts the linear index x'β for new rows, with standard errors and intervals."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError, listing
from bicens._formulas.coding import Coding
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Data, Frame, as_frame
from bicens._results.regression import MANY_DEGREES, student_quantiles

# A block of rows × terms has at most this many cells, which bounds the memory of a prediction.
_CELLS_AT_ONCE = 4_000_000


def frame_to_predict(data: Data | None, inputs: Iterable[Column]) -> Frame:
    """Return the user's table, or one blank row if none is given and no `inputs` read one."""
    if data is not None:
        return as_frame(data)
    needed: list[str] = []
    for column in inputs:
        needed += column.meta.root_names() if isinstance(column, pl.Expr) else [column]
    if needed:
        raise DataError(
            f"This prediction depends on {listing(list(dict.fromkeys(needed)))}. Give predict a "
            "table with those columns."
        )
    return pl.DataFrame({"row": [0]})


def linear_index(
    coding: Coding, rows: Rows, estimates: Floats, vcov: Floats
) -> tuple[Floats, Floats]:
    """Return x'β in each row and its variance x'Vx, where V is `vcov`, terms × terms."""
    matrix = coding.sparse(rows)
    variance = np.empty(len(rows))
    for span in _row_blocks(len(rows), len(estimates)):
        block = matrix[span]
        variance[span] = np.asarray(block.multiply(block @ vcov) @ np.ones(len(vcov)))
    return np.asarray(matrix @ estimates), variance


def row_degrees(
    coding: Coding, rows: Rows, vcov: Floats, degrees: Floats | None, is_survey: bool
) -> Floats:
    """Return the degrees of freedom of each row's prediction, from those of the terms.

    They are the weighted harmonic mean Σ v / Σ (v / ν) over the terms, where a term has ν `degrees`
    of freedom and adds v = x² Var(β) to the row's variance. They are infinite where the normal law
    is used.
    """
    if degrees is None or (degrees.min() >= MANY_DEGREES and not is_survey):
        return np.full(len(rows), np.inf)
    squares = coding.sparse(rows).power(2)
    variances = np.diag(vcov)
    with np.errstate(all="ignore"):
        mean = np.asarray(squares @ variances) / np.asarray(squares @ (variances / degrees))
    uses_normal = np.isnan(mean)
    if not is_survey:
        uses_normal |= mean >= MANY_DEGREES
    return np.where(uses_normal, np.inf, mean)


def prediction_table(
    rows: Rows, n_rows: int, estimate: Floats, variance: Floats, degrees: Floats, level: float
) -> pl.DataFrame:
    """Return the estimate, standard error and confidence limits for each of the user's `n_rows`.

    The arrays have an entry for each of the complete `rows`. The user's other rows are null.
    """
    errors = np.sqrt(np.maximum(variance, 0))
    half_widths = student_quantiles(level, degrees, True) * errors
    values = {
        "estimate": estimate,
        "std_error": errors,
        "conf_low": estimate - half_widths,
        "conf_high": estimate + half_widths,
    }
    columns = {}
    for name, of_complete_rows in values.items():
        columns[name] = np.full(n_rows, np.nan)
        columns[name][rows.index] = of_complete_rows
    return pl.DataFrame(columns, nan_to_null=True)


def _row_blocks(n_rows: int, n_terms: int) -> Iterator[slice]:
    """Split the rows into consecutive blocks that are small enough to hold as dense matrices."""
    step = max(1, _CELLS_AT_ONCE // n_terms)
    return (slice(start, start + step) for start in range(0, n_rows, step))
