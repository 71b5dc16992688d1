"""The bootstrap of pairs or clusters, and replicate weights."""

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
    warn_if_certain,
)
from bicens._curves.weightings import weightings
from bicens._dabrowska.surface import Surface
from bicens._errors import DataError, holding_warnings, warn
from bicens._inference.replication import no_weight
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
        recounted = replace(surface, sample=surface.sample.recount(counts), units=None)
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
    seed, sample = resolve_seed(plan.seed), surface.sample
    chosen = weightings(sample, surface.units, plan.kind, plan.n_boot, seed)
    check_size(estimate, chosen.size)
    if surface.doubt:
        warn(surface.doubt)

    def finished(row: Floats | None) -> Floats | DataError:
        return no_weight() if row is None else finish(row)

    task = partial(_computed, compute, chosen.counts)
    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        results = map_chunks(task, range(chosen.size), "replicates", chunk_size(sample), finished)
    return from_replicates(estimate, results, level, seed, surface.units, chosen.scales)


def _computed(
    compute: Callable[[Floats], Floats],
    counts_of: Callable[[Sequence[int]], Floats],
    numbers: Sequence[int],
) -> list[Floats | None]:
    counts = counts_of(numbers)
    return [row if own.any() else None for row, own in zip(compute(counts), counts, strict=True)]
