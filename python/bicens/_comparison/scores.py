"""This module gives the log-rank and Wilcoxon scores of one censored time, from a pooled fit.

The fit's regions are numbered, and S[j] is the mass of region j and all later ones. The index j is
a *step*, and a fit has one more step than regions, at which S is 0. Each kind of score is a
direction φ in which S could move. A row that holds the regions from l to before r, and enters
before region e, has the score

    (φ[l] − φ[r]) / (S[l] − S[r]) − φ[e] / S[e],

which is the derivative of its log-likelihood along φ. The log-rank direction is −S Λ, where Λ sums
the discrete hazards (Sun 1996). The Wilcoxon direction is S (S − 1) (Peto and Peto 1972). In a
stratified test each stratum has its own fit, and the fits' steps are laid end to end.

The *pooled fit* is the nonparametric MLE with all groups together, and its *regions* are the
intervals on which it has mass. Times are coded as integer *atoms*: atom 2k is an axis's k-th
distinct limit, and atom 2k + 1 is the open gap after it. A *span* (start, end) is the interval of
the atoms start ≤ atom < end.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, cg

from bicens._arrays import Floats, Ints
from bicens._comparison.labelled_rows import rows_by_code
from bicens._comparison.risk_sets import warn_of_near_ties
from bicens._curves.axes import Axis
from bicens._curves.solving import distribution, solve
from bicens._errors import BicensError, ConvergenceWarning, warn
from bicens._runtime.native import Estimate, SolverSettings
from bicens._sample.design import Design
from bicens._sample.observations import Observations
from bicens._times.intervals import Intervals

Kind: TypeAlias = Literal["logrank", "wilcoxon"]

# This ridge keeps the preconditioner invertible where delayed entry leaves a mass undetermined.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Scores:
    """Scores holds the pooled survival and each row's steps in it, which give the rows' scores."""

    kind: Kind
    survival: Floats
    """This is S at each step. It falls from 1 to 0, for one fit after another."""
    left: Ints
    """This is each row's step l, which is that of the first region that it holds."""
    right: Ints
    """This is each row's step r, which follows the last region that it holds."""
    entry: Ints
    """This is each row's step e, which is that of the first region in which it could be seen."""
    starts: Ints
    """This is the first step of each fit."""

    def values(self) -> Floats:
        """Return each row's score, which is high if its event is early."""
        return self.along(self._direction()[:, None], slice(None))[:, 0]

    def along(self, directions: Floats, rows: slice) -> Floats:
        """Return the derivatives of these rows' log-likelihoods as S moves in each direction.

        `directions` is steps × directions, and the result is rows × directions.
        """
        left = self.left[rows]
        right = self.right[rows]
        entry = self.entry[rows]
        survival = self.survival[:, None]
        of_interval = (directions[left] - directions[right]) / (survival[left] - survival[right])
        derivatives: Floats = of_interval - directions[entry] / survival[entry]
        return derivatives

    def adjustments(self, weights: Floats, groups: Ints) -> Floats:
        """Return the directions, steps × groups, that allow for the estimation of S.

        A group's direction is I⁻¹ ∂U/∂S, where I is the information in S and U is the group's
        weighted sum of scores. Passing it to `along` gives, for each row, the part of the
        derivative of U in that row's weight that comes from the change in the pooled fit.
        """
        gradients = self._gradients_of_sums(weights, groups)
        information = self._information(weights)
        # Each fit's first S is always 1, and its last 0.
        is_free = self.survival > 0
        is_free[self.starts] = False
        free = np.flatnonzero(is_free)
        adjustments = np.zeros_like(gradients)
        if len(free):
            adjustments[free] = _solve_information(information[free][:, free], gradients[free])
        return adjustments

    def _gradients_of_sums(self, weights: Floats, groups: Ints) -> Floats:
        """Return the derivatives in S of each group's weighted sum of scores, as steps × groups.

        A score depends on S through φ in its numerators, and directly in its denominators.
        """
        n_steps = len(self.survival)
        n_groups = int(groups.max()) + 1
        probabilities = self.survival[self.left] - self.survival[self.right]
        entry_survival = self.survival[self.entry]

        def summed(interval_factors: Floats, entry_factors: Floats) -> Floats:
            """Sum a × ∂ log(S[l] − S[r]) − b × ∂ log S[e] by group, for row factors a and b."""
            steps = np.concatenate([self.left, self.right, self.entry])
            cells = steps * n_groups + np.tile(groups, 3)
            of_interval = interval_factors / probabilities
            terms = np.concatenate([of_interval, -of_interval, -entry_factors / entry_survival])
            table = np.bincount(cells, terms, n_steps * n_groups).astype(np.float64)
            return table.reshape(n_steps, n_groups)

        direction = self._direction()
        through_numerators = self._chain_rule(summed(weights, weights))
        through_denominators = summed(
            weights * (direction[self.left] - direction[self.right]) / probabilities,
            weights * direction[self.entry] / entry_survival,
        )
        return through_numerators - through_denominators

    def _information(self, weights: Floats) -> sparse.csr_array:
        """Return the observed information in S, as steps × steps.

        It is minus the second derivative of Σ weight × (log(S[l] − S[r]) − log S[e]).
        """
        of_interval = weights / (self.survival[self.left] - self.survival[self.right]) ** 2
        of_entry = weights / self.survival[self.entry] ** 2
        values = np.concatenate([of_interval, of_interval, -of_interval, -of_interval, -of_entry])
        rows = np.concatenate([self.left, self.right, self.left, self.right, self.entry])
        columns = np.concatenate([self.left, self.right, self.right, self.left, self.entry])
        n_steps = len(self.survival)
        return sparse.csr_array((values, (rows, columns)), shape=(n_steps, n_steps))

    def _fit_codes(self) -> Ints:
        """Return the number of the fit to which each step belongs."""
        lengths = np.diff(self.starts, append=len(self.survival))
        return np.repeat(np.arange(len(lengths)), lengths)

    def _previous_survival(self) -> Floats:
        """Return S[j − 1] for each step j, with 1 at a fit's first step."""
        previous = np.roll(self.survival, 1)
        previous[self.starts] = 1
        return previous

    def _cumulative_hazard(self) -> Floats:
        """Return Λ[j] = Σ (1 − S[k] / S[k − 1]), over the steps k ≤ j of the same fit."""
        totals = np.cumsum(1 - self.survival / self._previous_survival())
        return totals - totals[self.starts][self._fit_codes()]

    def _direction(self) -> Floats:
        """Return φ at each step. Sun's gives the usual log-rank scores on right-censored times."""
        if self.kind == "logrank":
            return -self.survival * self._cumulative_hazard()
        return self.survival * (self.survival - 1)

    def _chain_rule(self, gradients: Floats) -> Floats:
        """Convert derivatives in φ, steps × columns, to derivatives in S of the same shape.

        The log-rank φ[j] = −S[j] Λ[j] depends on every earlier S. For derivatives g in φ, and
        T[k] = Σ g[j] S[j] over j ≥ k, the derivative in S[k] is

            T[k] / S[k − 1] − Λ[k] g[k] − T[k + 1] S[k + 1] / S[k]².
        """
        survival = self.survival[:, None]
        if self.kind == "wilcoxon":
            return (2 * survival - 1) * gradients
        tail_sums = np.cumsum((survival * gradients)[::-1], axis=0)[::-1]
        # These sums must end with each fit's last step, and a fit's first step follows no hazard.
        last_steps = np.append(self.starts[1:], len(survival)) - 1
        tail_sums -= tail_sums[last_steps][self._fit_codes()]
        tail_sums[self.starts] = 0
        previous = self._previous_survival()[:, None]
        in_survival = tail_sums / previous - self._cumulative_hazard()[:, None] * gradients
        in_survival[:-1] -= (tail_sums * survival / previous**2)[1:]
        return in_survival


