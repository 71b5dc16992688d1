"""The rows of several groups, and sums over them under permutation of the labels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from bicens._arrays import Floats, Ints
from bicens._sample.design import Design
from bicens._sample.merging import merge_rows
from bicens._sample.observations import Observations

# A combination of columns with less than this share of the largest variance is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class LabelledRows:
    """Distinct rows with positive weight, in an order that depends on their values alone."""

    observations: Observations
    groups: Ints
    counts: Floats
    weights: Floats
    """Sampling weights, whose mean is 1."""

    @classmethod
    def of(cls, observations: Observations, groups: Ints) -> "LabelledRows":
        counts, weights = observations.design.counts, observations.design.sampling_weights
        weights = np.ones(len(groups)) if weights is None else weights
        times = [(it.left, it.right, it.entry) for it in observations.times]
        keys = [weights, *(key for it in times for key in it if key is not None), groups]
        (codes, first), by_size = merge_rows(len(groups), keys), np.argsort(counts)
        # Neither the rounding of the sums nor what a seed deals may depend on the data's order.
        sums = np.bincount(codes[by_size], counts[by_size]).astype(float)
        order = np.lexsort([key[first] for key in keys])
        kept, counts = first[order], sums[order]
        weights = weights[kept] / np.average(weights[kept], weights=counts)
        merged = replace(observations.take(kept), design=Design(counts, weights))
        return cls(merged, groups[kept], counts, weights)

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.groups, self.counts).astype(np.float64)

    def standardised(self, values: Floats) -> tuple[Floats, Floats]:
        """Rows × uncorrelated combinations of the columns with variance 1, and the map to them."""
        centred = values - np.average(values, axis=0, weights=self.counts)
        covariance = centred.T @ (self.counts[:, None] * centred) / max(self.counts.sum() - 1, 1)
        variances, combinations = np.linalg.eigh(covariance)
        kept = variances > max(_ROUNDING * variances[-1], 1e-20)
        whitening = combinations[:, kept] / np.sqrt(variances[kept])
        return centred @ whitening, whitening

    def chi_square(self, standardised: Floats) -> float:
        """The groups' sums in the inverse of their permutation variance."""
        sums = [np.bincount(self.groups, self.counts * column) for column in standardised.T]
        return float(sum(np.sum(each**2 / self.sizes) for each in sums))

    def are_weighted_alike(self) -> bool:
        """Unless the mean or spread of the log weights differs by group, at the level of 0.1%."""
        logs = np.log(self.weights)
        values, _ = self.standardised(np.column_stack([logs, logs**2]))
        df = (len(self.sizes) - 1) * values.shape[1]
        return df == 0 or bool(chdtrc(df, self.chi_square(values)) > 0.001)
