"""Permutations of the groups' labels within strata, and the p-values that they give."""

from collections.abc import Callable, Sequence

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._npmle.group_rows import MOST_UNITS, LabelledRows, are_whole, rows_of_each
from bicens._runtime.batches import map_chunks
from bicens._runtime.options import option

DEFAULT_PERMUTATIONS = 999
# Dealing costs about as much as shuffling this many units for each row, and for each stratum.
_UNITS_FOR_A_ROW = 4
_UNITS_FOR_A_STRATUM = 500


def check_permutable(counts: Floats) -> None:
    """Refuse counts that are not numbers of units that could be shuffled."""
    if not are_whole(counts):
        raise DataError(
            "The weights are not whole numbers, so they do not count rows that could be "
            f"permuted. For survey weights, give {option('weight_type', 'sampling')}."
        )
    if counts.sum() > MOST_UNITS:
        raise DataError(
            f"compare_groups permutes at most {MOST_UNITS:,} observations. Use "
            f"{option('method', 'logrank')} without {option('n_permutations')}."
        )


def deal(counts: Floats, sizes: Sequence[int], random: np.random.Generator) -> Floats:
    """Deal the units of each distinct row at random into groups of these sizes: groups × rows."""
    units = counts.astype(np.int64)
    hands = []
    for size in sizes:
        hands.append(random.multivariate_hypergeometric(units, size))
        units = units - hands[-1]
    return np.array(hands, dtype=np.float64)


def deal_many(
    counts: Floats, sizes: Sequence[int], random: np.random.Generator, n_deals: int
) -> Floats:
    """Make many deals at once, which is faster where the rows are few: deals × groups × rows."""
    hands = np.zeros((n_deals, len(sizes), len(counts)))
    units = np.tile(counts.astype(np.int64), (n_deals, 1))
    for group, size in enumerate(sizes[:-1]):
        wanted = np.full(n_deals, size)
        in_later_rows = units.sum(axis=1)
        for row in range(len(counts)):
            in_later_rows -= units[:, row]
            taken = random.hypergeometric(units[:, row], in_later_rows, wanted)
            hands[:, group, row] = taken
            units[:, row] -= taken
            wanted -= taken
    hands[:, -1] = units
    return hands


class Relabelling:
    """Gives the units new groups at random, so that every group keeps its size in each stratum."""

    def __init__(self, rows: LabelledRows, seed: int) -> None:
        check_permutable(rows.counts)
        self._seed = seed
        self._counts = rows.counts
        n_strata = len(rows.stratum_sizes)
        most = _UNITS_FOR_A_ROW * len(rows.counts) + _UNITS_FOR_A_STRATUM * (n_strata - 1)
        self._shuffles = rows.counts.sum() <= most
        if self._shuffles:
            self._rows = np.repeat(np.arange(len(rows.counts)), rows.counts.astype(np.int64))
            self._groups = rows.groups[self._rows]
            self._strata = None if n_strata == 1 else rows.stratum_codes[self._rows]
            return
        cells = rows.cell_sizes.toarray().astype(np.int64)
        self._deals = list(zip(rows_of_each(rows.stratum_codes), cells.tolist(), strict=True))
        self._groups, self._rows = np.indices((len(rows.sizes), len(rows.counts))).reshape(2, -1)

    def draw(self, number: int) -> tuple[Ints, Ints, Floats]:
        """Return the permutation with this number as rows, their new groups, and their counts."""
        random = np.random.default_rng([self._seed, number])
        if not self._shuffles:
            hands = [deal(self._counts[rows], sizes, random) for rows, sizes in self._deals]
            return self._rows, self._groups, np.hstack(hands).ravel()
        order = random.permutation(len(self._rows))
        if self._strata is not None:
            order = np.argsort(self._strata * len(order) + order)
        return self._rows[order], self._groups, np.ones(len(order))


def permutation_p_value(
    task: Callable[[Sequence[int]], list[float]], statistic: float, n_permutations: int
) -> float:
    """Return the share of permutations, the observed one included, with as large a statistic."""
    permuted = map_chunks(task, range(n_permutations), "permutations", 100, float)
    # Equal statistics must count as ties, whatever the rounding did to them.
    as_large = sum(each >= statistic * (1 - 1e-7) - 1e-20 for each in permuted)
    return (1 + as_large) / (1 + n_permutations)
