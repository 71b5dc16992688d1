"""This module gives each replicate its counts of the rows, by drawing them or from the user.

A *replicate* is one resampled data set, given as a new count for each distinct row of the sample.
`Units` holds the sampling design (clusters, strata or replicate weights), and is None for
independent rows.
"""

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
    """Weightings are the counts that a set of replicates give to the rows of a sample."""

    size: int
    """The number of replicates."""
    counts: Callable[[Sequence[int]], Floats]
    """This takes the numbers of some replicates, and returns their counts (replicates × rows). It
    pickles, and gives the same counts in any process."""
    scales: Floats | None = None
    """The factor of each squared deviation, for replicate weights. It is None for a bootstrap."""
    n_drawn: int | None = None
    """The number of independent rows that each replicate draws. It is None under a design."""
    share_drawn: float = 1.0
    """The ratio m / n of an m-out-of-n bootstrap."""


def weightings(
    sample: RankedSample,
    units: Units | None,
    kind: Resampling | None,
    n_boot: int,
    seed: int,
    m: int | None = None,
) -> Weightings:
    """Choose the replicates that suit the design, and refuse a request that it cannot meet.

    Without a `kind`, they are the bootstrap's, unless replicate weights are all that is known of
    the design. `m` is the number of independent rows to draw, which by default is all of them.
    """
    has_only_replicates = units is not None and units.design.scheme.has_only_replicates
    kind = kind or ("replicates" if has_only_replicates else "bootstrap")
    check_choice("inference", kind, get_args(Resampling))
    if units is not None and m is not None:
        raise DataError(
            f"{option('m')} draws independent rows, and this fit has a design. For finely spread "
            f"times, use {option('inference', 'likelihood')}."
        )
    if kind == "replicates":
        return _from_replicate_weights(sample, units)
    if units is None:
        return _of_independent_rows(sample, n_boot, seed, m)
    if has_only_replicates:
        raise DataError(
            "The bootstrap draws clusters, which replicate weights do not show. "
            f"Use {option('inference', 'replicates')}."
        )
    if units.design.scheme.crossed is not None:
        raise DataError(
            "The bootstrap draws clusters, which cannot be of two kinds. "
            f"Use {option('inference', 'information')}."
        )
    return Weightings(n_boot, partial(_draw_each, _WithinStrata(units, sample.weights), seed))


def _of_independent_rows(sample: RankedSample, n_boot: int, seed: int, m: int | None) -> Weightings:
    """Return the bootstrap that draws m of the n observations with replacement, or else n."""
    n_obs = _whole_total(sample.counts)
    n_drawn = n_obs if m is None else int(m)
    if n_drawn > n_obs:
        raise DataError(f"{option('m', n_drawn)} exceeds the {n_obs:,} observations.")
    draw = partial(_draw_rows, sample.counts, n_obs, n_drawn)
    counts = partial(_draw_each, draw, seed)
    return Weightings(n_boot, counts, n_drawn=n_drawn, share_drawn=n_drawn / n_obs)


def _whole_total(counts: Floats) -> int:
    """Return the sum of the counts, and refuse fractional ones, which cannot be resampled."""
    if (counts != np.round(counts)).any() or counts.sum() > 2**53:
        raise DataError(
            "The weights are not whole numbers below 2^53, so they do not count rows that could "
            f"be resampled. For survey weights, fit with {option('weight_type', 'sampling')}."
        )
    return int(counts.sum())


def _from_replicate_weights(sample: RankedSample, units: Units | None) -> Weightings:
    """Sum the user's replicate weights into the sample's rows. A negative sum becomes 0."""
    if units is None or units.design.replicates is None:
        raise DataError(
            f"{option('inference', 'replicates')} needs replicate weights. Give "
            f"{option('replicates')} and {option('replicate_scale')} when fitting."
        )
    totals = np.array([units.totals(weights) for weights in units.design.replicates])
    is_negative = totals < 0
    if is_negative.any():
        share = totals[is_negative].sum() / -totals.sum()
        warn(
            f"Some times have a negative weight in {is_negative.any(axis=1).sum()} replicates "
            f"({share:.2g} of all weight). A distribution cannot, so those count as 0, which "
            f"makes the errors a little small. {option('inference', 'information')} takes them "
            "as they are."
        )
    counts = np.maximum(totals, 0) / sample.weights
    return Weightings(len(counts), partial(np.take, counts, axis=0), units.design.scheme.scales)


def _draw_each(
    draw: Callable[[np.random.Generator], Floats], seed: int, numbers: Sequence[int]
) -> Floats:
    """Draw the counts (replicates × rows) of the replicates with these numbers."""
    # Each replicate has its own random stream, so it can be computed anywhere.
    return np.array([draw(np.random.default_rng([seed, number])) for number in numbers])


def _draw_rows(counts: Floats, n_obs: int, n_drawn: int, random: np.random.Generator) -> Floats:
    """Return how often each distinct row occurs among `n_drawn` draws with replacement."""
    return random.multinomial(n_drawn, counts / n_obs).astype(np.float64)


class _WithinStrata:
    """This is the bootstrap of Rao and Wu (1988), which draws n − 1 of a stratum's n clusters.

    It multiplies the weights by n / (n − 1). Without clusters it draws rows. Those outside a
    subpopulation are drawn too, and add nothing. A *member* is a cluster, or else a row of the
    design, which may stand for several equal ones.
    """

    def __init__(self, units: Units, row_weights: Floats) -> None:
        design = units.design
        scheme = design.scheme
        assert scheme.stratum_sizes is not None
        self._units = units
        self._row_weights = row_weights
        if design.clusters is not None and scheme.cluster_strata is not None:
            strata = scheme.cluster_strata
            self._member_of_row = design.clusters
            self._member_counts = np.ones(len(strata))
        else:
            assert design.strata is not None
            strata = design.strata
            self._member_of_row = np.arange(len(design))
            self._member_counts = design.counts
            _whole_total(design.counts.round(6))
        order = np.argsort(strata, kind="stable")
        present, starts = np.unique(strata[order], return_index=True)
        self._stratum_members: list[Ints] = np.split(order, starts[1:])
        self._stratum_sizes: list[float] = scheme.stratum_sizes[present].tolist()

    def __call__(self, random: np.random.Generator) -> Floats:
        """Draw one replicate, and return its count of each of the sample's rows."""
        factors = np.empty(len(self._member_counts))
        for members, size in zip(self._stratum_members, self._stratum_sizes, strict=True):
            counts = self._member_counts[members]
            # NumPy gives the last category the remaining probability, which is that of the
            # members outside the subpopulation.
            probabilities = np.append(counts.round() / size, 0)
            drawn = random.multinomial(round(size) - 1, probabilities)[:-1]
            factors[members] = drawn / counts * size / (size - 1)
        weights = self._units.design.weights * factors[self._member_of_row]
        return self._units.totals(weights) / self._row_weights
