"""How far mass can move between regions without changing any row's probability."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import BicensError, DataError
from bicens._runtime.native import likelihood_instead

# Probabilities that differ by less are taken as equal.
NEGLIGIBLE = 1e-9
# The directions solve a system of zeros and ones, so their entries are simple fractions.
_ROUNDING = 1e-7
_ENTRIES_IN_A_PROGRAM = 5_000
MOST_PROGRAM_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Exchange:
    """Regions that trade mass among themselves, and with no other region."""

    regions: Ints
    masses: Floats
    directions: Floats
    """Regions × free parameters. The maximisers are masses + directions @ z ≥ 0."""

    def slopes(self, indicators: Bools | Floats) -> Floats:
        """How the mass in each set of its regions changes with each parameter."""
        slopes: Floats = np.round(indicators @ self.directions, 7) + 0.0
        return slopes


def find_exchanges(gram: Floats, regions: Ints, masses: Floats) -> tuple[list[Exchange], Ints]:
    """The exchanges, and regions without which the others are linearly independent.

    `gram` counts the rows that hold each two of the `regions`.
    """
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_ROUNDING)
    basic, free = pivots[:rank] - 1, pivots[rank:] - 1
    if not len(free):
        return [], regions[free]
    directions = np.zeros((len(regions), len(free)))
    directions[basic] = -linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    directions[free, np.arange(len(free))] = 1.0
    directions[np.abs(directions) < _ROUNDING] = 0.0

    # A graph of the regions and then the parameters, which links each parameter to those it moves.
    moved, parameter = np.nonzero(directions)
    nodes = len(regions) + len(free)
    graph = sparse.coo_array(
        (np.ones(len(moved)), (moved, len(regions) + parameter)), shape=(nodes, nodes)
    )
    labels = connected_components(graph, directed=False)[1]
    of_regions, of_parameters = labels[: len(regions)], labels[len(regions) :]
    exchanges = []
    for label in np.unique(of_parameters):
        members = of_regions == label
        own = directions[np.ix_(members, of_parameters == label)]
        exchanges.append(Exchange(regions[members], masses[members], own))
    return exchanges, regions[free]


def can_move(exchanges: Sequence[Exchange]) -> bool:
    """Whether there is a second maximiser. Regions without mass can block every direction."""
    programs = []
    for exchange in exchanges:
        blocking = exchange.directions[exchange.masses <= NEGLIGIBLE]
        if not len(blocking) or np.linalg.matrix_rank(blocking) < blocking.shape[1]:
            return True
        programs.append((exchange, blocking.sum(axis=0)))
    return bool((largest_gains(programs) > NEGLIGIBLE).any())


def largest_gains(programs: Sequence[tuple[Exchange, Floats]]) -> Floats:
    """For each exchange and slopes, the maximum of slopes @ z over the maximisers."""
    sizes = {id(exchange): np.count_nonzero(exchange.directions) for exchange, _ in programs}
    entries = [sizes[id(exchange)] for exchange, _ in programs]
    if sum(entries) > MOST_PROGRAM_ENTRIES:
        raise DataError(
            f"The bounds need {len(programs):,} linear programs with {sum(entries):,} entries, "
            f"and the limit is {MOST_PROGRAM_ENTRIES:,}. Ask for fewer points. "
            + likelihood_instead()
        )
    batch_of = np.cumsum(entries) // _ENTRIES_IN_A_PROGRAM
    batches = np.split(np.arange(len(programs)), np.flatnonzero(np.diff(batch_of)) + 1)
    solved = (_solve_together([programs[i] for i in batch]) for batch in batches if len(batch))
    return np.array([gain for gains in solved for gain in gains])


def _solve_together(programs: Sequence[tuple[Exchange, Floats]]) -> Iterator[float]:
    """Small programs go to HiGHS as one, since each call costs more than each program."""
    # Its tolerances are absolute, so each exchange is scaled to a total mass of one.
    totals = [exchange.masses.sum() or 1.0 for exchange, _ in programs]
    result = linprog(  # type: ignore[call-overload]  # The stubs omit sparse matrices.
        -np.concatenate([slopes for _, slopes in programs]),
        A_ub=sparse.block_diag([sparse.coo_array(-each.directions) for each, _ in programs]),
        b_ub=np.concatenate(
            [each.masses / t for (each, _), t in zip(programs, totals, strict=True)]
        ),
        bounds=(None, None),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9},
    )
    if result.x is None or not result.success:
        raise BicensError(f"A linear program for the bounds failed: {result.message}")
    ends = np.cumsum([len(slopes) for _, slopes in programs])
    for (_, slopes), z, total in zip(programs, np.split(result.x, ends[:-1]), totals, strict=True):
        yield max(float(slopes @ z) * total, 0.0)
