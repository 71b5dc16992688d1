"""How a tobit's means change with its index, averaged over rows."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._formulas.coding import Coding
from bicens._frames.rows import Rows
from bicens._tobit.means import MEANS, Limits
from bicens._tobit.outcome import CensoredOutcome

# As a part of the scale.
_STEP = 1e-5


def row_limits(rows: Rows, outcome: CensoredOutcome, truncation: CensoredOutcome | None) -> Limits:
    least, most = np.full((2, len(rows)), [[-np.inf], [np.inf]])
    return Limits(
        *outcome.limits(rows), *(truncation.limits(rows) if truncation else (least, most))
    )


def has_flags_for_limits(rows: Rows, outcome: CensoredOutcome) -> bool:
    """Flags do not say where the limit of an uncensored row lies."""
    return any(rows.frame[key].dtype == pl.Boolean for key in outcome.bounds.inputs)


def average_slopes(
    parts: Iterable[tuple[Rows, Floats, Limits]],
    regressors: Coding,
    estimates: Floats,
    kinds: Sequence[str] = tuple(MEANS),
) -> dict[str, Floats]:
    """For each kind of mean: its average slope in the index, then that slope's derivatives.

    `parts` are rows with their weights and limits. `estimates` end with the scale, as do the
    derivatives.
    """
    scale, step = float(estimates[-1]), _STEP * float(estimates[-1])
    sums, total = np.zeros((len(kinds), len(estimates) + 1)), 0.0
    for rows, weights, limits in parts:
        matrix = regressors.sparse(rows)
        index, total = np.asarray(matrix @ estimates[:-1]), total + weights.sum()
        for own, kind in zip(sums, kinds, strict=True):
            with np.errstate(all="ignore"):
                above, below = (MEANS[kind](index + by, scale, limits) for by in (step, -step))
            own[0] += weights @ (above.in_index + below.in_index) / 2
            own[1:-1] += np.asarray(matrix.T @ (weights * (above.in_index - below.in_index))) / (
                2 * step
            )
            # Mixed derivatives are the same in either order.
            own[-1] += weights @ (above.in_scale - below.in_scale) / (2 * step)
    return dict(zip(kinds, sums / total, strict=True))
