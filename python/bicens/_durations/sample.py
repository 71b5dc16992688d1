"""This module holds the data of a likelihood. A *unit* is one time, or a pair of *members*.

A unit's *limits* are the ends of the intervals in which its times were seen to lie, and its *entry*
is the time of left truncation. A *shock* is one of the latent times of the Marshall–Olkin model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.rectangles import Rectangles
from bicens._sample.design import Design

# The number of units or predictions that are worked on at once, which bounds the memory.
BLOCK_UNITS = 16_384
# Exact times are taken for rounded if more than one pair of them in this many is tied, as if they
# had only this many values. Fewer exact times than this are never taken for rounded.
_FEW_VALUES = 25


def block_slices(count: int, width: int = 1) -> Iterator[slice]:
    """Yield the consecutive blocks in which `count` units are worked on.

    A unit that needs the memory of `width` ordinary ones makes the blocks shorter.
    """
    length = max(BLOCK_UNITS // max(width, 1), 1)
    for start in range(0, count, length):
        yield slice(start, min(start + length, count))


@dataclass(frozen=True)
class Regressors:
    """Regressors holds what one linear predictor needs to know of each unit."""

    covariates: Floats
    """The standardised covariates, as terms × units."""
    strata: Ints
    """The number of each unit's baseline."""

    @classmethod
    def unstratified(cls, covariates: Floats) -> "Regressors":
        """Return the regressors of units that all share one baseline."""
        return cls(covariates, np.zeros(covariates.shape[1], np.int64))

    def __len__(self) -> int:
        return len(self.strata)

    def take(self, units: Ints | slice) -> "Regressors":
        """Return the regressors of some of the units."""
        return Regressors(self.covariates[:, units], self.strata[units])


def take_units(regressors: Sequence[Regressors], units: Ints | slice) -> tuple[Regressors, ...]:
    """Return each predictor's regressors for some of the units."""
    return tuple(part.take(units) for part in regressors)


@dataclass(frozen=True)
class DurationSample:
    """A DurationSample holds each unit's regressors, times, entries and place in the design."""

    regressors: tuple[Regressors, ...]
    """The regressors of each member of a unit, or of each shock."""
    limits: Rectangles
    """What was seen of the times. No left limit lies before its entry."""
    entry: Floats | None
    """The entries, as members × units, with −∞ for one that was followed from the start."""
    design: Design

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def n_members(self) -> int:
        """Return the number of times in a unit."""
        return len(self.limits.left)

    @property
    def size(self) -> float:
        """Return the total weight of the units."""
        return float(self.design.weights.sum())

    @property
    def count(self) -> float:
        """Return the number of units, with frequency weights as repeats."""
        return float(self.design.counts.sum())

    @property
    def n_events(self) -> float:
        """Return how many times are known to have ended, with frequency weights as repeats."""
        return float((np.isfinite(self.limits.right) @ self.design.counts).sum())

    @property
    def per_weight(self) -> float:
        """Return the effective sample size divided by the total weight."""
        return units_per_weight(self.design)

    @property
    def is_seen(self) -> Bools:
        """Say whether anything is known of each time, as members × units."""
        is_seen: Bools = (self.limits.left > 0) | (self.limits.right < np.inf)
        return is_seen

    @property
    def has_rounded_times(self) -> bool:
        """Say whether any member's exact times lie in heaps, which a density cannot describe."""
        members = zip(self.limits.left, self.limits.right, strict=True)
        return any(look_rounded(left, right, self.design.counts) for left, right in members)

    @property
    def truncation_region(self) -> Rectangles:
        """Return the intervals (entry, ∞), on which the likelihood is conditional."""
        unbounded = np.full(self.limits.left.shape, np.inf)
        return Rectangles(-unbounded if self.entry is None else self.entry, unbounded)

    def take(self, units: Ints | slice) -> "DurationSample":
        """Return some of the units."""
        return DurationSample(
            take_units(self.regressors, units),
            self.limits.take(units),
            None if self.entry is None else self.entry[:, units],
            self.design.take(units),
        )

    def blocks(self) -> Iterator["DurationSample"]:
        """Yield the units in consecutive blocks."""
        return map(self.take, block_slices(len(self)))

    def reweighted(self, weights: Floats) -> "DurationSample":
        """Return the units with new weights, as if independent.

        Units of weight zero are left out, since a refit may well make them impossible.
        """
        units = DurationSample(self.regressors, self.limits, self.entry, Design(weights))
        return units.take(np.flatnonzero(weights))

    def pooled(self, members: list[int]) -> "DurationSample":
        """Return some of the members, one after the other, as single and independent times."""
        counts = self.design.counts
        sampling_weights = self.design.sampling_weights
        if self.n_members == 1:
            design = Design(counts, sampling_weights)
            return DurationSample(self.regressors, self.limits, self.entry, design)
        regressors = Regressors(
            np.hstack([self.regressors[member].covariates for member in members]),
            np.hstack([self.regressors[member].strata for member in members]),
        )
        limits = Rectangles(
            self.limits.left[members].reshape(1, -1),
            self.limits.right[members].reshape(1, -1),
            (self.limits.closed[members[0]],) * 2,
        )
        entry = None if self.entry is None else self.entry[members].reshape(1, -1)
        if sampling_weights is not None:
            sampling_weights = np.tile(sampling_weights, len(members))
        design = Design(np.tile(counts, len(members)), sampling_weights)
        return DurationSample((regressors,), limits, entry, design)

    def event_limits(self) -> tuple[Floats, Floats]:
        """Return the sorted ends of the events' intervals, and their cumulative shares of weight.

        Right-censored times, and ends that are not positive, are left out.
        """
        limits = np.array([self.limits.left, self.limits.right])
        is_kept = np.isfinite(self.limits.right) & (limits > 0)
        times = limits[is_kept]
        weights = np.broadcast_to(self.design.weights, is_kept.shape)[is_kept]
        if not len(times) or weights.min() == weights.max():
            return np.sort(times), np.linspace(0, 1, len(times) + 1)[1:]
        order = np.argsort(times)
        return times[order], np.cumsum(weights[order]) / weights.sum()


def units_per_weight(design: Design) -> float:
    """Return the effective sample size divided by the total weight, which is Kish's Σ w / Σ w².

    It is 1 for frequency weights.
    """
    return float(design.weights.sum()) / float(design.squares.sum())


def quantiles(values: Floats, shares: Floats, levels: Floats) -> Floats:
    """Return the first of the sorted values at which the cumulative shares reach each level."""
    # The slack keeps the rounding of a sum from deciding a tie.
    return values[np.searchsorted(shares, levels - 1e-9)]


def look_rounded(left: Floats, right: Floats, counts: Floats) -> bool:
    """Say whether the exact times among these limits tie so often that they must be rounded."""
    is_exact = left == right
    n_exact = counts @ is_exact
    if n_exact < _FEW_VALUES:
        return False
    values, places = np.unique(left[is_exact], return_inverse=True)
    heaps = np.bincount(places, counts[is_exact])
    n_tied_pairs = heaps @ (heaps - 1)
    return len(values) > 1 and bool(_FEW_VALUES * n_tied_pairs > n_exact * (n_exact - 1))
