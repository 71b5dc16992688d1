"""This module has the Mantel–Cox log-rank test of one right-censored time (Mantel 1966).

The statistic is (O − E)ᵀ V⁻ (O − E). O and E are the groups' observed and expected events, and V
sums the hypergeometric covariances of the risk sets. `risk_sets.py` computes all three.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import gammainc

from bicens._arrays import Floats, Ints
from bicens._comparison.labelled_rows import LabelledRows, are_whole
from bicens._comparison.permutations import (
    DEFAULT_PERMUTATIONS,
    FEWEST_EVENTS,
    Relabelling,
    permutation_p_value,
    warn_of_tiny_groups,
)
from bicens._comparison.reading import Compared
from bicens._comparison.risk_sets import RiskSets
from bicens._errors import listing, warn
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.whitening import whitener
from bicens._runtime.options import option

NAME = "Mantel–Cox log-rank test"
# Each permutation sweeps distinct rows × groups. More than this many are not permuted unasked.
_MOST_PERMUTED = 100_000
# A variance below this share of the events is what rounding left of fractional counts.
_ROUNDING = 1e-13


def mantel_cox_test(compared: Compared, n_permutations: int | None, seed: int) -> HypothesisTest:
    """Run the log-rank test, with a p-value from permutations if asked, or else from the χ² law."""
    counts = compared.observations.design.counts
    if n_permutations is None and are_whole(counts):
        # Sums of whole numbers do not depend on their order, so the rows can stay as they are.
        risk_sets = RiskSets.of(compared.observations.times[0], compared.strata)
        statistic, df = _statistic(risk_sets, compared.groups, counts)
    else:
        rows = LabelledRows.of(compared.observations, compared.groups, compared.strata)
        risk_sets = RiskSets.of(rows.observations.times[0], rows.strata)
        statistic, df = _statistic(risk_sets, rows.groups, rows.counts)
    if df == 0:
        return HypothesisTest(0.0, None, 1.0, compared.null, NAME)
    if n_permutations is None:
        return chi_square_test(statistic, df, compared.null, NAME)
    task = partial(_permuted_statistics, risk_sets, Relabelling(rows, seed))
    p_value = permutation_p_value(task, statistic, n_permutations)
    method = f"{NAME} with {n_permutations:,} permutations"
    return HypothesisTest(statistic, None, p_value, compared.null, method)


def default_permutations(compared: Compared) -> int | None:
    """Return the number of permutations for the method "auto", or None to use the χ² law.

    It permutes if some group would have fewer than FEWEST_EVENTS events, were the events spread at
    random over the individuals. A warning then names any group that is tiny beside the others. If
    the rows are too many to permute or their counts are fractional, it warns and returns None.
    """
    (time,) = compared.observations.times
    events = compared.observations.design.counts * (time.left == time.right)
    shares = _shares_of_events(compared, events)
    sparse_groups = np.flatnonzero(shares < FEWEST_EVENTS)
    if not len(sparse_groups) or not events.any():
        _warn_of_brief_groups(compared, events)
        return None
    rows = LabelledRows.of(compared.observations, compared.groups, compared.strata)
    if rows.can_be_permuted and len(rows.counts) * len(shares) <= _MOST_PERMUTED:
        other_remedy = (
            f"For the χ² law's p-value, as R's survdiff reports it, give "
            f"{option('method', 'mantel-cox')}; it can be too small here."
        )
        warn_of_tiny_groups(compared.names, shares, other_remedy)
        return DEFAULT_PERMUTATIONS
    remedy = "Merge such groups or leave them out"
    if rows.can_be_permuted:
        remedy += f", or give {option('n_permutations', DEFAULT_PERMUTATIONS)}"
    names = compared.names
    warn(
        f"Fewer than {FEWEST_EVENTS} events are expected in the groups "
        f"{listing([names[group] for group in sparse_groups])}, so the χ² law can give too small "
        f"a p-value. {remedy}."
    )
    return None


def _shares_of_events(compared: Compared, events: Floats) -> Floats:
    """Return each group's expected events, were they spread at random within each stratum.

    `events` has each row's number of events. Unlike the log-rank test's expected events, these
    ignore the time at risk, and so do not shrink as the groups differ more.
    """
    counts = compared.observations.design.counts
    if compared.strata is None:
        shares = np.bincount(compared.groups, counts) * (events.sum() / counts.sum())
    else:
        rates = np.bincount(compared.strata, events) / np.bincount(compared.strata, counts)
        shares = np.bincount(compared.groups, counts * rates[compared.strata])
    return np.asarray(shares, dtype=np.float64)


def _warn_of_brief_groups(compared: Compared, events: Floats) -> None:
    """Warn of a group that was followed so briefly that one or two events look significant.

    Permuting its labels would not help, because it is censored unlike the others. The warning
    gives the Poisson probability of as many events.
    """
    observed = np.bincount(compared.groups, events)
    has_few_events = (observed > 0) & (observed < FEWEST_EVENTS)
    if not has_few_events.any():
        return
    risk_sets = RiskSets.of(compared.observations.times[0], compared.strata)
    counts = compared.observations.design.counts
    excess, _ = risk_sets.observed_less_expected(compared.groups, counts)
    expected = observed - excess
    looks_significant = excess > 1.96 * np.sqrt(expected.clip(0))
    for group in np.flatnonzero(has_few_events & looks_significant):
        poisson_tail = gammainc(observed[group], expected[group])
        warn(
            f"Group {compared.names[group]!r} is at risk so briefly that only "
            f"{expected[group]:.2g} events are expected in it, and the χ² law gives too small a "
            f"p-value. The chance of {observed[group]:g} or more is about {poisson_tail:.2g}: "
            "report that for this group, and compare any others without it."
        )


def _statistic(risk_sets: RiskSets, groups: Ints, counts: Floats) -> tuple[float, int]:
    """Return (O − E)ᵀ V⁻ (O − E), and the rank of V.

    A group that is never at risk beside another at an event has no variance, and so adds no
    degree of freedom.
    """
    differences, covariance = risk_sets.observed_less_expected(groups, counts)
    n_events = counts @ risk_sets.has_event
    varies = np.diag(covariance) > _ROUNDING * n_events
    standardised = whitener(covariance * np.outer(varies, varies)) @ differences
    return float(standardised @ standardised), len(standardised)


def _permuted_statistics(
    risk_sets: RiskSets, relabelling: Relabelling, numbers: Sequence[int]
) -> list[float]:
    """Return the statistic under each of the numbered permutations.

    Each has its own variance, so that in large samples the test allows for unequal censoring.
    """
    statistics = []
    for number in numbers:
        rows, groups, counts = relabelling.draw(number)
        statistic, _ = _statistic(risk_sets.take(rows), groups, counts)
        statistics.append(statistic)
    return statistics
