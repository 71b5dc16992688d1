"""The errors of a maximum likelihood fit, in the directions that the data determine."""

from dataclasses import replace
from functools import partial

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, climb
from bicens._gmoph.reading import Study
from bicens._gmoph.sample import PairSample
from bicens._inference.design_errors import Errors, likelihood_errors
from bicens._inference.replication import not_converged
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.covariance import Covariance, Directions


def with_errors(
    study: Study, solution: Solution, kind: VcovKind, max_iter: int
) -> tuple[FittedShocks, Errors]:
    sample, layout, full = study.sample, solution.model.layout, solution.full
    directions = solution.directions(sample.size)
    basis, identity = directions.determined, np.eye(directions.determined.shape[1])
    fitted = FittedShocks(study, solution, Covariance(directions, identity), None)
    by_term = study.covariates.to_user_units @ basis[: layout.n_coefficients]
    by_term[~(np.diag(fitted.coefficients()[1]) > 0)] = 0
    # The hazards' overall level is the direction that scales all of them alike.
    scaling = np.zeros(layout.size)
    for levels in layout.levels:
        scaling[levels] = full[levels]
    rows = replace(sample, design=sample.design.unclustered())
    errors = likelihood_errors(
        sample.design,
        kind,
        scores=lambda: (block @ basis for block in Likelihood(sample, layout).scores(full)),
        inverse_information=identity,
        refit=partial(_refit, rows, solution, directions, max_iter),
        terms=study.covariates.terms,
        gradients=np.vstack([by_term, np.linalg.lstsq(basis, scaling, rcond=None)[0]]),
    )
    degrees = np.inf if errors.other_degrees is None else float(errors.other_degrees[0])
    is_survey = sample.design.scheme.degrees is not None
    precision = Covariance(directions, errors.covariance, degrees, is_survey)
    return replace(fitted, covariance=precision), errors


def _refit(
    sample: PairSample, fitted: Solution, directions: Directions, max_iter: int, weights: Floats
) -> Floats:
    sample, model = sample.reweighted(weights), fitted.model
    objective = Likelihood(sample, model.layout).derivatives
    found = climb(objective, model, fitted.maximum.point, sample.size, max_iter=max_iter)
    if not found.maximum.converged:
        raise not_converged()
    return directions.coordinates(found.full - fitted.full)
