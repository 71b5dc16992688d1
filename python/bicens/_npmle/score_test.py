"""The test that sums each group's scores, and the null law of its statistic."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, referred_to_f
from bicens._npmle.design_effect import DesignEffect, design_effect
from bicens._npmle.group_rows import LabelledRows, SumMetric, are_whole
from bicens._npmle.permutations import DEFAULT_PERMUTATIONS, Relabelling, permutation_p_value
from bicens._npmle.scores import Kind, pooled_scores

NAMES = {"logrank": "Log-rank test", "wilcoxon": "Wilcoxon test"}
# Cochran's rule: the χ² law needs this many expected events, or their like, in every group.
_FEWEST_EVENTS = 5
_ROUNDING = 1e-9


def score_test(
    rows: LabelledRows, kind: Kind, n_permutations: int | None, seed: int, null: str
) -> HypothesisTest:
    """Compare the groups' sums of scores with their permutation variance, corrected if need be."""
    positions = range(len(rows.observations.times))
    scores = [pooled_scores(rows.observations, at, kind, rows.strata) for at in positions]
    weighted = rows.weights[:, None] * np.column_stack([each.values() for each in scores])
    values, whitening = rows.standardised(weighted)
    method = NAMES[kind]
    if not whitening.size:
        return HypothesisTest(0.0, None, 1.0, null, method)
    metric = rows.metric(values)
    df = metric.df
    statistic = metric.chi_square(rows.sums(values))
    if statistic < _ROUNDING:
        return HypothesisTest(0.0, df or None, 1.0, null, method)

    squares = (values**2).sum(axis=1)
    kurtosis = np.average(
        (squares / np.average(squares, weights=rows.counts)) ** 2, None, rows.counts
    )
    effect = design_effect(rows, scores, whitening, metric, float(kurtosis))
    ratio, shape, residual_df = effect or DesignEffect(1.0, df, np.inf)
    if effect is not None:
        method += f" with a design effect of {ratio:.3g}"
    is_small = rows.sizes.min() / kurtosis < _FEWEST_EVENTS
    if n_permutations is None and residual_df < np.inf:
        test = chi_square_test(statistic, df, null, method)
        return referred_to_f(test, statistic / ratio / df, shape, residual_df)
    if n_permutations is None and not (is_small and are_whole(rows.counts)):
        return HypothesisTest(statistic, df, float(chdtrc(df, statistic / ratio)), null, method)

    count = n_permutations or DEFAULT_PERMUTATIONS
    task = partial(_permuted, values, len(rows.sizes), metric, Relabelling(rows, seed))
    p_value = permutation_p_value(task, statistic / ratio, count)
    method += f" {'with' if effect is None else 'and'} {count:,} permutations"
    return HypothesisTest(statistic, None, p_value, null, method)


def _permuted(
    values: Floats,
    n_groups: int,
    metric: SumMetric,
    relabelling: Relabelling,
    numbers: Sequence[int],
) -> list[float]:
    """Return the statistic under the permutations with these numbers."""
    sums = []
    for number in numbers:
        rows, groups, counts = relabelling.draw(number)
        sums.append([np.bincount(groups, counts * column[rows], n_groups) for column in values.T])
    terms = metric.terms(np.swapaxes(sums, 1, 2))
    return [float(total) for total in (terms**2).sum(axis=1)]
