"""This module seeks the highest of the likelihood's maxima, by starting from several places.

Several maxima arise where few events say how the common shock depends on the covariates.

The common shock is the one that ends both durations. A start is a vector of starting values for
Newton's method.
"""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.exposures import COMMON
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, first_guess, maximise_over, solve
from bicens._gmoph.model import ShockModel
from bicens._gmoph.sample import PairSample
from bicens._likelihood.ratio_tests import rounding_of

# Further starts are tried only if the distinct rows times the parameters are at most this, so that
# they cost a second or two.
_CHEAP_CELLS = 200_000
# For the same reason, further starts are tried only with at most this number of parameters.
_CHEAP_PARAMETERS = 150
# Other maxima are likely only if a standardised coefficient or the log shape of the common shock
# has a standard error above this.
_LOOSE = 0.25
# The most directions in the common shock's parameters to try. Each gives two starts.
_MOST_DIRECTIONS = 4
# The distance of those two starts from the first guess, one on either side of it.
_START_DISTANCE = 2.0
# If this many further starts all agree with the first, the rest are not tried.
_FIRST_ROUND = 4
# Further starts stop at this looser tolerance, and only the best is then refined.
_ROUGH = 1e-6
# Log-likelihoods that are this close count as one maximum.
_SAME = 0.02


def search(
    sample: PairSample, model: ShockModel, near: Floats | None = None, max_iter: int = 200
) -> tuple[Solution, list[Solution]]:
    """Return the highest maximum that several starts reach, and the others from high to low."""
    first = solve(sample, model, near, max_iter)
    if not first.converged or not _is_worth_searching(sample, first):
        return first, []
    objective = Likelihood(sample, model.layout).derivatives
    maxima = [first]
    for n_tried, start in enumerate(_starts(sample, first)):
        if n_tried == _FIRST_ROUND and len(maxima) == 1:
            break
        other = maximise_over(objective, model, start, sample.size, _ROUGH, min(max_iter, 60))
        gaps = (abs(other.loglik - maximum.loglik) * sample.per_weight for maximum in maxima)
        if other.converged and min(gaps) > _SAME:
            maxima.append(other)
    best, *rivals = sorted(maxima, key=lambda maximum: -maximum.loglik)
    if best is not first:
        best = maximise_over(objective, model, best.maximum.point, sample.size, max_iter=max_iter)
    return best, rivals


def at_least_as_high(sample: PairSample, alternative: Solution, null: Solution) -> Solution:
    """Return `alternative`, refitted from the null estimate if its likelihood is the lower.

    The alternative model contains the null, so a lower likelihood marks a local maximum.
    """
    if alternative.loglik < null.loglik - rounding_of(null.loglik):
        return solve(sample, alternative.model, null.parameters)
    return alternative


def _is_worth_searching(sample: PairSample, solution: Solution) -> bool:
    """Say whether further starts are cheap, and the common shock is imprecisely estimated."""
    layout = solution.model.layout
    if layout.size > _CHEAP_PARAMETERS or len(sample) * layout.size > _CHEAP_CELLS:
        return False
    moves = _common_shock_moves(solution.model)
    if not len(moves):
        return False
    directions = solution.directions
    variances = ((moves @ directions.determined) ** 2).sum(axis=1) / sample.per_weight
    return bool((directions.leave_open(moves) | (variances > _LOOSE**2)).any())


def _common_shock_moves(model: ShockModel) -> Floats:
    """Return a unit vector for each free coefficient of the common shock, and for its shape.

    The other shocks can mask these parameters. The result is moves × parameters.
    """
    layout = model.layout
    if model.forms[COMMON] == "absent":
        return np.zeros((0, layout.size))
    identity = np.eye(layout.size)
    coefficients = layout.coefficients[COMMON]
    is_free = np.linalg.norm(model.subspace.basis[coefficients], axis=1) > 1e-10
    moves: Floats = identity[coefficients][is_free]
    if layout.shaped[COMMON]:
        # The common shock's log shape is the last of all the parameters.
        return np.concatenate([moves, identity[-1:]])
    return moves


def _starts(sample: PairSample, solution: Solution) -> Iterator[Floats]:
    """Yield starts that displace the common shock's coefficients and shape from the first guess.

    Each of a few directions gives two starts, one on either side. The common shock's baseline is
    rescaled, so that its hazard averaged over the rows stays that of the first guess.
    """
    model = solution.model
    moves = _common_shock_moves(solution.model)
    layout = model.layout
    plain = model.expand(first_guess(sample, model))[0]
    directions = np.eye(len(moves))
    if len(moves) > 1:
        mixed = np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, len(moves)))
        mixed[:2, :2] = [[1, 1], [1, -1]]
        mixed /= np.linalg.norm(mixed, axis=1, keepdims=True)
        # The axes come first, unless they are so many that no mixed direction would be tried.
        directions = np.concatenate([directions, mixed]) if len(moves) < _MOST_DIRECTIONS else mixed
    for move in directions[:_MOST_DIRECTIONS] @ moves:
        for side in (_START_DISTANCE, -_START_DISTANCE):
            parameters = plain + side * move
            # An extreme covariate can overflow. Such a start is infeasible, and comes to nothing.
            with np.errstate(all="ignore"):
                mean_risk = layout.risks(parameters, sample.matrices)[COMMON].mean()
                parameters[layout.levels[COMMON]] /= mean_risk
                start = model.start_near(parameters)
            yield start
