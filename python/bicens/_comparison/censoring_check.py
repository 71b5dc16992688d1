"""This module tests whether groups are censored differently, whatever their times' distributions.

The rows' intervals alone cannot tell: a group whose events come later has more open ones, though
it is followed just as long. So a few measures of each interval are regressed on the scores of
the pooled fit's masses. What remains has the mean 0 given the time itself, and so in every group,
unless the groups' censoring differs. This is Neyman's C(α) test, with the masses as the nuisance.

The *pooled fit* is one time's nonparametric MLE with all groups together. A *knot* is a value of
its survival. The regressors are the derivatives of each row's log-likelihood as mass moves from one
side of a knot to the other.
"""

import numpy as np
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._comparison.labelled_rows import LabelledRows
from bicens._comparison.scores import Scores, pooled_scores
from bicens._curves.orthants import blocks
from bicens._errors import holding_warnings

# A group's survival may differ from the pooled one freely at up to this many knots.
_MOST_KNOTS = 40
# A small sample has one knot for this many units, so that the regression leaves some residual.
_UNITS_FOR_A_KNOT = 10
# The measures lie between 0 and 1, so a residual below this is the solver's error or rounding.
_NO_RESIDUAL = 1e-6


def censoring_p_value(rows: LabelledRows) -> float:
    """Return the p-value of the hypothesis that the groups are censored alike in each stratum.

    There is a z statistic for each group, time variable and measure of censoring. The p-value is
    Bonferroni's for the largest of them.
    """
    one_stratum = np.zeros_like(rows.groups)
    # The test of the groups that follows gives the same warnings about these rows.
    with holding_warnings():
        scores_by_axis = [
            pooled_scores(rows.observations, position, "logrank", one_stratum)
            for position in range(len(rows.observations.times))
        ]
    residuals = np.hstack([_censoring_residuals(scores, rows.counts) for scores in scores_by_axis])
    residuals = rows.centred(residuals)
    residuals = residuals[:, np.abs(residuals).max(axis=0) > _NO_RESIDUAL]
    if not residuals.size:
        return 1.0
    chi_squares = rows.group_sums(residuals) ** 2 / _variances_of_sums(rows, residuals)
    n_groups = len(rows.group_sizes)
    # The sums of two groups mirror each other, and so count as one test.
    n_tests = residuals.shape[1] * (1 if n_groups == 2 else n_groups)
    return min(n_tests * float(chdtrc(1, chi_squares.max())), 1.0)


def _censoring_residuals(scores: Scores, counts: Floats) -> Floats:
    """Regress three measures of censoring on the masses' scores, and return rows × 3 residuals.

    The measures are whether the interval is open to the right, its probability if it is open, and
    its probability if it is not. The regression is by least squares, weighted by the counts.
    """
    survival = scores.survival
    probabilities = survival[scores.left] - survival[scores.right]
    is_open = survival[scores.right] == 0
    measures = np.column_stack(
        [is_open, np.where(is_open, probabilities, 0.0), np.where(is_open, 0.0, probabilities)]
    )

    # A knot is a level of the survival, strictly between 0 and 1.
    knots = np.unique(survival)[1:-1]
    most_knots = min(_MOST_KNOTS, int(counts.sum()) // _UNITS_FOR_A_KNOT + 1)
    if len(knots) > most_knots:
        even_levels = np.linspace(0, 1, most_knots + 2)[1:-1]
        knots = np.unique(knots[np.searchsorted(knots[:-1], even_levels)])
    # Each direction moves mass from one side of a knot to the other.
    directions = np.minimum.outer(survival, knots) - np.outer(survival, knots)

    def regressors(block: slice) -> Floats:
        """Return an intercept and the scores along the directions, for a block of rows."""
        slopes = scores.along(directions, block)
        return np.column_stack([np.ones(len(slopes)), slopes])

    n_terms = len(knots) + 1
    row_blocks = list(blocks(len(counts), n_terms))
    gram = np.zeros((n_terms, n_terms))
    moments = np.zeros((n_terms, measures.shape[1]))
    for block in row_blocks:
        matrix = regressors(block)
        gram += matrix.T @ (counts[block, None] * matrix)
        moments += matrix.T @ (counts[block, None] * measures[block])
    coefficients = np.linalg.lstsq(gram, moments, rcond=None)[0]
    explained = np.concatenate([regressors(block) @ coefficients for block in row_blocks])
    residuals: Floats = measures - explained
    return residuals


def _variances_of_sums(rows: LabelledRows, residuals: Floats) -> Floats:
    """Return the variance of each group's sum of each column of residuals, as groups × columns.

    It is the larger of the permutation variance and the sandwich. The second keeps a few
    unusual rows in a small group from passing for a difference. A stratum of n units, of which the
    group has the share p, adds p (1 − p) × n / (n − 1) × Σ r² to the first.
    """
    sizes = rows.stratum_sizes
    shares = rows.cell_sizes.toarray() / sizes[:, None]
    squares = rows.stratum_sums(residuals**2)
    centring_factors = sizes / np.where(sizes > 1, sizes - 1, 1)
    permutation = (shares * (1 - shares)).T @ (centring_factors[:, None] * squares)
    # The sandwich sums (1 − p)² r² over the group's rows, and p² r² over the others. That is p² r²
    # over all rows, and (1 − 2p) r² more over the group's.
    row_shares = shares[rows.stratum_codes, rows.groups, None]
    sandwich = (shares**2).T @ squares + rows.group_sums((1 - 2 * row_shares) * residuals**2)
    variances: Floats = np.maximum(np.maximum(permutation, sandwich), _NO_RESIDUAL**2)
    return variances
