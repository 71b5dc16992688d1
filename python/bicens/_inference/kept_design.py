"""This module holds what a regression's fit keeps of its design."""

from dataclasses import dataclass

from bicens._inference.wild_bootstrap import ClusterScores
from bicens._sample.scheme import Scheme


@dataclass(frozen=True, eq=False)
class KeptDesign:
    """A KeptDesign holds what intervals and tests need of the design once the rows are gone."""

    scheme: Scheme
    clusters: ClusterScores | None
    """Each cluster's scores, if the clusters are few enough for a wild bootstrap."""

    @classmethod
    def of(cls, scheme: Scheme, clusters: ClusterScores | None) -> "KeptDesign | None":
        """Return what to keep, which is nothing if the rows are independent."""
        return None if scheme.is_independent else cls(scheme, clusters)
