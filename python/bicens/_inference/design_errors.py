"""All that a regression needs of its design: a covariance, degrees of freedom, and their words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._inference.effective_size import EffectiveCounts, degrees_of_freedom
from bicens._inference.matrix import Matrix
from bicens._inference.replication import Refit, replicate_covariance
from bicens._inference.sandwich import (
    ScoreBlocks,
    ScoreVariance,
    VcovKind,
    describe_vcov,
    likelihood_covariance,
    sandwich,
    score_covariance,
)
from bicens._inference.wild_bootstrap import ClusterInformation, ClusterScores
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme


@dataclass(frozen=True, eq=False)
class KeptDesign:
    """What a fit keeps of its design, for its intervals and tests."""

    scheme: Scheme
    clusters: ClusterScores | None

    @classmethod
    def of(cls, scheme: Scheme, clusters: ClusterScores | None) -> "KeptDesign | None":
        return None if scheme.is_independent else cls(scheme, clusters)


@dataclass(frozen=True)
class Errors:
    covariance: Floats
    """Of the parameters."""
    text: str
    """For the summary."""
    degrees: Floats | None = None
    """For the fit's `_degrees`."""
    design: KeptDesign | None = None
    """For the fit's `_design`."""
    other_degrees: Floats | None = None
    """Those of the quantities after the terms."""


def likelihood_errors(
    design: Design,
    kind: VcovKind,
    *,
    scores: Callable[[], ScoreBlocks],
    inverse_information: Floats,
    refit: Refit,
    terms: Sequence[str],
    gradients: Floats,
    corrected: bool = True,
) -> Errors:
    """Those of a maximum likelihood estimate, under any design. It gives its cautions.

    Args:
        design: That of the rows of `scores`.
        kind: From `choose_vcov`.
        scores: Gives the rows' unweighted scores in the parameters, in blocks.
        inverse_information: Of the weighted log-likelihood.
        refit: From new weights for those rows, to the change in the parameters.
        terms: The names of the coefficients.
        gradients: Quantities × parameters: the terms, and then any others that need degrees of
            freedom. A term that is fixed or has no estimate has zeros.
        corrected: Whether G clusters outside a survey bring the factor G / (G − 1).
    """
    scheme, text = design.scheme, describe_vcov(kind, design.scheme)
    if kind != "sandwich":
        meat = lambda: score_covariance(scores(), design)  # noqa: E731
        return Errors(likelihood_covariance(kind, inverse_information, meat), text)
    loadings, stop = inverse_information @ gradients.T, 0
    variance = ScoreVariance([len(inverse_information)], scheme)
    information = ClusterInformation([len(inverse_information)], scheme)
    counts = EffectiveCounts(len(gradients), scheme.n_clusters)
    for block in scores():
        rows = design.take(slice(stop, stop := stop + len(block)))
        counts.add(block @ loadings, rows)
        variance.add(rows, [(Matrix(block), 1.0)])
        information.add(rows, [(Matrix(block), 1.0)])
    covariance = sandwich(inverse_information, variance.result(corrected=corrected))
    of_terms, of_others = np.split(
        counts.result((gradients @ covariance * gradients).sum(axis=1)), [len(terms)]
    )
    if design.replicates is not None and scheme.scales is not None:
        covariance = replicate_covariance(refit, list(design.replicates), scheme.scales)
    others = np.maximum(of_others - 1, 1)
    return Errors(
        covariance,
        text,
        degrees_of_freedom(terms, of_terms, scheme=scheme),
        KeptDesign.of(scheme, information.beside(variance, loadings[:, : len(terms)])),
        others if scheme.degrees is None else np.full(len(others), scheme.degrees),
    )
