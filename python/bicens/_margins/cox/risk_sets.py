"""This module lists the event times of each stratum, and the rows that are at risk at each.

The event times of all strata lie in one list of *slots*, so that any number of strata cost no more
than one. Each stratum begins with an opening slot, which stands for all time before its first
event, and then has its distinct event times in order.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bicens import _core
from bicens._arrays import Bools, Floats, Ints
from bicens._durations.sample import DurationSample
from bicens._runtime.native import core

Ties: TypeAlias = Literal["efron", "breslow"]
TIES: tuple[Ties, ...] = ("efron", "breslow")

# Times that differ by less than this share of their size are tied. Arithmetic leaves such
# differences between times that are meant to be equal, as in 2020.3 − 2020 and 0.3.
_SAME_TIME = 1e-9
# In that rule, a time's size is capped at this multiple of the range of all the times, so that
# times far from zero are not all tied.
_WIDEST = 100
# Times that differ by less than this share are tied, whatever that range is.
_LAST_DIGITS = 1e-14


def is_right_censored(units: DurationSample) -> bool:
    """Say whether every time is exact or right-censored, as the partial likelihood needs."""
    left = units.limits.left
    right = units.limits.right
    # Step baselines hold an exact time as an interval that is one float wide.
    return bool((np.isposinf(right) | (np.nextafter(left, np.inf) >= right)).all())


@dataclass(frozen=True)
class EventTimes:
    """EventTimes holds the slots of a sample, and each row's place among them."""

    times: Floats
    """Each slot's time, which is −∞ in an opening slot."""
    openings: Ints
    """Each stratum's opening slot, and then the number of slots."""
    entries: Ints
    """For each row, the last slot before it is at risk."""
    exits: Ints
    """For each row, the last slot in which it is at risk."""
    has_event: Bools
    """Whether each row ends in an event, which is then in the slot of its exit."""

    @classmethod
    def of(cls, units: DurationSample) -> "EventTimes":
        """Find the slots. A row is at risk after its entry, up to and including its own time."""
        strata = units.regressors[0].strata
        has_event = np.isfinite(units.limits.right[0])
        exit_ranks, entry_ranks, distinct = _rank_times(units)
        if units.limits.closed[0] != "right":
            # A row in [t, ∞) may have ended at t, so it is not known to have outlasted t.
            exit_ranks = np.where(has_event, exit_ranks, np.maximum(exit_ranks - 1, 0))

        # A key orders the rows by stratum, and then by time. Rank 0 is the opening of a stratum.
        first_keys = np.arange(strata.max() + 1) * len(distinct)
        stratum_keys = first_keys[strata]
        exit_keys = stratum_keys + exit_ranks
        slot_keys, exits = _slots_of(exit_keys, has_event, first_keys)
        openings = np.searchsorted(slot_keys, first_keys)
        entries = openings[strata]
        if entry_ranks is not None:
            entries = np.searchsorted(slot_keys, stratum_keys + entry_ranks, "right") - 1
            # An event is at risk at its own time, even if its entry is within rounding of that.
            entries = np.minimum(entries, np.where(has_event, exits - 1, exits))
        times = distinct[slot_keys % len(distinct)]
        return cls(times, np.append(openings, len(times)), entries, exits, has_event)

    @property
    def is_opening(self) -> Bools:
        """Say for each slot whether it opens a stratum."""
        return np.isneginf(self.times)

    @property
    def strata(self) -> Ints:
        """Return the stratum of each slot."""
        return np.repeat(np.arange(len(self.openings) - 1), np.diff(self.openings))

    def slots_at(self, strata: Ints, times: Floats) -> Ints:
        """Return the last slot at or before each time, in that time's own stratum."""
        return self.last_at_most(self.times, strata, _latest_tied(times, self.times))

    def last_at_most(self, rising: Floats, strata: Ints, values: Floats) -> Ints:
        """Return each stratum's last slot at which `rising` is at most the value, by bisection.

        `rising` has a value for each slot, and never falls within a stratum. Where no slot
        qualifies, the result is the stratum's opening.
        """
        low = self.openings[strata]
        high = self.openings[strata + 1]
        while (is_open := high - low > 1).any():
            middle = (low + high) // 2
            qualifies = rising[middle] <= values
            low = np.where(is_open & qualifies, middle, low)
            high = np.where(is_open & ~qualifies, middle, high)
        return low

    def risk_sets(self, weights: Floats, counts: Floats, ties: Ties) -> _core.RiskSets:
        """Hand the rows to the Rust core, with the number of tied events in each slot.

        A row with a whole count is that many tied events, as if it were repeated. If some count
        is not whole, every row is one event that carries its weight, as in R's `coxph`.
        Efron's (1977) method takes the tied events out of the risk set in equal shares. Breslow's
        (1974) keeps them all in, which is the same as a number of 1 in every slot.
        """
        n_tied = np.ones(len(self.times))
        if ties == "efron":
            events = self.has_event & (weights != 0)
            repeats = counts[events] if (counts == np.floor(counts)).all() else None
            n_tied = np.bincount(self.exits[events], repeats, len(self.times)).astype(np.float64)
        rows = (self.entries, self.exits, self.has_event, np.ascontiguousarray(weights))
        with core() as runner:
            return _core.RiskSets(rows, (self.is_opening, n_tied), runner)


def _latest_tied(times: Floats, all_times: Floats) -> Floats:
    """Return each time plus its tolerance: the largest value that counts as tied with it.

    `all_times` gives the range of the data, which caps the tolerance.
    """
    finite = all_times[np.isfinite(all_times)]
    spread = np.ptp(finite) if len(finite) else 0.0
    # Far from zero, as on a computer's clock, times that agree to nine digits may be far apart.
    tolerances = _SAME_TIME * times.clip(0, _WIDEST * spread)
    latest: Floats = np.maximum(times + tolerances, times * (1 + _LAST_DIGITS))
    return latest


def _rank_times(units: DurationSample) -> tuple[Ints, Ints | None, Floats]:
    """Return the ranks of the rows' times and entries, and the time of each rank, from −∞ up."""
    n_rows = len(units)
    entries = [] if units.entry is None else [units.entry[0]]
    values = np.concatenate([units.limits.left[0], *entries, [-np.inf]])
    order = np.argsort(values)
    ordered = values[order]
    is_new = np.append(True, ordered[1:] > _latest_tied(ordered[:-1], ordered))
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.cumsum(is_new) - 1
    entry_ranks = ranks[n_rows:-1] if entries else None
    return ranks[:n_rows], entry_ranks, ordered[is_new]


def _slots_of(exit_keys: Ints, has_event: Bools, first_keys: Ints) -> tuple[Ints, Ints]:
    """Return the sorted keys of the slots, and the last slot at or before each row's exit.

    A key is an integer that orders by stratum and then by time. `exit_keys` has one for each row's
    exit, and `first_keys` one for each stratum's opening. The openings and the exits with an event
    become slots.
    """
    keys = np.concatenate([exit_keys, first_keys])
    order = np.argsort(keys)
    ordered = keys[order]
    is_new = np.append(True, ordered[1:] > ordered[:-1])
    places = np.empty(len(keys), np.int64)
    places[order] = np.cumsum(is_new) - 1
    distinct = ordered[is_new]
    is_slot = np.zeros(len(distinct), bool)
    is_slot[places[np.append(has_event, np.ones(len(first_keys), bool))]] = True
    slots = np.cumsum(is_slot) - 1
    return distinct[is_slot], slots[places[: len(exit_keys)]]
