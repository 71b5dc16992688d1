"""This module computes design effects for likelihood-ratio intervals, after Rao and Scott.

A design effect multiplies the critical value of the likelihood ratio statistic. Each point, which
has a time on each axis, has its own: the design's variance of a score over that score's
information.

Let A be the event whose probability is estimated at the point: T > t on every axis for the
survival, or T ≤ t for the cdf. A row's score is P(A given its censoring interval) − P(A given only
its entry). This needs no matrix, however many the regions are.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1
is the open gap after it.
"""

import numpy as np

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function, in_orthants, upper_corners
from bicens._curves.units import Units
from bicens._runtime.native import core

# A score whose mean square is below this is rounding error.
_NO_SCORE = 1e-14


def design_effects(fitted: Distribution, units: Units, points: Ints, of: Function) -> Floats:
    """Return the design effect of the estimate at each of the points × axes.

    For scores u and weights w, the effect is Var(Σ w u) / Σ w u², so it grows with the scale of the
    weights. It is never below Σ w² u² / Σ w u², which is the effect of the sampling weights alone.
    """
    corners = upper_corners(fitted.estimate.regions)
    masses = fitted.estimate.masses
    design = units.design
    total_masses = _masses_by_row(fitted, masses)

    def effect_for(is_inside: Floats) -> float:
        """Return the effect for the set of regions marked 1, or NaN if the set has no score."""
        given_interval, given_entry = _masses_by_row(fitted, masses * is_inside) / total_masses
        scores = given_interval - given_entry
        squared_scores = scores[units.rows] ** 2
        information = design.weights @ squared_scores
        if information <= _NO_SCORE * design.weights.sum():
            return np.nan
        design_variance = units.variances(scores[:, None])[0]
        independent_variance = design.squares @ squared_scores
        return float(max(design_variance, independent_variance) / information)

    effects = np.empty(len(points))
    for index, point in enumerate(points):
        (is_inside,) = in_orthants(corners, point[None], of)
        effects[index] = effect_for(is_inside.astype(np.float64))
    has_no_score = np.isnan(effects)
    if has_no_score.any():
        # An estimate of 0 or 1 has no score, so it borrows the largest effect at an axis's median.
        at_medians = [effect_for(_up_to_median(atoms, masses)) for atoms in corners.T]
        of_weights = design.squares.sum() / design.weights.sum()
        effects[has_no_score] = np.nanmax([of_weights, *at_medians])
    return effects


def _up_to_median(atoms: Ints, masses: Floats) -> Floats:
    """Return 1 for each region whose atom on one axis is at most the median, and otherwise 0."""
    order = np.argsort(atoms, kind="stable")
    cdf = np.cumsum(masses[order])
    median = atoms[order[np.searchsorted(cdf, 0.5)]]
    # A cut point at the last atom would take in every region, and so leave no score.
    cut = min(median, atoms.max() - 1)
    return np.where(atoms <= cut, 1.0, 0.0)


def _masses_by_row(fitted: Distribution, masses: Floats) -> Floats:
    """Return 2 × rows: the mass in each row's interval, and the mass from its entry onwards."""
    sample = fitted.sample
    regions = fitted.estimate.regions
    with core() as runner:
        in_interval = _core.row_sums(sample.rows, regions, masses, runner)
        if sample.entry is None:
            after_entry = np.full(len(in_interval), masses.sum())
        else:
            ends = np.full_like(sample.entry, regions.max())
            spans = np.stack([sample.entry, ends], axis=1)
            after_entry = _core.row_sums(spans[:, None], regions, masses, runner)
    return np.array([in_interval, after_entry])
