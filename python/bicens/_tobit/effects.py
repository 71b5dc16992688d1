"""This module averages the slopes of a tobit's means over rows, for its marginal effects.

The latent outcome is normal with mean μ = x'β, the index, and standard deviation σ, the scale. The
kinds of mean are the keys of `MEANS`: the mean as recorded, the mean between the limits, and the
probability of lying between them.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._formulas.coding import Coding
from bicens._frames.rows import Rows
from bicens._tobit.means import MEANS, Limits
from bicens._tobit.outcome import CensoredOutcome

# Central differences move the index by this share of the scale.
_STEP = 1e-5


def row_limits(rows: Rows, outcome: CensoredOutcome, truncation: CensoredOutcome | None) -> Limits:
    """Return each row's limits of censoring and of truncation, on the scale of the outcome."""
    if truncation is None:
        unlimited = np.full(len(rows), np.inf)
        return Limits(*outcome.limits(rows), -unlimited, unlimited)
    return Limits(*outcome.limits(rows), *truncation.limits(rows))


def has_flags_for_limits(rows: Rows, outcome: CensoredOutcome) -> bool:
    """Say whether a Boolean column of flags was given in place of a censoring limit.

    The limits of the uncensored rows are then unknown.
    """
    return any(rows.frame[key].dtype == pl.Boolean for key in outcome.bounds.inputs)


def average_slopes(
    parts: Iterable[tuple[Rows, Floats, Limits]],
    regressors: Coding,
    estimates: Floats,
    kinds: Sequence[str] = tuple(MEANS),
) -> dict[str, Floats]:
    """Return the weighted average of ∂m/∂μ over the rows, for each kind of mean m at index μ.

    `parts` are blocks of rows with their weights and limits, and `estimates` are β followed by σ.
    Each result holds the average slope, and then its derivatives with respect to β and σ, which are
    found by central differences.
    """
    coefficients = estimates[:-1]
    scale = float(estimates[-1])
    step = _STEP * scale
    sums = {kind: np.zeros(1 + len(estimates)) for kind in kinds}
    total_weight = 0.0
    for rows, weights, limits in parts:
        matrix = regressors.sparse(rows)
        index = np.asarray(matrix @ coefficients)
        total_weight += weights.sum()
        for kind, of_kind in sums.items():
            with np.errstate(all="ignore"):
                above = MEANS[kind](index + step, scale, limits)
                below = MEANS[kind](index - step, scale, limits)
            slopes = (above.in_index + below.in_index) / 2
            curvatures = (above.in_index - below.in_index) / (2 * step)
            # Mixed derivatives are the same in either order, so a step in μ serves for σ too.
            slopes_in_scale = (above.in_scale - below.in_scale) / (2 * step)
            of_kind[0] += weights @ slopes
            of_kind[1:-1] += np.asarray(matrix.T @ (weights * curvatures))
            of_kind[-1] += weights @ slopes_in_scale
    return {kind: of_kind / total_weight for kind, of_kind in sums.items()}
