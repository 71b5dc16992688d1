"""A permutation test that groups share one distribution."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._input.frames import Column, Data, as_frame
from bicens._input.keys import By
from bicens._input.options import check_count
from bicens._input.times import TimeLike, as_time
from bicens._input.weights import WeightType
from bicens._npmle.reading import Description
from bicens._npmle.resampling import chunk_size, resolve_seed, whole_units
from bicens._npmle.solving import distribution, solve
from bicens._shared.batches import map_chunks
from bicens._shared.native import Estimate, Sample, Settings, core, explain

if TYPE_CHECKING:
    from bicens._shared.hypothesis import HypothesisTest

# NumPy's sampler without replacement takes no more.
_MOST_UNITS = 10**9 - 1


def compare_groups(
    data: Data,
    *times: TimeLike,
    by: By,
    weights: Column | None = None,
    weight_type: WeightType = "frequency",
    n_permutations: int = 999,
    seed: int | None = None,
) -> "HypothesisTest":
    """Test that the groups share one joint distribution, by permuting their labels.

    The statistic is the likelihood ratio of separate fits against a pooled one, which is the same
    for every maximiser. The test is exact if the groups are also censored and weighted alike;
    where they are not, that alone can make it reject.

    Example:
        >>> rows = {"sex": ["f"] * 8 + ["m"] * 8, "age": [19, 20] * 4 + [21, 22] * 4}
        >>> bc.compare_groups(rows, bc.Exact("age"), by="sex", seed=1).p_value < 0.01
        True
    """
    from bicens._shared.hypothesis import HypothesisTest

    check_count("n_permutations", n_permutations)
    description = Description(tuple(map(as_time, times)), weights, weight_type)
    if description.times[0].entry is not None:
        raise DataError("compare_groups does not take delayed entry. Leave out entry=.")
    observations, groups = description.read_together(as_frame(data), by)
    if len(groups.ends) < 2:
        raise DataError("by makes only one group, so there is nothing to compare.")
    settings = Settings()
    parts = [observations.take(rows) for rows in groups.rows()]
    for part, key in zip(parts, groups.keys.iter_rows(), strict=True):
        if any(each is not None and not each.any() for each in (part.counts, part.weights)):
            raise DataError(f"Group {key} has no row with a positive weight. Leave it out.")
    solved = solve(settings, [observations, *parts])
    pooled = distribution(solved[0], observations, settings, weight_type)
    if failures := [each for each in solved if isinstance(each, Exception)]:
        raise failures[0]
    separate = [
        (Sample(*each[1]), Estimate(*each[2])) for each in solved[1:] if isinstance(each, tuple)
    ]
    sizes = [whole_units(sample) for sample, _ in separate]
    if sum(sizes) > _MOST_UNITS:
        raise DataError(f"compare_groups permutes at most {_MOST_UNITS:,} observations.")

    task = partial(_permuted, pooled.sample, pooled.estimate, sizes, resolve_seed(seed))
    most = max(chunk_size(pooled.sample) // len(sizes), 1)
    permuted = map_chunks(task, range(n_permutations), "permutations", most, tuple, len(sizes))
    observed = _totals([estimate for _, estimate in separate])
    if max(gap for _, gap in [observed, *permuted]) > settings.tol:
        warn("Some of the groups' fits did not converge.", ConvergenceWarning)
    # Equal likelihoods must count as ties, though each is known only to the solver's tolerance.
    slack = 2 * settings.tol * float(pooled.sample.counts @ pooled.sample.weights)
    as_large = sum(loglik >= observed[0] - slack for loglik, _ in permuted)
    return HypothesisTest(
        statistic=max(2 * (observed[0] - pooled.estimate.loglik), 0.0),
        df=None,
        p_value=(1 + as_large) / (1 + n_permutations),
        null=f"the groups of {', '.join(groups.keys.columns)} share one distribution",
        method=f"Likelihood ratio test with {n_permutations:,} permutations",
    )


def _permuted(
    sample: Sample, start: Estimate, sizes: Sequence[int], seed: int, numbers: Sequence[int]
) -> list[tuple[float, float]]:
    units = sample.counts.astype(np.int64)
    counts = np.concatenate(
        [_deal(units, sizes, np.random.default_rng([seed, n])) for n in numbers]
    )
    fits = []
    with core() as runner:
        for result in _core.refit(sample, start, counts, Settings(), runner):
            if isinstance(result, _core.Failure):
                raise explain(result)
            fits.append(Estimate(*result))
    return [_totals(fits[at : at + len(sizes)]) for at in range(0, len(fits), len(sizes))]


def _deal(units: Ints, sizes: Sequence[int], random: "np.random.Generator") -> Floats:
    """Groups × rows: the units of each distinct row, dealt at random into groups of these sizes."""
    hands = []
    for size in sizes:
        hands.append(random.multivariate_hypergeometric(units, size))
        units = units - hands[-1]
    return np.array(hands, dtype=np.float64)


def _totals(fits: Sequence[Estimate]) -> tuple[float, float]:
    """The log-likelihood of separate fits, and their largest gap."""
    return sum(fit.loglik for fit in fits), max(fit.gap for fit in fits)
