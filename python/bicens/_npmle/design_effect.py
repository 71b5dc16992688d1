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
from bicens._npmle.group_rows import LabelledRows
from bicens._npmle.scores import Scores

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
    rows: LabelledRows, scores: Sequence[Scores], whitening: Floats, kurtosis: float
) -> DesignEffect | None:
    """None where groups that are censored and weighted alike could well show as large a one."""
    sizes, is_alike = rows.sizes, rows.are_weighted_alike()
    total, df = sizes.sum(), (len(sizes) - 1) * whitening.shape[1]
    if is_alike and total / kurtosis < _FEWEST_EVENTS:
        return None
    # The sandwich is a mean of squared scores, in which the rows of small groups count for more.
    shares = (1 / sizes - 1 / total) / (len(sizes) - 1)
    std_error = np.sqrt(max(kurtosis - 1, 0) * (sizes @ (shares - 1 / total) ** 2))
    times = rows.observations.times
    has_risk_sets = all(((it.left == it.right) | (it.right == np.inf)).all() for it in times)
    effect: DesignEffect | None
    if has_risk_sets and np.ptp(rows.weights) == 0:
        # Risk sets give the variance with about half the sandwich's error.
        effect, std_error = DesignEffect(_by_risk_sets(rows, scores), df, np.inf), std_error / 2
    else:
        effect = _by_sandwich(rows, scores, whitening)
    if effect is None or effect.ratio < 1e-9:
        return None
    is_slight = abs(np.log(effect.ratio)) < max(_MATERIAL / np.sqrt(df), 1.5 * std_error)
    return None if is_alike and is_slight else effect


def _by_risk_sets(rows: LabelledRows, scores: Sequence[Scores]) -> float:
    """From Mantel and Haenszel's variance on each axis."""
    sizes, counts, ratios = rows.sizes, rows.counts, []
    for each, time in zip(scores, rows.observations.times, strict=True):
        exact, size = time.left == time.right, len(each.survival)
        changes = np.zeros((size, len(sizes)))
        np.add.at(changes, (each.entry, rows.groups), counts)
        np.subtract.at(changes, (each.left + exact, rows.groups), counts)
        at_risk, events = np.cumsum(changes, axis=0), np.bincount(each.left, counts * exact, size)
        whole = at_risk.sum(axis=1)
        kept = (events > 0) & (whole > 1)
        shares, whole, events = at_risk[kept] / whole[kept, None], whole[kept], events[kept]
        importance = each.survival[kept] if each.kind == "wilcoxon" else 1.0
        variances = (
            importance**2 * events * (whole - events) / (whole - 1) @ (shares * (1 - shares))
        )
        if (permuted := counts @ each.values() ** 2 / (sizes.sum() - 1)) > 1e-20:
            ratios.append(variances @ (1 / sizes) / (len(sizes) - 1) / permuted)
    return float(np.mean(ratios))


def _by_sandwich(
    rows: LabelledRows, scores: Sequence[Scores], whitening: Floats
) -> DesignEffect | None:
    """From each row's influence on the terms that the statistic squares."""
    sizes, design = rows.sizes, rows.observations.design
    variance, fourth = ScoreVariance([len(sizes) * whitening.shape[1]], design.scheme), 0.0
    for block, influences in group_influences(scores, design.weights, rows.groups)():
        terms = (influences @ whitening / np.sqrt(sizes)[:, None]).reshape(len(influences), -1)
        variance.add(design.take(block), [(Matrix(terms), 1.0)])
        fourth += rows.counts[block] @ ((terms**2).sum(axis=1) * rows.weights[block] ** 2) ** 2
    covariance = variance.result()
    trace, df = float(np.trace(covariance)), (len(sizes) - 1) * whitening.shape[1]
    if fourth == 0:
        return None
    # Both degrees of freedom are Satterthwaite's: of the statistic, and of the rows behind `trace`.
    return DesignEffect(trace / df, trace**2 / np.sum(covariance**2), 2 * trace**2 / fourth)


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
