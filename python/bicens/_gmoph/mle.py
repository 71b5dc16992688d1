"""This module maximises the likelihood of any model of the shocks (An 1996, section 3).

A piece is the interval between two consecutive breaks, and a level is the parameter that multiplies
a shock's baseline hazard in one piece. "All the parameters" are every shock's coefficients, levels
and log Weibull shape. A model's free parameters are those that the solver varies, and
`ShockModel.expand` maps them to all the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmoph.exposures import COMMON
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.model import ShockModel
from bicens._gmoph.sample import PairSample
from bicens._inference.newton import Derivatives, Maximum, maximise
from bicens._likelihood.covariance import Directions
from bicens._results.storage import Stored

# The least size of the pilot sample, a subsample on which the early Newton steps are cheaper and
# about as good.
_PILOT_ROWS = 8000
# In a very large sample, the pilot has one row in this many.
_PILOT_STRIDE = 30
# The pilot fit stops once a step promises less than this gain in log-likelihood.
_PILOT_GAIN = 0.01
# A pilot's hazard beyond this has run off to infinity, too far to come back from.
_RUNAWAY = 1e3
# The longest Newton step, in a standardised coefficient or in the log of a hazard.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Solution(Stored):
    """A Solution holds a model of the shocks and its estimate, whether converged or not."""

    model: ShockModel
    maximum: Maximum
    """The maximum, in the model's free parameters."""
    size: float
    """The total weight of the rows, which sets the scale below which curvature counts as zero."""

    @property
    def loglik(self) -> float:
        """Return the value that was maximised: the log-likelihood, or else −χ²/2."""
        return self.maximum.derivatives.value

    @property
    def converged(self) -> bool:
        """Say whether Newton's method converged to a maximum."""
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
        """Return the directions in parameter space that the data do and do not identify."""
        return Directions.of(self.maximum, self.model.non_negative, self.jacobian, self.size)


def solve(
    sample: PairSample, model: ShockModel, near: Floats | None = None, max_iter: int = 200
) -> Solution:
    """Maximise the likelihood. `near` may give values of all the parameters to start from."""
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
    """Maximise a function of all the parameters over a model's free ones, by Newton's method.

    `start` holds free parameters. `size` is the rows' total weight, and `tol` is the gain for each
    unit of it below which the search stops.
    """

    def restricted(free: Floats) -> Derivatives:
        """Return the objective with its derivatives in the free parameters, by the chain rule."""
        parameters, jacobian = model.expand(free)
        whole = objective(parameters)
        hessian = jacobian.T @ whole.hessian @ jacobian + model.curvature(whole.gradient)
        return Derivatives(whole.value, whole.gradient @ jacobian, hessian)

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
    """Return Arnold's (1968) estimates of three constant hazards: An (1996), equation (7).

    Each is the number of pairs in which that shock came first, over the total time to the first
    event, times (N − 1) / N.

    It is defined for exact times. To give any data a start, a bounded interval stands in by its
    middle, and a pair censored before either ended adds time at risk alone.
    """
    left = np.maximum(sample.rectangles.left, 0)
    right = sample.rectangles.right
    ended = np.isfinite(right)
    counts = sample.counts()
    times = np.where(ended, (left + right) / 2, left)
    # A missing time says nothing of when its partner's risk ended.
    times = np.where(ended | (times > 0), times, times[::-1])
    earliest = times.min(axis=0)
    first, second = ended & (times == earliest)
    events = np.array([first & ~second, second & ~first, first & second]) @ counts
    n_pairs = counts.sum()
    time_at_risk = earliest @ counts
    if time_at_risk == 0:
        # Every pair has a time of 0, so the later times give the scale, if there are any.
        time_at_risk = times.max(axis=0) @ counts or 1
    rates: Floats = events * max(1 - 1 / n_pairs, 0.5) / time_at_risk
    return rates


