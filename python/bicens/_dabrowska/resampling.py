"""The bootstrap of pairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.resampling import (
    Bootstrap,
    BootstrapOptions,
    as_numbers,
    attempt,
    check_size,
    chunk_size,
    from_replicates,
    resolve_seed,
    successes,
    warn_if_certain,
    whole_units,
)
from bicens._dabrowska.surface import Surface
from bicens._errors import DataError, holding_warnings, warn
from bicens._runtime.batches import map_chunks
from bicens._runtime.options import check_fraction


def bootstrap(
    surface: Surface,
    statistic: Callable[[Surface], ArrayLike],
    plan: BootstrapOptions,
    level: float,
) -> Bootstrap:
    """That of any statistic, which runs here on one replicate after another."""
    check_fraction("level", level)
    estimate = as_numbers(statistic(surface))

    def evaluate(counts: Floats) -> Floats | DataError:
        recounted = replace(surface, sample=surface.sample.recount(counts))
        return attempt(statistic, recounted, estimate)

    result = resample(surface, estimate, np.asarray, evaluate, plan, level)
    warn_if_certain(result, "tidy()")
    return result


def resample(
    surface: Surface,
    estimate: Floats,
    compute: Callable[[Floats], Floats],
    finish: Callable[[Floats], Floats | DataError],
    plan: BootstrapOptions,
    level: float,
) -> Bootstrap:
    """`compute` takes many replicates' counts at once, and must pickle. `finish` takes one row."""
    check_size(estimate, plan.n_boot)
    seed, sample = resolve_seed(plan.seed), surface.sample
    task = partial(_computed, compute, sample.counts, whole_units(sample), seed)
    if surface.doubt:
        warn(surface.doubt)
    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        results = map_chunks(task, range(plan.n_boot), "replicates", chunk_size(sample), finish)
    return from_replicates(estimate, successes(results), level, seed)


def _computed(
    compute: Callable[[Floats], Floats],
    sizes: Floats,
    draws: int,
    seed: int,
    numbers: Sequence[int],
) -> list[Floats]:
    # Each replicate has its own random stream, so it can be computed anywhere.
    streams = (np.random.default_rng([seed, number]) for number in numbers)
    counts = [stream.multinomial(draws, sizes / draws) for stream in streams]
    return list(compute(np.array(counts, dtype=np.float64)))
