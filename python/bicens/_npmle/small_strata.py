"""What a sandwich misses of the variance of scores that come from fits of small strata.

A row's influence is measured against its stratum's own fit, which has absorbed a part of it. In
matched pairs, the squares of the influences add up to half of the true variance. The missing part
lies in the products of different rows' influences. Under the null each stratum's total has the
mean 0, so with many strata those products can be added as they are, as for a second clustering.
With few they are too noisy, and their expected share is added in their place.
"""

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, warn
from bicens._inference.design_variance import summed_by
from bicens._sample.design import Design

# In a stratum with this many units, the sandwich misses only a few percent.
_LARGE = 50
_MANY_STRATA = 30
# Below this many units, a stratum's fit also absorbs much of what its rows' clusters share.
_TINY = 10


class SmallStrata:
    """Collects the influences of the rows in small strata, from consecutive blocks of rows."""

    def __init__(self, strata: Ints | None, design: Design) -> None:
        self._is_small = np.zeros(len(design), dtype=bool)
        if strata is not None and strata.any():
            self._is_small = (np.bincount(strata, design.counts) < _LARGE)[strata]
        self._strata = strata
        self._design = design
        self._blocks: list[Floats] = []

    def add(self, block: slice, influences: Floats) -> None:
        self._blocks.append(influences[self._is_small[block]])

    def missing_covariance(self) -> Floats | float:
        """Return what the design's variance leaves out within the small strata."""
        if self._strata is None or not self._is_small.any():
            return 0.0
        influences = np.concatenate(self._blocks)
        design = self._design.take(self._is_small)
        strata = np.unique(self._strata[self._is_small], return_inverse=True)[1]
        if strata.max() + 1 >= _MANY_STRATA:
            totals = _totals(strata, design.weights, influences)
            return totals.T @ totals - _counted_already(strata, design, influences)
        factors = np.sqrt(_expected_shortfall(_independent_units(strata, design)))
        return _counted_already(strata, design, influences * factors[strata, None])


def check_split_strata(strata: Ints, design: Design) -> None:
    """Refuse or warn of clusters that cut across small strata in ways that are not allowed for."""
    sizes = np.bincount(strata, design.counts)
    if design.clusters is not None:
        is_split = _independent_units(strata, design) > 1
        if design.scheme.crossed is not None and (is_split & (sizes < _LARGE)).any():
            raise DataError(
                f"Under two clusterings, a stratum of within= with fewer than {_LARGE} rows must "
                "lie in one cluster of each. Give one clustering, or use coarser strata."
            )
        # Clusters that each lie in one stratum link no two strata.
        if len(np.unique(_cells(strata, design.clusters))) == len(np.unique(design.clusters)):
            return
    elif design.scheme.has_only_replicates:
        assert design.replicates is not None
        member = np.unique(strata, return_index=True)[1][strata]
        differs = np.zeros(len(strata), dtype=bool)
        for weights in design.replicates:
            factors = weights / design.weights
            differs |= np.abs(factors - factors[member]) > 0.01
        is_split = np.bincount(strata, differs) > 0
    else:
        return
    if sizes[is_split & (sizes < _TINY)].sum() > sizes.sum() / 4:
        warn(
            f"The design's clusters cut across strata of within= that have fewer than {_TINY} "
            "rows, so the test can reject too often. Use coarser strata, or clusters that hold "
            "whole strata."
        )


def _cells(strata: Ints, clusters: Ints) -> Ints:
    """Return a code for each pair of a stratum and a cluster."""
    return strata * (int(clusters.max()) + 1) + clusters


def _independent_units(strata: Ints, design: Design) -> Ints:
    """Return the number of clusters in each stratum or, without clusters, of units."""
    if design.clusters is None:
        return np.bincount(strata, design.counts).astype(np.int64)
    first = np.unique(_cells(strata, design.clusters), return_index=True)[1]
    return np.bincount(strata[first])


def _expected_shortfall(sizes: Ints) -> Floats:
    """Return what the sandwich misses, over what it has, in strata of so many untied events.

    An event among j at risk adds (1 − 1/j) to the log-rank variance, and the square of that to
    the sandwich, both times the variance of the groups' labels.
    """
    added = 1 - 1 / np.arange(2, max(int(sizes.max()), 2) + 1)
    shortfalls = np.r_[0, 0, np.cumsum(added) / np.cumsum(added**2) - 1]
    return np.asarray(shortfalls[sizes])


def _counted_already(strata: Ints, design: Design, influences: Floats) -> Floats:
    """Return the part of the design's variance that pairs rows of one stratum."""
    if design.clusters is not None:
        sums = _totals(_cells(strata, design.clusters), design.weights, influences)
        return sums.T @ sums
    if not design.scheme.has_only_replicates:
        return influences.T @ (design.squares[:, None] * influences)
    assert design.scheme.scales is not None and design.replicates is not None
    counted = np.zeros((influences.shape[1],) * 2)
    for scale, weights in zip(design.scheme.scales, design.replicates, strict=True):
        changes = _totals(strata, weights - design.weights, influences)
        counted += scale * changes.T @ changes
    return counted


def _totals(codes: Ints, weights: Floats, influences: Floats) -> Floats:
    """Return the weighted sum of the influences for each of the codes that occur."""
    present, places = np.unique(codes, return_inverse=True)
    return summed_by(places, len(present), weights[:, None] * influences)
