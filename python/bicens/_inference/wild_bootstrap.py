"""The wild score bootstrap gives a Wald test's p-value with few clusters, and needs no refit.

Each draw multiplies the clusters' scores by random signs (Kline and Santos 2012). The scores are
first moved to what they would be under the null hypothesis. A draw's statistic is then computed as
a fit would compute it: from the sum of the scores, and from what is left of each cluster's score
once every parameter has been fitted. The formulas are in docs/methods/designs.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.design_variance import summed_by, variance_parts
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.sandwich import ScoreColumns, ScoreVariance, column_spans
from bicens._inference.whitening import generalised_inverse
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

# The most clusters for which a fit keeps scores for the bootstrap. With more, the ordinary test is
# as good.
MOST_CLUSTERS = 200
# The most intersections of two clusterings for which scores are kept. Each costs time in every
# draw.
_MOST_INTERSECTIONS = 2000
# The most numbers in the clusters' information matrices, all of which a stored fit carries.
_MOST_STORED_VALUES = 1_000_000
# A random effect that a cluster's rows share inflates Σ weight × score × scoreᵀ. So this share of
# the part that is due to their mean score is removed. Removing all of it would leave a cluster of
# one row with no information.
_CENTRING = 0.9
# With fewer clusters than this, signs give at most 32 distinct statistics, which is too coarse for
# a test at 5%. The six weights of Webb (2023) then take their place.
_FEWEST_FOR_SIGNS = 7
# Webb's six equally likely multipliers, which have mean 0 and variance 1.
_WEBB_WEIGHTS = np.concatenate([-np.sqrt([0.5, 1, 1.5]), np.sqrt([0.5, 1, 1.5])])
# A block of draws holds about this many numbers, which bounds the memory.
_VALUES_AT_ONCE = 2_000_000
# A draw within this relative distance of the observed statistic ties with it, despite rounding.
_TIE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """ClusterScores holds each cluster's score and information, for the wild bootstrap."""

    sums: Floats
    """Each cluster's Σ weight × score at the estimate, as clusters × scores."""
    information: Floats
    """Each cluster's information, up to a common factor, as clusters × scores × scores."""
    loadings: Floats
    """The change in each coefficient for a unit change in each total score, as scores × terms."""


class ClusterInformation:
    """This class accumulates each cluster's information, Σ weight × score × scoreᵀ, block by block.

    Products between different sets of columns are taken as zero. Nothing is accumulated under a
    design that has no clusters, or too many for the bootstrap.
    """

    def __init__(self, widths: Sequence[int], scheme: Scheme, *, realised: bool = True) -> None:
        """Start with no rows, for scores that come in sets of columns of these `widths`.

        Scores are `realised` if they include the rows' own random residuals. Otherwise they give
        only the size that each row's score is expected to have.
        """
        n_scores = sum(widths)
        self._n_clusters = _n_clusters_to_keep(scheme, n_scores)
        self._spans = column_spans(widths)
        self._products = np.zeros((self._n_clusters, n_scores, n_scores))
        self._cluster_weights = np.zeros(self._n_clusters)
        self._realised = realised

    def add(self, design: Design, scores: Sequence[ScoreColumns]) -> None:
        """Add a block of rows, given their design and each set of columns of their scores."""
        if design.clusters is None or self._n_clusters == 0:
            return
        self._cluster_weights += np.bincount(design.clusters, design.weights, self._n_clusters)
        order = np.argsort(design.clusters, kind="stable")
        present, starts = np.unique(design.clusters[order], return_index=True)
        rows_by_cluster = np.split(order, starts[1:])
        for span, columns in zip(self._spans, scores, strict=False):
            if columns is None:
                continue
            matrix, factors = columns
            weights = design.weights * factors**2
            for cluster, rows in zip(present, rows_by_cluster, strict=True):
                members = matrix.take(rows)
                self._products[cluster, span, span] += members.cross(members, weights[rows])

    def with_scores(self, variance: ScoreVariance, loadings: Floats) -> ClusterScores | None:
        """Return the clusters' information with their scores, or None if nothing was accumulated.

        The scores come from `variance`, to which the same rows must have been added. `loadings`
        (scores × terms) is kept as it is given.
        """
        if self._n_clusters == 0:
            return None
        sums = variance.cluster_sums()
        information = self._products.copy()
        if self._realised:
            means = sums / np.where(self._cluster_weights > 0, self._cluster_weights, 1)[:, None]
            for span in self._spans:
                information[:, span, span] -= _CENTRING * sums[:, span, None] * means[:, None, span]
        return ClusterScores(sums, information, loadings)


