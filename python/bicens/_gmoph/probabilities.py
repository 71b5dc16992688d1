"""Probabilities under a fitted model, each with the standard error of its log."""

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.sample import ModelMatrices, PairSample
from bicens._likelihood.rectangles import Rectangles

_BLOCK_CELLS = 500_000
# Steps of 2% in time, over which a Weibull hazard's share of the total barely moves.
_WEIBULL_STEPS = np.geomspace(1e-12, 1e8, 2300)


def survival(
    fitted: FittedShocks, matrices: ModelMatrices, times: Floats, given: Rectangles
) -> tuple[Floats, Floats]:
    """The chance of outlasting `times`, 2 × rows, for durations known to lie in `given`."""
    asked, possible = given.within(times, np.full_like(times, np.inf))
    outer, inner = (
        Likelihood(PairSample.unmerged(each, matrices), fitted.layout) for each in (given, asked)
    )
    full = fitted.solution.full
    known = outer.terms(full)
    chances = np.exp(np.minimum(inner.terms(full) - known, 0)) * possible
    pairs = zip(inner.scores(full), outer.scores(full), strict=True)
    errors = [_errors(fitted, numerator - denominator) for numerator, denominator in pairs]
    return np.where(np.isfinite(known), chances, np.nan), np.concatenate(errors)


def together(fitted: FittedShocks, matrices: ModelMatrices, upto: float) -> tuple[Floats, Floats]:
    """The chance that the common shock comes before the other two, and by `upto`."""
    layout, full = fitted.layout, fitted.solution.full
    # Within each step the shocks' hazards keep their ratio. The last is as good as endless.
    steps = _WEIBULL_STEPS * layout.pieces.unit if any(layout.shaped) else layout.pieces.breaks
    ends = np.unique(np.minimum(np.append(steps, 1e12 * layout.pieces.unit), upto))
    spans = Exposures.between(np.append(0, ends[:-1]), ends)
    baselines = [layout.hazards(full, shock, spans) for shock in range(3)]
    n_rows, step = matrices[0].shape[1], max(_BLOCK_CELLS // len(ends), 1)
    chances, errors = np.empty((2, n_rows))
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        risks = layout.risks(full, tuple(matrix[:, rows] for matrix in matrices))
        hazards = risks[:, :, None] * np.array([each.values for each in baselines])[:, None]
        chances[rows], slopes = _common_comes_first(hazards)
        gradients = np.zeros((risks.shape[1], layout.size))
        for shock, baseline in enumerate(baselines):
            by_index = (slopes[shock] * hazards[shock]).sum(axis=1)
            gradients[:, layout.coefficients[shock]] = (matrices[shock][:, rows] * by_index).T
            by_baseline = baseline.jacobian @ slopes[shock].T * risks[shock]
            gradients[:, layout.baselines[shock]] = by_baseline.T
        errors[rows] = _errors(fitted, gradients / chances[rows, None])
    return chances, errors


def _common_comes_first(hazards: Floats) -> tuple[Floats, Floats]:
    """From hazards as shocks × rows × steps: the chances, and their derivatives in each hazard."""
    total = hazards.sum(axis=0)
    reached = np.exp(-np.cumsum(np.pad(total[:, :-1], ((0, 0), (1, 0))), axis=1))
    divisor = np.where(total > 0, total, 1)
    per_hazard = np.where(total > 0, -np.expm1(-total) / divisor, 1)
    parts = reached * hazards[2] * per_hazard
    later = np.pad(parts[:, :0:-1], ((0, 0), (1, 0))).cumsum(axis=1)[:, ::-1]
    by_any = reached * hazards[2] / divisor * (np.exp(-total) - per_hazard) - later
    return parts.sum(axis=1), np.array([by_any, by_any, by_any + reached * per_hazard])


def _errors(fitted: FittedShocks, gradients: Floats) -> Floats:
    """Infinite where the data do not determine the chance; NaN where the chance is zero."""
    errors = fitted.covariance.errors(gradients)
    return np.where(np.isnan(errors) & np.isfinite(gradients).all(axis=1), np.inf, errors)
