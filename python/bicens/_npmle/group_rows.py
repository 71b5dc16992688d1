"""The rows of several groups, and sums over them under permutation of the labels.

Labels are permuted within strata. A test without strata has all its rows in one.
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

# A combination of columns with less than this share of the largest variance is rounding.
_ROUNDING = 1e-9
# NumPy's sampler without replacement takes no more.
MOST_UNITS = 10**9 - 1


def are_whole(counts: Floats) -> bool:
    return bool((counts == np.round(counts)).all())


def rows_of_each(codes: Ints) -> list[Ints]:
    """Return the positions of the rows with each code from 0 on."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes))[:-1])


@dataclass(frozen=True)
class SumMetric:
    """Turns the groups' sums of scores into terms whose squares add up to a χ² statistic."""

    transform: "Floats | sparse.dia_array"
    """Terms × (groups × columns)."""
    df: int

    def terms(self, sums: Floats) -> Floats:
        """From any number of tables of sums, each groups × columns, to a row of terms for each."""
        return np.asarray(self.transform @ sums.reshape(-1, self.transform.shape[1]).T).T

    def chi_square(self, sums: Floats) -> float:
        return float(np.sum(self.terms(sums) ** 2))


@dataclass(frozen=True)
class LabelledRows:
    """Distinct rows with positive weight, by stratum and then in an order set by their values."""

    observations: Observations
    groups: Ints
    counts: Floats
    weights: Floats
    """Sampling weights, whose mean is 1."""
    strata: Ints | None = None

    @classmethod
    def of(
        cls, observations: Observations, groups: Ints, strata: Ints | None = None
    ) -> "LabelledRows":
        counts = observations.design.counts
        weights = observations.design.sampling_weights
        weights = np.ones(len(groups)) if weights is None else weights
        times = [(it.left, it.right, it.entry) for it in observations.times]
        columns = [weights, *(key for it in times for key in it), groups, strata]
        keys = [column for column in columns if column is not None]
        codes, first = merge_rows(len(groups), keys)
        # Neither the rounding of the sums nor what a seed deals may depend on the data's order.
        by_size = np.argsort(counts)
        sums = np.bincount(codes[by_size], counts[by_size]).astype(float)
        order = np.lexsort([key[first] for key in keys])
        kept = first[order]
        counts = sums[order]
        weights = weights[kept] / np.average(weights[kept], weights=counts)
        merged = replace(observations.take(kept), design=Design(counts, weights))
        return cls(merged, groups[kept], counts, weights, None if strata is None else strata[kept])

    @cached_property
    def sizes(self) -> Floats:
        """The number of units in each group."""
        return np.bincount(self.groups, self.counts).astype(np.float64)

    @cached_property
    def stratum_codes(self) -> Ints:
        """Each row's stratum, which is 0 in a test without strata."""
        return np.zeros_like(self.groups) if self.strata is None else self.strata

    @cached_property
    def stratum_sizes(self) -> Floats:
        return np.bincount(self.stratum_codes, self.counts).astype(np.float64)

    @cached_property
    def cell_sizes(self) -> sparse.csr_array:
        """The number of units, strata × groups."""
        return sparse.csr_array((self.counts, (self.stratum_codes, self.groups)))

    @property
    def can_be_permuted(self) -> bool:
        return are_whole(self.counts) and self.counts.sum() <= MOST_UNITS

    def centred(self, values: Floats) -> Floats:
        """Return each column less its mean in the row's stratum."""
        means = self.by_stratum(values) / self.stratum_sizes[:, None]
        return values - means[self.stratum_codes]

    def standardised(self, values: Floats) -> tuple[Floats, Floats]:
        """Return uncorrelated combinations of the columns with variance 1, and the map to them."""
        centred = self.centred(values)
        degrees = max(self.counts.sum() - len(self.stratum_sizes), 1)
        covariance = centred.T @ (self.counts[:, None] * centred) / degrees
        variances, combinations = np.linalg.eigh(covariance)
        kept = variances > max(_ROUNDING * variances[-1], 1e-20)
        whitening = combinations[:, kept] / np.sqrt(variances[kept])
        return centred @ whitening, whitening

    def sums(self, values: Floats) -> Floats:
        """Return the total of each column in each group, groups × columns."""
        return summed_by(self.groups, len(self.sizes), self.counts[:, None] * values)

    def by_stratum(self, values: Floats) -> Floats:
        """Return the total of each column in each stratum, strata × columns."""
        weighted = self.counts[:, None] * values
        return summed_by(self.stratum_codes, len(self.stratum_sizes), weighted)

    def metric(self, standardised: Floats) -> SumMetric:
        """Return the metric of the sums' permutation covariance.

        A stratum of n units, of which the groups have m, adds (diag(m) − m mᵀ / n) ⊗ C to that
        covariance, where C is the covariance of the columns in the stratum.
        """
        n_groups = len(self.sizes)
        width = standardised.shape[1]
        if len(self.stratum_sizes) == 1:
            # Here C is the identity, and diag(1 / m) is a generalised inverse of the rest.
            scales = np.repeat(1 / np.sqrt(self.sizes), width)
            return SumMetric(sparse.diags_array(scales), (n_groups - 1) * width)
        cells = self.cell_sizes
        degrees = np.where(self.stratum_sizes > 1, self.stratum_sizes - 1, 1)
        covariance = np.zeros((n_groups, width, n_groups, width))
        for column in range(width):
            products = self.by_stratum(standardised * standardised[:, [column]])
            for other, within in enumerate(products.T / degrees):
                shared = cells.T @ sparse.diags_array(within / self.stratum_sizes) @ cells
                covariance[:, column, :, other] = np.diag(cells.T @ within) - shared.toarray()
        square = covariance.reshape(n_groups * width, n_groups * width)
        varies = np.diag(square) > 1e-12 * np.diag(square).max(initial=0)
        transform = whitener(square * np.outer(varies, varies))
        return SumMetric(transform, len(transform))

    def are_weighted_alike(self) -> bool:
        """Unless the mean or spread of the log weights differs by group, at the level of 0.1%."""
        logs = np.log(self.weights)
        values, _ = self.standardised(np.column_stack([logs, logs**2]))
        if not values.shape[1]:
            return True
        metric = self.metric(values)
        return bool(chdtrc(metric.df, metric.chi_square(self.sums(values))) > 0.001)
