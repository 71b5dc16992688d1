"""The bootstrap of pairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.resampling import (
    MOST_VALUES,
    Bootstrap,
    BootstrapOptions,
    as_numbers,
    chunk_size,
    resolve_seed,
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
        try:
            value = statistic(replace(surface, sample=surface.sample.recount(counts)))
        except DataError as error:
            return error
        if np.shape(value) != estimate.shape:
            raise DataError(
                f"The statistic has the shape {estimate.shape} on the fit, and {np.shape(value)} "
                "on a replicate. Evaluate it at fixed times."
            )
        return as_numbers(value)

    result = resample(surface, estimate, np.asarray, evaluate, plan, level)
    if np.any(np.equal(result.conf_low, result.conf_high) & np.isin(result.estimate, (0, 1))):
        warn(
            "The statistic is 0 or 1 in nearly every replicate, so its interval has no width. "
            "That does not make it certain. For a survival or a cdf, use tidy()."
        )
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
    if estimate.size * plan.n_boot > MOST_VALUES:
        raise DataError(
            f"{plan.n_boot:,} replicates of {estimate.size:,} values exceed the limit of "
            f"{MOST_VALUES:,}. Ask for fewer points or replicates."
        )
    seed, sample = resolve_seed(plan.seed), surface.sample
    task = partial(_computed, compute, sample.counts, whole_units(sample), seed)
    if surface.doubt:
        warn(surface.doubt)
    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        results = map_chunks(task, range(plan.n_boot), "replicates", chunk_size(sample), finish)
    values = np.array([result for result in results if not isinstance(result, DataError)])
    if failures := [result for result in results if isinstance(result, DataError)]:
        message = (
            f"{len(failures)} of {plan.n_boot} replicates have no value. The first: {failures[0]}"
        )
        if len(values) < max(len(failures), 2):
            raise DataError(message)
        warn(f"{message} They are left out, so the interval may be too narrow.")
    with np.errstate(invalid="ignore"):
        spread = values.std(axis=0, ddof=1)
        low = np.quantile(values, (1 - level) / 2, axis=0, method="lower")
        high = np.quantile(values, (1 + level) / 2, axis=0, method="higher")
    values.setflags(write=False)
    first, *rest = (it if np.ndim(it) else float(it) for it in (estimate, spread, low, high))
    return Bootstrap(first, rest[0], rest[1], rest[2], level, values, seed)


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
