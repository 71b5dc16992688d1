"""This module describes all the distributions that maximise the likelihood, and bounds over them.

The maximum fixes every row's probability, but need not identify two things. A region's mass
may lie anywhere inside it. On several axes, mass may also move between regions, in the *exchanges*
that `null_space.py` finds. The bounds allow for both, and each is attained by some maximiser.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. An exchange is a set of regions that can trade mass without changing any row's probability.
Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the
open gap after it. A *point* has one atom on each axis. The *orthant* of a point t is the set T > t
on every axis for the survival function, and T ≤ t on every axis for the cdf.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.null_space import (
    Exchange,
    LinearProgram,
    NullSpace,
    can_move,
    find_null_space,
    largest_gains,
)
from bicens._curves.orthants import (
    Function,
    blocks,
    distinct_spans,
    extreme_corners,
    in_orthants,
    orthant_sums,
)
from bicens._curves.risk import first_gap_in_risk_set
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample, Spans, core, likelihood_advice

# The core lists at most this many regions that can have mass, to bound its memory.
MOST_REGIONS = 5_000_000
# This bounds the side of a dense matrix, which then takes about 300 MB.
MOST_IN_A_MATRIX = 6_000
# The cheap search for masses that all maximisers share stops after this many passes. A matrix
# factorisation settles the rest.
_PINNING_PASSES = 10


@dataclass(frozen=True, eq=False)
class Maximisers:
    """Maximisers describes the distributions that give every row its fitted probability."""

    sample: RankedSample
    regions: Spans
    """These are the regions on which a maximiser can have mass, as regions × axes × 2."""
    masses: Floats
    """These are the regions' masses under one maximiser. Some may be zero."""

    @classmethod
    def of(cls, sample: RankedSample, estimate: Estimate) -> "Maximisers":
        """Refine an estimate, and list every region on which a maximiser can have mass.

        A fit with delayed entry and a product-limit estimate keep their own regions.
        """
        if sample.entry is not None or _is_product_limit(sample, estimate):
            return cls(sample, estimate.regions, estimate.masses)
        with core() as runner:
            listed, fit = _core.maximisers(sample, estimate, MOST_REGIONS, runner)
        refined = Estimate(*fit)
        # Rounding can leave a region with next to no mass just off the list.
        regions, positions = distinct_spans(np.concatenate([listed, refined.regions]))
        masses = np.bincount(positions[len(listed) :], refined.masses, len(regions))
        return cls(sample, regions, masses.astype(np.float64))

    def row_sums(self, values: Floats) -> Floats:
        """Return, for each row, the sum of `values` over the regions that it holds."""
        with core() as runner:
            return _core.row_sums(self.sample.rows, self.regions, values, runner)

    def gram(self, values: Floats, chosen: Ints) -> Floats:
        """Return Σ values[i] × aᵢ aᵢᵀ over the rows i, as a matrix of chosen × chosen regions.

        aᵢ is 1 for each of the `chosen` regions that lies inside row i's interval, and else 0.
        """
        check_matrix(len(chosen))
        with core() as runner:
            matrix = _core.gram(self.sample.rows, self.regions[chosen], values, runner)
        return matrix.reshape(len(chosen), len(chosen))

    @property
    def exchanges(self) -> list[Exchange]:
        """Return the sets of regions that can trade mass without changing a row's probability."""
        return self._null_space.exchanges

    @property
    def basis(self) -> Ints:
        """Return the indices of a largest set of linearly independent regions.

        Each region stands for the column of zeros and ones that marks the rows which hold it.
        """
        return np.setdiff1d(np.arange(len(self.regions)), self._null_space.redundant)

    @cached_property
    def are_unique(self) -> bool:
        """Say whether all maximisers give the regions the same masses."""
        return first_gap_in_risk_set(self.sample) is None and not can_move(self.exchanges)

    def bounds(self, points: Ints, of: Function) -> tuple[Floats, Floats]:
        """Return the least and the most mass that a maximiser can put in each point's orthant.

        The least counts the regions that lie wholly inside, and the most those that touch it.
        """
        least_corners, most_corners = extreme_corners(self.regions, of)
        lower = orthant_sums(least_corners, self.masses, points, of)
        lower = lower - self._exchange_gains(least_corners, points, of, -1)
        upper = orthant_sums(most_corners, self.masses, points, of)
        upper = upper + self._exchange_gains(most_corners, points, of, 1)
        gap_atom = first_gap_in_risk_set(self.sample)
        if gap_atom is not None:
            # Any part of the survivors may have had their events while nobody was at risk.
            is_after_gap = points[:, 0] >= gap_atom
            if of == "survival":
                lower[is_after_gap] = 0.0
            else:
                upper[is_after_gap] = 1.0
        return np.clip(lower, 0.0, 1.0), np.clip(upper, 0.0, 1.0)

    def largest(self, values: Floats) -> Floats:
        """Return the maximum of Σ value × mass over the maximisers, for each column of `values`.

        `values` is regions × columns. A column with an infinite value gets ∞.
        """
        maxima = np.full(values.shape[1], np.inf)
        for index in np.flatnonzero(np.isfinite(values).all(axis=0)):
            column = values[:, index]
            # The programs' tolerances are absolute, so the values are scaled to a range of 1.
            scale = np.ptp(column) or 1.0
            programs = []
            for exchange in self.exchanges:
                slopes = exchange.slopes(column[exchange.regions] / scale)
                if slopes.any():
                    programs.append(LinearProgram(exchange, slopes))
            maxima[index] = self.masses @ column + scale * largest_gains(programs).sum()
        return maxima

    def matching(self, others: Spans) -> Bools:
        """Return a matrix whose entry (i, j) says whether others[i] equals self.regions[j]."""
        matches = [
            (others[block, None] == self.regions).all(axis=(2, 3))
            for block in blocks(len(others), self.regions.size)
        ]
        return np.concatenate(matches)

    def is_determined(self, values: Bools | Floats) -> Bools:
        """Say which linear functions Σ value × mass no exchange of mass can change.

        `values` is functions × regions, and the result has an entry for each function.
        """
        is_determined = np.ones(len(values), dtype=np.bool_)
        for exchange in self.exchanges:
            is_determined &= ~exchange.slopes(values[:, exchange.regions]).any(axis=1)
        return is_determined

    def _exchange_gains(self, corners: Ints, points: Ints, of: Function, sign: int) -> Floats:
        """Return how far exchanges can raise `sign` × the mass in each point's orthant.

        A region counts as inside if its row of `corners`, regions × axes, is inside.
        """
        gains = np.zeros(len(points))
        if not self.exchanges:
            return gains
        n_exchanging = sum(len(exchange.regions) for exchange in self.exchanges)
        for block in blocks(len(points), n_exchanging):
            programs: list[LinearProgram] = []
            # For each exchange, this holds the points that it moves and their programs' numbers.
            assignments = []
            for exchange in self.exchanges:
                is_inside = in_orthants(corners[exchange.regions], points[block], of)
                # Adding zero turns −0 into 0, so that points with equal slopes share a program.
                slopes = sign * exchange.slopes(is_inside) + 0.0
                moved_points = np.flatnonzero(slopes.any(axis=1))
                distinct, positions = np.unique(slopes[moved_points], axis=0, return_inverse=True)
                assignments.append((moved_points, len(programs) + positions.ravel()))
                programs += [LinearProgram(exchange, objective) for objective in distinct]
            program_gains = largest_gains(programs)
            for moved_points, program_numbers in assignments:
                gains[block][moved_points] += program_gains[program_numbers]
        return gains

    @cached_property
    def _null_space(self) -> NullSpace:
        """Find the ways in which the masses can change while every row keeps its probability."""
        unpinned = self._unpinned_regions()
        if not len(unpinned):
            return NullSpace([], unpinned)
        gram = self.gram(np.ones(len(self.sample.rows)), unpinned)
        return find_null_space(gram, unpinned, self.masses[unpinned])

    def _unpinned_regions(self) -> Ints:
        """Return the regions whose masses a cheap search cannot show to be fixed.

        A row that holds one region of unknown mass pins that mass, which may pin others in turn.
        """
        n_regions, n_axes, _ = self.regions.shape
        if n_axes == 1:
            # On one axis each region ends a row that holds no later one, so all are pinned.
            return np.empty(0, dtype=np.int64)
        is_unknown = np.ones(n_regions)
        for _ in range(_PINNING_PASSES):
            if not is_unknown.any():
                break
            holds_one_unknown = self.row_sums(is_unknown) == 1
            if not holds_one_unknown.any():
                break
            # In such a row, the sum of the unknown regions' numbers is the number of that region.
            number_sums = self.row_sums(is_unknown * np.arange(n_regions))
            pinned = number_sums[holds_one_unknown].astype(np.int64)
            is_unknown[pinned] = 0.0
        return np.flatnonzero(is_unknown)


def _is_product_limit(sample: RankedSample, estimate: Estimate) -> bool:
    """Say whether this is the closed form for one right-censored time, which needs no refining."""
    if sample.rows.shape[1] > 1 or estimate.gap > 0:
        return False
    start, end = sample.rows[:, 0].T
    return bool(((end - start == 1) | (end == end.max())).all())


def check_matrix(count: int, what: str = "regions") -> None:
    """Refuse a dense square matrix over too many "regions" or "points", as `what` says."""
    if count > MOST_IN_A_MATRIX:
        remedy = likelihood_advice() if what == "regions" else "Ask for fewer."
        raise DataError(
            f"This needs a matrix over {count:,} {what}, and the limit is {MOST_IN_A_MATRIX:,}. "
            + remedy
        )
