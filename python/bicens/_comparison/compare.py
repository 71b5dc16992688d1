"""The public function `compare_groups` reads the groups, and chooses the test that suits them.

An *axis* is one time variable, and its *limits* are the ends of its censoring intervals. A *unit*
is one sampled individual. The *score tests* are the log-rank and Wilcoxon tests.
"""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from bicens._comparison.censoring_check import censoring_p_value
from bicens._comparison.design_test import design_test
from bicens._comparison.labelled_rows import LabelledRows
from bicens._comparison.likelihood_ratio import likelihood_ratio_test
from bicens._comparison.mantel_cox import default_permutations, mantel_cox_test
from bicens._comparison.permutations import DEFAULT_PERMUTATIONS
from bicens._comparison.reading import Compared, read_compared
from bicens._comparison.risk_sets import is_right_censored
from bicens._comparison.score_test import score_test
from bicens._comparison.scores import Kind
from bicens._curves.request import request_for
from bicens._curves.resampling import resolve_seed
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Data, as_frame, label
from bicens._inference.hypothesis import HypothesisTest
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice, check_count, keyword, option
from bicens._sample.keys import By
from bicens._sample.reading import warn_of_lone_strata
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.intervals import Intervals
from bicens._times.kinds import TimeLike

Method: TypeAlias = Literal["auto", "mantel-cox", "logrank", "wilcoxon", "likelihood"]

# A coarse axis has at most this many distinct limits, and at least this many observations for each.
_MOST_LIMITS = 100
_OBSERVATIONS_PER_LIMIT = 2.5
# The times count as untied if more than this share of the sample is exact at a point of its own.
_UNTIED_SHARE = 0.8
# "auto" avoids the likelihood ratio if the test of equal censoring has a p-value below this. Weak
# evidence is enough, since the score test is valid either way.
_LEVEL_TO_SWITCH = 0.02
# A warning of unequal censoring needs stronger evidence: a p-value below this.
_LEVEL_TO_WARN = 0.002
# Fewer strata than this × √(number of units) are too few for their biases to add up.
_FEW_STRATA = 0.25


@bounding_blas
def compare_groups(
    data: Data,
    *times: TimeLike,
    by: By,
    within: By | None = None,
    method: Method = "auto",
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    n_permutations: int | None = None,
    seed: int | None = None,
) -> HypothesisTest:
    """Test that the groups share one distribution of the times.

    Args:
        data: The table, with a row per pair. A LazyFrame is streamed.
        times: One for each axis, with any censoring. A single time may have delayed entry.
        by: The column or columns that define the groups.
        within: The column or columns of a stratified test, such as a trial's centre or a matched
            set. The groups are compared only within each stratum.
        method: "mantel-cox" is the usual log-rank test of one right-censored time, as in R's
            `survdiff`. "logrank" and "wilcoxon" sum each axis's scores, under any censoring. These
            three find groups whose events come earlier, and allow for unequal censoring, weights
            and designs. "likelihood" compares separate fits with a pooled one, and finds any
            difference; it needs a coarse grid, and independent rows that are censored and
            weighted alike in all groups. "auto" takes "mantel-cox" for one right-censored time,
            "likelihood" for several times that meet its needs, and otherwise "logrank".
        weights: The column of row weights.
        weight_type: "frequency" (the same as repeating rows, and the default) or "sampling"
            (survey weights).
        cluster: The column that marks groups of rows that are not independent, or `TwoWay`.
        strata: The column of a survey's strata. For a stratified test, use `within`.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        n_permutations: Take the p-value from this many permutations of the groups' labels, within
            any strata. By default the likelihood ratio takes 999, "mantel-cox" none, and the
            others 999 if there are too few events for the χ² law.
        seed: Makes the permutations repeatable.

    Example:
        >>> rows = {"sex": ["f"] * 8 + ["m"] * 8, "age": [19, 20] * 4 + [21, 22] * 4}
        >>> bc.compare_groups(rows, bc.Exact("age"), by="sex", seed=1).p_value < 0.01
        True
        >>> rows["town"] = ["a", "a", "b", "b"] * 4
        >>> test = bc.compare_groups(rows, bc.Exact("age"), by="sex", within="town")
        >>> test.method, test.df
        ('Mantel–Cox log-rank test', 1)
    """
    check_choice("method", method, get_args(Method))
    if n_permutations is not None:
        check_count("n_permutations", n_permutations)
    request = request_for(
        times,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )
    if request.has_design and (method == "likelihood" or n_permutations is not None):
        raise DataError(
            "Permutations, on which the likelihood ratio test rests too, need independent rows. "
            f"Under a design, use {option('method', 'logrank')} without {option('n_permutations')}."
        )
    compared = read_compared(as_frame(data), request, by, within)
    if within is None and strata is not None:
        warn_of_lone_strata(
            strata,
            (weights, weight_type, cluster, replicates),
            "the test still compares the groups across them",
            f"For the stratified test, give {option('within', label(strata))} in its place.",
        )
    return _run_test(compared, method, request.has_design, n_permutations, resolve_seed(seed))


