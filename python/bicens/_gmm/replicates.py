"""This module finds the covariance of a GMM estimate by refitting it under replicate weights.

Every refit keeps the weight matrix W that the full sample gave the moments.

The stack is the vector of all the fit's moments. An estimate holds the model's parameters θ, and
then the shares by which the two samples are reweighted.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmm.moment_model import MomentModel
from bicens._gmm.reweighting import are_shares
from bicens._gmm.solve import GmmSettings, GmmSolution, minimise
from bicens._gmm.stack import MomentStack
from bicens._inference.replication import not_converged_error


def with_replicate_covariance(
    stack: MomentStack,
    new_model: Callable[[], MomentModel],
    solution: GmmSolution,
    settings: GmmSettings,
) -> GmmSolution:
    """Return the solution with the covariance from replicate weights, if the design has them."""
    if stack.source.scheme.scales is None:
        return solution
    # A worker process is sent this stack, so it should not carry all the replicates.
    light_stack = stack.on_source(stack.source.without_design(), new_model())
    refit = partial(_refit, light_stack, new_model, solution.point, solution.root, settings)
    return replace(solution, vcov=stack.source.replicate_covariance(refit))


def _refit(
    full_stack: MomentStack,
    new_model: Callable[[], MomentModel],
    estimate: Floats,
    root: Floats | None,
    settings: GmmSettings,
    weights: Floats,
) -> Floats:
    """Refit under one replicate's row `weights`, and return that estimate less `estimate`.

    `root` satisfies W = root' root for the full sample's optimal weights, and is None for a
    one-step estimate.
    """
    stack = full_stack.on_source(full_stack.source.reweighted(weights), new_model())
    shares = stack.reweighting.start
    if not are_shares(shares):
        raise DataError("It leaves one sample without rows on one side of the limits.")
    theta, _ = stack.split(estimate)
    # The first step is taken under either method, since it checks that the rows identify θ.
    first = stack.model.first_step(stack.reweighting.factors(shares).model, theta)
    if root is None:
        refitted = np.r_[first.theta, shares]
        converged = first.converged
    else:
        minimum = minimise(stack, root, estimate, settings)
        refitted = minimum.point
        converged = minimum.converged
    if not converged:
        raise not_converged_error()
    change: Floats = refitted - estimate
    return change
