"""Rao and Scott's scale for a likelihood ratio under a design, point by point.

It is the design's variance of a score over that score's information. The score is a row's chance
of lying in the orthant given what was seen, which needs no matrix however many the regions.
"""

import numpy as np

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function, in_orthants, upper_corners
from bicens._curves.units import Units
from bicens._runtime.native import core

# A score whose mean square is below this is rounding.
_NO_SCORE = 1e-14


def design_effects(fitted: Distribution, units: Units, points: Ints, of: Function) -> Floats:
    """In units of weight, and never below that of the sampling weights alone."""
    corners, masses = upper_corners(fitted.estimate.regions), fitted.estimate.masses
    design, seen = units.design, _chances(fitted, masses)

    def effect(inside: Floats) -> float:
        given, beforehand = _chances(fitted, masses * inside) / seen
        score = given - beforehand
        squared = score[units.rows] ** 2
        if (information := design.weights @ squared) <= _NO_SCORE * design.weights.sum():
            return np.nan
        return float(
            max(units.variances(score[:, None])[0], design.squares @ squared) / information
        )

    effects = np.array([effect(in_orthants(corners, it[None], of)[0] * 1.0) for it in points])
    if np.isnan(effects).any():
        # An estimate of 0 or 1 has no score, and borrows the effect at the medians.
        halves = [effect(_below_median(times, masses)) for times in corners.T]
        effects[np.isnan(effects)] = np.nanmax(
            [design.squares.sum() / design.weights.sum(), *halves]
        )
    return effects


def _below_median(times: Ints, masses: Floats) -> Floats:
    order = np.argsort(times, kind="stable")
    shares = np.cumsum(masses[order])
    # The last time would take in every region.
    at = min(times[order[np.searchsorted(shares, 0.5)]], times.max() - 1)
    return np.where(times <= at, 1.0, 0.0)


def _chances(fitted: Distribution, masses: Floats) -> Floats:
    """The mass in each row, above the mass at the times at which it could have been seen."""
    sample, regions = fitted.sample, fitted.estimate.regions
    with core() as runner:
        inside = _core.row_sums(sample.rows, regions, masses, runner)
        if sample.entry is None:
            return np.array([inside, np.full(len(inside), masses.sum())])
        spans = np.stack([sample.entry, np.full_like(sample.entry, regions.max())], axis=1)
        return np.array([inside, _core.row_sums(spans[:, None], regions, masses, runner)])
