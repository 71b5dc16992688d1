"""Maximum likelihood for any restricted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.model import ShockModel
from bicens._gmoph.sample import PairSample
from bicens._inference.newton import Derivatives, Maximum, maximise
from bicens._likelihood.covariance import Directions
from bicens._results.storage import Stored

# The early steps are as good on a pilot sample, which stops at this gain in log-likelihood.
_PILOT_ROWS, _PILOT_STRIDE, _PILOT_GAIN = 8000, 30, 0.01
# A pilot's hazard beyond this has run off to infinity, too far to come back from.
_RUNAWAY = 1e3
# In standard deviations of a covariate, or in logs of a hazard.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Solution(Stored):
    """A Solution is the place where the solver stopped, for one model of the shocks."""

    model: ShockModel
    maximum: Maximum
    """The maximum, in the model's free parameters."""
    size: float
    """The total weight of the rows, against which a direction counts as flat."""

    @property
    def loglik(self) -> float:
        """Return the value that was maximised: the log-likelihood, or else −χ²/2."""
        return self.maximum.derivatives.value

    @property
    def converged(self) -> bool:
        """Say whether the place is a maximum."""
        return self.maximum.converged

    @property
    def n_iter(self) -> int:
        """Return the number of Newton steps that were taken."""
        return self.maximum.n_iter

    @cached_property
    def parameters(self) -> Floats:
        """Return all the parameters of the likelihood."""
        return self.model.expand(self.maximum.point)[0]

    @property
    def jacobian(self) -> Floats:
        """Return the derivatives of all the parameters in the free ones."""
        return self.model.expand(self.maximum.point)[1]

    @cached_property
    def directions(self) -> Directions:
        """Return the changes in the parameters that the data determine, and the others."""
        return Directions.of(self.maximum, self.model.non_negative, self.jacobian, self.size)


def solve(
    sample: PairSample, model: ShockModel, near: Floats | None = None, max_iter: int = 200
) -> Solution:
    """Maximise the likelihood, starting near the given full parameters if there are any."""
    start = first_guess(sample, model) if near is None else model.start_near(near)
    likelihood = Likelihood(sample, model.layout)
    solution = maximise_over(likelihood.derivatives, model, start, sample.size, max_iter=max_iter)
    if not solution.maximum.derivatives.is_finite():
        raise DataError(
            "Some row has a probability too small for a float, so the fit cannot start. Look for "
            "extreme times, covariates or weights, and for constraints that fix a huge coefficient."
        )
    return solution


def maximise_over(
    objective: Callable[[Floats], Derivatives],
    model: ShockModel,
    start: Floats,
    size: float,
    tol: float = 1e-14,
    max_iter: int = 200,
) -> Solution:
    """Maximise a function of the full parameters over a model's free ones."""

    def restricted(free: Floats) -> Derivatives:
        parameters, jacobian = model.expand(free)
        at = objective(parameters)
        hessian = jacobian.T @ at.hessian @ jacobian + model.curvature(at.gradient)
        return Derivatives(at.value, at.gradient @ jacobian, hessian)

    maximum = maximise(
        restricted,
        start,
        size=size,
        non_negative=model.non_negative,
        tol=tol,
        max_iter=max_iter,
        longest_step=_LONGEST_STEP,
    )
    return Solution(model, maximum, size)


def arnold_rates(sample: PairSample) -> Floats:
    """Arnold's estimator of constant hazards, An's (7): who ended first, over time at risk.

    It is defined for exact times. To give any data a start, a bounded interval stands in by its
    middle, and a pair censored before either ended adds time at risk alone.
    """
    left, right = np.maximum(sample.rectangles.left, 0), sample.rectangles.right
    ended, counts = np.isfinite(right), sample.counts()
    times = np.where(ended, (left + right) / 2, left)
    # A missing time says nothing of when its partner's risk ended.
    times = np.where(ended | (times > 0), times, times[::-1])
    earliest = times.min(axis=0)
    first, second = ended & (times == earliest)
    events = np.array([first & ~second, second & ~first, first & second]) @ counts
    pairs, at_risk = counts.sum(), earliest @ counts
    rates: Floats = events * max(1 - 1 / pairs, 0.5) / (at_risk or times.max(axis=0) @ counts or 1)
    return rates


def busiest_piece(sample: PairSample, pieces: Pieces) -> int:
    """The piece that most events can lie in, where a shared baseline is surest to be positive."""
    left, right = np.maximum(sample.rectangles.left, 0), sample.rectangles.right
    ended = np.isfinite(right)
    holding = np.searchsorted(pieces.breaks[:-1], (left + right)[ended] / 2)
    return int(np.bincount(holding, np.broadcast_to(sample.counts(), ended.shape)[ended]).argmax())


def first_guess(sample: PairSample, model: ShockModel) -> Floats:
    layout, rates = model.layout, arnold_rates(sample)
    if not sample.rectangles.exact.any():
        # Pairs that end in the same interval need not have ended together.
        rates += rates[2] / 2 * np.array([1, 1, -1])
    rates = (
        np.maximum(rates, rates.sum() / 20) if rates.any() else np.full(3, 1 / layout.pieces.unit)
    )
    parameters = np.zeros(layout.size)
    for levels, rate in zip(layout.levels, rates, strict=True):
        parameters[levels] = rate * layout.pieces.unit * layout.pieces.widths
    start = model.start_near(parameters)
    if len(sample) < 3 * _PILOT_ROWS:
        return start
    thinned = pilot_sample(sample, layout.pieces, max(_PILOT_ROWS, len(sample) // _PILOT_STRIDE))
    objective, size = Likelihood(thinned, layout).derivatives, sample.size
    tol = _PILOT_GAIN / (size * sample.per_weight)
    pilot = maximise_over(objective, model, start, size, tol, max_iter=30)
    if not pilot.converged or (np.abs(pilot.parameters[: layout.n_coefficients]) >= 3).any():
        return start
    point, inside = pilot.maximum.point, model.start_near(pilot.parameters)
    # A level of zero might leave some row outside the pilot without probability.
    return point + 1e-4 * (inside - point) if point.max() < _RUNAWAY else inside


def pilot_sample(sample: PairSample, pieces: Pieces, rows: int) -> PairSample:
    """About so many rows, weighted to stand for all.

    The slow steps are those of hazards that few pairs show. So the longest durations get more
    than their part of the rows, as do rare kinds of pair, by who ended first and in which pieces.
    """
    left, right = sample.rectangles.left, sample.rectangles.right
    times, weights = np.where(np.isfinite(right), right, left), sample.design.weights
    order = (right[0] > right[1]).astype(np.int64) + (right[0] >= right[1])
    kinds = sample.by_row(3 * np.searchsorted(pieces.breaks[:-1], times) + order)
    totals = [np.bincount(kind, weights) for kind in kinds]
    n_kinds = sum(map(np.count_nonzero, totals))
    rarest = np.minimum(totals[0][kinds[0]], totals[1][kinds[1]])
    reached = kinds.max(axis=0) // 3
    at_risk = np.cumsum(np.bincount(reached, weights)[::-1])[::-1][reached]
    stood_for = np.minimum(np.minimum(2 * n_kinds * rarest, 4 * at_risk), sample.size)
    chances = np.minimum(rows * weights / stood_for, 1)
    # At even steps through the kinds, so that each has nearly its expected weight.
    by_kind, kept = np.lexsort(kinds.astype(np.int16)), np.empty(len(weights), bool)
    kept[by_kind] = np.diff(np.floor(np.cumsum(chances[by_kind]) + 0.5), prepend=0) > 0
    return sample.reweighted(kept * weights / chances)
