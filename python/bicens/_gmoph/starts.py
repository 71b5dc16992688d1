"""The best of several maxima. They arise where few events place a shock among the covariates."""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.mle import Solution, first_guess, maximise_over, solve
from bicens._gmoph.model import ShockModel
from bicens._gmoph.sample import PairSample
from bicens._likelihood.ratio_tests import rounding_of

# Distinct rows × parameters, and parameters, up to which further starts cost a second or two.
_CHEAP_CELLS, _CHEAP_PARAMETERS = 200_000, 150
# The standard error of a standardised coefficient or log shape above which there can be others.
_LOOSE = 0.25
_MOST_DIRECTIONS, _REACH = 4, 2.0
# If this many further starts all agree with the first, the rest are not tried.
_FIRST_ROUND = 4
# Further starts stop early. Values this close, in log-likelihood, count as one maximum.
_ROUGH, _SAME = 1e-6, 0.02


def search(
    sample: PairSample, model: ShockModel, near: Floats | None = None, max_iter: int = 200
) -> tuple[Solution, list[Solution]]:
    """The highest maximum that several starts reach, and the other ones, highest first."""
    first = solve(sample, model, near, max_iter)
    if not first.converged or not _is_worth_searching(sample, first):
        return first, []
    objective, found = Likelihood(sample, model.layout).derivatives, [first]
    for tried, start in enumerate(_starts(sample, first)):
        if tried == _FIRST_ROUND and len(found) == 1:
            break
        other = maximise_over(objective, model, start, sample.size, _ROUGH, min(max_iter, 60))
        gaps = (abs(other.loglik - each.loglik) * sample.per_weight for each in found)
        if other.converged and min(gaps) > _SAME:
            found.append(other)
    best, *rivals = sorted(found, key=lambda each: -each.loglik)
    if best is not first:
        best = maximise_over(objective, model, best.maximum.point, sample.size, max_iter=max_iter)
    return best, rivals


def at_least_as_high(sample: PairSample, alternative: Solution, null: Solution) -> Solution:
    """Return the fit of the larger model, found again from the null's if that one is higher."""
    if alternative.loglik < null.loglik - rounding_of(null.loglik):
        return solve(sample, alternative.model, null.parameters)
    return alternative


def _is_worth_searching(sample: PairSample, solution: Solution) -> bool:
    layout = solution.model.layout
    if layout.size > _CHEAP_PARAMETERS or len(sample) * layout.size > _CHEAP_CELLS:
        return False
    if not len(bending := _bending(solution.model)):
        return False
    directions = solution.directions
    variances = ((bending @ directions.determined) ** 2).sum(axis=1) / sample.per_weight
    return bool((directions.leave_open(bending) | (variances > _LOOSE**2)).any())


def _bending(model: ShockModel) -> Floats:
    """Unit moves of the common shock's coefficients and shape, which the other shocks can mask."""
    layout = model.layout
    if model.forms[2] == "absent":
        return np.zeros((0, layout.size))
    moves = np.eye(layout.size)
    free = np.linalg.norm(model.subspace.basis[layout.coefficients[2]], axis=1) > 1e-10
    return np.concatenate([moves[layout.coefficients[2]][free], moves[-1:][: layout.shaped[2]]])


def _starts(sample: PairSample, solution: Solution) -> Iterator[Floats]:
    """The common shock put at each end of some directions among its covariates."""
    model, bending = solution.model, _bending(solution.model)
    layout = model.layout
    plain = model.expand(first_guess(sample, model))[0]
    directions = np.eye(len(bending))
    if len(bending) > 1:
        mixed = np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, len(bending)))
        mixed[:2, :2] = [[1, 1], [1, -1]]
        mixed /= np.linalg.norm(mixed, axis=1, keepdims=True)
        directions = np.concatenate([directions[: _MOST_DIRECTIONS * (len(bending) < 4)], mixed])
    for move in directions[:_MOST_DIRECTIONS] @ bending:
        for side in (_REACH, -_REACH):
            parameters = plain + side * move
            # An extreme covariate can overflow. Such a start is infeasible, and comes to nothing.
            with np.errstate(all="ignore"):
                parameters[layout.levels[2]] /= layout.risks(parameters, sample.matrices)[2].mean()
                start = model.start_near(parameters)
            yield start
