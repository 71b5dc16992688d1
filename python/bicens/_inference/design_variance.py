"""Under every design, the variance of a weighted total Σ wᵢ uᵢ is a few signed sums of squares.

The rows are first reduced to the design's *sums*. With clusters, those are the clusters' totals of
wᵢ uᵢ. With strata alone, they are the strata's totals. With replicate weights alone, they are the
changes Σ (wᵣᵢ − wᵢ) uᵢ that the replicates make. Independent rows have no sums.

The variance then has two kinds of term. `variance_parts` gives the squares of the sums, and
`row_square_factors` gives the squares of single rows, which count where rows were drawn one by one.
The formulas are in docs/methods/designs.md.

Here wᵢ is the weight of row i, uᵢ its value, and wᵣᵢ its weight in replicate r. A `Design` holds
the rows' weights, clusters and strata. Its `Scheme` holds what is not specific to rows: the numbers
of clusters, the sizes of the strata, and each replicate's factor, called its scale.
"""

from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme


class SumOfSquares(NamedTuple):
    """One part of a variance is sign × Σ factor × sum², over the design's sums or pools of them."""

    sign: int
    """The sign is 1 if the part is added to the variance, and −1 if it is subtracted."""
    groups: Ints | None
    """The group into which each sum is pooled before squaring, or None if each stands alone."""
    factors: Floats
    """The factor of each square."""


def variance_parts(scheme: Scheme, *, corrected: bool = True) -> list[SumOfSquares]:
    """Return the parts of a total's variance that come from the design's sums t.

    - A stratum of n clusters adds n / (n − 1) × Σ (t − mean)², which is the difference of two
      parts: n / (n − 1) × Σ t² − (Σ t)² / (n − 1). In a stratum of single rows, the first of
      those comes from `row_square_factors`.
    - Replicate weights alone give Σ scale × t².
    - G clusters outside a survey give G / (G − 1) × Σ t², or only Σ t² unless `corrected`.
    - Two clusterings give the first one's variance, plus the second's, less that of their
      intersections (Cameron, Gelbach and Miller 2011). Each always has its G / (G − 1).
    """

    def clustered(sign: int, groups: Ints | None, n_clusters: int) -> SumOfSquares:
        """Return the part for one clustering outside a survey."""
        has_correction = corrected or scheme.crossed is not None
        factor = n_clusters / (n_clusters - 1) if has_correction else 1.0
        return SumOfSquares(sign, groups, np.full(n_clusters, factor))

    sizes = scheme.stratum_sizes
    if sizes is not None:
        centring = SumOfSquares(-1, scheme.cluster_strata, 1 / (sizes - 1))
        if scheme.cluster_strata is None:
            return [centring]
        stratum_factors = sizes / (sizes - 1)
        return [SumOfSquares(1, None, stratum_factors[scheme.cluster_strata]), centring]
    if scheme.n_clusters is None:
        return [] if scheme.scales is None else [SumOfSquares(1, None, scheme.scales)]
    if scheme.crossed is None:
        return [clustered(1, None, scheme.n_clusters)]
    clusterings = [clustered(1, groups, int(groups.max()) + 1) for groups in scheme.crossed]
    intersections = clustered(-1, None, scheme.n_clusters)
    return [*clusterings, intersections]


def row_square_factors(design: Design) -> Floats | None:
    """Return the factor of each row's squared value in the variance of a total.

    The factor is w for a frequency weight and w² for a sampling weight, times n / (n − 1) in a
    stratum of n rows. Return None where clusters or replicates give the whole variance.
    """
    sizes = design.scheme.stratum_sizes
    if design.strata is not None and sizes is not None:
        stratum_factors = sizes / (sizes - 1)
        row_factors: Floats = design.squares * stratum_factors[design.strata]
        return row_factors
    return design.squares if design.clusters is None and design.replicates is None else None


def n_sums(scheme: Scheme) -> int:
    """Return the number of the design's sums: its clusters, or else strata, or else replicates."""
    if scheme.n_clusters:
        return scheme.n_clusters
    if scheme.stratum_sizes is not None:
        return len(scheme.stratum_sizes)
    return 0 if scheme.scales is None else len(scheme.scales)


