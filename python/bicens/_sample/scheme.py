"""A Scheme describes the whole sample, of which a fit may hold only some rows.

It holds what a design-based variance needs beyond the rows themselves: the numbers of clusters and
strata, the replicates' scales and the degrees of freedom. A *unit* is one sampled individual. A
cluster or stratum is *occupied* if the fit has a row in it.
"""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._runtime.cautions import caution

# Fewer clusters than this draw a warning, since clustered errors then tend to be too small.
_FEW_CLUSTERS = 20
# A survey has this lower threshold, since its subpopulations often miss a few clusters.
_VERY_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Scheme:
    """A Scheme holds a sample's clusters, strata and replicate scales.

    With every field at its default, the rows are independent.
    """

    n_clusters: int | None = None
    """The number of clusters or, with two clusterings, of the cells in which they cross."""
    stratum_sizes: Floats | None = None
    """The number of clusters in each stratum or, without clusters, of rows."""
    cluster_strata: Ints | None = None
    """The stratum of each cluster. A survey without strata has one."""
    crossed: tuple[Ints, Ints] | None = None
    """With two clusterings, each cell's cluster in the first and in the second."""
    scales: Floats | None = None
    """The factor of each replicate's squared deviation."""
    degrees: float | None = None
    """The degrees of freedom of Student's t.

    This is None in a regression with `cluster=` alone, where each term has its own.
    """
    occupied: tuple[tuple[str, int], ...] = ()
    """For each clustering, its column and how many of its clusters have rows in the fit."""

    @property
    def is_independent(self) -> bool:
        """Return whether there are no clusters, strata or replicates."""
        return self.n_clusters is None and self.stratum_sizes is None and self.scales is None

    @property
    def has_only_replicates(self) -> bool:
        """Return whether replicate weights are all that is known of the design."""
        return self.scales is not None and self.n_clusters is None and self.stratum_sizes is None

    def among(self, groups: Ints, counts: Floats) -> "Scheme":
        """Return the scheme of a subpopulation, which has its own degrees of freedom.

        `groups` gives each row's cluster, or else its stratum, and `counts` its number of units.
        Variances stay those of the whole design. The degrees of freedom are the occupied clusters
        (or else the units) less the occupied strata. With two clusterings, they are the smaller
        number of occupied clusters less one. They are never below 1.
        """
        present = np.unique(groups)
        degrees = self.degrees
        n_occupied = [len(present)]
        if self.crossed is not None:
            n_occupied = [len(np.unique(clusters[present])) for clusters in self.crossed]
            degrees = min(n_occupied) - 1
        elif self.cluster_strata is not None:
            degrees = len(present) - len(np.unique(self.cluster_strata[present]))
        elif self.stratum_sizes is not None:
            degrees = float(counts.sum()) - len(present)
        columns = [column for column, _ in self.occupied]
        return replace(
            self,
            degrees=None if degrees is None else max(degrees, 1),
            occupied=tuple(zip(columns, n_occupied, strict=False)),
        )

    def check(self) -> None:
        """Refuse a scheme that allows no estimate of a variance, and warn of few clusters."""
        if self.degrees == 0:
            raise DataError(
                "Every replicate scales the weights of these rows alike, as when they lie in one "
                "cluster, so no variance can be estimated. Check the replicates' columns."
            )
        enough = _FEW_CLUSTERS if self.degrees is None else _VERY_FEW_CLUSTERS
        for name, count in self.occupied:
            check_clusters(name, count, enough)

    def describe(self) -> str:
        """Describe the scheme, as in "30 clusters in 5 strata, 25 degrees of freedom"."""
        parts = []
        n_strata = 0 if self.stratum_sizes is None else len(self.stratum_sizes)
        if self.crossed is not None:
            first, second = self.crossed
            parts.append(f"{first.max() + 1:,} × {second.max() + 1:,} clusters")
        elif self.n_clusters is not None:
            within = f" in {n_strata:,} strata" if n_strata > 1 else ""
            parts.append(f"{self.n_clusters:,} clusters{within}")
        elif n_strata:
            parts.append(f"{n_strata:,} {'strata' if n_strata > 1 else 'stratum'}")
        if self.scales is not None:
            parts.append(f"{len(self.scales):,} replicates")
        if self.degrees is not None:
            noun = "degree" if self.degrees == 1 else "degrees"
            parts.append(f"{self.degrees:,.0f} {noun} of freedom")
        return ", ".join(parts)


def check_clusters(name: str, count: int, enough: int = _FEW_CLUSTERS) -> None:
    """Refuse a single cluster in the column `name`, and warn if there are fewer than `enough`."""
    if count < 2:
        raise DataError(
            f"Column {name!r} puts every row in one cluster, so no variance can be "
            "estimated. Check the column; leave it out only if the rows are independent."
        )
    if count < enough:
        caution(
            f"Column {name!r} has only {count} clusters. Clustered errors tend to be too "
            f"small with fewer than about {_FEW_CLUSTERS}. Judge terms by the intervals and "
            "p-values, which allow for that, and not by the errors alone."
        )
