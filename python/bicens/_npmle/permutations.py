"""Permutations of the groups' labels, and the likelihood ratio test that rests on them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._curves.resampling import chunk_size
from bicens._curves.solving import distribution, solve
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._inference.hypothesis import HypothesisTest
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain
from bicens._runtime.options import option
from bicens._sample.observations import Observations

DEFAULT_PERMUTATIONS = 999
# NumPy's sampler without replacement takes no more.
_MOST_UNITS = 10**9 - 1


def group_sizes(counts: Floats, groups: Ints) -> list[int]:
    if (counts != np.round(counts)).any():
        raise DataError(
            "The weights are not whole numbers, so they do not count rows that could be "
            f"permuted. For survey weights, give {option('weight_type', 'sampling')}."
        )
    if counts.sum() > _MOST_UNITS:
        raise DataError(
            f"compare_groups permutes at most {_MOST_UNITS:,} observations. Use "
            f"{option('method', 'logrank')} without {option('n_permutations')}."
        )
    return [int(size) for size in np.bincount(groups, counts)]


def deal(counts: Floats, sizes: Sequence[int], seed: int, number: int) -> Floats:
    """Groups × rows: the units of each distinct row, dealt at random into groups of these sizes."""
    random, units, hands = np.random.default_rng([seed, number]), counts.astype(np.int64), []
    for size in sizes:
        hands.append(random.multivariate_hypergeometric(units, size))
        units = units - hands[-1]
    return np.array(hands, dtype=np.float64)


def likelihood_ratio_test(
    whole: Observations,
    parts: Sequence[Observations],
    sizes: Sequence[int],
    n_permutations: int,
    seed: int,
    null: str,
) -> HypothesisTest:
    settings = SolverSettings()
    solved = solve(settings, [whole, *parts])
    weight_type = "frequency" if whole.design.sampling_weights is None else "sampling"
    pooled = distribution(solved[0], whole, settings, weight_type)
    if failures := [each for each in solved if isinstance(each, Exception)]:
        raise failures[0]
    observed = _totals([Estimate(*each[2]) for each in solved[1:] if isinstance(each, tuple)])

    task = partial(_permuted, pooled.sample, pooled.estimate, sizes, seed)
    most = max(chunk_size(pooled.sample) // len(sizes), 1)
    permuted = map_chunks(task, range(n_permutations), "permutations", most, tuple, len(sizes))
    if max(gap for _, gap in [observed, *permuted]) > settings.tol:
        warn("Some of the groups' fits did not converge.", ConvergenceWarning)
    # Equal likelihoods must count as ties, though each is known only to the solver's tolerance.
    slack = 2 * settings.tol * float(pooled.sample.counts @ pooled.sample.weights)
    as_large = sum(loglik >= observed[0] - slack for loglik, _ in permuted)
    return HypothesisTest(
        statistic=max(2 * (observed[0] - pooled.estimate.loglik), 0.0),
        df=None,
        p_value=(1 + as_large) / (1 + n_permutations),
        null=null,
        method=f"Likelihood ratio test with {n_permutations:,} permutations",
    )


def _permuted(
    sample: RankedSample, start: Estimate, sizes: Sequence[int], seed: int, numbers: Sequence[int]
) -> list[tuple[float, float]]:
    counts = np.concatenate([deal(sample.counts, sizes, seed, number) for number in numbers])
    fits = []
    with core() as runner:
        for result in _core.refit(sample, start, counts, SolverSettings(), runner):
            if isinstance(result, _core.Failure):
                raise explain(result)
            fits.append(Estimate(*result))
    return [_totals(fits[at : at + len(sizes)]) for at in range(0, len(fits), len(sizes))]


def _totals(fits: Sequence[Estimate]) -> tuple[float, float]:
    """The log-likelihood of separate fits, and their largest gap."""
    return sum(fit.loglik for fit in fits), max(fit.gap for fit in fits)
