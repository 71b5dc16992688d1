"""Log-rank and Wilcoxon scores of one censored time, from the fit of all groups together.

The fit's regions are numbered, and S[j] is the mass of region j and all later ones. Each kind of
score is a direction φ in which S could move. A row that holds the regions from l to before r, and
enters before region e, has the score (φ[l] − φ[r]) / (S[l] − S[r]) − φ[e] / S[e]. In a stratified
test each stratum has its own fit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, cg

from bicens._arrays import Floats, Ints
from bicens._curves.axes import Axis
from bicens._curves.solving import distribution, solve
from bicens._errors import BicensError, ConvergenceWarning, warn
from bicens._npmle.group_rows import rows_of_each
from bicens._npmle.risk_sets import warn_of_near_ties
from bicens._runtime.native import Estimate, SolverSettings
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals

Kind: TypeAlias = Literal["logrank", "wilcoxon"]

# Keeps the band invertible where delayed entry leaves a mass undetermined.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Scores:
    kind: Kind
    survival: Floats
    """S from 1 down to 0, for one fit after another."""
    left: Ints
    right: Ints
    entry: Ints
    starts: Ints
    """Where each fit's S begins."""

    def values(self) -> Floats:
        """Each row's score, which is high if its event is early."""
        return self.along(self._direction()[:, None], slice(None))[:, 0]

    def along(self, directions: Floats, rows: slice) -> Floats:
        """Rows × directions: the slopes of these rows' log-likelihoods."""
        left, right, entry = self.left[rows], self.right[rows], self.entry[rows]
        survival = self.survival[:, None]
        event = (directions[left] - directions[right]) / (survival[left] - survival[right])
        slopes: Floats = event - directions[entry] / survival[entry]
        return slopes

    def adjustments(self, weights: Floats, groups: Ints) -> Floats:
        """S × groups. A row's slope along a column is how it moves that group's sum by the fit."""
        left, right, entry, size = self.left, self.right, self.entry, len(self.survival)
        chances, seen = self.survival[left] - self.survival[right], self.survival[entry]
        count, direction = int(groups.max()) + 1, self._direction()

        def gradients(event: Floats, entering: Floats) -> Floats:
            places = np.concatenate([left, right, entry]) * count + np.tile(groups, 3)
            terms = np.concatenate([event / chances, -event / chances, -entering / seen])
            return np.bincount(places, terms, size * count).reshape(size, count).astype(np.float64)

        slopes = self._through_direction(gradients(weights, weights)) - gradients(
            weights * (direction[left] - direction[right]) / chances,
            weights * direction[entry] / seen,
        )
        event, entering = weights / chances**2, weights / seen**2
        terms = np.concatenate([event, event, -event, -event, -entering])
        rows, columns = (
            np.r_[left, right, left, right, entry],
            np.r_[left, right, right, left, entry],
        )
        information = sparse.csr_array((terms, (rows, columns)), shape=(size, size))
        adjustments = np.zeros_like(slopes)
        # Each fit's first S is always 1, and its last 0.
        is_free = self.survival > 0
        is_free[self.starts] = False
        if len(free := np.flatnonzero(is_free)):
            adjustments[free] = _solve(information[free][:, free], slopes[free])
        return adjustments

    def _fit_codes(self) -> Ints:
        """Return the number of the fit to which each S belongs."""
        lengths = np.diff(self.starts, append=len(self.survival))
        return np.repeat(np.arange(len(lengths)), lengths)

    def _earlier(self) -> Floats:
        """Return the S before each, with 1 before a fit's first."""
        earlier = np.roll(self.survival, 1)
        earlier[self.starts] = 1
        return earlier

    def _cumulative_hazard(self) -> Floats:
        totals = np.cumsum(1 - self.survival / self._earlier())
        return totals - totals[self.starts][self._fit_codes()]

    def _direction(self) -> Floats:
        """The log-rank one is Sun's, which gives the usual test on right-censored times."""
        if self.kind == "logrank":
            return -self.survival * self._cumulative_hazard()
        return self.survival * (self.survival - 1)

    def _through_direction(self, slopes: Floats) -> Floats:
        """Slopes in φ, as slopes in S."""
        survival = self.survival[:, None]
        if self.kind == "wilcoxon":
            return (2 * survival - 1) * slopes
        later = np.cumsum((survival * slopes)[::-1], axis=0)[::-1]
        # These sums end with each fit's last S, and a fit's first S follows no hazard.
        lasts = np.append(self.starts[1:], len(survival)) - 1
        later -= later[lasts][self._fit_codes()]
        later[self.starts] = 0
        earlier = self._earlier()[:, None]
        result = later / earlier - self._cumulative_hazard()[:, None] * slopes
        result[:-1] -= (later * survival / earlier**2)[1:]
        return result


