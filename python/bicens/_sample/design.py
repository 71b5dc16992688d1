"""A Design says how the rows were drawn: their weights, clusters, strata and replicates.

A *unit* is one sampled individual. The `Scheme` describes the clusters and strata of the whole
sample, of which a Design may hold only some rows.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._sample.replicates import replicate_degrees
from bicens._sample.scheme import Scheme
from bicens._sample.weights import WeightChoice


@dataclass(frozen=True)
class Design:
    """A Design holds each row's count, sampling weight, cluster, stratum and replicate weights.

    A row stands for `counts` sampled units, each of which has the row's sampling weight.
    """

    counts: Floats
    """The number of sampled units that each row stands for."""
    sampling_weights: Floats | None = None
    """The sampling weight of each row's units, or None if every unit stands for itself alone."""
    clusters: Ints | None = None
    """Each row's cluster, numbered from 0 in the whole sample."""
    strata: Ints | None = None
    """Each row's stratum, numbered from 0. With clusters this is None, and the scheme has them."""
    replicates: Floats | None = None
    """The weights that take the place of `weights` in each replicate, as replicates × rows."""
    given_scheme: Scheme | None = None
    """The scheme of the whole sample, or None if it follows from these rows."""

    @classmethod
    def of(
        cls,
        n_rows: int,
        weights: Floats | None = None,
        weight_type: WeightChoice = None,
        clusters: Ints | None = None,
    ) -> "Design":
        """Return a design in which the weights are counts, unless `weight_type` is "sampling"."""
        if weights is None or weight_type == "sampling":
            return cls(np.ones(n_rows), weights, clusters)
        return cls(weights, None, clusters)

    @classmethod
    def of_sums(cls, weights: Floats, squares: Floats, clusters: Ints | None = None) -> "Design":
        """Return the design of pooled rows, from the sums of their units' weights and squares.

        A row whose units have the sums Σw and Σw² stands for (Σw)² / Σw² units of equal weight
        Σw² / Σw, since those give the same two sums.
        """
        if np.array_equal(weights, squares):
            return cls(weights, None, clusters)
        unit_weights = np.divide(squares, weights, out=np.ones(len(weights)), where=weights > 0)
        return cls(weights / unit_weights, unit_weights, clusters)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the fields alone, without the cached properties."""
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def weights(self) -> Floats:
        """Return each row's factor in a sum: its count times its sampling weight."""
        if self.sampling_weights is None:
            return self.counts
        return self.counts * self.sampling_weights

    @cached_property
    def squares(self) -> Floats:
        """Return each row's factor in the variance of a sum: count × sampling weight²."""
        if self.sampling_weights is None:
            return self.counts
        return self.counts * self.sampling_weights**2

    @cached_property
    def scheme(self) -> Scheme:
        """Return the whole sample's scheme. Unless one was given, these rows are that sample."""
        if self.given_scheme is not None:
            return self.given_scheme
        return Scheme(None if self.clusters is None else int(self.clusters.max()) + 1)

    @property
    def groups(self) -> Ints | None:
        """Return each row's cluster, or else its stratum, or None if there are neither."""
        return self.strata if self.clusters is None else self.clusters

    @property
    def keys(self) -> list[Ints]:
        """Return the design's columns in which rows must agree to be merged."""
        return [] if self.groups is None else [self.groups]

    def take(self, rows: Bools | Ints | slice) -> "Design":
        """Return the design of some rows, with any scheme that was given unchanged."""
        return Design(
            self.counts[rows],
            None if self.sampling_weights is None else self.sampling_weights[rows],
            None if self.clusters is None else self.clusters[rows],
            None if self.strata is None else self.strata[rows],
            None if self.replicates is None else self.replicates[:, rows],
            self.given_scheme,
        )

    def merged(self, codes: Ints, first: Ints) -> "Design":
        """Return the design after the rows that share a code are merged into one.

        `codes` and `first` are what `merge_rows` returns for columns that include `keys`. The sums
        of the weights, of their squares and of the replicate weights do not change.
        """

        def summed(values: Floats) -> Floats:
            """Return the sum of the rows' values for each code."""
            return np.bincount(codes, values).astype(np.float64, copy=False)

        pooled = Design.of_sums(summed(self.weights), summed(self.squares))
        replicates = None
        if self.replicates is not None:
            replicates = np.array([summed(weights) for weights in self.replicates])
        first_rows = replace(self, replicates=None).take(first)
        return replace(
            first_rows,
            counts=pooled.counts,
            sampling_weights=pooled.sampling_weights,
            replicates=replicates,
        )

    def subpopulation(self) -> "Design":
        """Return this design with its degrees of freedom recounted from its own rows.

        This suits rows that were taken from a larger sample, and may miss some of its clusters.
        """
        scheme = self.scheme
        if self.groups is not None:
            scheme = scheme.among(self.groups, self.counts)
        elif self.replicates is not None:
            scheme = replace(scheme, degrees=replicate_degrees(self.replicates @ self.replicates.T))
        return replace(self, given_scheme=scheme)

    @property
    def n_clusters(self) -> int | None:
        """Return the number of clusters in the whole sample, or None without clusters."""
        return self.scheme.n_clusters

    @property
    def is_simple(self) -> bool:
        """Return whether the rows are independent, and every sampling weight is 1 or absent."""
        return self.scheme.is_independent and np.array_equal(self.weights, self.squares)

    def unclustered(self) -> "Design":
        """Return the design that takes the rows as independent, and their weights as counts."""
        return Design(self.weights)
