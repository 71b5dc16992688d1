"""This module finds how far mass can move between regions without changing a row's probability.

Let A be the matrix, rows × regions, that marks the regions in each row. The rows' probabilities are
A × masses, so the masses can move along the null space of A for as long as none turns negative.
The most that such a move can add to a linear function of the masses solves a linear program.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. A *maximiser* is any set of masses that attains the maximum of the likelihood. A *direction*
is a vector in the null space of A.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import BicensError, DataError
from bicens._runtime.native import likelihood_advice

# Probabilities that differ by less than this are taken as equal.
NEGLIGIBLE = 1e-9
# The directions solve a system of zeros and ones, so their entries are simple fractions, and an
# entry below this is rounding error.
_ROUNDING = 1e-7
# Small programs are solved together, in batches with about this many nonzero entries.
_ENTRIES_IN_A_BATCH = 5_000
# This bounds the nonzero entries of all the programs for one request, and so the time they take.
MOST_PROGRAM_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Exchange:
    """An Exchange is a set of regions that trade mass among themselves, and with no other region.

    Their masses under the maximisers are masses + directions @ z, for every z that leaves them ≥ 0.
    """

    regions: Ints
    """These are the regions' positions among all that can have mass."""
    masses: Floats
    """These are the regions' masses under one maximiser."""
    directions: Floats
    """This is a basis of the null space, as regions × free parameters."""

    def slopes(self, values: Bools | Floats) -> Floats:
        """Return the derivatives of Σ value × mass in the free parameters.

        `values` is functions × this exchange's regions, and the result is functions × parameters.
        """
        # Rounding makes a slope of zero exact, and adding zero turns −0 into 0.
        slopes: Floats = np.round(values @ self.directions, 7) + 0.0
        return slopes


class NullSpace(NamedTuple):
    """A NullSpace holds every way in which mass can move, split into separate exchanges."""

    exchanges: list[Exchange]
    redundant: Ints
    """Without these regions, the columns of A are linearly independent."""


class LinearProgram(NamedTuple):
    """A LinearProgram asks for the maximum of slopes @ z over an exchange's free parameters z."""

    exchange: Exchange
    slopes: Floats


def find_null_space(gram: Floats, regions: Ints, masses: Floats) -> NullSpace:
    """Find the null space of A on these regions, by a pivoted Cholesky factorisation of AᵀA.

    `gram` is AᵀA, which counts the rows that hold each two of the `regions`. If its factor is
    [R₁ R₂] with R₁ triangular, the columns of −R₁⁻¹ R₂ stacked on the identity are a basis.
    """
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_ROUNDING)
    # LAPACK counts from 1.
    basic = pivots[:rank] - 1
    free = pivots[rank:] - 1
    if not len(free):
        return NullSpace([], regions[free])
    directions = np.zeros((len(regions), len(free)))
    directions[basic] = -linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    directions[free, np.arange(len(free))] = 1.0
    directions[np.abs(directions) < _ROUNDING] = 0.0
    return NullSpace(_split_into_exchanges(directions, regions, masses), regions[free])


def _split_into_exchanges(directions: Floats, regions: Ints, masses: Floats) -> list[Exchange]:
    """Split the directions, regions × parameters, into blocks that share no region.

    The blocks are the components of a graph that joins each parameter to the regions that it moves.
    """
    n_regions, n_parameters = directions.shape
    moved_regions, parameters = np.nonzero(directions)
    n_nodes = n_regions + n_parameters
    edges = (moved_regions, n_regions + parameters)
    graph = sparse.coo_array((np.ones(len(parameters)), edges), shape=(n_nodes, n_nodes))
    _, components = connected_components(graph, directed=False)
    region_components = components[:n_regions]
    parameter_components = components[n_regions:]
    exchanges = []
    for component in np.unique(parameter_components):
        is_member = region_components == component
        block = directions[np.ix_(is_member, parameter_components == component)]
        exchanges.append(Exchange(regions[is_member], masses[is_member], block))
    return exchanges


def can_move(exchanges: Sequence[Exchange]) -> bool:
    """Say whether the masses can change along some direction while all stay at or above 0.

    If so, the maximiser is not unique. A region without mass has none to give, so such regions can
    block every direction. A change is possible if it leaves all of them at 0, or if it can raise
    their total mass.
    """
    programs = []
    for exchange in exchanges:
        blocking = exchange.directions[exchange.masses <= NEGLIGIBLE]
        if not len(blocking) or np.linalg.matrix_rank(blocking) < blocking.shape[1]:
            return True
        programs.append(LinearProgram(exchange, blocking.sum(axis=0)))
    return bool((largest_gains(programs) > NEGLIGIBLE).any())


def largest_gains(programs: Sequence[LinearProgram]) -> Floats:
    """Return each program's maximum of slopes @ z, subject to masses + directions @ z ≥ 0."""
    sizes = {id(exchange): np.count_nonzero(exchange.directions) for exchange, _ in programs}
    n_entries = [sizes[id(exchange)] for exchange, _ in programs]
    if sum(n_entries) > MOST_PROGRAM_ENTRIES:
        raise DataError(
            f"The bounds need {len(programs):,} linear programs with {sum(n_entries):,} entries, "
            f"and the limit is {MOST_PROGRAM_ENTRIES:,}. Ask for fewer points. "
            + likelihood_advice()
        )
    batch_numbers = np.cumsum(n_entries) // _ENTRIES_IN_A_BATCH
    batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
    gains: list[float] = []
    for batch in np.split(np.arange(len(programs)), batch_starts):
        if len(batch):
            gains.extend(_solve_together([programs[index] for index in batch]))
    return np.array(gains)


def _solve_together(programs: Sequence[LinearProgram]) -> Iterator[float]:
    """Solve the programs as one with a block for each, and yield their maxima.

    A call to the solver HiGHS costs more than a small program does.
    """
    exchanges = [program.exchange for program in programs]
    # The solver's tolerances are absolute, so each exchange is scaled to a total mass of one.
    totals = [exchange.masses.sum() or 1.0 for exchange in exchanges]
    shares = [exchange.masses / total for exchange, total in zip(exchanges, totals, strict=True)]
    result = linprog(  # type: ignore[call-overload]  # The stubs omit sparse matrices.
        -np.concatenate([program.slopes for program in programs]),
        A_ub=sparse.block_diag([sparse.coo_array(-exchange.directions) for exchange in exchanges]),
        b_ub=np.concatenate(shares),
        bounds=(None, None),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9},
    )
    if result.x is None or not result.success:
        raise BicensError(f"A linear program for the bounds failed: {result.message}")
    ends = np.cumsum([len(program.slopes) for program in programs])
    solutions = np.split(result.x, ends[:-1])
    for program, solution, total in zip(programs, solutions, totals, strict=True):
        yield max(float(program.slopes @ solution) * total, 0.0)