def pooled_scores(
    observations: Observations, position: int, kind: Kind, strata: Ints | None = None
) -> Scores:
    """Fit the time at this position with the groups pooled, in each stratum apart."""
    time = observations.times[position]
    design = Design(observations.design.counts, observations.design.sampling_weights)
    settings = SolverSettings()
    limits = [time.left, time.right, np.array([-np.inf, np.inf])]
    if time.entry is not None:
        limits.append(time.entry)
    axis = Axis(time.name, time.scale, time.closed, np.unique(np.concatenate(limits)))
    atoms = _atoms(axis, time)
    if strata is None:
        fit_codes = np.zeros(len(design), dtype=np.int64)
        alone = Observations([time], design)
        (solved,) = solve(settings, [alone])
        fitted = distribution(solved, alone, settings, "sampling")
        fits = [(fitted.axes[0].values, fitted.estimate)]
    else:
        fit_codes = strata if time.entry is None else _linked_rows(strata, atoms)
        parts = [Observations([time.take(it)], design.take(it)) for it in rows_of_each(fit_codes)]
        fits = _fit_each(parts, settings)
        warn_of_near_ties(time, axis.values)

    curves = []
    first_times = []
    first_atoms = []
    for values, estimate in fits:
        order = np.argsort(estimate.regions[:, 0, 0])
        survival = np.append(np.cumsum(estimate.masses[order][::-1])[::-1], 0.0)
        curves.append(survival / survival[0])
        first_atoms.append(estimate.regions[order, 0, 0])
        first_times.append(values[first_atoms[-1] // 2])
    # The regions of all fits are put in one order: by fit, and then by their atom on `axis`.
    lengths = np.array([len(curve) for curve in curves])
    n_atoms = 2 * len(axis.values)
    regions = axis.atoms(np.concatenate(first_times)) + np.concatenate(first_atoms) % 2
    regions += n_atoms * np.repeat(np.arange(len(fits)), lengths - 1)
    # Each earlier fit has one more S than regions.
    left, right, entry = np.searchsorted(regions, atoms + n_atoms * fit_codes) + fit_codes
    return Scores(kind, np.concatenate(curves), left, right, entry, np.cumsum(lengths) - lengths)


def _fit_each(parts: list[Observations], settings: SolverSettings) -> list[tuple[Floats, Estimate]]:
    """Return the distinct limits and the fit of each part."""
    fits = []
    for solved in solve(settings, parts):
        if isinstance(solved, BicensError):
            raise solved
        ((values, _),), _, estimate = solved
        fits.append((values, Estimate(*estimate)))
    if any(estimate.gap > settings.tol for _, estimate in fits):
        warn("Some of the strata's fits did not converge.", ConvergenceWarning)
    return fits


def _linked_rows(strata: Ints, atoms: Ints) -> Ints:
    """Split each stratum where rows enter that no earlier entrant is known to have lived to meet.

    The likelihood has no maximiser across such a gap, and small strata are full of them. The rows
    on its two sides are never at risk together, so each side is fitted alone.
    """
    start, _, entry = atoms + strata * (int(atoms.max()) + 1)
    order = np.argsort(entry)
    reached = np.maximum.accumulate(start[order])
    codes = np.empty_like(strata)
    codes[order] = np.cumsum(np.append(False, entry[order][1:] > reached[:-1]))
    return codes


def _atoms(axis: Axis, time: Intervals) -> Ints:
    """Where each row starts, ends and enters."""
    exact = time.left == time.right
    start = axis.atoms(time.left) + (~exact & (time.closed == "right"))
    end = axis.atoms(time.right) + (exact | (time.closed != "left"))
    entry = np.zeros_like(start)
    if time.entry is not None:
        entry = axis.atoms(time.entry) + (not time.includes_entry)
    return np.array([np.maximum(start, entry), end, entry])


def _solve(information: sparse.csr_array, slopes: Floats) -> Floats:
    """Wide intervals would fill a factor in. Exact times need only its three middle diagonals."""
    diagonal, beside = information.diagonal(), information.diagonal(1)
    diagonal += _RIDGE * (np.abs(diagonal) + 1)
    band = np.array([np.r_[0, beside], diagonal, np.r_[beside, 0]])
    inverse = LinearOperator(
        information.shape, partial(solve_banded, (1, 1), band), dtype=np.float64
    )
    solved = [cg(information, column, rtol=1e-7, M=inverse) for column in slopes.T]
    if any(failed for _, failed in solved):
        warn("The variance of the groups' scores did not converge.", ConvergenceWarning)
    return np.column_stack([solution for solution, _ in solved])