class _PooledFit(NamedTuple):
    """A _PooledFit is the nonparametric MLE of one stratum, with its groups taken together."""

    limits: Floats
    """These are the stratum's own distinct limits, to which the estimate's atoms refer."""
    estimate: Estimate


def pooled_scores(
    observations: Observations, position: int, kind: Kind, strata: Ints | None = None
) -> Scores:
    """Fit the time at this position with the groups pooled, and return the rows' scores.

    Each stratum has its own fit.
    """
    time = observations.times[position]
    design = Design(observations.design.counts, observations.design.sampling_weights)
    settings = SolverSettings()
    limits = [time.left, time.right, np.array([-np.inf, np.inf])]
    if time.entry is not None:
        limits.append(time.entry)
    axis = Axis(time.name, time.scale, time.closed, np.unique(np.concatenate(limits)))
    row_atoms = _row_atoms(axis, time)
    if strata is None:
        fit_codes = np.zeros(len(design), dtype=np.int64)
        whole = Observations([time], design)
        (solved,) = solve(settings, [whole])
        fitted = distribution(solved, whole, settings, "sampling")
        fits = [_PooledFit(fitted.axes[0].values, fitted.estimate)]
    else:
        fit_codes = strata if time.entry is None else _split_at_gaps(strata, row_atoms)
        parts = [
            Observations([time.take(rows)], design.take(rows)) for rows in rows_by_code(fit_codes)
        ]
        fits = _fit_parts(parts, settings)
        warn_of_near_ties(time, axis.values)
    return _locate_rows(kind, axis, fits, row_atoms, fit_codes)


