"""The Mantel–Cox test: the log-rank test with the hypergeometric variance of each risk set."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import gammainc

from bicens._arrays import Floats, Ints
from bicens._errors import listing, warn
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.whitening import whitener
from bicens._npmle.group_reading import Compared
from bicens._npmle.group_rows import LabelledRows, are_whole
from bicens._npmle.permutations import DEFAULT_PERMUTATIONS, Relabelling, permutation_p_value
from bicens._npmle.risk_sets import RiskSets
from bicens._runtime.options import option

NAME = "Mantel–Cox log-rank test"
# The χ² law needs every group's share of the events to be at least this many.
_FEWEST_EVENTS = 5
# Each permutation sweeps distinct rows × groups. More than this many are not permuted unasked.
_MOST_PERMUTED = 100_000
# A variance below this share of the events is what rounding left of fractional counts.
_ROUNDING = 1e-13


def mantel_cox_test(compared: Compared, n_permutations: int | None, seed: int) -> HypothesisTest:
    """Refer the statistic to the χ² law or, if asked, to its own permutations."""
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
    task = partial(_permuted, risk_sets, Relabelling(rows, seed))
    p_value = permutation_p_value(task, statistic, n_permutations)
    method = f"{NAME} with {n_permutations:,} permutations"
    return HypothesisTest(statistic, None, p_value, compared.null, method)


def default_permutations(compared: Compared) -> int | None:
    """Return the number of permutations that "auto" takes: none if the χ² law serves.

    A group's share of the events is what it would have if those of each stratum fell on its rows
    at random. Unlike its expected events, that does not shrink as the groups differ more.
    """
    (time,) = compared.observations.times
    counts = compared.observations.design.counts
    events = counts * (time.left == time.right)
    if compared.strata is None:
        shares = np.bincount(compared.groups, counts) * (events.sum() / counts.sum())
    else:
        rates = np.bincount(compared.strata, events) / np.bincount(compared.strata, counts)
        shares = np.bincount(compared.groups, counts * rates[compared.strata])
    few = np.flatnonzero(shares < _FEWEST_EVENTS)
    if not len(few) or not events.any():
        _warn_of_brief_groups(compared)
        return None
    rows = LabelledRows.of(compared.observations, compared.groups, compared.strata)
    if rows.can_be_permuted and len(rows.counts) * len(shares) <= _MOST_PERMUTED:
        return DEFAULT_PERMUTATIONS
    remedy = "Merge such groups or leave them out"
    if rows.can_be_permuted:
        remedy += f", or give {option('n_permutations', DEFAULT_PERMUTATIONS)}"
    names = compared.names
    warn(
        f"Fewer than {_FEWEST_EVENTS} events are expected in the groups "
        f"{listing([names[group] for group in few])}, so the χ² law can give too small a "
        f"p-value. {remedy}."
    )
    return None


def _warn_of_brief_groups(compared: Compared) -> None:
    """Warn of a group that was followed so briefly that one or two events look significant.

    Permuting its labels would not help, because it is censored unlike the others.
    """
    (time,) = compared.observations.times
    counts = compared.observations.design.counts
    observed = np.bincount(compared.groups, counts * (time.left == time.right))
    has_few = (observed > 0) & (observed < _FEWEST_EVENTS)
    if not has_few.any():
        return
    excess, _ = RiskSets.of(time, compared.strata).sums(compared.groups, counts)
    expected = observed - excess
    for group in np.flatnonzero(has_few & (excess > 1.96 * np.sqrt(expected.clip(0)))):
        warn(
            f"Group {compared.names[group]!r} is at risk so briefly that only "
            f"{expected[group]:.2g} events are expected in it, and the χ² law gives too small a "
            f"p-value. The chance of {observed[group]:g} or more is about "
            f"{gammainc(observed[group], expected[group]):.2g}: report that for this group, and "
            "compare any others without it."
        )


def _statistic(risk_sets: RiskSets, groups: Ints, counts: Floats) -> tuple[float, int]:
    """Return (O − E)ᵀ V⁻ (O − E), and the rank of V.

    A group that is never at risk beside another at an event has no variance, and so adds no
    degree of freedom.
    """
    differences, covariance = risk_sets.sums(groups, counts)
    varies = np.diag(covariance) > _ROUNDING * (counts @ risk_sets.has_event)
    standardised = whitener(covariance * np.outer(varies, varies)) @ differences
    return float(standardised @ standardised), len(standardised)


def _permuted(risk_sets: RiskSets, relabelling: Relabelling, numbers: Sequence[int]) -> list[float]:
    """Return the statistic under the permutations with these numbers.

    Each has its own variance, so that in large samples the test allows for unequal censoring.
    """
    statistics = []
    for number in numbers:
        rows, groups, counts = relabelling.draw(number)
        statistics.append(_statistic(risk_sets.take(rows), groups, counts)[0])
    return statistics
