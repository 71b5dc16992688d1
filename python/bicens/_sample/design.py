"""How the rows were drawn: their weights and clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._runtime.cautions import caution
from bicens._sample.weights import WeightChoice

_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Design:
    """How the rows were drawn, which decides how their scores vary.

    A row stands for `counts` sampled units, each of which has the row's sampling weight.
    """

    counts: Floats
    sampling_weights: Floats | None = None
    """None where every unit stands for itself alone."""
    clusters: Ints | None = None
    """Codes from 0. In a whole sample none is skipped."""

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
        return Design, (self.counts, self.sampling_weights, self.clusters)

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

    def take(self, rows: Bools | Ints | slice) -> "Design":
        weights, clusters = self.sampling_weights, self.clusters
        return Design(
            self.counts[rows],
            None if weights is None else weights[rows],
            None if clusters is None else clusters[rows],
        )

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count as many times as their weights say."""
        return self.clusters is None and np.array_equal(self.weights, self.squares)

    def unclustered(self) -> "Design":
        """The same rows as if they had been drawn independently, with frequency weights."""
        return Design(self.weights)


def check_clusters(labels: pl.Series) -> None:
    """`labels` are distinct."""
    count = len(labels)
    if count < 2:
        raise DataError(
            f"Column {labels.name!r} puts every row in one cluster, so no variance can be "
            "estimated. Check the column; leave it out only if the rows are independent."
        )
    if count < _FEW_CLUSTERS:
        caution(
            f"Column {labels.name!r} has only {count} clusters. Clustered errors tend to be too "
            f"small with fewer than about {_FEW_CLUSTERS}. Judge terms by the intervals and "
            "p-values, which allow for that, and not by the errors alone."
        )