def _locate_rows(
    kind: Kind, axis: Axis, fits: list[_PooledFit], row_atoms: Ints, fit_codes: Ints
) -> Scores:
    """Lay the fits' survival curves end to end, and find each row's three steps in its own fit.

    `row_atoms` is 3 × rows, on the common `axis`, and `fit_codes` has the number of each row's fit.
    """
    curves = []
    start_times = []
    local_starts = []
    for limits, estimate in fits:
        order = np.argsort(estimate.regions[:, 0, 0])
        survival = np.append(np.cumsum(estimate.masses[order][::-1])[::-1], 0.0)
        curves.append(survival / survival[0])
        starts = estimate.regions[order, 0, 0]
        local_starts.append(starts)
        start_times.append(limits[starts // 2])
    # A region that starts in the gap after a time (an odd atom) does so on the common axis too.
    region_starts = axis.atoms(np.concatenate(start_times)) + np.concatenate(local_starts) % 2
    # These keys put the regions of all fits in one order: by fit, and then by atom.
    n_steps = np.array([len(curve) for curve in curves])
    n_atoms = 2 * len(axis.values)
    region_keys = region_starts + n_atoms * np.repeat(np.arange(len(fits)), n_steps - 1)
    n_regions_before = np.searchsorted(region_keys, row_atoms + n_atoms * fit_codes)
    # Each earlier fit has one more step than regions.
    left, right, entry = n_regions_before + fit_codes
    first_steps = np.cumsum(n_steps) - n_steps
    return Scores(kind, np.concatenate(curves), left, right, entry, first_steps)


def _fit_parts(parts: list[Observations], settings: SolverSettings) -> list[_PooledFit]:
    """Fit each part of the rows alone, and give one warning if any of the fits did not converge."""
    fits = []
    for solved in solve(settings, parts):
        if isinstance(solved, BicensError):
            raise solved
        ranked_axes, _, estimate = solved
        limits, _ = ranked_axes[0]
        fits.append(_PooledFit(limits, Estimate(*estimate)))
    if any(fit.estimate.gap > settings.tol for fit in fits):
        warn("Some of the strata's fits did not converge.", ConvergenceWarning)
    return fits


def _split_at_gaps(strata: Ints, row_atoms: Ints) -> Ints:
    """Split each stratum at the gaps in its risk set, and return the number of each row's part.

    There is a gap where a row enters later than any earlier entrant is known to have lived. The
    likelihood has no maximiser across it, and small strata are full of them. The rows on its two
    sides are never at risk together, so each side is fitted alone.
    """
    # The shift puts each stratum after the one before, so that a gap also lies between them.
    start, _, entry = row_atoms + strata * (int(row_atoms.max()) + 1)
    order = np.argsort(entry)
    at_risk_until = np.maximum.accumulate(start[order])
    enters_after_gap = np.append(False, entry[order][1:] > at_risk_until[:-1])
    codes = np.empty_like(strata)
    codes[order] = np.cumsum(enters_after_gap)
    return codes


def _row_atoms(axis: Axis, time: Intervals) -> Ints:
    """Return 3 × rows: the start and the end of each row's span of atoms, and its entry's atom."""
    is_exact = time.left == time.right
    excludes_left = ~is_exact & (time.closed == "right")
    includes_right = is_exact | (time.closed != "left")
    start = axis.atoms(time.left) + excludes_left.astype(np.int64)
    end = axis.atoms(time.right) + includes_right.astype(np.int64)
    entry = np.zeros_like(start)
    if time.entry is not None:
        entry = axis.atoms(time.entry)
        if not time.includes_entry:
            entry += 1
    return np.array([np.maximum(start, entry), end, entry])


def _solve_information(information: sparse.csr_array, targets: Floats) -> Floats:
    """Return the inverse information times each column of `targets`, by conjugate gradients.

    A direct factor would be dense where intervals are wide. The preconditioner is the three middle
    diagonals, which for exact times are the whole matrix.
    """
    diagonal = information.diagonal()
    diagonal += _RIDGE * (np.abs(diagonal) + 1)
    off_diagonal = information.diagonal(1)
    band = np.array([np.r_[0, off_diagonal], diagonal, np.r_[off_diagonal, 0]])
    preconditioner = LinearOperator(
        information.shape, partial(solve_banded, (1, 1), band), dtype=np.float64
    )
    results = [cg(information, target, rtol=1e-7, M=preconditioner) for target in targets.T]
    if any(failed for _, failed in results):
        warn("The variance of the groups' scores did not converge.", ConvergenceWarning)
    return np.column_stack([solution for solution, _ in results])