def _run_test(
    compared: Compared, method: Method, has_design: bool, n_permutations: int | None, seed: int
) -> HypothesisTest:
    """Run the test that `method` names or, for "auto", the first that suits the rows.

    `has_design` says whether the user gave clusters, survey strata or replicate weights.
    """
    times = compared.observations.times
    is_weighted = compared.observations.design.sampling_weights is not None
    is_survey = has_design or is_weighted
    if method == "mantel-cox":
        _check_mantel_cox(times)
        if is_survey:
            return _weighted_mantel_cox(compared, n_permutations)
        return mantel_cox_test(compared, n_permutations, seed)
    if method == "auto" and len(times) == 1 and is_right_censored(times[0]) and not is_survey:
        return mantel_cox_test(compared, n_permutations or default_permutations(compared), seed)

    kind: Kind = "wilcoxon" if method == "wilcoxon" else "logrank"
    if method != "likelihood":
        _warn_of_small_strata(compared)
    if has_design:
        return design_test(compared, kind)
    rows = LabelledRows.of(compared.observations, compared.groups, compared.strata)
    if method == "likelihood":
        _check_likelihood_ratio(rows)
    if method == "likelihood" or (method == "auto" and _suits_likelihood_ratio(rows)):
        return likelihood_ratio_test(compared, n_permutations or DEFAULT_PERMUTATIONS, seed)
    names = compared.names if method == "auto" else []
    return score_test(rows, kind, n_permutations, seed, compared.null, names)


def _check_mantel_cox(times: list[Intervals]) -> None:
    """Refuse the Mantel–Cox test unless there is one time, and it is exact or right-censored."""
    remedy = f"Use {option('method', 'logrank')}, the log-rank test for"
    if len(times) > 1:
        raise DataError(
            f"The Mantel–Cox test takes one time, and there are {len(times)}. {remedy} any "
            "number of times, or test each alone."
        )
    (time,) = times
    if not is_right_censored(time):
        raise DataError(
            "The Mantel–Cox test needs every time to be exact or right-censored, but some in "
            f"{' and '.join(map(repr, time.columns))} are left- or interval-censored. {remedy} "
            "any censoring."
        )


def _weighted_mantel_cox(compared: Compared, n_permutations: int | None) -> HypothesisTest:
    """Test the weighted observed less expected events against their variance under the design."""
    if n_permutations is not None:
        raise DataError(
            "The Mantel–Cox test does not permute rows with sampling weights. Leave out "
            f"{option('n_permutations')}, or use {option('method', 'logrank')}."
        )
    if compared.strata is None:
        # As a stratum, the rows may have gaps in their risk sets, which this test allows.
        compared = replace(compared, strata=np.zeros_like(compared.groups))
    return design_test(compared, "logrank")


