"""The data as the likelihood reads them. A *unit* is a single time, or a pair of *members*."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._likelihood.rectangles import Rectangles
from bicens._sample.design import Design

# Exact times that tie as often as they would on so few values are taken for rounded.
_FEW_VALUES = 25


@dataclass(frozen=True)
class Member:
    covariates: Floats
    """Standardised, as terms × units."""
    strata: Ints
    """Which of the margin's baselines each unit has."""

    def take(self, units: Ints | slice) -> "Member":
        return Member(self.covariates[:, units], self.strata[units])


@dataclass(frozen=True)
class MarginSample:
    members: tuple[Member, ...]
    limits: Rectangles
    """No left limit lies before its entry."""
    entry: Floats | None
    """Members × units; −∞ for one that was followed from the start."""
    design: Design

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def size(self) -> float:
        return float(self.design.weights.sum())

    @property
    def n_events(self) -> float:
        """Return how many times are known to have ended, with frequency weights as repeats."""
        return float((np.isfinite(self.limits.right) @ self.design.counts).sum())

    @property
    def per_weight(self) -> float:
        """How many independent units a unit of weight is worth: 1 for frequency weights."""
        return self.size / float(self.design.squares.sum())

    @property
    def is_seen(self) -> Bools:
        """Members × units: whether anything is known of the time."""
        seen: Bools = (self.limits.left > 0) | (self.limits.right < np.inf)
        return seen

    @property
    def has_rounded_times(self) -> bool:
        """Say whether any member's exact times lie in heaps, which a density cannot describe."""
        members = zip(self.limits.left, self.limits.right, strict=True)
        return any(look_rounded(left, right, self.design.counts) for left, right in members)

    @property
    def truncation_region(self) -> Rectangles:
        """What was known of the times before the units were followed."""
        unbounded = np.full(self.limits.left.shape, np.inf)
        return Rectangles(-unbounded if self.entry is None else self.entry, unbounded)

    def take(self, units: Ints | slice) -> "MarginSample":
        return MarginSample(
            tuple(member.take(units) for member in self.members),
            self.limits.take(units),
            None if self.entry is None else self.entry[:, units],
            self.design.take(units),
        )

    def reweighted(self, weights: Floats) -> "MarginSample":
        """Without the units of weight zero, which a refit may well make impossible."""
        units = MarginSample(self.members, self.limits, self.entry, Design(weights))
        return units.take(np.flatnonzero(weights))

    def pooled(self, places: list[int]) -> "MarginSample":
        """Some of the members, one after the other, as single times."""
        if len(self.members) == 1:
            plain = Design(self.design.counts, self.design.sampling_weights)
            return MarginSample(
                self.members, Rectangles(self.limits.left, self.limits.right), self.entry, plain
            )
        members = [self.members[place] for place in places]
        member = Member(
            np.hstack([it.covariates for it in members]), np.hstack([it.strata for it in members])
        )
        left, right = self.limits.left[places], self.limits.right[places]
        weights, counts = self.design.sampling_weights, self.design.counts
        return MarginSample(
            (member,),
            Rectangles(left.reshape(1, -1), right.reshape(1, -1)),
            None if self.entry is None else self.entry[places].reshape(1, -1),
            Design(
                np.tile(counts, len(places)),
                None if weights is None else np.tile(weights, len(places)),
            ),
        )

    def event_limits(self) -> tuple[Floats, Floats]:
        """The events' positive limits, sorted, and the share of their weight up to each."""
        left, right = self.limits.left, self.limits.right
        kept = np.isfinite(right) & np.array([left > 0, right > 0])
        times = np.array([left, right])[kept]
        weights = np.broadcast_to(self.design.weights, kept.shape)[kept]
        if not len(times) or weights.min() == weights.max():
            return np.sort(times), np.linspace(0, 1, len(times) + 1)[1:]
        order = np.argsort(times)
        return times[order], np.cumsum(weights[order]) / weights.sum()


def quantiles(values: Floats, shares: Floats, at: Floats) -> Floats:
    """Of sorted values. The slack keeps the rounding of a sum from deciding a tie."""
    return values[np.searchsorted(shares, at - 1e-9)]


def look_rounded(left: Floats, right: Floats, counts: Floats) -> bool:
    """Say whether the exact times among these limits tie so often that they must be rounded."""
    exact = left == right
    total = counts @ exact
    if total < _FEW_VALUES:
        return False
    values, places = np.unique(left[exact], return_inverse=True)
    tied = np.bincount(places, counts[exact])
    return len(values) > 1 and bool(_FEW_VALUES * tied @ (tied - 1) > total * (total - 1))