def variances_of_sums(scheme: Scheme, sums: Floats, from_rows: Floats | float = 0.0) -> Floats:
    """Return the variances of several totals, from the design's sums (sums × totals).

    `from_rows` is what the squares of single rows add to each variance.
    """
    variances = from_rows + np.zeros(sums.shape[1])
    for sign, groups, factors in variance_parts(scheme):
        pooled = sums if groups is None else summed_by(groups, len(factors), sums)
        variances += sign * factors @ pooled**2
    # Two clusterings can give a negative variance. Its sign is reversed, as in a covariance matrix.
    return np.abs(variances)


def total_variances(design: Design, values: Floats) -> Floats:
    """Return the variance of Σ weight × value for each column of `values` (rows × totals)."""
    if design.groups is not None:
        weighted = design.weights[:, None] * values
        sums = summed_by(design.groups, n_sums(design.scheme), weighted)
    elif design.replicates is not None:
        sums = design.replicates @ values - design.weights @ values
    else:
        sums = np.empty((0, values.shape[1]))
    row_factors = row_square_factors(design)
    from_rows = 0.0 if row_factors is None else row_factors @ values**2
    return variances_of_sums(design.scheme, sums, from_rows)


class RowGroups(NamedTuple):
    """One part of a total's variance is sign × Σ over groups of rows of (Σ loading × value)²."""

    sign: int
    """The sign is 1 if the part is added to the variance, and −1 if it is subtracted."""
    groups: Ints
    """The group of each row, as a code from 0."""
    loadings: Floats
    """The multiplier of each row's value: its weight times the root of its group's factor."""

    def within(self, codes: Ints) -> "RowGroups":
        """Return this part with each group split into subgroups of rows that have the same code.

        `codes` has an integer for each row. The result serves for totals over the rows of one code.
        """
        n_codes = int(codes.max()) + 1
        _, subgroups = np.unique(self.groups * n_codes + codes, return_inverse=True)
        return self._replace(groups=subgroups)

    def covariance_loadings(self, values: Floats) -> Floats:
        """Return the uᵢ for which this part of Cov(total of `values`, total of any z) is Σ uᵢ zᵢ.

        Here uᵢ = sign × loadingᵢ × (Σ loading × value over the group of row i). Both `values` and
        the result are quantities × rows.
        """
        n_groups = int(self.groups.max()) + 1
        sums = summed_by(self.groups, n_groups, (values * self.loadings).T)
        loadings: Floats = self.sign * self.loadings * sums[self.groups].T
        return loadings


def row_groups(design: Design, *, corrected: bool = True) -> list[RowGroups]:
    """Return the parts of a total's variance as groups of rows, instead of the design's sums.

    This form suits a total that gains or loses a few rows at a time, as over risk sets.
    `corrected` means what it does in `variance_parts`.
    """
    parts = []
    row_factors = row_square_factors(design)
    if row_factors is not None:
        parts.append(RowGroups(1, np.arange(len(design)), np.sqrt(row_factors)))
    for sign, pools, factors in variance_parts(design.scheme, corrected=corrected):
        if design.groups is not None:
            groups = design.groups if pools is None else pools[design.groups]
            parts.append(RowGroups(sign, groups, np.sqrt(factors[groups]) * design.weights))
            continue
        # Each replicate is a part of its own, with all the rows in one group.
        assert design.replicates is not None
        one_group = np.zeros(len(design), np.int64)
        for factor, replicate in zip(factors, design.replicates, strict=True):
            parts.append(RowGroups(sign, one_group, np.sqrt(factor) * (replicate - design.weights)))
    return parts


def summed_by(groups: Ints, count: int, values: Floats) -> Floats:
    """Sum `values` (rows × columns) within each of `count` groups, to give groups × columns."""
    from scipy import sparse

    n_rows = len(groups)
    # The column of a row has a single 1, at the row's group.
    column_starts = np.arange(n_rows + 1)
    membership = sparse.csc_array((np.ones(n_rows), groups, column_starts), shape=(count, n_rows))
    return np.asarray(membership @ values)
