"""All the distributions that maximise the likelihood, and sharp bounds over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._curves.null_space import Exchange, can_move, find_exchanges, largest_gains
from bicens._curves.orthants import (
    Function,
    blocks,
    distinct_spans,
    extreme_corners,
    in_orthants,
    orthant_sums,
)
from bicens._curves.risk import first_unwatched_atom
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample, Spans, core, likelihood_instead

MOST_REGIONS = 5_000_000
MOST_IN_A_MATRIX = 6_000
_PEELING_PASSES = 10


@dataclass(frozen=True, eq=False)
class Maximisers:
    """Each puts all its mass on `regions`, and gives every row the same probability."""

    sample: RankedSample
    regions: Spans
    masses: Floats
    """Those of one maximiser. Some may be zero."""

    @classmethod
    def of(cls, sample: RankedSample, estimate: Estimate) -> "Maximisers":
        if sample.entry is not None or _is_product_limit(sample, estimate):
            return cls(sample, estimate.regions, estimate.masses)
        with core() as runner:
            regions, refined = _core.maximisers(sample, estimate, MOST_REGIONS, runner)
        # Rounding can leave a region with next to no mass just off the list.
        distinct, place = distinct_spans(np.concatenate([regions, refined[0]]))
        masses = np.bincount(place[len(regions) :], refined[1], len(distinct))
        return cls(sample, distinct, masses.astype(np.float64))

    def row_sums(self, values: Floats) -> Floats:
        """For each row, the sum of `values` over the regions that it holds."""
        with core() as runner:
            return _core.row_sums(self.sample.rows, self.regions, values, runner)

    def gram(self, values: Floats, chosen: Ints) -> Floats:
        """For each two chosen regions, the sum of `values` over the rows that hold both."""
        check_matrix(len(chosen))
        with core() as runner:
            matrix = _core.gram(self.sample.rows, self.regions[chosen], values, runner)
        return matrix.reshape(len(chosen), len(chosen))

    @property
    def exchanges(self) -> list[Exchange]:
        return self._freedom[0]

    @property
    def independent(self) -> Ints:
        """A largest set of regions whose masses the rows' probabilities fix, were the rest zero."""
        return np.setdiff1d(np.arange(len(self.regions)), self._freedom[1])

    @cached_property
    def are_unique(self) -> bool:
        return first_unwatched_atom(self.sample) is None and not can_move(self.exchanges)

    def bounds(self, points: Ints, of: Function) -> tuple[Floats, Floats]:
        """The least and the most mass that a maximiser can put in each point's orthant."""
        least, most = extreme_corners(self.regions, of)
        lower = orthant_sums(least, self.masses, points, of) - self._gain(least, points, of, -1)
        upper = orthant_sums(most, self.masses, points, of) + self._gain(most, points, of, 1)
        if (unwatched := first_unwatched_atom(self.sample)) is not None:
            # Any part of the survivors may have ended while nobody was at risk.
            later = points[:, 0] >= unwatched
            (lower if of == "survival" else upper)[later] = of == "cdf"
        return np.clip(lower, 0.0, 1.0), np.clip(upper, 0.0, 1.0)

    def largest(self, values: Floats) -> Floats:
        """For each column of regions × values, the most that Σ value × mass can be."""
        totals = np.full(values.shape[1], np.inf)
        for at in np.flatnonzero(np.isfinite(values).all(axis=0)):
            size = np.ptp(values[:, at]) or 1.0
            programs = [(it, it.slopes(values[it.regions, at] / size)) for it in self.exchanges]
            gains = largest_gains([program for program in programs if program[1].any()])
            totals[at] = self.masses @ values[:, at] + size * gains.sum()
        return totals

    def matching(self, others: Spans) -> Bools:
        """Other regions × these: which are the same."""
        ours, theirs = self.regions, others[:, None]
        parts = blocks(len(others), ours.size)
        return np.concatenate([(theirs[at] == ours).all(axis=(2, 3)) for at in parts])

    def is_fixed(self, indicators: Bools | Floats) -> Bools:
        """Whether no exchange can change the mass in each set of regions, or each weighted sum."""
        fixed = np.ones(len(indicators), dtype=np.bool_)
        for exchange in self.exchanges:
            fixed &= ~exchange.slopes(indicators[:, exchange.regions]).any(axis=1)
        return fixed

    def _gain(self, corners: Ints, points: Ints, of: Function, sign: int) -> Floats:
        """How far exchanges can raise `sign` × the mass in each orthant."""
        gains = np.zeros(len(points))
        if not self.exchanges:
            return gains
        for part in blocks(len(points), sum(len(each.regions) for each in self.exchanges)):
            programs: list[tuple[Exchange, Floats]] = []
            uses = []
            for exchange in self.exchanges:
                inside = in_orthants(corners[exchange.regions], points[part], of)
                slopes = sign * exchange.slopes(inside) + 0.0
                moved = np.flatnonzero(slopes.any(axis=1))
                distinct, place = np.unique(slopes[moved], axis=0, return_inverse=True)
                uses.append((moved, len(programs) + place.ravel()))
                programs += [(exchange, each) for each in distinct]
            solved = largest_gains(programs)
            for moved, program in uses:
                gains[part][moved] += solved[program]
        return gains

    @cached_property
    def _freedom(self) -> tuple[list[Exchange], Ints]:
        linked = self._unpinned()
        if not len(linked):
            return [], linked
        gram = self.gram(np.ones(len(self.sample.rows)), linked)
        return find_exchanges(gram, linked, self.masses[linked])

    def _unpinned(self) -> Ints:
        """A row that holds one region of unknown mass pins it, which may pin others in turn."""
        # On one axis each region ends a row that holds no later one, so all are pinned.
        unknown = np.full(len(self.regions), float(self.regions.shape[1] > 1))
        for _ in range(_PEELING_PASSES):
            if not unknown.any() or not (alone := self.row_sums(unknown) == 1).any():
                break
            numbers = self.row_sums(unknown * np.arange(len(unknown)))
            unknown[numbers[alone].astype(np.int64)] = 0.0
        return np.flatnonzero(unknown)


def _is_product_limit(sample: RankedSample, estimate: Estimate) -> bool:
    """Whether this is the closed form for one right-censored time, which needs no refining."""
    if sample.rows.shape[1] > 1 or estimate.gap > 0:
        return False
    start, end = sample.rows[:, 0].T
    return bool(((end - start == 1) | (end == end.max())).all())


def check_matrix(count: int, what: str = "regions") -> None:
    if count > MOST_IN_A_MATRIX:
        raise DataError(
            f"This needs a matrix over {count:,} {what}, and the limit is {MOST_IN_A_MATRIX:,}. "
            + (likelihood_instead() if what == "regions" else "Ask for fewer.")
        )
