"""This module corrects the sandwich variance of a stratified score test for small strata.

A row's *influence* is the derivative of the groups' sums of scores in its weight, and the sandwich
sums the squared influences. Each stratum's scores come from a fit to that stratum alone, which
shrinks them as a regression shrinks its residuals. In matched pairs, the sandwich is only half of
the true variance.

The missing part is the sum of the products of different rows' influences within a stratum. Under
the null each stratum's total has the mean 0, so with many strata those products are added as they
are, as if the strata were a second clustering. With few strata they are too noisy, and their
expected share is added in their place.

The strata here are those of `within`, and not a survey's. A *unit* is one sampled individual.
Influences are always rows × columns.
"""

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._inference.design_variance import summed_by
from bicens._runtime.options import keyword
from bicens._sample.design import Design

# In a stratum with this many units, the sandwich misses only a few percent.
_LARGE = 50
# From this many small strata on, the products of their rows' influences are steady enough to add.
_MANY_STRATA = 30
# Below this many units, a stratum's fit also absorbs much of what its rows' clusters share.
_TINY = 10
# Two rows lie in different clusters if a replicate scales their weights by factors this far apart.
_DIFFERENT_FACTOR = 0.01


class SmallStrata:
    """SmallStrata collects the influences in small strata, and gives the variance's correction."""

    def __init__(self, strata: Ints | None, design: Design) -> None:
        """Mark the rows in small strata. A test with a single stratum has none."""
        self._is_small = np.zeros(len(design), dtype=bool)
        if strata is not None and strata.any():
            stratum_sizes = np.bincount(strata, design.counts)
            self._is_small = (stratum_sizes < _LARGE)[strata]
        self._strata = strata
        self._design = design
        self._blocks: list[Floats] = []

    def add(self, block: slice, influences: Floats) -> None:
        """Keep the small strata's influences from a block of rows. Blocks must come in order."""
        self._blocks.append(influences[self._is_small[block]])

    def missing_covariance(self) -> Floats | float:
        """Return the matrix that the design's covariance lacks within the small strata, or 0."""
        if self._strata is None or not self._is_small.any():
            return 0.0
        influences = np.concatenate(self._blocks)
        design = self._design.take(self._is_small)
        small_strata, strata = np.unique(self._strata[self._is_small], return_inverse=True)
        if len(small_strata) >= _MANY_STRATA:
            totals = _weighted_totals(strata, design.weights, influences)
            return totals.T @ totals - _covariance_within_strata(strata, design, influences)
        shortfalls = _expected_shortfall(_independent_units(strata, design))
        scaled = influences * np.sqrt(shortfalls)[strata, None]
        return _covariance_within_strata(strata, design, scaled)


def check_split_strata(strata: Ints, design: Design) -> None:
    """Refuse or warn of clusters that cut across small strata in ways that the correction misses.

    Two clusterings must not split any small stratum. Otherwise there is a warning if more than a
    quarter of the units lie in tiny strata that the clusters split.
    """
    sizes = np.bincount(strata, design.counts)
    if design.clusters is not None:
        is_split = _independent_units(strata, design) > 1
        if design.scheme.crossed is not None and (is_split & (sizes < _LARGE)).any():
            raise DataError(
                f"Under two clusterings, a stratum of {keyword('within')} with fewer than {_LARGE} "
                "rows must lie in one cluster of each. Give one clustering, or use coarser strata."
            )
        # Clusters that each lie in one stratum link no two strata.
        n_cells = len(np.unique(_cell_codes(strata, design.clusters)))
        if n_cells == len(np.unique(design.clusters)):
            return
    elif design.scheme.has_only_replicates:
        is_split = _is_split_by_replicates(strata, design)
    else:
        return
    if sizes[is_split & (sizes < _TINY)].sum() > sizes.sum() / 4:
        warn(
            f"The design's clusters cut across strata of {keyword('within')} that have fewer than "
            f"{_TINY} rows, so the test can reject too often. Use coarser strata, or clusters that "
            "hold whole strata."
        )


def _is_split_by_replicates(strata: Ints, design: Design) -> Bools:
    """Say, for each stratum, whether some replicate scales its rows' weights by different factors.

    Replicate weights do not name their clusters, but they scale the rows of a cluster alike.
    """
    assert design.replicates is not None
    _, first_rows = np.unique(strata, return_index=True)
    first_of_stratum = first_rows[strata]
    differs = np.zeros(len(strata), dtype=bool)
    for replicate in design.replicates:
        factors = replicate / design.weights
        differs |= np.abs(factors - factors[first_of_stratum]) > _DIFFERENT_FACTOR
    return np.bincount(strata, differs) > 0


def _cell_codes(strata: Ints, clusters: Ints) -> Ints:
    """Return a code for each row that is shared by the rows of the same stratum and cluster."""
    return strata * (int(clusters.max()) + 1) + clusters


def _independent_units(strata: Ints, design: Design) -> Ints:
    """Return the number of clusters in each stratum or, without clusters, of units."""
    if design.clusters is None:
        return np.bincount(strata, design.counts).astype(np.int64)
    _, first_rows = np.unique(_cell_codes(strata, design.clusters), return_index=True)
    return np.bincount(strata[first_rows])


def _expected_shortfall(sizes: Ints) -> Floats:
    """Return true variance / sandwich variance − 1, for strata with `sizes` untied events.

    An event among j at risk adds (1 − 1/j) to the log-rank variance, and the square of that to
    the sandwich, both times the variance of the groups' labels. A stratum of size n thus has the
    shortfall Σ (1 − 1/j) / Σ (1 − 1/j)² − 1, over j from 2 to n.
    """
    n_at_risk = np.arange(2, max(int(sizes.max()), 2) + 1)
    variance_terms = 1 - 1 / n_at_risk
    shortfalls = np.cumsum(variance_terms) / np.cumsum(variance_terms**2) - 1
    # A stratum of fewer than two units has no variance to miss.
    by_size = np.r_[0, 0, shortfalls]
    return np.asarray(by_size[sizes])


def _covariance_within_strata(strata: Ints, design: Design, influences: Floats) -> Floats:
    """Return the part of the design's covariance that comes from pairs of rows in one stratum."""
    if design.clusters is not None:
        sums = _weighted_totals(_cell_codes(strata, design.clusters), design.weights, influences)
        return sums.T @ sums
    if not design.scheme.has_only_replicates:
        return influences.T @ (design.squares[:, None] * influences)
    assert design.scheme.scales is not None and design.replicates is not None
    n_columns = influences.shape[1]
    covariance = np.zeros((n_columns, n_columns))
    for scale, replicate in zip(design.scheme.scales, design.replicates, strict=True):
        changes = _weighted_totals(strata, replicate - design.weights, influences)
        covariance += scale * changes.T @ changes
    return covariance


def _weighted_totals(codes: Ints, weights: Floats, influences: Floats) -> Floats:
    """Return Σ weight × influence for each of the codes that occur, as codes × columns."""
    present, positions = np.unique(codes, return_inverse=True)
    return summed_by(positions, len(present), weights[:, None] * influences)
