"""The wild score bootstrap of a Wald test, with the null imposed. It needs no refit.

Let ψ be how far each cluster moves the tested combinations, and d their distance from the null.
Under the null the clusters' scores would have been ψ + a d, where a is a cluster's share of the
information. Each draw multiplies those by random signs, and computes the statistic as a fit would:
from their sum d*, and from the variance of what is left after taking away a d*.
"""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.design_variance import summed_by, variance_parts
from bicens._inference.hypothesis import HypothesisTest
from bicens._sample.scheme import Scheme

# Beyond these the test would gain nothing, and a fit keeps no sums for it.
MOST_CLUSTERS, _MOST_SUMS = 1000, 1_000_000
# With fewer clusters, signs give too few distinct draws to reach 5%, and Webb's six points serve.
_FEWEST_FOR_SIGNS = 7
_WEBB = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class ClusterInfluences:
    """Clusters × terms."""

    sums: Floats
    """How far each cluster moves each term."""
    information: Floats
    """What each would add to the term's variance, were its rows independent."""


def can_bootstrap(scheme: Scheme, n_terms: int) -> bool:
    if scheme.n_clusters is None or scheme.n_clusters * n_terms > _MOST_SUMS:
        return False
    return int(_drawn_together(scheme).max()) < MOST_CLUSTERS


def wild_test(
    test: HypothesisTest,
    scheme: Scheme,
    influences: ClusterInfluences,
    matrix: Floats,
    distance: Floats,
    n_boot: int,
    seed: int | None,
) -> HypothesisTest:
    """`test` is the Wald test that `matrix` × coefficients are `distance` from their null."""
    shares = influences.information @ matrix.T**2
    shares /= shares.sum(axis=0)
    scores = influences.sums @ matrix.T + shares * distance
    # Clusters without rows in a subpopulation have nothing to draw.
    occupied = shares.any(axis=1)
    drawn, owners = np.unique(_drawn_together(scheme)[occupied], return_inverse=True)
    places = np.zeros(len(shares), dtype=np.int64)
    places[occupied] = owners

    def statistics(multipliers: Floats) -> Floats:
        changed = multipliers.T[places, :, None] * scores[:, None]
        sums = changed.sum(axis=0)
        return _wald(scheme, sums, changed - shares[:, None] * sums)

    multipliers, is_complete = _multipliers(len(drawn), n_boot, seed)
    step = max(_VALUES_AT_ONCE // scores.size, 1)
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
