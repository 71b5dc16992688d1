"""This module has the log-rank and Wilcoxon tests of independent rows, under any censoring.

Each row has a score on each axis, from `scores.py`. The statistic is Uᵀ V⁻ U, where U holds the
sums of the scores by group and axis, and V is their covariance when the labels are permuted.

An *axis* is one time variable, and a *unit* is one sampled individual. The *design effect* is the
ratio of the sums' true variance to V. It differs from 1 if the groups are censored or weighted
differently.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._comparison.design_effect import design_effect
from bicens._comparison.labelled_rows import LabelledRows, QuadraticForm, are_whole
from bicens._comparison.permutations import (
    DEFAULT_PERMUTATIONS,
    FEWEST_EVENTS,
    Relabelling,
    permutation_p_value,
    warn_of_tiny_groups,
)
from bicens._comparison.scores import Kind, pooled_scores
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, referred_to_f
from bicens._runtime.options import option

NAMES = {"logrank": "Log-rank test", "wilcoxon": "Wilcoxon test"}
# A statistic below this is zero, apart from rounding.
_ROUNDING = 1e-9


def score_test(
    rows: LabelledRows,
    kind: Kind,
    n_permutations: int | None,
    seed: int,
    null: str,
    names: Sequence[str] = (),
) -> HypothesisTest:
    """Return the test that compares the groups' sums of scores with their permutation variance.

    The statistic is divided by any design effect before its p-value is found. The p-value comes
    from permutations if `n_permutations` is given. Otherwise it comes from the F law if the design
    effect was estimated by a sandwich variance. Failing that, it comes from the χ² law, unless some
    group has few events and the counts are whole, in which case the labels are permuted after all.
    If the groups' `names` are given, a warning then says which are tiny.
    """
    scores_by_axis = [
        pooled_scores(rows.observations, position, kind, rows.strata)
        for position in range(len(rows.observations.times))
    ]
    values = np.column_stack([scores.values() for scores in scores_by_axis])
    standardised, whitening = rows.standardised(rows.weights[:, None] * values)
    method = NAMES[kind]
    if not whitening.size:
        return HypothesisTest(0.0, None, 1.0, null, method)
    form = rows.quadratic_form(standardised)
    df = form.df
    statistic = form.chi_square(rows.group_sums(standardised))
    if statistic < _ROUNDING:
        return HypothesisTest(0.0, df or None, 1.0, null, method)

    kurtosis = _kurtosis(standardised, rows.counts)
    effect = design_effect(rows, scores_by_axis, whitening, form, kurtosis)
    corrected = statistic
    if effect is not None:
        corrected = statistic / effect.ratio
        method += f" with a design effect of {effect.ratio:.3g}"
    if n_permutations is None:
        if effect is not None and effect.denominator_df < np.inf:
            test = chi_square_test(statistic, df, null, method)
            return referred_to_f(test, corrected / df, effect.numerator_df, effect.denominator_df)
        has_few_events = rows.group_sizes.min() / kurtosis < FEWEST_EVENTS
        if not (has_few_events and are_whole(rows.counts)):
            return HypothesisTest(statistic, df, float(chdtrc(df, corrected)), null, method)
        n_permutations = DEFAULT_PERMUTATIONS
        if names:
            confirm = f"To keep this test, give {option('n_permutations', n_permutations)}."
            warn_of_tiny_groups(names, rows.group_sizes / kurtosis, confirm)

    n_groups = len(rows.group_sizes)
    task = partial(_permuted_statistics, standardised, n_groups, form, Relabelling(rows, seed))
    p_value = permutation_p_value(task, corrected, n_permutations)
    conjunction = "with" if effect is None else "and"
    method += f" {conjunction} {n_permutations:,} permutations"
    return HypothesisTest(statistic, None, p_value, null, method)


def _kurtosis(standardised: Floats, counts: Floats) -> float:
    """Return E[q²] / E[q]², where q is the sum of squares in a row of the scores, rows × columns.

    If a small share p of the units have events, this is about 1 / p. A number of units over the
    kurtosis thus measures their events, under any censoring.
    """
    squares = (standardised**2).sum(axis=1)
    relative_squares = squares / np.average(squares, weights=counts)
    return float(np.average(relative_squares**2, weights=counts))


def _permuted_statistics(
    standardised: Floats,
    n_groups: int,
    form: QuadraticForm,
    relabelling: Relabelling,
    numbers: Sequence[int],
) -> list[float]:
    """Return the statistic of the scores, rows × columns, under each numbered permutation."""
    sums = np.empty((len(numbers), n_groups, standardised.shape[1]))
    for index, number in enumerate(numbers):
        rows, groups, counts = relabelling.draw(number)
        for column, scores in enumerate(standardised.T):
            sums[index, :, column] = np.bincount(groups, counts * scores[rows], n_groups)
    statistics = (form.terms(sums) ** 2).sum(axis=1)
    return [float(statistic) for statistic in statistics]
