"""This module gives the covariance of a maximum likelihood estimate, under any design.

Covariances are expressed in the *determined directions*: a basis of the identified changes in the
parameters, scaled so that the observed information is the identity. In that basis the sandwich of
Huber (1967) and White (1982) is just the variance of the total score, which the design decides.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from bicens._arrays import Floats
from bicens._inference.effective_size import EffectiveCounts, add_influences, degrees_of_freedom
from bicens._inference.kept_design import KeptDesign
from bicens._inference.sandwich import ScoreVariance, VcovKind, describe_vcov, sandwich
from bicens._inference.whitening import generalised_inverse
from bicens._inference.wild_bootstrap import ClusterInformation
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.fitted_model import FittedModel

AnyModel = TypeVar("AnyModel", bound=FittedModel)


@dataclass(frozen=True)
class Errors:
    """Errors records how a fit's standard errors were estimated, for its tables and tests."""

    description: str
    """The kind of covariance, in the words of the summary."""
    degrees: Floats | None = None
    """The degrees of freedom of each term's error. None stands for infinitely many."""
    design: KeptDesign | None = None
    """What the fit keeps of its design, or None if the rows are independent."""


def with_errors(fitted: AnyModel, kind: VcovKind) -> tuple[AnyModel, Errors]:
    """Return the model with the covariance estimator `kind`, and the record of that estimator.

    It warns of any term whose sandwich standard error rests on too few clusters or rows.
    """
    directions = fitted.estimate.directions
    errors = Errors(describe_vcov(kind, fitted.scheme))
    matrix: Any = np.eye(directions.n_determined)
    degrees = np.inf
    if kind == "sandwich":
        matrix, degrees, errors = _sandwich(fitted, errors)
    elif kind == "opg":
        matrix = generalised_inverse(fitted.score_variance(directions.determined))[0]
    elif sparse.issparse(directions.determined):
        matrix = sparse.csr_array(matrix)
    is_survey = fitted.scheme.degrees is not None
    covariance = Covariance(directions, matrix, degrees, is_survey)
    return replace(cast(Any, fitted), covariance=covariance), errors


def _sandwich(fitted: FittedModel, errors: Errors) -> tuple[Floats, float, Errors]:
    """Return the sandwich covariance, the degrees of freedom of predictions, and updated `errors`.

    `errors` gains each term's degrees of freedom, and what the fit keeps of its design. One pass
    over the scores gives the covariance, each term's effective number of clusters, and the
    clusters' scores that a wild bootstrap needs. Under replicate weights, the covariance of the
    refits replaces the sandwich.
    """
    scheme = fitted.scheme
    determined = fitted.estimate.directions.determined
    n_terms = len(fitted.terms)
    of_terms = (fitted.term_gradients * fitted.varying_terms[:, None]) @ determined
    gradients = np.vstack([of_terms, fitted.baseline_gradients()])

    scores = fitted.scores(determined)
    influences = scores.loadings @ gradients.T
    is_realised = not scores.has_typical_scores
    variance = ScoreVariance(scores.widths, scheme)
    information = ClusterInformation(scores.widths, scheme, realised=is_realised)
    counts = EffectiveCounts(len(gradients), scheme.n_clusters, realised=is_realised)
    for block in scores.blocks:
        sizes = block.typical_scores or block.scores
        variance.add(block.design, block.scores)
        information.add(block.design, sizes)
        # The first set of columns holds the scores of the coefficients.
        matrix, factors = sizes[0]
        add_influences(counts, block.design, [(matrix, influences[: scores.widths[0]])], factors)

    score_variance = variance.result(corrected=fitted.corrects_for_few_clusters)
    covariance = sandwich(scores.loadings.T, score_variance)
    effective_counts = counts.result((gradients @ covariance * gradients).sum(axis=1))
    if scheme.scales is not None:
        covariance = fitted.replicate_covariance()

    degrees: float | None = scheme.degrees
    if degrees is None:
        degrees = fitted.prediction_degrees(np.maximum(effective_counts[n_terms:] - 1, 1))
    errors = replace(
        errors,
        degrees=degrees_of_freedom(fitted.terms, effective_counts[:n_terms], scheme=scheme),
        design=KeptDesign.of(scheme, information.with_scores(variance, influences[:, :n_terms])),
    )
    return covariance, degrees, errors
