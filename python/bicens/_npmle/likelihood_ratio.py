"""The likelihood ratio of separate fits of the groups against a pooled one, and its p-value."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.resampling import chunk_size
from bicens._curves.solving import distribution, solve
from bicens._errors import BicensError, ConvergenceWarning, warn
from bicens._inference.hypothesis import HypothesisTest
from bicens._npmle.group_reading import Compared
from bicens._npmle.group_rows import rows_of_each
from bicens._npmle.permutations import check_permutable, deal, deal_many
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain
from bicens._sample.merging import merge_rows
from bicens._sample.observations import Observations

# The deals that are held at once have at most about this many counts.
_MOST_COUNTS = 6_000_000


class _Stratum(NamedTuple):
    """The pooled fit of one stratum, from which the fits of its permuted groups start."""

    number: int
    sample: RankedSample
    pooled: Estimate
    sizes: list[int]
    """Those of the groups that it holds."""


class _Logliks(NamedTuple):
    """The log-likelihood of separate fits under each permutation, and the fits' largest gap."""

    values: Floats
    gap: float


def likelihood_ratio_test(compared: Compared, n_permutations: int, seed: int) -> HypothesisTest:
    """Sum the ratios of the strata, and compare that sum with its permutations within them."""
    whole = compared.observations
    check_permutable(whole.design.counts)
    settings = SolverSettings()
    strata, separate = _fit_strata(compared, settings)
    observed = sum(fit.loglik for fit in separate)

    if compared.strata is None:
        (only,) = strata
        most = max(chunk_size(only.sample) // len(only.sizes), 1)
        task = partial(_permute_whole, only, seed)
        numbers = range(n_permutations)
        found = map_chunks(task, numbers, "permutations", most, _Logliks._make, len(only.sizes))
        permuted = np.concatenate([each.values for each in found])
    else:
        by_stratum = partial(_permute_strata, seed, n_permutations)
        found = map_chunks(by_stratum, strata, "strata", 20, _Logliks._make)
        permuted = sum((each.values for each in found), np.zeros(n_permutations))
    gaps = [fit.gap for fit in separate] + [each.gap for each in found]
    if max(gaps) > settings.tol:
        warn("Some of the groups' fits did not converge.", ConvergenceWarning)

    # Equal likelihoods must count as ties, though each is known only to the solver's tolerance.
    slack = 2 * settings.tol * sum(float(it.sample.counts @ it.sample.weights) for it in strata)
    as_large = int(np.count_nonzero(permuted >= observed - slack))
    return HypothesisTest(
        statistic=max(2 * (observed - sum(stratum.pooled.loglik for stratum in strata)), 0.0),
        df=None,
        p_value=(1 + as_large) / (1 + n_permutations),
        null=compared.null,
        method=f"Likelihood ratio test with {n_permutations:,} permutations",
    )


def _fit_strata(
    compared: Compared, settings: SolverSettings
) -> tuple[list[_Stratum], list[Estimate]]:
    """Return each stratum with its pooled fit, and the fit of each group in each stratum."""
    whole = compared.observations
    codes = np.zeros_like(compared.groups) if compared.strata is None else compared.strata
    pooled: list[Observations] = []
    cells: list[Observations] = []
    sizes = []
    for rows in rows_of_each(codes):
        own = [whole.take(rows[it]) for it in rows_of_each(compared.groups[rows]) if len(it)]
        pooled.append(whole.take(rows))
        cells += own
        sizes.append([int(cell.design.counts.sum()) for cell in own])
    solved = solve(settings, [*pooled, *cells])
    if compared.strata is None:
        # This gives the warnings that a fit of all rows would.
        weight_type = "frequency" if whole.design.sampling_weights is None else "sampling"
        distribution(solved[0], whole, settings, weight_type)
    fits = []
    for each in solved:
        if isinstance(each, BicensError):
            raise each
        fits.append((RankedSample(*each[1]), Estimate(*each[2])))
    strata = [_Stratum(number, *fits[number], own) for number, own in enumerate(sizes)]
    return strata, [estimate for _, estimate in fits[len(strata) :]]


def _permute_whole(whole: _Stratum, seed: int, numbers: Sequence[int]) -> list[_Logliks]:
    """Refit the groups of a test without strata, under the permutations with these numbers."""
    streams = (np.random.default_rng([seed, number]) for number in numbers)
    hands = np.concatenate([deal(whole.sample.counts, whole.sizes, it) for it in streams])
    logliks, gap = _refit(whole, hands)
    totals = logliks.reshape(len(numbers), -1).sum(axis=1, keepdims=True)
    return [_Logliks(total, gap) for total in totals]


def _permute_strata(seed: int, n_permutations: int, strata: Sequence[_Stratum]) -> list[_Logliks]:
    """Refit the groups of each of these strata, under all its permutations."""
    return [_permute_stratum(stratum, seed, n_permutations) for stratum in strata]


def _permute_stratum(stratum: _Stratum, seed: int, n_permutations: int) -> _Logliks:
    counts = stratum.sample.counts
    if max(stratum.sizes) == 1:
        # A fit of one unit gives it the probability 1, whichever unit it is.
        return _Logliks(np.zeros(n_permutations), 0.0)
    random = np.random.default_rng([seed, stratum.number])
    at_once = max(_MOST_COUNTS // (len(counts) * len(stratum.sizes)), 1)
    totals = []
    largest_gap = 0.0
    for start in range(0, n_permutations, at_once):
        n_deals = min(at_once, n_permutations - start)
        hands = deal_many(counts, stratum.sizes, random, n_deals).reshape(-1, len(counts))
        # A small stratum has few different hands, and each is fitted once.
        places, first = merge_rows(len(hands), list(hands.T))
        logliks, gap = _refit(stratum, hands[first])
        totals.append(logliks[places].reshape(n_deals, -1).sum(axis=1))
        largest_gap = max(largest_gap, gap)
    return _Logliks(np.concatenate(totals), largest_gap)


def _refit(stratum: _Stratum, hands: Floats) -> _Logliks:
    """Fit the stratum's rows once with each row of `hands` as their counts."""
    fits = []
    with core() as runner:
        for result in _core.refit(stratum.sample, stratum.pooled, hands, SolverSettings(), runner):
            if isinstance(result, _core.Failure):
                raise explain(result)
            fits.append(Estimate(*result))
    return _Logliks(np.array([fit.loglik for fit in fits]), max(fit.gap for fit in fits))
