"""Tests of proportionality and of goodness of fit: residuals that should have mean zero."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._margins.fitted import Solved
from bicens._margins.indices import Located
from bicens._margins.likelihood import blocks, scores_along, signed_parts
from bicens._margins.model import BETWEEN, EXACT, Placed
from bicens._margins.sample import MarginSample, quantiles

_LEAST_EXPECTED, _EVENTS_FOR_A_CUT = 10, 40
# A residual of which estimation leaves less than this share is mostly second-order noise.
_LEAST_LEFT = 0.02


class _Residuals(NamedTuple):
    residuals: Floats
    """Units × moments."""
    cross: Floats
    """Parameters × moments: how fast their weighted sums fall with the parameters."""


def proportionality_test(solved: Solved) -> HypothesisTest:
    """A score test for effects that change with the logistic function of the baseline s(t)."""
    model = solved.model
    if not model.subspace.dimension:
        raise DataError("The fit has no free coefficient whose proportionality could be tested.")
    solved.check_regular("test of proportionality")
    parts = [_drifts(solved, block) for block in blocks(solved.units)]
    null = "the covariates' effects do not change with time"
    return _moment_test(solved, parts, null, "Score test for effects that drift with time")


def _drifts(solved: Solved, units: MarginSample) -> _Residuals:
    model, full, weights = solved.model, solved.full, units.design.weights
    basis = model.subspace.basis
    residuals, cross = (
        np.zeros((len(units), basis.shape[1])),
        np.zeros((model.size, basis.shape[1])),
    )
    for sign, located in signed_parts(model, units):
        terms = located.terms(full)
        for place, (member, placed) in enumerate(
            zip(units.members, located.placed(full), strict=True)
        ):
            at, own = model.margin(place).coefficients, slice(2 * place, 2 * place + 2)
            level, rise = sign * _drift(placed, full[at] @ member.covariates)
            covariates = member.covariates.T @ basis[at]
            on_level, on_rise = terms.gradients[own]
            residuals += (on_level * level + on_rise * rise)[:, None] * covariates
            bends = [a * level + b * rise for a, b in zip(*terms.hessians[own], strict=True)]
            cross -= located.combine(bends).T @ (weights[:, None] * covariates)
    return _Residuals(residuals, cross)


def _drift(placed: Placed, shift: Floats) -> Floats:
    """What a unit of drift adds to the level, and to the rise."""
    kinds, levels, rises = placed
    start = expit(levels - shift)
    across = np.where(kinds == BETWEEN, expit(levels - shift + rises) - start, 0)
    return np.array([start, np.where(kinds == EXACT, start * (1 - start) * rises, across)])


def goodness_of_fit(solved: Solved) -> HypothesisTest:
    """A unit's residual in a cell is the cell's chance given what was seen, less that beforehand.

    Whatever the inspection times, these have mean zero under the model. The cells of a pair are
    in the plane; those of a single time are crossed with thirds of the linear predictor.
    """
    solved.check_regular("test of fit")
    units, is_single = solved.units, len(solved.units.members) == 1
    edges = [_edges(solved, place) for place in range(len(units.members))]
    thirds = _risk_cuts(solved) if is_single else np.empty(0)
    found = [_cells(solved, block, edges, thirds) for block in blocks(units)]
    common = sum(it[1] for it in found) * units.per_weight >= _LEAST_EXPECTED
    parts = [_Residuals(it.residuals[:, common], it.cross[:, common]) for it, _ in found]
    null = f"the model gives the {'' if is_single else 'joint '}distribution of the time"
    return _moment_test(
        solved, parts, null + "s" * (not is_single), "Chi-square test on cell residuals"
    )


def _edges(solved: Solved, place: int) -> Floats:
    units, n_margins = solved.units, len(solved.model.margins)
    times = units.pooled(list(range(place % n_margins, len(units.members), n_margins)))
    events = times.design.weights @ np.isfinite(times.limits.right[0]) * units.per_weight
    ended = events / (times.size * units.per_weight)
    count = int(np.clip(events / _EVENTS_FOR_A_CUT, 1, 3 if n_margins == 1 else 2))
    # Where few have ended, the survivors fill the last cell.
    shares = np.minimum(
        np.arange(1, count + 1) / (count + 1) / ended, np.arange(1, count + 1) / (count + 0.3)
    )
    return np.unique(np.append(quantiles(*times.event_limits(), shares), [-np.inf, np.inf]))


def _risks(solved: Solved, units: MarginSample) -> Floats:
    # Rounded, so that equal covariates fall on the same side of a cut.
    coefficients = solved.full[solved.model.margins[0].coefficients]
    risks: Floats = np.round(coefficients @ units.members[0].covariates, 9)
    return risks


def _risk_cuts(solved: Solved) -> Floats:
    risks, weights = _risks(solved, solved.units), solved.units.design.weights
    order = np.argsort(risks)
    cuts = quantiles(risks[order], np.cumsum(weights[order]) / weights.sum(), np.array([1, 2]) / 3)
    return np.unique(cuts.clip(max=risks[risks < risks.max()].max(initial=risks.min())))


def _cells(
    solved: Solved, units: MarginSample, edges: list[Floats], thirds: Floats
) -> tuple[_Residuals, Floats]:
    """With the weight that each cell is expected to hold."""
    groups = np.eye(len(thirds) + 1)[np.searchsorted(thirds, _risks(solved, units))]
    weighted = units.design.weights[:, None] * groups
    (seen, seen_slopes), (prior, prior_slopes) = (
        _shares(solved, units, it, edges, weighted) for it in (units.limits, units.possible)
    )
    residuals = ((seen - prior)[:, :, None] * groups).transpose(1, 0, 2).reshape(len(units), -1)
    cross = (prior_slopes - seen_slopes).transpose(1, 0, 2).reshape(solved.model.size, -1)
    return _Residuals(residuals, cross), (prior @ weighted).ravel()


def _shares(
    solved: Solved, units: MarginSample, known: Rectangles, edges: list[Floats], weighted: Floats
) -> tuple[Floats, Floats]:
    """Each cell's chance given `known`, and the gradient of its sum in each group.

    They are differences of the chances of outlasting the cells' corners.
    """
    model, full, shape = solved.model, solved.full, tuple(map(len, edges))
    whole, whole_slopes = Located(model, units.members, known).log_chances(full)
    shares, slopes = (
        np.zeros((*shape, len(units))),
        np.zeros((*shape, model.size, weighted.shape[1])),
    )
    for corner in np.ndindex(*(size - 1 for size in shape)):
        times = np.array([[it[at]] for it, at in zip(edges, corner, strict=True)])
        shares[corner] = (times < known.right).all(axis=0)
        if len(cut := np.flatnonzero(shares[corner] * (times > known.left).any(axis=0))):
            part = Rectangles(np.maximum(known.left, times), known.right).take(cut)
            logs, own = Located(model, [it.take(cut) for it in units.members], part).log_chances(
                full
            )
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


def _moment_test(solved: Solved, parts: list[_Residuals], null: str, method: str) -> HypothesisTest:
    """It allows for the parameters having been estimated, and for the design."""
    design, directions = solved.units.design, solved.estimate.directions.determined
    independent = design.unclustered()
    whitening = whitener(score_covariance((it.residuals for it in parts), independent)).T
    response = directions @ (directions.T @ sum(it.cross for it in parts) @ whitening)
    estimated = scores_along(solved.model, solved.units, solved.full, response)
    residuals = np.concatenate(
        [it.residuals @ whitening - by for it, by in zip(parts, estimated, strict=True)]
    )
    left, axes = np.linalg.eigh(score_covariance([residuals], independent))
    residuals = residuals @ axes[:, left > _LEAST_LEFT]
    if not residuals.shape[1]:
        raise DataError(
            "The model has as many parameters as the data can check, so there is nothing to test."
        )
    distance = whitener(score_covariance([residuals], design)) @ (design.weights @ residuals)
    test = chi_square_test(float(distance @ distance), len(distance), null, method)
    return under_design(test, design.scheme.degrees, residuals.shape[1])