def wild_bootstrap_test(
    test: HypothesisTest,
    scheme: Scheme,
    clusters: ClusterScores,
    matrix: Floats,
    distance: Floats,
    n_boot: int,
    seed: int | None,
) -> HypothesisTest:
    """Return a Wald test with its p-value taken from the wild score bootstrap.

    Let cluster g have the score s_g and the information M_g, which sum to M. A total score s moves
    the tested combinations by Cᵀs, and they lie d from the null. Then the scores under the null are
    s_g + M_g C (CᵀMC)⁻¹ d. A draw multiplies each by a sign, and they sum to s*. Its statistic
    tests Cᵀs*, with the variance of what is left of each score after M_g M⁻¹ s* is taken away.

    Args:
        test: The ordinary Wald test of the restrictions.
        scheme: The sample's clusters and strata.
        clusters: The clusters' scores and information.
        matrix: The combinations of coefficients that are tested, as restrictions × terms.
        distance: The estimate of each combination, less its value under the null (d).
        n_boot: The number of draws, unless fewer cover every set of signs.
        seed: The seed of the draws.
    """
    loadings = clusters.loadings @ matrix.T  # This is C, as scores × restrictions.
    information = clusters.information.sum(axis=0)
    step_to_null = loadings @ np.linalg.solve(loadings.T @ information @ loadings, distance)
    null_scores = clusters.sums + clusters.information @ step_to_null
    null_influences = null_scores @ loadings
    # Cᵀ M_g M⁻¹, as clusters × restrictions × scores, maps a total score to the part of each
    # cluster's influence that fitting the parameters would absorb.
    inverse_information, _ = generalised_inverse(information)
    absorption = loadings.T @ clusters.information @ inverse_information

    # A cluster without rows in a subpopulation has a score of zero, and needs no sign of its own.
    occupied = clusters.information.any(axis=(1, 2))
    sign_groups, codes = np.unique(_sign_groups(scheme)[occupied], return_inverse=True)
    n_signs = len(sign_groups)
    sign_of_cluster = np.zeros(len(null_scores), dtype=np.int64)
    sign_of_cluster[occupied] = codes

    def statistics(multipliers: Floats) -> Floats:
        """Return the Wald statistic of each draw, from its multipliers (draws × signs)."""
        total_scores = multipliers[:, sign_of_cluster] @ null_scores
        # These two arrays are clusters × draws × restrictions.
        influences = multipliers.T[sign_of_cluster, :, None] * null_influences[:, None]
        absorbed = (absorption @ total_scores.T).transpose(0, 2, 1)
        return _wald_statistics(scheme, total_scores @ loadings, influences - absorbed)

    observed = statistics(np.ones((1, n_signs)))[0]
    threshold = observed * (1 - _TIE_TOLERANCE)
    multipliers, is_exhaustive = _multipliers(n_signs, n_boot, seed)
    n_draws = len(multipliers)
    block_size = max(_VALUES_AT_ONCE // null_influences.size, 1)
    n_as_large = 0
    for start in range(0, n_draws, block_size):
        block = multipliers[start : start + block_size]
        n_as_large += int(np.count_nonzero(statistics(block) >= threshold))

    if is_exhaustive:
        p_value = n_as_large / n_draws
        draws = f"all {2 * n_draws:,} sets of signs"
    else:
        # The sample itself counts as one more draw, so that the p-value is never zero.
        p_value = (n_as_large + 1) / (n_draws + 1)
        draws = f"{n_boot:,} draws"
    return replace(test, p_value=p_value, method=f"Wald test, by wild score bootstrap ({draws})")


def _n_clusters_to_keep(scheme: Scheme, n_scores: int) -> int:
    """Return the design's number of clusters, or 0 if it has none or too many for the bootstrap."""
    n_clusters = scheme.n_clusters or 0
    if n_clusters == 0 or n_clusters > _MOST_INTERSECTIONS:
        return 0
    if n_clusters * n_scores**2 > _MOST_STORED_VALUES:
        return 0
    n_signs = _sign_groups(scheme).max() + 1
    return n_clusters if n_signs <= MOST_CLUSTERS else 0


def _sign_groups(scheme: Scheme) -> Ints:
    """Return a code for each cluster, such that clusters with one code share a sign in each draw.

    With one clustering, every cluster has its own code. With two, the clusters are their
    intersections, and each takes the code of its cluster in the coarser clustering.
    """
    if scheme.crossed is None:
        return np.arange(scheme.n_clusters or 0)
    return min(scheme.crossed, key=lambda clusters: int(clusters.max()))


def _multipliers(n_signs: int, n_boot: int, seed: int | None) -> tuple[Floats, bool]:
    """Return the multipliers of the scores (draws × signs), and whether they are exhaustive.

    Reversing every sign leaves a statistic unchanged, so the 2^(G − 1) sets of G signs whose last
    is positive are exhaustive. They are used if there are at most `n_boot` of them.
    """
    random = np.random.default_rng(seed)
    if n_signs < _FEWEST_FOR_SIGNS:
        return random.choice(_WEBB_WEIGHTS, (n_boot, n_signs)), False
    n_sets = 2 ** (n_signs - 1)
    if n_sets > n_boot:
        return random.choice([-1.0, 1.0], (n_boot, n_signs)), False
    # The binary digits of a draw's number say which of its signs are negative.
    digits = (np.arange(n_sets)[:, None] >> np.arange(n_signs)) & 1
    return np.where(digits == 1, -1.0, 1.0), True


def _wald_statistics(scheme: Scheme, distances: Floats, influences: Floats) -> Floats:
    """Return each draw's Wald statistic dᵀV⁻¹d, where V is the design's variance in that draw.

    The `distances` d are draws × restrictions. The clusters' `influences`, from which V is
    computed, are clusters × draws × restrictions.
    """
    n_draws, n_restrictions = distances.shape
    covariances = np.zeros((n_draws, n_restrictions, n_restrictions))
    for sign, groups, factors in variance_parts(scheme):
        pooled = influences
        if groups is not None:
            pooled = summed_by(groups, len(factors), influences.reshape(len(influences), -1))
        # This array is draws × restrictions × pooled clusters.
        by_draw = pooled.reshape(-1, n_draws, n_restrictions).transpose(1, 2, 0)
        covariances += sign * (by_draw * factors) @ by_draw.transpose(0, 2, 1)
    typical_errors = np.sqrt(np.abs(covariances).mean(axis=0).diagonal())
    scaled = covariances / typical_errors / typical_errors[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    components = np.einsum("di,dij->dj", distances / typical_errors, eigenvectors)
    # Two clusterings can give a negative variance, whose sign is reversed as in the fit.
    variances = np.maximum(np.abs(eigenvalues), 1e-300)
    statistics: Floats = (components**2 / variances).sum(axis=1)
    return statistics
