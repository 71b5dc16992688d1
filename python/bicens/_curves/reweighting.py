"""The bootstrap and replicate weights, for estimates that are formulas in the rows' counts."""

from collections.abc import Callable, Sequence
from functools import partial

from bicens._arrays import Floats
from bicens._curves.resampling import (
    Bootstrap,
    BootstrapOptions,
    check_size,
    chunk_size,
    from_replicates,
    resolve_seed,
)
from bicens._curves.units import Units
from bicens._curves.weightings import weightings
from bicens._errors import DataError, holding_warnings
from bicens._inference.replication import no_weight
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import RankedSample


def reweight(
    sample: RankedSample,
    units: Units | None,
    estimate: Floats,
    compute: Callable[[Floats], Floats],
    finish: Callable[[Floats], Floats | DataError],
    plan: BootstrapOptions,
    level: float,
) -> Bootstrap:
    """Return the estimate's error and interval, from its values under each replicate's counts.

    `compute` takes replicates × rows of counts, and returns a row for each replicate. It may run
    on an executor, so it must pickle. `finish` runs here, and turns one such row into the value.
    """
    seed = resolve_seed(plan.seed)
    chosen = weightings(sample, units, plan.kind, plan.n_boot, seed)
    check_size(estimate, chosen.size)

    def finished(row: Floats | None) -> Floats | DataError:
        return no_weight() if row is None else finish(row)

    task = partial(_computed, compute, chosen.counts)
    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        results = map_chunks(task, range(chosen.size), "replicates", chunk_size(sample), finished)
    return from_replicates(estimate, results, level, seed, units, chosen.scales)


def _computed(
    compute: Callable[[Floats], Floats],
    counts_of: Callable[[Sequence[int]], Floats],
    numbers: Sequence[int],
) -> list[Floats | None]:
    counts = counts_of(numbers)
    return [row if own.any() else None for row, own in zip(compute(counts), counts, strict=True)]
