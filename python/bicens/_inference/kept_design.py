"""This module holds what a fit keeps of its sampling design, for its intervals and tests."""

from dataclasses import dataclass

from bicens._inference.wild_bootstrap import ClusterScores
from bicens._sample.scheme import Scheme


@dataclass(frozen=True, eq=False)
class KeptDesign:
    """A KeptDesign holds what intervals and tests need of the design once the rows are gone."""

    scheme: Scheme
    """The design's structure of clusters, strata and replicates, without its rows."""
    clusters: ClusterScores | None
    """Each cluster's scores, if the clusters are few enough for a wild bootstrap."""

    @classmethod
    def of(cls, scheme: Scheme, clusters: ClusterScores | None) -> "KeptDesign | None":
        """Return a KeptDesign of the scheme and the scores, or None if the rows are independent."""
        return None if scheme.is_independent else cls(scheme, clusters)
