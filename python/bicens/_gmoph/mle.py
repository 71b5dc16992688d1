"""Maximum likelihood for any restricted model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._durations.hazards import Pieces
from bicens._durations.precision import Directions
from bicens._errors import DataError
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.model import Model
from bicens._gmoph.sample import PairSample
from bicens._inference.newton import Derivatives, Maximum, maximise

_PILOT_ROWS = 8000
# In standard deviations of a covariate, or in logs of a hazard.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Solution:
    model: Model
    maximum: Maximum
    """In the model's free parameters."""

    @property
    def value(self) -> float:
        return self.maximum.derivatives.value

    @property
    def full(self) -> Floats:
        return self.model.expand(self.maximum.point)[0]

    @property
    def jacobian(self) -> Floats:
        return self.model.expand(self.maximum.point)[1]

    def directions(self, size: float) -> Directions:
        return Directions.of(self.maximum, self.model.non_negative, self.jacobian, size)


def solve(
    sample: PairSample, model: Model, near: Floats | None = None, max_iter: int = 200
) -> Solution:
    """Maximise the likelihood, starting near the given full parameters if there are any."""
    start = first_guess(sample, model) if near is None else model.start_near(near)
    likelihood = Likelihood(sample, model.layout)
    solution = climb(likelihood.derivatives, model, start, sample.size, max_iter=max_iter)
    if not solution.maximum.derivatives.is_finite():
        raise DataError(
            "Some row has a probability too small for a float, so the fit cannot start. Look for "
            "extreme times, covariates or weights, and for constraints that fix a huge coefficient."
        )
    return solution


def climb(
    objective: Callable[[Floats], Derivatives],
    model: Model,
    start: Floats,
    size: float,
    tol: float = 1e-14,
    max_iter: int = 200,
) -> Solution:
    """Maximise a function of the full parameters over a model's free ones."""

    def restricted(free: Floats) -> Derivatives:
        full, jacobian = model.expand(free)
        at = objective(full)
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
    return Solution(model, maximum)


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


def first_guess(sample: PairSample, model: Model) -> Floats:
    layout, rates = model.layout, arnold_rates(sample)
    if not sample.rectangles.exact.any():
        # Pairs that end in the same interval need not have ended together.
        rates += rates[2] / 2 * np.array([1, 1, -1])
    rates = (
        np.maximum(rates, rates.sum() / 20) if rates.any() else np.full(3, 1 / layout.pieces.unit)
    )
    full = np.zeros(layout.size)
    for levels, rate in zip(layout.levels, rates, strict=True):
        full[levels] = rate * layout.pieces.unit * layout.pieces.widths
    start = model.start_near(full)
    if len(sample) < 3 * _PILOT_ROWS:
        return start
    # The early steps are as good on a few thousand rows as on all.
    thinned = sample.thinned(len(sample) // _PILOT_ROWS)
    objective = Likelihood(thinned, layout).derivatives
    pilot = climb(objective, model, start, thinned.size, tol=1e-4, max_iter=12)
    sound = pilot.maximum.converged and (np.abs(pilot.full[: layout.n_coefficients]) < 3).all()
    return model.start_near(pilot.full) if sound else start