def busiest_piece(sample: PairSample, pieces: Pieces) -> int:
    """Return the piece that holds the middles of most events' intervals.

    A baseline that the shocks share is surest to be positive there.
    """
    left = np.maximum(sample.rectangles.left, 0)
    right = sample.rectangles.right
    ended = np.isfinite(right)
    piece_of_event = np.searchsorted(pieces.breaks[:-1], (left + right)[ended] / 2)
    counts = np.broadcast_to(sample.counts(), ended.shape)[ended]
    return int(np.bincount(piece_of_event, counts).argmax())


def first_guess(sample: PairSample, model: ShockModel) -> Floats:
    """Return free parameters to start from: Arnold's constant hazards, and no effects.

    In a large sample, a fit to a pilot sample improves them.
    """
    layout = model.layout
    rates = arnold_rates(sample)
    if not sample.rectangles.exact.any():
        # Pairs that end in the same interval need not have ended together.
        rates += rates[COMMON] / 2 * np.array([1, 1, -1])
    # No shock may start at zero, where some row might have no probability.
    floor = rates.sum() / 20
    rates = np.maximum(rates, floor) if rates.any() else np.full(3, 1 / layout.pieces.unit)
    parameters = np.zeros(layout.size)
    for levels, rate in zip(layout.levels, rates, strict=True):
        parameters[levels] = rate * layout.pieces.unit * layout.pieces.widths
    start = model.start_near(parameters)
    if len(sample) < 3 * _PILOT_ROWS:
        return start
    thinned = pilot_sample(sample, layout.pieces, max(_PILOT_ROWS, len(sample) // _PILOT_STRIDE))
    objective = Likelihood(thinned, layout).derivatives
    size = sample.size
    tol = _PILOT_GAIN / (size * sample.per_weight)
    pilot = maximise_over(objective, model, start, size, tol, max_iter=30)
    if not pilot.converged or (np.abs(pilot.parameters[: layout.n_coefficients]) >= 3).any():
        return start
    point = pilot.maximum.point
    interior = model.start_near(pilot.parameters)
    # A level of zero might leave some row outside the pilot without probability.
    return point + 1e-4 * (interior - point) if point.max() < _RUNAWAY else interior


def pilot_sample(sample: PairSample, pieces: Pieces, rows: int) -> PairSample:
    """Return a systematic sample of about `rows` rows, weighted to stand for all the rows.

    Hazards that few pairs inform take the most Newton steps. So long durations are oversampled, as
    are rare kinds of pair, where a kind is defined by which duration ended first and by the piece
    in which a duration ended or was censored. Each weight is divided by the row's probability of
    inclusion.
    """
    left = sample.rectangles.left
    right = sample.rectangles.right
    times = np.where(np.isfinite(right), right, left)
    weights = sample.design.weights
    # This is 0 if the first duration ended first, 1 if neither did, and 2 if the second did.
    who_ended_first = np.select([right[0] > right[1], right[0] == right[1]], [2, 1], 0)
    kinds = sample.by_row(3 * np.searchsorted(pieces.breaks[:-1], times) + who_ended_first)
    totals = [np.bincount(kind, weights) for kind in kinds]
    n_kinds = sum(map(np.count_nonzero, totals))
    rarest = np.minimum(totals[0][kinds[0]], totals[1][kinds[1]])
    last_piece = kinds.max(axis=0) // 3
    at_risk = np.cumsum(np.bincount(last_piece, weights)[::-1])[::-1][last_piece]
    stood_for = np.minimum(np.minimum(2 * n_kinds * rarest, 4 * at_risk), sample.size)
    probabilities = np.minimum(rows * weights / stood_for, 1)
    # Rows are taken at even steps through the kinds, so each kind has nearly its expected weight.
    by_kind = np.lexsort(kinds.astype(np.int16))
    kept = np.empty(len(weights), bool)
    n_taken = np.floor(np.cumsum(probabilities[by_kind]) + 0.5)
    kept[by_kind] = np.diff(n_taken, prepend=0) > 0
    return sample.reweighted(kept * weights / probabilities)
