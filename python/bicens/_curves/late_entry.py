"""This module says what delayed entry leaves unobserved at the start of a curve.

A fit with delayed entry has one time, and its curve is conditional on outliving the *first entry*,
the earliest time at which any row came under observation. The data say nothing of the hazard before
then. The *origin* is 0 for times that are never negative, and otherwise −∞.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._curves.distribution import Distribution
from bicens._curves.risk import origin
from bicens._errors import listing, warn

# At most this share of a period may lie before the first entry. Under a constant rate, the period's
# hazard is then too low by at most this share of itself.
_MOST_UNOBSERVED = 0.05
# If rows enter at a steady rate, the wait for the first is followed by an equally long stretch with
# more than this many entries about once in 1,000 samples.
_MOST_EARLY_ENTRIES = 10
# Groups of one cohort are taken for different cohorts with at most this probability.
_FALSE_ALARM_RATE = 0.001


def first_entry(fitted: Distribution) -> float:
    """Return the time of the first entry, or −∞ if some row was observed from the origin."""
    if fitted.sample.entry is None:
        return -np.inf
    axis = fitted.axes[0]
    time = float(axis.times_at(fitted.sample.entry.min()))
    return time if time > origin(axis) else -np.inf


def starts_unobserved(fitted: Distribution, breaks: Floats) -> Bools:
    """Say whether each period between the sorted `breaks` starts too long before the first entry.

    Where rows enter one by one, the first comes a little after the round number at which entry
    began. So a period counts as observed if the wait for the first entry is a small share of it,
    and few rows enter in an equally long stretch after that wait.
    """
    first = first_entry(fitted)
    axis = fitted.axes[0]
    starts = np.maximum(breaks[:-1], origin(axis))
    is_unobserved: Bools = starts < first
    # Only the last of the periods that start before the first entry can reach beyond it.
    for period in np.flatnonzero(is_unobserved & np.isfinite(starts))[-1:]:
        assert fitted.sample.entry is not None
        wait = first - starts[period]
        is_short = wait <= _MOST_UNOBSERVED * (breaks[period + 1] - starts[period])
        n_early = fitted.sample.counts @ (axis.times_at(fitted.sample.entry) <= first + wait)
        is_unobserved[period] = not (is_short and n_early <= _MOST_EARLY_ENTRIES)
    return is_unobserved


def warn_of_different_starts(groups: Mapping[Hashable, Distribution]) -> None:
    """Warn if some group's first entry is later than chance explains, and follows others' events.

    Suppose that k of all N rows enter before the first of a group's n rows. If entry does not
    depend on the group, that has the probability C(N − n, k) / C(N, k), which is multiplied by the
    number of groups. Fits that were saved without their rows cannot be checked.
    """
    fits = list(groups.values())
    if not all(fitted.has_rows for fitted in fits):
        return
    firsts = np.array([first_entry(fitted) for fitted in fits])
    if firsts.min() == firsts.max():
        return
    # SciPy is slow to import, and most model-free fits do without it.
    from scipy.special import gammaln

    entries = np.concatenate([_entry_times(fitted) for fitted in fits])
    order = np.argsort(entries)
    counts = np.concatenate([fitted.sample.counts for fitted in fits])[order]
    n_earlier = np.append(0.0, np.cumsum(counts))[np.searchsorted(entries[order], firsts)]
    n_all = counts.sum()
    n_others = n_all - np.array([fitted.sample.counts.sum() for fitted in fits])
    log_probability = (
        gammaln(n_others + 1)
        - gammaln(n_others - n_earlier + 1)
        - gammaln(n_all + 1)
        + gammaln(n_all - n_earlier + 1)
    )
    first_event = min(
        fitted.axes[0].times_at(fitted.estimate.regions[:, 0, 0]).min() for fitted in fits
    )
    is_late = (log_probability < np.log(_FALSE_ALARM_RATE / len(fits))) & (first_event < firsts)
    if not is_late.any():
        return
    late_keys = [key for key, late in zip(groups, is_late, strict=True) if late]
    start = fits[0].axes[0].scale.to_values(np.asarray(firsts[is_late].max()))
    warn(
        "Each group's curve is conditional on outliving its own first entry, and the groups "
        f"{listing(late_keys, 5)} enter later than others, so these rows cannot be compared. Use "
        "restricted_mean(upto, contrast='difference'), which starts from a common time. Or, for "
        f"exact or right-censored times, keep the rows that outlive {start}, raise earlier entries "
        f"to {start}, and fit again."
    )


def _entry_times(fitted: Distribution) -> Floats:
    """Return the time at which each distinct row entered, or −∞ without delayed entry."""
    entry = fitted.sample.entry
    if entry is None:
        return np.full(len(fitted.sample.counts), -np.inf)
    return fitted.axes[0].times_at(entry)
