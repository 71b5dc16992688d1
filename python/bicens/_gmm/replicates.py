"""The covariance of GMM from replicate weights. The moments keep the full sample's weighting."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmm.solve import GmmSettings, GmmSolution, minimise
from bicens._gmm.stack import Stack
from bicens._inference.replication import not_converged
from bicens._limited.moment_model import MomentModel


def replicated(
    stack: Stack, new_model: Callable[[], MomentModel], solution: GmmSolution, settings: GmmSettings
) -> GmmSolution:
    """The solution with that covariance, if the design has replicates."""
    if stack.source.scheme.scales is None:
        return solution
    plain = stack.rebuilt(stack.source.without_design(), new_model())
    refit = partial(_refit, plain, new_model, solution.point, solution.root, settings)
    return replace(solution, vcov=stack.source.replicate_covariance(refit))


def _refit(
    full: Stack,
    new_model: Callable[[], MomentModel],
    point: Floats,
    root: Floats | None,
    settings: GmmSettings,
    weights: Floats,
) -> Floats:
    stack = full.rebuilt(full.source.reweighted(weights), new_model())
    nuisance = stack.reweighting.start
    if not ((nuisance > 0) & (nuisance < 1)).all():
        raise DataError("It leaves one sample without rows on one side of the limits.")
    first = stack.model.first_step(stack.reweighting.factors(nuisance).model, stack.split(point)[0])
    found, converged = np.r_[first.theta, nuisance], first.converged
    if root is not None:
        minimum = minimise(stack, root, point, settings)
        found, converged = minimum.point, minimum.converged
    if not converged:
        raise not_converged()
    change: Floats = found - point
    return change
