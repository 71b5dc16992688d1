"""The public function `compare_groups`, and its choice of a test."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from bicens._curves.resampling import resolve_seed
from bicens._errors import DataError, warn
from bicens._frames.tables import Column, Data, as_frame
from bicens._inference.hypothesis import HypothesisTest
from bicens._npmle.design_test import design_test
from bicens._npmle.group_rows import LabelledRows
from bicens._npmle.permutations import DEFAULT_PERMUTATIONS, group_sizes, likelihood_ratio_test
from bicens._npmle.request import request_for
from bicens._npmle.score_test import score_test
from bicens._npmle.scores import Kind
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice, check_count, option
from bicens._sample.keys import By
from bicens._sample.observations import read_together
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.kinds import TimeLike

Method: TypeAlias = Literal["auto", "logrank", "wilcoxon", "likelihood"]

# A coarse axis has at most this many distinct limits, and this many observations for each.
_MOST_LIMITS, _OBSERVATIONS_FOR_EACH = 100, 2.5


@bounding_blas
def compare_groups(
    data: Data,
    *times: TimeLike,
    by: By,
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
        method: "logrank" and "wilcoxon" sum each axis's scores, and find groups whose events come
            earlier; they allow for unequal censoring and weights. "likelihood" compares separate
            fits with a pooled one, and finds any difference; it needs a coarse grid, and groups
            that are censored and weighted alike. "auto" takes "likelihood" on a coarse grid,
            and otherwise "logrank". Under a design only the first two apply, without permutations.
        weights: The column of row weights.
        weight_type: "frequency" (the same as repeating rows, and the default) or "sampling"
            (survey weights).
        cluster: The column that marks groups of rows that are not independent, or `TwoWay`.
        strata: The column of a survey's strata.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        n_permutations: Take the p-value from this many permutations of the groups' labels. By
            default there are 999, unless a score test has enough events for the χ² law.
        seed: Makes the permutations repeatable.

    Example:
        >>> rows = {"sex": ["f"] * 8 + ["m"] * 8, "age": [19, 20] * 4 + [21, 22] * 4}
        >>> bc.compare_groups(rows, bc.Exact("age"), by="sex", seed=1).p_value < 0.01
        True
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
    observations, groups = read_together(as_frame(data), request, by)
    if len(groups.ends) < 2:
        raise DataError("by makes only one group, so there is nothing to compare.")
    labels = np.empty(len(observations), dtype=np.int64)
    labels[groups.order] = np.repeat(np.arange(len(groups.ends)), np.diff(groups.ends, prepend=0))
    if len(empty := np.flatnonzero(np.diff(groups.ends, prepend=0) == 0)):
        key = groups.keys.row(int(empty[0]))
        raise DataError(f"Group {key} has no row with a positive weight. Leave it out.")

    if observations.doubt:
        warn(observations.doubt)
    null = f"the groups of {', '.join(groups.keys.columns)} share one distribution"
    if request.has_design:
        names = [", ".join(map(str, key)) for key in groups.keys.iter_rows()]
        kind: Kind = "wilcoxon" if method == "wilcoxon" else "logrank"
        return design_test(observations, labels, names, kind, null)
    rows = LabelledRows.of(observations, labels)
    if method == "auto":
        suits = request.times[0].entry is None and _is_coarse(rows) and rows.are_weighted_alike()
        method = "likelihood" if suits else "logrank"
    elif method == "likelihood":
        _check_likelihood_ratio(rows)
    if method != "likelihood":
        return score_test(rows, method, n_permutations, resolve_seed(seed), null)
    parts = [observations.take(members) for members in groups.rows()]
    sizes, count = group_sizes(rows.counts, rows.groups), n_permutations or DEFAULT_PERMUTATIONS
    return likelihood_ratio_test(observations, parts, sizes, count, resolve_seed(seed), null)


def _check_likelihood_ratio(rows: LabelledRows) -> None:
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


def _is_coarse(rows: LabelledRows) -> bool:
    most = min(_MOST_LIMITS, rows.counts.sum() / _OBSERVATIONS_FOR_EACH)
    limits = (np.unique([each.left, each.right]) for each in rows.observations.times)
    return all(np.isfinite(each).sum() <= most for each in limits) and not _are_untied(rows)


def _are_untied(rows: LabelledRows) -> bool:
    """Whether most of the sample is exact on every axis, at a point of its own."""
    times = rows.observations.times
    exact = np.all([each.left == each.right for each in times], axis=0)
    points = np.column_stack([each.left[exact] for each in times])
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    alone = np.count_nonzero(np.bincount(places, rows.counts[exact]) == 1)
    return bool(alone > 0.8 * rows.counts.sum())
