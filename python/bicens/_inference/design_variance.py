"""The variance of a weighted total under each design, as sums of squares.

The rows are first summed: by cluster, or else by stratum, or else into what each replicate
changes. The variance is then the rows' own squares, if they are independent, and a few *parts*.
"""

from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme


class SumOfSquares(NamedTuple):
    """The sums are pooled by `groups`, if any, and each is squared and multiplied by its factor."""

    sign: int
    groups: Ints | None
    factors: Floats


def variance_parts(scheme: Scheme, *, corrected: bool = True) -> list[SumOfSquares]:
    def clustered(sign: int, groups: Ints | None, count: int) -> SumOfSquares:
        is_plain = not corrected and scheme.crossed is None
        return SumOfSquares(sign, groups, np.full(count, 1.0 if is_plain else count / (count - 1)))

    if (sizes := scheme.stratum_sizes) is not None:
        # n / (n − 1) × Σ (t − mean)² = n / (n − 1) × Σ t² − (Σ t)² / (n − 1)
        centring = SumOfSquares(-1, scheme.cluster_strata, 1 / (sizes - 1))
        if scheme.cluster_strata is None:
            return [centring]
        return [SumOfSquares(1, None, (sizes / (sizes - 1))[scheme.cluster_strata]), centring]
    if scheme.n_clusters is None:
        return [] if scheme.scales is None else [SumOfSquares(1, None, scheme.scales)]
    if scheme.crossed is None:
        return [clustered(1, None, scheme.n_clusters)]
    either = [clustered(1, groups, int(groups.max()) + 1) for groups in scheme.crossed]
    return [*either, clustered(-1, None, scheme.n_clusters)]


def own_squares(design: Design) -> Floats | None:
    """The factors of the rows' own squares, where those count."""
    sizes = design.scheme.stratum_sizes
    if design.strata is not None and sizes is not None:
        squares: Floats = design.squares * (sizes / (sizes - 1))[design.strata]
        return squares
    return design.squares if design.clusters is None and design.replicates is None else None


def n_sums(scheme: Scheme) -> int:
    others = scheme.scales if scheme.stratum_sizes is None else scheme.stratum_sizes
    return scheme.n_clusters or (0 if others is None else len(others))


def variances_of_sums(scheme: Scheme, sums: Floats, own: Floats | float = 0.0) -> Floats:
    """That of each column alone. `own` is what the rows' own squares add."""
    variances = own + np.zeros(sums.shape[1])
    for sign, groups, factors in variance_parts(scheme):
        pooled = sums if groups is None else summed_by(groups, len(factors), sums)
        variances += sign * factors @ pooled**2
    # Two clusterings can give a negative variance, which is turned round as in a matrix.
    return np.abs(variances)


def total_variances(design: Design, values: Floats) -> Floats:
    """The variance of Σ weight × value, for each column of `values` alone."""
    if design.groups is not None:
        sums = summed_by(design.groups, n_sums(design.scheme), design.weights[:, None] * values)
    elif design.replicates is not None:
        sums = design.replicates @ values - design.weights @ values
    else:
        sums = values[:0]
    squares = own_squares(design)
    return variances_of_sums(design.scheme, sums, 0.0 if squares is None else squares @ values**2)


class RowGroups(NamedTuple):
    """One part of a total's variance: sign × Σ over the groups of (Σ loading × value)²."""

    sign: int
    groups: Ints
    """Each row's group."""
    loadings: Floats

    def within(self, codes: Ints) -> "RowGroups":
        """Split each group by these codes, for values that are zero outside one code's rows."""
        crossed = self.groups * (int(codes.max()) + 1) + codes
        return self._replace(groups=np.unique(crossed, return_inverse=True)[1])

    def covariance_loadings(self, values: Floats) -> Floats:
        """Return the u for which this part of the covariance with any total of z is Σ uᵢ zᵢ.

        `values` and the result have a line for each quantity, and a column for each row.
        """
        sums = summed_by(self.groups, int(self.groups.max()) + 1, (values * self.loadings).T)
        loadings: Floats = self.sign * self.loadings * sums[self.groups].T
        return loadings


def row_groups(design: Design, *, corrected: bool = True) -> list[RowGroups]:
    """Return the variance of `total_variances` row by row, for totals that are swept over time."""
    parts = []
    if (squares := own_squares(design)) is not None:
        parts.append(RowGroups(1, np.arange(len(design)), np.sqrt(squares)))
    for sign, pooled, factors in variance_parts(design.scheme, corrected=corrected):
        if design.groups is not None:
            groups = design.groups if pooled is None else pooled[design.groups]
            parts.append(RowGroups(sign, groups, np.sqrt(factors[groups]) * design.weights))
            continue
        assert design.replicates is not None
        all_rows = np.zeros(len(design), np.int64)
        for factor, replicate in zip(factors, design.replicates, strict=True):
            parts.append(RowGroups(sign, all_rows, np.sqrt(factor) * (replicate - design.weights)))
    return parts


def summed_by(groups: Ints, count: int, values: Floats) -> Floats:
    from scipy import sparse

    places = (np.ones(len(groups)), groups, np.arange(len(groups) + 1))
    return np.asarray(sparse.csc_array(places, shape=(count, len(groups))) @ values)
