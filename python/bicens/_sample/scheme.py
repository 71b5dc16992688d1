"""The whole sample's clusters, strata and replicates, of which a fit may hold only some rows."""

from dataclasses import dataclass, replace

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._runtime.cautions import caution

# The second is for a survey, whose subpopulations often miss a few clusters.
_FEW_CLUSTERS, _VERY_FEW_CLUSTERS = 20, 10


@dataclass(frozen=True, eq=False)
class Scheme:
    """By default the rows are independent."""

    n_clusters: int | None = None
    """With two clusterings, the cells in which they cross."""
    stratum_sizes: Floats | None = None
    """The number of clusters in each stratum or, without clusters, of rows."""
    cluster_strata: Ints | None = None
    """The stratum of each cluster. A survey without strata has one."""
    crossed: tuple[Ints, Ints] | None = None
    """The cluster of each cell, in either clustering."""
    scales: Floats | None = None
    """The factor of each replicate's squared deviation."""
    degrees: float | None = None
    """Those of t. None in a regression with `cluster=` alone, whose terms have their own."""
    occupied: tuple[tuple[str, int], ...] = ()
    """For each clustering, its column and how many of its clusters have rows in the fit."""

    @property
    def is_independent(self) -> bool:
        return self.n_clusters is None and self.stratum_sizes is None and self.scales is None

    @property
    def has_only_replicates(self) -> bool:
        return self.scales is not None and self.n_clusters is None and self.stratum_sizes is None

    def among(self, groups: Ints, counts: Floats) -> "Scheme":
        """That of a subpopulation, with so many rows in these clusters, or else in these strata.

        Its variances are the whole design's, but empty clusters add no degrees of freedom.
        """
        present, degrees = np.unique(groups), self.degrees
        sizes = [len(present)]
        if self.crossed is not None:
            sizes = [len(np.unique(each[present])) for each in self.crossed]
            degrees = min(sizes) - 1
        elif self.cluster_strata is not None:
            degrees = len(present) - len(np.unique(self.cluster_strata[present]))
        elif self.stratum_sizes is not None:
            degrees = float(counts.sum()) - len(present)
        return replace(
            self,
            degrees=None if degrees is None else max(degrees, 1),
            occupied=tuple((name, n) for (name, _), n in zip(self.occupied, sizes, strict=False)),
        )

    def check(self) -> None:
        if self.degrees == 0:
            raise DataError(
                "Every replicate scales the weights of these rows alike, as when they lie in one "
                "cluster, so no variance can be estimated. Check the replicates' columns."
            )
        for name, count in self.occupied:
            check_clusters(
                name, count, _FEW_CLUSTERS if self.degrees is None else _VERY_FEW_CLUSTERS
            )

    def describe(self) -> str:
        parts = []
        n_strata = 0 if self.stratum_sizes is None else len(self.stratum_sizes)
        if self.crossed is not None:
            parts.append("{:,} × {:,} clusters".format(*(it.max() + 1 for it in self.crossed)))
        elif self.n_clusters is not None:
            within = f" in {n_strata:,} strata" * (n_strata > 1)
            parts.append(f"{self.n_clusters:,} clusters{within}")
        elif n_strata:
            parts.append(f"{n_strata:,} {'strata' if n_strata > 1 else 'stratum'}")
        if self.scales is not None:
            parts.append(f"{len(self.scales):,} replicates")
        if self.degrees is not None:
            parts.append(f"{self.degrees:,.0f} degree{'s' * (self.degrees != 1)} of freedom")
        return ", ".join(parts)


def check_clusters(name: str, count: int, enough: int = _FEW_CLUSTERS) -> None:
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
