"""Score tests of a full likelihood, on residuals that should have mean zero."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.design_matrices import DesignMatrices
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._margins.likelihood import blocks, scores_along, signed_parts
from bicens._margins.model import BETWEEN, EXACT, LinearPredictors
from bicens._margins.sample import MarginSample, quantiles
from bicens._sample.design import Design

# A cell is tested if it expects so many events.
LEAST_EXPECTED = 10
_EVENTS_FOR_A_CUT = 40
# A residual of which estimation leaves less than this share is mostly second-order noise.
_LEAST_LEFT = 0.02


class _Residuals(NamedTuple):
    residuals: Floats
    """Units × moments."""
    cross: Floats
    """Parameters × moments: how fast their weighted sums fall with the parameters."""


def added_terms_test(
    solved: FittedMargins, covariates: list[Floats], null: str, method: str, *, drift: bool
) -> HypothesisTest:
    """Test further covariates, which are terms × units for each member.

    With `drift`, each is multiplied by the logistic function of the baseline s(t).
    """
    parts = []
    stop = 0
    for block in blocks(solved.units):
        span = slice(stop, stop := stop + len(block))
        parts.append(_added_scores(solved, block, [it[:, span].T for it in covariates], drift))
    return _moment_test(solved, parts, null, method)


def _added_scores(
    solved: FittedMargins, units: MarginSample, covariates: list[Floats], drift: bool
) -> _Residuals:
    """Return the units' scores in further covariates, which are units × terms for each member."""
    weights = units.design.weights
    n_terms = covariates[0].shape[1]
    residuals = np.zeros((len(units), n_terms))
    cross = np.zeros((solved.model.size, n_terms))
    for sign, matrices in signed_parts(solved.model, units):
        terms = matrices.terms(solved.full)
        for place, placed in enumerate(matrices.placed(solved.full)):
            level, rise = sign * np.array([[1.0], [0.0]])
            if drift:
                coefficients = solved.full[solved.coefficients_of(place)]
                level, rise = sign * _drift(placed, coefficients @ units.members[place].covariates)
            own = slice(2 * place, 2 * place + 2)
            on_level, on_rise = terms.gradients[own]
            residuals += (on_level * level + on_rise * rise)[:, None] * covariates[place]
            bends = [a * level + b * rise for a, b in zip(*terms.hessians[own], strict=True)]
            cross -= matrices.combine(bends).T @ (weights[:, None] * covariates[place])
    return _Residuals(residuals, cross)


def _drift(placed: LinearPredictors, shift: Floats) -> Floats:
    """What a unit of drift adds to the level, and to the rise."""
    kinds, levels, rises = placed
    start = expit(levels - shift)
    across = np.where(kinds == BETWEEN, expit(levels - shift + rises) - start, 0)
    return np.array([start, np.where(kinds == EXACT, start * (1 - start) * rises, across)])


def goodness_of_fit(solved: FittedMargins, null: str, method: str) -> HypothesisTest:
    """A unit's residual in a cell is the cell's chance given what was seen, less that beforehand.

    Whatever the inspection times, these have mean zero under the model. The cells of a pair are
    in the plane; those of a single time are crossed with thirds of the linear predictor.
    """
    units = solved.units
    edges = [period_edges(solved, place) for place in range(len(units.members))]
    groups = risk_groups(solved) if len(units.members) == 1 else np.ones((len(units), 1))
    found = []
    stop = 0
    for block in blocks(units):
        found.append(_cells(solved, block, edges, groups[stop : (stop := stop + len(block))]))
    common = sum(it[1] for it in found) * units.per_weight >= LEAST_EXPECTED
    parts = [_Residuals(it.residuals[:, common], it.cross[:, common]) for it, _ in found]
    return _moment_test(solved, parts, null, method)


def period_edges(fitted: FittedModel, place: int) -> Floats:
    """Return the times, from −∞ to ∞, that cut one member's time into a few periods with events."""
    units = fitted.units
    n_margins = len(fitted.reading.codings)
    times = fitted.margin_sample(place % n_margins)
    events = times.design.weights @ np.isfinite(times.limits.right[0]) * units.per_weight
    ended = events / (times.size * units.per_weight)
    count = int(np.clip(events / _EVENTS_FOR_A_CUT, 1, 3 if n_margins == 1 else 2))
    # Where few have ended, the survivors fill the last cell.
    shares = np.minimum(
        np.arange(1, count + 1) / (count + 1) / ended, np.arange(1, count + 1) / (count + 0.3)
    )
    return np.unique(np.append(quantiles(*times.event_limits(), shares), [-np.inf, np.inf]))


