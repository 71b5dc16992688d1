"""The counts that each replicate gives a sample's rows: drawn under its design, or given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.units import Units
from bicens._errors import DataError, warn
from bicens._runtime.native import RankedSample
from bicens._runtime.options import check_choice, option

Resampling: TypeAlias = Literal["bootstrap", "replicates"]


@dataclass(frozen=True)
class Weightings:
    size: int
    counts: Callable[[Sequence[int]], Floats]
    """From the numbers of some replicates, to replicates × rows. It pickles."""
    scales: Floats | None = None
    """Those of replicate weights. None for a bootstrap."""


def weightings(
    sample: RankedSample, units: Units | None, kind: Resampling | None, n_boot: int, seed: int
) -> Weightings:
    """By default the bootstrap's, unless replicate weights are all that is known of the design."""
    only_replicates = units is not None and units.design.scheme.has_only_replicates
    kind = kind or ("replicates" if only_replicates else "bootstrap")
    check_choice("inference", kind, get_args(Resampling))
    if kind == "replicates":
        return _given(sample, units)
    draw: Callable[[np.random.Generator], Floats]
    if units is None:
        draw = partial(_draw_rows, sample.counts, whole_units(sample.counts))
    elif only_replicates or units.design.scheme.crossed is not None:
        lacking = "replicate weights do not show" if only_replicates else "cannot be of two kinds"
        instead = option("inference", "replicates" if only_replicates else "information")
        raise DataError(f"The bootstrap draws clusters, which {lacking}. Use {instead}.")
    else:
        draw = _WithinStrata(units, sample.weights)
    return Weightings(n_boot, partial(_drawn, draw, seed))


def whole_units(counts: Floats) -> int:
    """The size of the sample, which can be resampled only if its counts are whole."""
    if (counts != np.round(counts)).any() or counts.sum() > 2**53:
        raise DataError(
            "The weights are not whole numbers below 2^53, so they do not count rows that could "
            f"be resampled. For survey weights, fit with {option('weight_type', 'sampling')}."
        )
    return int(counts.sum())


def _given(sample: RankedSample, units: Units | None) -> Weightings:
    if units is None or units.design.replicates is None:
        raise DataError(
            f"{option('inference', 'replicates')} needs replicate weights. Give "
            f"{option('replicates')} and {option('replicate_scale')} when fitting."
        )
    totals = np.array(list(map(units.totals, units.design.replicates)))
    if (negative := totals < 0).any():
        share = totals[negative].sum() / -totals.sum()
        warn(
            f"Some times have a negative weight in {negative.any(axis=1).sum()} replicates "
            f"({share:.2g} of all weight). A distribution cannot, so those count as 0, which "
            f"makes the errors a little small. {option('inference', 'information')} takes them "
            "as they are."
        )
    counts = np.maximum(totals, 0) / sample.weights
    return Weightings(len(counts), partial(np.take, counts, axis=0), units.design.scheme.scales)


def _drawn(
    draw: Callable[[np.random.Generator], Floats], seed: int, numbers: Sequence[int]
) -> Floats:
    # Each replicate has its own random stream, so it can be computed anywhere.
    return np.array([draw(np.random.default_rng([seed, number])) for number in numbers])


def _draw_rows(counts: Floats, draws: int, random: np.random.Generator) -> Floats:
    return random.multinomial(draws, counts / draws).astype(np.float64)


class _WithinStrata:
    """Rao and Wu's bootstrap: of a stratum's n clusters it draws n − 1, and scales them up.

    Without clusters it draws rows. Those outside a subpopulation are drawn too, and add nothing.
    """

    def __init__(self, units: Units, row_weights: Floats) -> None:
        design, scheme = units.design, units.design.scheme
        assert scheme.stratum_sizes is not None
        self._units, self._row_weights = units, row_weights
        if design.clusters is not None and scheme.cluster_strata is not None:
            strata, self._owners = scheme.cluster_strata, design.clusters
            self._sizes = np.ones(len(strata))
        else:
            assert design.strata is not None
            strata, self._owners, self._sizes = design.strata, np.arange(len(design)), design.counts
            whole_units(self._sizes.round(6))
        order = np.argsort(strata, kind="stable")
        present, starts = np.unique(strata[order], return_index=True)
        self._strata: list[tuple[Ints, float]] = list(
            zip(np.split(order, starts[1:]), scheme.stratum_sizes[present].tolist(), strict=True)
        )

    def __call__(self, random: np.random.Generator) -> Floats:
        factors = np.empty(len(self._sizes))
        for members, size in self._strata:
            chances = np.append(self._sizes[members].round() / size, 0)  # The last takes the rest.
            drawn = random.multinomial(round(size) - 1, chances)[:-1]
            factors[members] = drawn / self._sizes[members] * size / (size - 1)
        weights = self._units.design.weights * factors[self._owners]
        return self._units.totals(weights) / self._row_weights
