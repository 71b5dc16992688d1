"""How far the variance of the groups' scores is from their permutation variance.

The two agree if the groups are censored and weighted alike. If not, their ratio is Rao and Scott's
design effect.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.orthants import blocks
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance
from bicens._npmle.group_rows import LabelledRows, SumMetric
from bicens._npmle.risk_sets import RiskSets, is_right_censored
from bicens._npmle.scores import Scores
from bicens._npmle.small_strata import SmallStrata

# On one degree of freedom, a smaller effect leaves a 5% test between 3.7% and 6.5%.
_MATERIAL = 0.12
# Below this many events, or their like, an effect cannot be told from chance.
_FEWEST_EVENTS = 20


class DesignEffect(NamedTuple):
    """The statistic over `ratio` × its degrees of freedom has the law F(`shape`, `rows`)."""

    ratio: float
    shape: float
    rows: float


def design_effect(
    rows: LabelledRows,
    scores: Sequence[Scores],
    whitening: Floats,
    metric: SumMetric,
    kurtosis: float,
) -> DesignEffect | None:
    """None where groups that are censored and weighted alike could well show as large a one."""
    sizes = rows.sizes
    total = sizes.sum()
    is_alike = rows.are_weighted_alike()
    if is_alike and total / kurtosis < _FEWEST_EVENTS:
        return None
    # The sandwich is a mean of squared scores, in which the rows of small groups count for more.
    shares = (1 / sizes - 1 / total) / (len(sizes) - 1)
    std_error = np.sqrt(max(kurtosis - 1, 0) * (sizes @ (shares - 1 / total) ** 2))
    effect: DesignEffect | None
    if all(map(is_right_censored, rows.observations.times)) and np.ptp(rows.weights) == 0:
        effect = DesignEffect(_by_risk_sets(rows, scores), metric.df, np.inf)
        # Risk sets give the variance with about half the sandwich's error.
        std_error /= 2
    else:
        effect = _by_sandwich(rows, scores, whitening, metric)
    if effect is None or effect.ratio < 1e-9:
        return None
    is_slight = abs(np.log(effect.ratio)) < max(_MATERIAL / np.sqrt(metric.df), 1.5 * std_error)
    return None if is_alike and is_slight else effect


def _by_risk_sets(rows: LabelledRows, scores: Sequence[Scores]) -> float:
    """Return the mean over the axes of Mantel and Haenszel's variance over the permutations'."""
    ratios = []
    for each, time in zip(scores, rows.observations.times, strict=True):
        values, whitening = rows.standardised(each.values()[:, None])
        if not whitening.size:
            continue
        exact = time.left == time.right
        risk_sets = RiskSets(each.entry, each.left + exact, exact, len(each.survival))
        importance = each.survival if each.kind == "wilcoxon" else None
        _, covariance = risk_sets.sums(rows.groups, rows.counts, importance)
        metric = rows.metric(values)
        in_terms = metric.terms(metric.terms(covariance * whitening.item() ** 2).T)
        ratios.append(np.trace(in_terms) / metric.df)
    return float(np.mean(ratios))


def _by_sandwich(
    rows: LabelledRows, scores: Sequence[Scores], whitening: Floats, metric: SumMetric
) -> DesignEffect | None:
    """Return the effect from each row's influence on the terms that the statistic squares."""
    design = rows.observations.design
    variance = ScoreVariance([metric.transform.shape[0]], design.scheme)
    small_strata = SmallStrata(rows.strata, design)
    fourth = 0.0
    for block, influences in group_influences(scores, design.weights, rows.groups)():
        terms = metric.terms(influences @ whitening)
        variance.add(design.take(block), [(Matrix(terms), 1.0)])
        small_strata.add(block, terms)
        fourth += rows.counts[block] @ ((terms**2).sum(axis=1) * rows.weights[block] ** 2) ** 2
    covariance = variance.result() + small_strata.missing_covariance()
    trace = float(np.trace(covariance))
    if fourth == 0 or trace <= 0:
        return None
    # Both degrees of freedom are Satterthwaite's: of the statistic, and of the rows behind `trace`.
    return DesignEffect(trace / metric.df, trace**2 / np.sum(covariance**2), 2 * trace**2 / fourth)


def group_influences(
    scores: Sequence[Scores], weights: Floats, groups: Ints
) -> Callable[[], Iterator[tuple[slice, Floats]]]:
    """It gives blocks of rows × groups × axes: how far a row moves each group's sum of scores."""
    parts = [(each, each.values(), each.adjustments(weights, groups)) for each in scores]
    n_groups = int(groups.max()) + 1

    def by_block() -> Iterator[tuple[slice, Floats]]:
        for block in blocks(len(groups), n_groups * len(scores)):
            members = groups[block, None] == np.arange(n_groups)
            influences = [
                members * values[block, None] + each.along(adjustments, block)
                for each, values, adjustments in parts
            ]
            yield block, np.stack(influences, axis=-1)

    return by_block
