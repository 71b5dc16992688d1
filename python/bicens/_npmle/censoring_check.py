"""Whether the groups are censored differently, whatever their distributions of the times.

The rows' intervals alone cannot tell: a group whose events come later has more open ones, though
it is followed just as long. So a few measures of each interval are regressed on the scores of
the pooled fit's masses. What remains has the mean 0 given the time itself, and so in every group,
unless the groups' censoring differs. This is Neyman's C(α) test, with the masses as the nuisance.
"""

import numpy as np
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._curves.orthants import blocks
from bicens._errors import holding_warnings
from bicens._npmle.group_rows import LabelledRows
from bicens._npmle.scores import Scores, pooled_scores

# A group's survival may differ from the pooled one freely at up to this many knots.
_MOST_KNOTS = 40
_UNITS_FOR_A_KNOT = 10
# The measures lie between 0 and 1, so a residual below this is the solver's or rounding's.
_NO_RESIDUAL = 1e-6


def censoring_p_value(rows: LabelledRows) -> float:
    """Test that in each stratum the groups are censored alike, on each axis alone.

    Every group and measure has its own z, and the p-value is Bonferroni's for the largest.
    """
    n_axes = len(rows.observations.times)
    # The test that follows warns of the same rows.
    with holding_warnings():
        one_stratum = np.zeros_like(rows.groups)
        fits = [
            pooled_scores(rows.observations, at, "logrank", one_stratum) for at in range(n_axes)
        ]
    residuals = rows.centred(np.hstack([_residuals(scores, rows.counts) for scores in fits]))
    residuals = residuals[:, np.abs(residuals).max(axis=0) > _NO_RESIDUAL]
    if not residuals.size:
        return 1.0
    squares = rows.sums(residuals) ** 2 / _variances(rows, residuals)
    n_groups = len(rows.sizes)
    n_tests = residuals.shape[1] * (1 if n_groups == 2 else n_groups)
    return min(n_tests * float(chdtrc(1, squares.max())), 1.0)


def _residuals(scores: Scores, counts: Floats) -> Floats:
    """Return what the masses' scores leave unexplained of each row's measures of censoring."""
    survival = scores.survival
    width = survival[scores.left] - survival[scores.right]
    is_open = survival[scores.right] == 0
    measures = np.column_stack([is_open, width * is_open, width * ~is_open])

    levels = np.unique(survival)[1:-1]
    n_knots = min(_MOST_KNOTS, int(counts.sum()) // _UNITS_FOR_A_KNOT + 1)
    if len(levels) > n_knots:
        evenly = np.linspace(0, 1, n_knots + 2)[1:-1]
        levels = np.unique(levels[np.searchsorted(levels[:-1], evenly)])
    # Each direction moves mass from one side of a knot to the other.
    directions = np.minimum.outer(survival, levels) - np.outer(survival, levels)

    def regressors(block: slice) -> Floats:
        slopes = scores.along(directions, block)
        return np.column_stack([np.ones(len(slopes)), slopes])

    parts = list(blocks(len(counts), len(levels) + 1))
    gram = np.zeros((len(levels) + 1,) * 2)
    moments = np.zeros((len(levels) + 1, measures.shape[1]))
    for block in parts:
        matrix = regressors(block)
        gram += matrix.T @ (counts[block, None] * matrix)
        moments += matrix.T @ (counts[block, None] * measures[block])
    coefficients = np.linalg.lstsq(gram, moments)[0]
    explained = np.concatenate([regressors(block) @ coefficients for block in parts])
    residuals: Floats = measures - explained
    return residuals


def _variances(rows: LabelledRows, residuals: Floats) -> Floats:
    """Return the variance of each group's sum of each column, groups × columns.

    It is the larger of the permutation variance and the sandwich. The second keeps a few
    unusual rows in a small group from passing for a difference.
    """
    sizes = rows.stratum_sizes
    shares = rows.cell_sizes.toarray() / sizes[:, None]
    own_shares = shares[rows.stratum_codes, rows.groups, None]
    squares = rows.by_stratum(residuals**2)
    for_centring = (sizes / np.where(sizes > 1, sizes - 1, 1))[:, None]
    permutation = (shares * (1 - shares)).T @ (for_centring * squares)
    # This is the sum of (1 − share)² r² over the group's rows, and of share² r² over the others.
    sandwich = (shares**2).T @ squares + rows.sums((1 - 2 * own_shares) * residuals**2)
    variances: Floats = np.maximum(np.maximum(permutation, sandwich), _NO_RESIDUAL**2)
    return variances
