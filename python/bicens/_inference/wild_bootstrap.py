"""The wild score bootstrap of a Wald test, with the null imposed. It needs no refit.

Moving the estimate changes each cluster's score by its own share of the information. That gives the
scores under the null. Each draw multiplies them by random signs, and computes the statistic as a
fit would: from their sum, and from what is left of each once every parameter has been fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.design_variance import summed_by, variance_parts
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.sandwich import ScoreColumns, ScoreVariance
from bicens._inference.whitening import generalised_inverse
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

# Beyond these the test would gain nothing or cost too much, and a fit keeps no scores for it.
MOST_CLUSTERS, _MOST_CELLS, _MOST_VALUES = 200, 2000, 1_000_000
# A cluster's shared error is no information. What is left of it serves a cluster of one row.
_CENTRING = 0.9
# With fewer clusters, signs give too few distinct draws to reach 5%, and Webb's six points serve.
_FEWEST_FOR_SIGNS = 7
_WEBB = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class ClusterScores:
    sums: Floats
    """Clusters × scores."""
    information: Floats
    """Clusters × scores × scores, up to a factor."""
    loadings: Floats
    """Scores × terms: how a sum of scores moves the terms."""


class ClusterInformation:
    """Each cluster's Σ weight × score × score, in each set of columns apart, from blocks of rows.

    It does nothing under a design that the bootstrap cannot take.
    """

    def __init__(self, widths: Sequence[int], scheme: Scheme, *, realised: bool = True) -> None:
        """Scores are `realised` if they hold the rows' own errors, and not typical sizes."""
        count, size = scheme.n_clusters or 0, sum(widths)
        if count > _MOST_CELLS or count * size**2 > _MOST_VALUES:
            count = 0
        if count and _drawn_together(scheme).max() >= MOST_CLUSTERS:
            count = 0
        self._spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._products, self._weights = np.zeros((count, size, size)), np.zeros(count)
        self._realised = realised

    def add(self, design: Design, scores: Sequence[ScoreColumns]) -> None:
        if design.clusters is None or not len(self._weights):
            return
        self._weights += np.bincount(design.clusters, design.weights, len(self._weights))
        order = np.argsort(design.clusters, kind="stable")
        present, starts = np.unique(design.clusters[order], return_index=True)
        for span, columns in zip(self._spans, scores, strict=False):
            if columns is None:
                continue
            weights = design.weights * columns[1] ** 2
            for cluster, rows in zip(present, np.split(order, starts[1:]), strict=True):
                own = columns[0].take(rows)
                self._products[cluster, span, span] += own.cross(own, weights[rows])

    def beside(self, variance: ScoreVariance, loadings: Floats) -> ClusterScores | None:
        """`variance` has seen the scores of the same rows."""
        if not len(self._weights):
            return None
        sums, products = variance.cluster_sums(), self._products.copy()
        means = sums / np.where(self._weights > 0, self._weights, 1)[:, None]
        for span in self._spans if self._realised else ():
            products[:, span, span] -= _CENTRING * sums[:, span, None] * means[:, None, span]
        return ClusterScores(sums, products, loadings)


def wild_test(
    test: HypothesisTest,
    scheme: Scheme,
    clusters: ClusterScores,
    matrix: Floats,
    distance: Floats,
    n_boot: int,
    seed: int | None,
) -> HypothesisTest:
    """`test` is the Wald test that `matrix` × coefficients are `distance` from their null."""
    tested, total = clusters.loadings @ matrix.T, clusters.information.sum(axis=0)
    to_null = tested @ np.linalg.solve(tested.T @ total @ tested, distance)
    scores = clusters.sums + clusters.information @ to_null
    # Clusters × restrictions × scores: what fitting a sum of scores takes from each cluster.
    shares = tested.T @ clusters.information @ generalised_inverse(total)[0]
    # Clusters without rows in a subpopulation have nothing to draw.
    occupied = clusters.information.any(axis=(1, 2))
    drawn, owners = np.unique(_drawn_together(scheme)[occupied], return_inverse=True)
    places = np.zeros(len(shares), dtype=np.int64)
    places[occupied] = owners

    def statistics(multipliers: Floats) -> Floats:
        sums = multipliers[:, places] @ scores
        moves = multipliers.T[places, :, None] * (scores @ tested)[:, None]
        return _wald(scheme, sums @ tested, moves - (shares @ sums.T).transpose(0, 2, 1))

    multipliers, is_complete = _multipliers(len(drawn), n_boot, seed)
    step = max(_VALUES_AT_ONCE // (len(scores) * len(matrix)), 1)
    blocks = (multipliers[start : start + step] for start in range(0, len(multipliers), step))
    observed = statistics(np.ones((1, len(drawn))))[0]
    as_large = sum(int((statistics(it) >= observed * (1 - 1e-9)).sum()) for it in blocks)
    own = int(not is_complete)
    draws = f"all {2 * len(multipliers):,} sets of signs" if is_complete else f"{n_boot:,} draws"
    p_value = (as_large + own) / (len(multipliers) + own)
    return replace(test, p_value=p_value, method=f"Wald test, by wild score bootstrap ({draws})")


def _drawn_together(scheme: Scheme) -> Ints:
    """Of two clusterings, the coarser one's clusters."""
    if scheme.crossed is None:
        return np.arange(scheme.n_clusters or 0)
    return min(scheme.crossed, key=lambda clusters: int(clusters.max()))


def _multipliers(count: int, n_boot: int, seed: int | None) -> tuple[Floats, bool]:
    """Draws × clusters, and whether they are all that there are, but for their mirror images."""
    random = np.random.default_rng(seed)
    if count < _FEWEST_FOR_SIGNS:
        return random.choice(_WEBB.ravel(), (n_boot, count)), False
    if 2 ** (count - 1) > n_boot:
        return random.choice([-1.0, 1.0], (n_boot, count)), False
    return 1.0 - 2 * (np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1), True


def _wald(scheme: Scheme, distances: Floats, sums: Floats) -> Floats:
    """For each draw, from draws × restrictions and clusters × draws × restrictions."""
    covariances = np.zeros((*distances.shape, distances.shape[1]))
    for sign, groups, factors in variance_parts(scheme):
        pooled = sums
        if groups is not None:
            pooled = summed_by(groups, len(factors), sums.reshape(len(sums), -1))
        by_draw = pooled.reshape(-1, *distances.shape).transpose(1, 2, 0)
        covariances += sign * (by_draw * factors) @ by_draw.transpose(0, 2, 1)
    spread = np.sqrt(np.abs(covariances).mean(axis=0).diagonal())
    values, vectors = np.linalg.eigh(covariances / spread / spread[:, None])
    along = np.einsum("di,dij->dj", distances / spread, vectors)
    statistics: Floats = (along**2 / np.maximum(np.abs(values), 1e-300)).sum(axis=1)
    return statistics
