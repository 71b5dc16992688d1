"""This module tests groups by the likelihood ratio of separate nonparametric fits to a pooled one.

The statistic is 2 × (Σ the groups' log-likelihoods − the pooled one), summed over any strata. Its
p-value comes from permuting the groups' labels and fitting the groups again. The pooled fit is the
same under every permutation, so only the sums of the groups' log-likelihoods are compared.

A *unit* is one sampled individual, and a row stands for as many as its count says. A fit's
*optimality gap* bounds how far its log-likelihood per unit of weight is below the maximum.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._comparison.labelled_rows import rows_by_code
from bicens._comparison.permutations import check_permutable, deal, deal_many
from bicens._comparison.reading import Compared
from bicens._curves.resampling import chunk_size
from bicens._curves.solving import distribution, solve
from bicens._errors import BicensError, ConvergenceWarning, warn
from bicens._inference.hypothesis import HypothesisTest
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain_failure
from bicens._sample.merging import merge_rows
from bicens._sample.observations import Observations

# This bounds permutations × groups × rows for the counts that are held in memory at once.
_MOST_COUNTS = 6_000_000
# One task, which may run on a worker, permutes at most this many strata.
_STRATA_IN_A_CHUNK = 20


class _Stratum(NamedTuple):
    """A _Stratum holds one stratum's pooled fit, from which its permuted groups' fits start."""

    number: int
    sample: RankedSample
    pooled: Estimate
    group_sizes: list[int]
    """These are the numbers of units in the groups that the stratum holds."""


class _Logliks(NamedTuple):
    """_Logliks holds the log-likelihoods of refits, and how far those were from converging."""

    values: Floats
    gap: float
    """This is the largest optimality gap among the refits."""


def likelihood_ratio_test(compared: Compared, n_permutations: int, seed: int) -> HypothesisTest:
    """Return the likelihood ratio test, with a p-value from permuting groups within strata."""
    check_permutable(compared.observations.design.counts)
    settings = SolverSettings()
    strata, group_fits = _fit_strata(compared, settings)
    observed = sum(fit.loglik for fit in group_fits)

    # The work is shared out by permutation if there are no strata, and otherwise by stratum.
    if compared.strata is None:
        (whole,) = strata
        n_groups = len(whole.group_sizes)
        in_a_chunk = max(chunk_size(whole.sample) // n_groups, 1)
        task = partial(_permute_whole, whole, seed)
        numbers = range(n_permutations)
        results = map_chunks(task, numbers, "permutations", in_a_chunk, _Logliks._make, n_groups)
        permuted = np.concatenate([result.values for result in results])
    else:
        strata_task = partial(_permute_strata, seed, n_permutations)
        results = map_chunks(strata_task, strata, "strata", _STRATA_IN_A_CHUNK, _Logliks._make)
        permuted = sum((result.values for result in results), np.zeros(n_permutations))
    gaps = [fit.gap for fit in group_fits] + [result.gap for result in results]
    if max(gaps) > settings.tol:
        warn("Some of the groups' fits did not converge.", ConvergenceWarning)

    # Equal likelihoods must count as ties, though each is known only to tolerance × total weight.
    total_weight = sum(float(stratum.sample.counts @ stratum.sample.weights) for stratum in strata)
    slack = 2 * settings.tol * total_weight
    n_as_large = int(np.count_nonzero(permuted >= observed - slack))
    pooled = sum(stratum.pooled.loglik for stratum in strata)
    return HypothesisTest(
        statistic=max(2 * (observed - pooled), 0.0),
        df=None,
        p_value=(1 + n_as_large) / (1 + n_permutations),
        null=compared.null,
        method=f"Likelihood ratio test with {n_permutations:,} permutations",
    )


def _fit_strata(
    compared: Compared, settings: SolverSettings
) -> tuple[list[_Stratum], list[Estimate]]:
    """Return each stratum with its pooled fit, and the fit of each group in each stratum."""
    observations = compared.observations
    stratum_codes = np.zeros_like(compared.groups) if compared.strata is None else compared.strata
    pooled: list[Observations] = []
    # A cell holds the rows of one group in one stratum.
    cells: list[Observations] = []
    sizes_by_stratum = []
    for rows in rows_by_code(stratum_codes):
        by_group = rows_by_code(compared.groups[rows])
        stratum_cells = [observations.take(rows[members]) for members in by_group if len(members)]
        pooled.append(observations.take(rows))
        cells += stratum_cells
        sizes_by_stratum.append([int(cell.design.counts.sum()) for cell in stratum_cells])
    results = solve(settings, [*pooled, *cells])
    if compared.strata is None:
        # This gives the warnings that a fit of all rows would.
        weight_type = "frequency" if observations.design.sampling_weights is None else "sampling"
        distribution(results[0], observations, settings, weight_type)

    samples = []
    estimates = []
    for result in results:
        if isinstance(result, BicensError):
            raise result
        _, sample, estimate = result
        samples.append(RankedSample(*sample))
        estimates.append(Estimate(*estimate))
    strata = [
        _Stratum(number, samples[number], estimates[number], group_sizes)
        for number, group_sizes in enumerate(sizes_by_stratum)
    ]
    return strata, estimates[len(strata) :]


def _permute_whole(whole: _Stratum, seed: int, numbers: Sequence[int]) -> list[_Logliks]:
    """Return the sum of the groups' log-likelihoods under each of the numbered permutations.

    This serves a test without strata, whose rows are all in `whole`.
    """
    tables = []
    for number in numbers:
        random = np.random.default_rng([seed, number])
        tables.append(deal(whole.sample.counts, whole.group_sizes, random))
    logliks, gap = _refit(whole, np.concatenate(tables))
    totals = logliks.reshape(len(numbers), -1).sum(axis=1, keepdims=True)
    return [_Logliks(total, gap) for total in totals]


def _permute_strata(seed: int, n_permutations: int, strata: Sequence[_Stratum]) -> list[_Logliks]:
    """Return the log-likelihoods of each of these strata under all its permutations."""
    return [_permute_stratum(stratum, seed, n_permutations) for stratum in strata]


def _permute_stratum(stratum: _Stratum, seed: int, n_permutations: int) -> _Logliks:
    """Return the sum of the groups' log-likelihoods in one stratum, for each permutation."""
    counts = stratum.sample.counts
    if max(stratum.group_sizes) == 1:
        # A fit of one unit gives it the probability 1, whichever unit it is.
        return _Logliks(np.zeros(n_permutations), 0.0)
    random = np.random.default_rng([seed, stratum.number])
    batch_size = max(_MOST_COUNTS // (len(counts) * len(stratum.group_sizes)), 1)
    totals = []
    largest_gap = 0.0
    for start in range(0, n_permutations, batch_size):
        n_in_batch = min(batch_size, n_permutations - start)
        tables = deal_many(counts, stratum.group_sizes, random, n_in_batch)
        group_counts = tables.reshape(-1, len(counts))
        # A small stratum can form few different groups, and each of those is fitted once.
        codes, distinct = merge_rows(len(group_counts), list(group_counts.T))
        logliks, gap = _refit(stratum, group_counts[distinct])
        totals.append(logliks[codes].reshape(n_in_batch, -1).sum(axis=1))
        largest_gap = max(largest_gap, gap)
    return _Logliks(np.concatenate(totals), largest_gap)


def _refit(stratum: _Stratum, counts: Floats) -> _Logliks:
    """Fit the stratum's rows with each set of counts, fits × rows, starting from its pooled fit."""
    fits = []
    with core() as runner:
        for result in _core.refit(stratum.sample, stratum.pooled, counts, SolverSettings(), runner):
            if isinstance(result, _core.Failure):
                raise explain_failure(result)
            fits.append(Estimate(*result))
    return _Logliks(np.array([fit.loglik for fit in fits]), max(fit.gap for fit in fits))
