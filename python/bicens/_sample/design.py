"""How the rows were drawn: their weights, clusters, strata and replicate weights."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._sample.replicates import replicate_degrees
from bicens._sample.scheme import Scheme
from bicens._sample.weights import WeightChoice


@dataclass(frozen=True)
class Design:
    """How the rows were drawn, which decides how their scores vary.

    A row stands for `counts` sampled units, each of which has the row's sampling weight.
    """

    counts: Floats
    sampling_weights: Floats | None = None
    """None where every unit stands for itself alone."""
    clusters: Ints | None = None
    """Codes from 0, in the whole sample."""
    strata: Ints | None = None
    """Likewise, but only without clusters: the scheme has the strata of those."""
    replicates: Floats | None = None
    """Replicates × rows: what takes the place of `weights` in each."""
    given_scheme: Scheme | None = None

    @classmethod
    def of(
        cls,
        n_rows: int,
        weights: Floats | None = None,
        weight_type: WeightChoice = None,
        clusters: Ints | None = None,
    ) -> "Design":
        if weights is None or weight_type == "sampling":
            return cls(np.ones(n_rows), weights, clusters)
        return cls(weights, None, clusters)

    @classmethod
    def of_sums(cls, weights: Floats, squares: Floats, clusters: Ints | None = None) -> "Design":
        """Of rows that pool units of unequal weight: as many equal ones as give the same sums."""
        if np.array_equal(weights, squares):
            return cls(weights, None, clusters)
        each = np.divide(squares, weights, out=np.ones(len(weights)), where=weights > 0)
        return cls(weights / each, each, clusters)

    def __reduce__(self) -> tuple[object, ...]:
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def weights(self) -> Floats:
        """A row's factor in a sum."""
        each = self.sampling_weights
        return self.counts if each is None else self.counts * each

    @cached_property
    def squares(self) -> Floats:
        """A row's factor in the variance of a sum: w for w repeats, w² for a sampling weight."""
        each = self.sampling_weights
        return self.counts if each is None else self.counts * each**2

    @cached_property
    def scheme(self) -> Scheme:
        """The whole sample's. Unless one was given, the rows are that sample."""
        if self.given_scheme is not None:
            return self.given_scheme
        return Scheme(None if self.clusters is None else int(self.clusters.max()) + 1)

    @property
    def groups(self) -> Ints | None:
        """Each row's cluster, or else its stratum."""
        return self.strata if self.clusters is None else self.clusters

    @property
    def keys(self) -> list[Ints]:
        """The columns in which rows must agree to be merged."""
        return [] if self.groups is None else [self.groups]

    def take(self, rows: Bools | Ints | slice) -> "Design":
        weights, clusters, strata = self.sampling_weights, self.clusters, self.strata
        return Design(
            self.counts[rows],
            None if weights is None else weights[rows],
            None if clusters is None else clusters[rows],
            None if strata is None else strata[rows],
            None if self.replicates is None else self.replicates[:, rows],
            self.given_scheme,
        )

    def merged(self, codes: Ints, first: Ints) -> "Design":
        """With the rows of each code as one, from `merge_rows` on columns that include `keys`."""

        def summed(values: Floats) -> Floats:
            return np.bincount(codes, values).astype(np.float64, copy=False)

        sums = Design.of_sums(summed(self.weights), summed(self.squares))
        replicates = self.replicates
        return replace(
            replace(self, replicates=None).take(first),
            counts=sums.counts,
            sampling_weights=sums.sampling_weights,
            replicates=None if replicates is None else np.array(list(map(summed, replicates))),
        )

    def subpopulation(self) -> "Design":
        """With the degrees of freedom of these rows, which were taken from a larger sample."""
        scheme = self.scheme
        if self.groups is not None:
            scheme = scheme.among(self.groups, self.counts)
        elif self.replicates is not None:
            scheme = replace(scheme, degrees=replicate_degrees(self.replicates @ self.replicates.T))
        return replace(self, given_scheme=scheme)

    @property
    def n_clusters(self) -> int | None:
        return self.scheme.n_clusters

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count as many times as their weights say."""
        return self.scheme.is_independent and np.array_equal(self.weights, self.squares)

    def unclustered(self) -> "Design":
        """The same rows as if they had been drawn independently, with frequency weights."""
        return Design(self.weights)
