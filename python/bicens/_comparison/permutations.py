"""This module permutes the groups' labels within strata, and turns the results into a p-value.

A *unit* is one sampled individual, and its *label* is its group. A row can stand for many units.

A permutation is made either by shuffling the units one by one, or by *dealing*: drawing from
hypergeometric laws how many of each row's units go to each group. Both give the same law, and
dealing is faster where the counts are large.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._comparison.labelled_rows import MOST_UNITS, LabelledRows, are_whole, rows_by_code
from bicens._errors import DataError, listing, warn
from bicens._runtime.batches import map_chunks
from bicens._runtime.options import option

# With the observed labels these make 1,000, so that the p-value is a multiple of 0.001.
DEFAULT_PERMUTATIONS = 999
# By Cochran's rule, the χ² law needs this many expected events in every group.
FEWEST_EVENTS = 5
# Dealing one row costs about as much as shuffling this many units.
_UNITS_FOR_A_ROW = 4
# Dealing one more stratum costs about as much as shuffling this many units.
_UNITS_FOR_A_STRATUM = 500
# One task, which may run on a worker, makes at most this many permutations.
_PERMUTATIONS_IN_A_CHUNK = 100


def check_permutable(counts: Floats) -> None:
    """Refuse counts that are fractional, or too large in total for their units to be permuted."""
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


def warn_of_tiny_groups(names: Sequence[str], events: Floats, other_remedy: str) -> None:
    """Warn that the p-value comes from permutations, and name the groups with few events.

    `events` has each group's expected number.

    If no group has twice the events that the law needs, the whole sample is small. No group is then
    to blame, and there is no warning. `other_remedy` is a sentence that ends the message.
    """
    if events.max() < 2 * FEWEST_EVENTS:
        return
    tiny = [name for name, expected in zip(names, events, strict=True) if expected < FEWEST_EVENTS]
    subject = f"group {tiny[0]!r}" if len(tiny) == 1 else f"each of the groups {listing(tiny)}"
    warn(
        f"Fewer than {FEWEST_EVENTS} events are expected in {subject}, too few for the χ² law, so "
        f"the p-value comes from {DEFAULT_PERMUTATIONS} permutations. It is valid, but a tiny "
        "group can hide a difference between the others. Merge such a group with another, or "
        f"leave it out. {other_remedy}"
    )


def deal(counts: Floats, sizes: Sequence[int], random: np.random.Generator) -> Floats:
    """Split the rows' units at random into groups of these sizes, and return groups × rows counts.

    Each group in turn is a multivariate hypergeometric draw from the units that remain.
    """
    remaining = counts.astype(np.int64)
    table = []
    for size in sizes:
        drawn = random.multivariate_hypergeometric(remaining, size)
        table.append(drawn)
        remaining = remaining - drawn
    return np.array(table, dtype=np.float64)


def deal_many(
    counts: Floats, sizes: Sequence[int], random: np.random.Generator, n_deals: int
) -> Floats:
    """Make many of `deal`'s random splits at once, and return deals × groups × rows counts.

    This loops over the rows and not over the deals, which is faster where the rows are few.
    """
    tables = np.zeros((n_deals, len(sizes), len(counts)))
    remaining = np.tile(counts.astype(np.int64), (n_deals, 1))
    for group, size in enumerate(sizes[:-1]):
        still_needed = np.full(n_deals, size)
        in_later_rows = remaining.sum(axis=1)
        for row in range(len(counts)):
            in_later_rows -= remaining[:, row]
            drawn = random.hypergeometric(remaining[:, row], in_later_rows, still_needed)
            tables[:, group, row] = drawn
            remaining[:, row] -= drawn
            still_needed -= drawn
    tables[:, -1] = remaining
    return tables


class Permutation(NamedTuple):
    """A Permutation says that counts[i] units of the row rows[i] go to the group groups[i]."""

    rows: Ints
    groups: Ints
    counts: Floats


class Relabelling:
    """A Relabelling gives units new groups at random, keeping their sizes in each stratum."""

    def __init__(self, rows: LabelledRows, seed: int) -> None:
        """Choose the cheaper of shuffling and dealing, and prepare the arrays that it needs."""
        check_permutable(rows.counts)
        self._seed = seed
        self._counts = rows.counts
        n_rows = len(rows.counts)
        n_strata = len(rows.stratum_sizes)
        cost_of_dealing = _UNITS_FOR_A_ROW * n_rows + _UNITS_FOR_A_STRATUM * (n_strata - 1)
        self._shuffles = rows.counts.sum() <= cost_of_dealing
        if self._shuffles:
            # These arrays have an entry for each unit.
            self._rows = np.repeat(np.arange(n_rows), rows.counts.astype(np.int64))
            self._groups = rows.groups[self._rows]
            self._strata = None if n_strata == 1 else rows.stratum_codes[self._rows]
        else:
            self._rows_by_stratum = rows_by_code(rows.stratum_codes)
            self._sizes_by_stratum = rows.cell_sizes.toarray().astype(np.int64).tolist()
            # These arrays have an entry for each pair of a group and a row.
            self._groups, self._rows = np.indices((len(rows.group_sizes), n_rows)).reshape(2, -1)

    def draw(self, number: int) -> Permutation:
        """Return the permutation with this number, which the number and the seed determine."""
        random = np.random.default_rng([self._seed, number])
        if not self._shuffles:
            strata = zip(self._rows_by_stratum, self._sizes_by_stratum, strict=True)
            tables = [deal(self._counts[rows], sizes, random) for rows, sizes in strata]
            return Permutation(self._rows, self._groups, np.hstack(tables).ravel())
        n_units = len(self._rows)
        order = random.permutation(n_units)
        if self._strata is not None:
            # Sorting by stratum, and then by the random ranks, shuffles within each stratum.
            order = np.argsort(self._strata * n_units + order)
        return Permutation(self._rows[order], self._groups, np.ones(n_units))


def permutation_p_value(
    task: Callable[[Sequence[int]], list[float]], statistic: float, n_permutations: int
) -> float:
    """Return the share of permutations, the observed one included, with as large a statistic.

    `task` takes the numbers of some permutations, and returns their statistics.
    """
    numbers = range(n_permutations)
    permuted = map_chunks(task, numbers, "permutations", _PERMUTATIONS_IN_A_CHUNK, float)
    # Equal statistics must count as ties, whatever the rounding did to them.
    threshold = statistic * (1 - 1e-7) - 1e-20
    n_as_large = sum(value >= threshold for value in permuted)
    return (1 + n_as_large) / (1 + n_permutations)
