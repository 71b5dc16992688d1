"""This module sums values by group, and gives the sums' covariance when the labels are permuted.

Labels are permuted within strata. A test without strata has all its rows in one. A *unit* is one
sampled individual, and a row stands for as many units as its count says.

A row's *label* is the number of its group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from bicens._arrays import Floats, Ints
from bicens._inference.design_variance import summed_by
from bicens._inference.whitening import whitener
from bicens._sample.design import Design
from bicens._sample.merging import merge_rows
from bicens._sample.observations import Observations

# A principal component is rounding error if its variance is below this share of the largest.
_ROUNDING = 1e-9
# A principal component is also rounding error if its variance is below this number.
_NO_VARIANCE = 1e-20
# A group's sum counts as constant if its variance is below this share of the largest sum's.
_CONSTANT_SUM = 1e-12
# This is the level of the test that the groups' sampling weights are alike.
_WEIGHTS_LEVEL = 0.001
# NumPy's sampler without replacement takes no more units than this.
MOST_UNITS = 10**9 - 1


def are_whole(counts: Floats) -> bool:
    """Say whether all the counts are whole numbers."""
    return bool((counts == np.round(counts)).all())


def rows_by_code(codes: Ints) -> list[Ints]:
    """Return, for each code from 0 to the largest, the positions of the rows that have it."""
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    return np.split(order, ends[:-1])


@dataclass(frozen=True)
class QuadraticForm:
    """A QuadraticForm turns the groups' sums U into the statistic Uᵀ V⁻ U, a sum of squared terms.

    V is the sums' permutation covariance. The terms are T U, for a transform with Tᵀ T = V⁻.
    """

    transform: "Floats | sparse.dia_array"
    """This is T, as terms × (groups × columns)."""
    df: int
    """This is the rank of V, and so the degrees of freedom of the χ² law."""

    def terms(self, sums: Floats) -> Floats:
        """Return tables × terms for any number of tables of sums, each groups × columns."""
        flat_sums = sums.reshape(-1, self.transform.shape[1])
        return np.asarray(self.transform @ flat_sums.T).T

    def chi_square(self, sums: Floats) -> float:
        """Return the statistic for one table of sums, groups × columns."""
        return float(np.sum(self.terms(sums) ** 2))


@dataclass(frozen=True)
class LabelledRows:
    """LabelledRows holds the distinct rows of a comparison, each with its group and its count.

    The rows are sorted by stratum, and then by their values. An array of `values` that a method
    takes is always rows × columns.
    """

    observations: Observations
    groups: Ints
    """This is the number of each row's group."""
    counts: Floats
    """This is the number of units for which each row stands, which is positive."""
    weights: Floats
    """These are the rows' sampling weights, scaled so that their mean over the units is 1."""
    strata: Ints | None = None
    """This is the number of each row's stratum, or None in a test without strata."""

    @classmethod
    def of(
        cls, observations: Observations, groups: Ints, strata: Ints | None = None
    ) -> "LabelledRows":
        """Merge the rows that agree in their times, weight, group and stratum, and sort them.

        The data's order then affects neither the rounding of sums nor a seed's permutations.
        """
        counts = observations.design.counts
        weights = observations.design.sampling_weights
        if weights is None:
            weights = np.ones(len(groups))
        # The last key is the first by which `lexsort` sorts.
        columns: list[Floats | Ints | None] = [weights]
        for time in observations.times:
            columns += [time.left, time.right, time.entry]
        columns += [groups, strata]
        keys = [column for column in columns if column is not None]
        codes, first_rows = merge_rows(len(groups), keys)
        smallest_first = np.argsort(counts)
        merged_counts = np.bincount(codes[smallest_first], counts[smallest_first]).astype(float)

        order = np.lexsort([key[first_rows] for key in keys])
        kept = first_rows[order]
        counts = merged_counts[order]
        weights = weights[kept] / np.average(weights[kept], weights=counts)
        merged = replace(observations.take(kept), design=Design(counts, weights))
        return cls(merged, groups[kept], counts, weights, None if strata is None else strata[kept])

    @cached_property
    def group_sizes(self) -> Floats:
        """Return the number of units in each group."""
        return np.bincount(self.groups, self.counts).astype(np.float64)

    @cached_property
    def stratum_codes(self) -> Ints:
        """Return each row's stratum, which is 0 in a test without strata."""
        return np.zeros_like(self.groups) if self.strata is None else self.strata

    @cached_property
    def stratum_sizes(self) -> Floats:
        """Return the number of units in each stratum."""
        return np.bincount(self.stratum_codes, self.counts).astype(np.float64)

    @cached_property
    def cell_sizes(self) -> sparse.csr_array:
        """Return the number of units of each group in each stratum, as strata × groups."""
        return sparse.csr_array((self.counts, (self.stratum_codes, self.groups)))

    @property
    def can_be_permuted(self) -> bool:
        """Say whether the counts are whole numbers of units, and few enough to be shuffled."""
        return are_whole(self.counts) and self.counts.sum() <= MOST_UNITS

    def centred(self, values: Floats) -> Floats:
        """Return each column less its mean in the row's stratum."""
        means = self.stratum_sums(values) / self.stratum_sizes[:, None]
        return values - means[self.stratum_codes]

    def standardised(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the centred columns' principal components with variance 1, and the map to them.

        The components are rows × rank, and the map is columns × rank. Variances are within strata.
        """
        centred = self.centred(values)
        degrees = max(self.counts.sum() - len(self.stratum_sizes), 1)
        covariance = centred.T @ (self.counts[:, None] * centred) / degrees
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        varies = eigenvalues > max(_ROUNDING * eigenvalues[-1], _NO_VARIANCE)
        whitening = eigenvectors[:, varies] / np.sqrt(eigenvalues[varies])
        return centred @ whitening, whitening

    def group_sums(self, values: Floats) -> Floats:
        """Return the total of each column over the units of each group, as groups × columns."""
        return summed_by(self.groups, len(self.group_sizes), self.counts[:, None] * values)

    def stratum_sums(self, values: Floats) -> Floats:
        """Return the total of each column over the units of each stratum, as strata × columns."""
        weighted = self.counts[:, None] * values
        return summed_by(self.stratum_codes, len(self.stratum_sizes), weighted)

    def quadratic_form(self, standardised: Floats) -> QuadraticForm:
        """Return the χ² form of the groups' sums of standardised columns, under permutation.

        A stratum of n units, of which the groups have m, adds (diag(m) − m mᵀ / n) ⊗ C to the sums'
        covariance, where C is the covariance of the columns in the stratum.
        """
        n_groups = len(self.group_sizes)
        n_columns = standardised.shape[1]
        if len(self.stratum_sizes) == 1:
            # Here C is the identity, and diag(1 / m) is a generalised inverse of the rest.
            scales = np.repeat(1 / np.sqrt(self.group_sizes), n_columns)
            return QuadraticForm(sparse.diags_array(scales), (n_groups - 1) * n_columns)
        cells = self.cell_sizes
        degrees = np.where(self.stratum_sizes > 1, self.stratum_sizes - 1, 1)
        covariance = np.zeros((n_groups, n_columns, n_groups, n_columns))
        for column in range(n_columns):
            products = self.stratum_sums(standardised * standardised[:, [column]])
            # `in_strata` is the entry (column, other) of each stratum's C.
            for other, in_strata in enumerate(products.T / degrees):
                diagonal_part = np.diag(cells.T @ in_strata)
                outer_part = cells.T @ sparse.diags_array(in_strata / self.stratum_sizes) @ cells
                covariance[:, column, :, other] = diagonal_part - outer_part.toarray()
        matrix = covariance.reshape(n_groups * n_columns, n_groups * n_columns)
        varies = np.diag(matrix) > _CONSTANT_SUM * np.diag(matrix).max(initial=0)
        transform = whitener(matrix * np.outer(varies, varies))
        return QuadraticForm(transform, len(transform))

    def are_weighted_alike(self) -> bool:
        """Say whether the groups pass a χ² test of equal means and spreads of the log weights."""
        log_weights = np.log(self.weights)
        standardised, _ = self.standardised(np.column_stack([log_weights, log_weights**2]))
        if not standardised.shape[1]:
            return True
        form = self.quadratic_form(standardised)
        statistic = form.chi_square(self.group_sums(standardised))
        return bool(chdtrc(form.df, statistic) > _WEIGHTS_LEVEL)