def _warn_of_small_strata(compared: Compared) -> None:
    """Warn where the scores of many small strata are biased by unequal inspections.

    Of two rows with different visits, one is more often known to be the earlier, even under the
    null. That bias is about the same in every stratum, so it adds up as their number, while the
    noise grows as the root of the number of units. Right-censored times have no such bias.
    """
    observations = compared.observations
    if compared.strata is None or all(map(is_right_censored, observations.times)):
        return
    n_strata = int(compared.strata.max()) + 1
    if n_strata < _FEW_STRATA * np.sqrt(observations.design.counts.sum()):
        return
    rows = LabelledRows.of(observations, compared.groups, compared.strata)
    if censoring_p_value(rows) < _LEVEL_TO_WARN:
        warn(
            f"The groups are censored differently, and the strata of {keyword('within')} are "
            "small. That alone can make a stratified test of interval-censored times reject. If "
            "the groups are balanced in the strata, as in matched sets, give that column as "
            f"{keyword('cluster')} in place of {keyword('within')}. Otherwise use a few large "
            "strata, or adjust for covariates in icreg."
        )


def _suits_likelihood_ratio(rows: LabelledRows) -> bool:
    """Say whether "auto" should take the likelihood ratio test.

    That test needs a coarse grid, and groups that are weighted and censored alike. On one axis, or
    within strata, the score tests have more power.
    """
    if len(rows.observations.times) == 1 or rows.strata is not None or not rows.can_be_permuted:
        return False
    return (
        _is_coarse(rows)
        and rows.are_weighted_alike()
        and censoring_p_value(rows) >= _LEVEL_TO_SWITCH
    )


def _check_likelihood_ratio(rows: LabelledRows) -> None:
    """Refuse delayed entry, and warn where the likelihood ratio test is invalid or has no power."""
    remedy = f"Use {option('method', 'logrank')}"
    if rows.observations.times[0].entry is not None:
        raise DataError(f"The likelihood ratio test does not take delayed entry. {remedy}.")
    if not rows.are_weighted_alike():
        warn(
            "The groups' sampling weights differ, and that alone can make the likelihood ratio "
            f"test reject. {remedy}, which allows for it."
        )
    if _are_untied(rows):
        warn(
            "Most exact times are shared by no other row, so the likelihood ratio is nearly the "
            f"same for every permutation, and has little power. {remedy}."
        )
    elif rows.strata is not None and rows.cell_sizes.max() == 1:
        warn(
            "No group has more than one row in a stratum, so the likelihood ratio is the same for "
            f"every permutation, and has no power. {remedy}."
        )
    if censoring_p_value(rows) < _LEVEL_TO_WARN:
        warn(
            "The groups are censored differently, and that alone can make the likelihood ratio "
            f"test reject too often or too seldom. {remedy}, which allows for it."
        )


def _is_coarse(rows: LabelledRows) -> bool:
    """Say whether every axis has few distinct limits for the sample's size, and times are tied."""
    most_limits = min(_MOST_LIMITS, rows.counts.sum() / _OBSERVATIONS_PER_LIMIT)
    for time in rows.observations.times:
        limits = np.unique([time.left, time.right])
        if np.isfinite(limits).sum() > most_limits:
            return False
    return not _are_untied(rows)


def _are_untied(rows: LabelledRows) -> bool:
    """Say whether most of the sample is exact on every axis, at a point that no other unit has."""
    times = rows.observations.times
    is_exact = np.all([time.left == time.right for time in times], axis=0)
    points = np.column_stack([time.left[is_exact] for time in times])
    _, point_codes = np.unique(points, axis=0, return_inverse=True)
    units_at_point = np.bincount(point_codes.ravel(), rows.counts[is_exact])
    n_untied = np.count_nonzero(units_at_point == 1)
    return bool(n_untied > _UNTIED_SHARE * rows.counts.sum())
