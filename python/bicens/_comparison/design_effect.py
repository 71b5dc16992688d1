"""This module measures how far the variance of the groups' scores is from its permutation form.

The two agree if the groups are censored and weighted alike. If they are not, the ratio of the true
variance to the permutation variance is a design effect in the sense of Rao and Scott, by which the
statistic is divided.

The statistic is a quadratic form in the groups' sums of log-rank or Wilcoxon scores, and its
*terms* are the standardised contrasts whose squares add up to it. An *axis* is one time variable. A
*unit* is one sampled individual. A row's *influence* on an estimate is the derivative of the
estimate in that row's weight.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._comparison.labelled_rows import LabelledRows, QuadraticForm
from bicens._comparison.risk_sets import RiskSets, is_right_censored
from bicens._comparison.scores import Scores
from bicens._comparison.small_strata import SmallStrata
from bicens._curves.orthants import blocks
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance

# On one degree of freedom, an effect whose log is smaller leaves a 5% test between 3.7% and 6.5%.
_MATERIAL_EFFECT = 0.12
# With fewer effective events (units / kurtosis), an effect cannot be told from sampling error.
_FEWEST_EVENTS = 20
# An effect within this many of its standard errors of 1 could well be sampling error.
_STANDARD_ERRORS = 1.5
# An effect below this is a variance of zero, apart from rounding.
_NO_VARIANCE = 1e-9


class DesignEffect(NamedTuple):
    """A DesignEffect says that statistic / (ratio × df) has the law F with these two degrees."""

    ratio: float
    """This is the true variance over the permutation variance, averaged over the df."""
    numerator_df: float
    denominator_df: float
    """This is ∞ where the corrected statistic is referred to the χ² law."""


def design_effect(
    rows: LabelledRows,
    scores_by_axis: Sequence[Scores],
    whitening: Floats,
    form: QuadraticForm,
    kurtosis: float,
) -> DesignEffect | None:
    """Estimate the design effect of a score test, or return None if it needs no correction.

    It needs none where groups that are censored and weighted alike could well show as large an
    effect. `whitening`, axes × columns, standardises the scores, and `form` turns their sums into
    the statistic. The number of units over the scores' `kurtosis` is about the number of events.
    """
    sizes = rows.group_sizes
    n_units = sizes.sum()
    are_weighted_alike = rows.are_weighted_alike()
    if are_weighted_alike and n_units / kurtosis < _FEWEST_EVENTS:
        return None
    # The sandwich is a weighted mean of squared scores, in which the rows of small groups count for
    # more. The permutation variance is their plain mean, and `std_error` is that of the ratio.
    row_shares = (1 / sizes - 1 / n_units) / (len(sizes) - 1)
    std_error = np.sqrt(max(kurtosis - 1, 0) * (sizes @ (row_shares - 1 / n_units) ** 2))
    effect: DesignEffect | None
    if all(map(is_right_censored, rows.observations.times)) and np.ptp(rows.weights) == 0:
        effect = DesignEffect(_ratio_from_risk_sets(rows, scores_by_axis), form.df, np.inf)
        # Risk sets give the variance with about half the sandwich's standard error.
        std_error /= 2
    else:
        effect = _effect_from_sandwich(rows, scores_by_axis, whitening, form)
    if effect is None or effect.ratio < _NO_VARIANCE:
        return None
    threshold = max(_MATERIAL_EFFECT / np.sqrt(form.df), _STANDARD_ERRORS * std_error)
    is_slight = abs(np.log(effect.ratio)) < threshold
    return None if are_weighted_alike and is_slight else effect


def _ratio_from_risk_sets(rows: LabelledRows, scores_by_axis: Sequence[Scores]) -> float:
    """Return the design effect of right-censored times, as a mean over the axes.

    On each axis it is trace(P⁻ V) / df, where V is the hypergeometric covariance of the groups'
    sums and P is their permutation covariance.
    """
    ratios = []
    for scores, time in zip(scores_by_axis, rows.observations.times, strict=True):
        standardised, whitening = rows.standardised(scores.values()[:, None])
        if not whitening.size:
            continue
        has_event = time.left == time.right
        # A row is still at risk in the region of its own event.
        stop = np.where(has_event, scores.left + 1, scores.left)
        risk_sets = RiskSets(scores.entry, stop, has_event, len(scores.survival))
        time_weights = scores.survival if scores.kind == "wilcoxon" else None
        _, covariance = risk_sets.observed_less_expected(rows.groups, rows.counts, time_weights)
        form = rows.quadratic_form(standardised)
        # Applying the form's transform T on both sides gives T V Tᵀ, whose trace is that of P⁻ V.
        one_side = form.terms(covariance * whitening.item() ** 2)
        both_sides = form.terms(one_side.T)
        ratios.append(np.trace(both_sides) / form.df)
    return float(np.mean(ratios))


def _effect_from_sandwich(
    rows: LabelledRows, scores_by_axis: Sequence[Scores], whitening: Floats, form: QuadraticForm
) -> DesignEffect | None:
    """Return the design effect from each row's influence on the terms that the statistic squares.

    If C is the terms' sandwich covariance, the ratio is trace(C) / df. Both degrees of freedom are
    Satterthwaite's: trace(C)² / trace(C²) for the statistic, and 2 trace(C)² / Σ |influence|⁴ for
    the estimate of the trace. The result is None if the terms do not vary.
    """
    design = rows.observations.design
    variance = ScoreVariance([form.transform.shape[0]], design.scheme)
    small_strata = SmallStrata(rows.strata, design)
    fourth_powers = 0.0
    influences = GroupInfluences(scores_by_axis, design.weights, rows.groups)
    for block, on_sums in influences.by_block():
        on_terms = form.terms(on_sums @ whitening)
        variance.add(design.take(block), [(Matrix(on_terms), 1.0)])
        small_strata.add(block, on_terms)
        squared_lengths = (on_terms**2).sum(axis=1) * rows.weights[block] ** 2
        fourth_powers += rows.counts[block] @ squared_lengths**2
    covariance = variance.result() + small_strata.missing_covariance()
    trace = float(np.trace(covariance))
    if fourth_powers == 0 or trace <= 0:
        return None
    return DesignEffect(
        ratio=trace / form.df,
        numerator_df=trace**2 / np.sum(covariance**2),
        denominator_df=2 * trace**2 / fourth_powers,
    )


class GroupInfluences:
    """GroupInfluences gives the derivative of each group's sum of scores in each row's weight.

    It has two parts. A row adds its score to its own group's sum. It also changes the pooled
    estimate of the survival, on which every score depends.
    """

    def __init__(self, scores_by_axis: Sequence[Scores], weights: Floats, groups: Ints) -> None:
        """Compute each axis's scores, and the directions that carry the effect of its fit."""
        self._groups = groups
        self._n_groups = int(groups.max()) + 1
        self._scores_by_axis = scores_by_axis
        self._values = [scores.values() for scores in scores_by_axis]
        self._adjustments = [scores.adjustments(weights, groups) for scores in scores_by_axis]

    def by_block(self) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of consecutive rows, and its influences as rows × groups × axes."""
        n_sums = self._n_groups * len(self._scores_by_axis)
        for block in blocks(len(self._groups), n_sums):
            is_member = self._groups[block, None] == np.arange(self._n_groups)
            by_axis = []
            for position, scores in enumerate(self._scores_by_axis):
                direct = is_member * self._values[position][block, None]
                through_fit = scores.along(self._adjustments[position], block)
                by_axis.append(direct + through_fit)
            yield block, np.stack(by_axis, axis=-1)