def risk_groups(fitted: FittedModel) -> Floats:
    """Return indicators of the thirds of a single time's linear predictor, as units × groups."""
    weights = fitted.units.design.weights
    # Rounded, so that equal covariates fall on the same side of a cut.
    risks = np.round(fitted.full[fitted.coefficients_of(0)] @ fitted.units.members[0].covariates, 9)
    order = np.argsort(risks)
    cuts = quantiles(risks[order], np.cumsum(weights[order]) / weights.sum(), np.array([1, 2]) / 3)
    cuts = np.unique(cuts.clip(max=risks[risks < risks.max()].max(initial=risks.min())))
    return np.eye(len(cuts) + 1)[np.searchsorted(cuts, risks)]


def _cells(
    solved: FittedMargins, units: MarginSample, edges: list[Floats], groups: Floats
) -> tuple[_Residuals, Floats]:
    """Return the cells' residuals, and the weight that each cell is expected to hold."""
    weighted = units.design.weights[:, None] * groups
    (seen, seen_slopes), (prior, prior_slopes) = (
        _shares(solved, units, it, edges, weighted)
        for it in (units.limits, units.truncation_region)
    )
    residuals = ((seen - prior)[:, :, None] * groups).transpose(1, 0, 2).reshape(len(units), -1)
    cross = (prior_slopes - seen_slopes).transpose(1, 0, 2)
    cross = cross.reshape(solved.model.size, residuals.shape[1])
    return _Residuals(residuals, cross), (prior @ weighted).ravel()


def _shares(
    solved: FittedMargins,
    units: MarginSample,
    known: Rectangles,
    edges: list[Floats],
    weighted: Floats,
) -> tuple[Floats, Floats]:
    """Each cell's chance given `known`, and the gradient of its sum in each group.

    They are differences of the chances of outlasting the cells' corners.
    """
    model, full, shape = solved.model, solved.full, tuple(map(len, edges))
    whole, whole_slopes = DesignMatrices(model, units.members, known).log_probabilities(full)
    shares, slopes = (
        np.zeros((*shape, len(units))),
        np.zeros((*shape, model.size, weighted.shape[1])),
    )
    for corner in np.ndindex(*(size - 1 for size in shape)):
        times = np.array([[it[at]] for it, at in zip(edges, corner, strict=True)])
        shares[corner] = (times < known.right).all(axis=0)
        if len(cut := np.flatnonzero(shares[corner] * (times > known.left).any(axis=0))):
            part = Rectangles(np.maximum(known.left, times), known.right).take(cut)
            logs, own = DesignMatrices(
                model, [it.take(cut) for it in units.members], part
            ).log_probabilities(full)
            shares[corner][cut] = chances = np.exp(logs - whole[cut])
            slopes[corner] = (own - whole_slopes[cut]).T @ (chances[:, None] * weighted[cut])
    is_shared = len(model.margins) < len(edges)
    return _by_cell(shares, len(edges), is_shared), _by_cell(slopes, len(edges), is_shared)


def _by_cell(by_corner: Floats, n_members: int, is_shared: bool) -> Floats:
    if n_members == 1:
        return -np.diff(by_corner, axis=0)
    cells: Floats = np.diff(np.diff(by_corner, axis=0), axis=1)
    if not is_shared:
        return cells.reshape(-1, *cells.shape[2:])
    # Members that share a margin have no order, so a cell goes with its mirror image.
    first, second = np.triu_indices(len(cells))
    pooled: Floats = cells[first, second]
    pooled[first < second] += cells[second, first][first < second]
    return pooled


def _moment_test(
    solved: FittedMargins, parts: list[_Residuals], null: str, method: str
) -> HypothesisTest:
    """It allows for the parameters having been estimated, and for the design."""
    design, directions = solved.units.design, solved.estimate.directions.determined
    independent = design.unclustered()
    whitening = whitener(score_covariance((it.residuals for it in parts), independent)).T
    response = directions @ (directions.T @ sum(it.cross for it in parts) @ whitening)
    estimated = scores_along(solved.model, solved.units, solved.full, response)
    residuals = np.concatenate(
        [it.residuals @ whitening - by for it, by in zip(parts, estimated, strict=True)]
    )
    axes = testable_axes(score_covariance([residuals], independent))
    return sandwich_test(residuals @ axes, design, null, method)


def testable_axes(variance_left: Floats) -> Floats:
    """Return the combinations of whitened scores of which estimation leaves enough to test."""
    shares, axes = np.linalg.eigh(variance_left)
    if not (shares > _LEAST_LEFT).any():
        raise DataError(
            "The model has as many parameters as the data can check, so there is nothing to test."
        )
    kept: Floats = axes[:, shares > _LEAST_LEFT]
    return kept


def sandwich_test(residuals: Floats, design: Design, null: str, method: str) -> HypothesisTest:
    """Test that the residuals (units × moments) have mean zero, by their design's covariance."""
    distance = whitener(score_covariance([residuals], design)) @ (design.weights @ residuals)
    test = chi_square_test(float(distance @ distance), len(distance), null, method)
    return under_design(test, design.scheme.degrees, residuals.shape[1])
