"""The records that cross to the Rust core, and its failures in the user's terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bicens import _core
from bicens._arrays import Floats
from bicens._errors import BicensError, DataError
from bicens._runtime.options import option
from bicens._runtime.parallel import thread_count
from bicens._runtime.progress import Progress

# Rectangles × axes × (start, end). On an axis whose distinct limits are v₀ = −∞ < v₁ < … < ∞,
# atom 2k is the time vₖ, and atom 2k + 1 is the open stretch up to the next.
Spans: TypeAlias = NDArray[np.uint32]
Runner: TypeAlias = tuple[int, Callable[[int, int], None] | None]


class SolverSettings(NamedTuple):
    method: str = "newton"
    support: str = "maximal"
    tol: float = 1e-9
    max_iter: int = 500


class RankedSample(NamedTuple):
    """The distinct rows with positive weight."""

    rows: Spans
    entry: NDArray[np.uint32] | None
    """The first atom at which each row could be seen."""
    counts: Floats
    """How many sampled units a row stands for."""
    weights: Floats
    """The sampling weight of each of those units."""

    def recount(self, counts: Floats) -> "RankedSample":
        kept = counts > 0
        entry = None if self.entry is None else self.entry[kept]
        return RankedSample(self.rows[kept], entry, counts[kept], self.weights[kept])


class Estimate(NamedTuple):
    regions: Spans
    masses: Floats
    loglik: float
    gap: float
    n_iter: int


@contextmanager
def core() -> Iterator[Runner]:
    """Wraps a call into Rust, which reports to the progress bar."""
    try:
        with Progress("iterations") as progress:
            yield thread_count(), progress.hear_from_core
    except _core.Failure as failure:
        raise explain(failure) from None


def explain(failure: _core.Failure) -> BicensError:
    if not isinstance(failure, _core.TooLarge):
        return BicensError(f"The solver failed, which is a fault in bicens: {failure}")
    what, limit = failure.args
    remedy = {
        "axes": "Fit fewer times at once.",
        "rows": "Pass a LazyFrame, whose equal rows are counted as they are read.",
        "row visits in each search": "Fit two times at once.",
    }.get(what, f"A fit by the default solver needs no such list. {likelihood_instead()}")
    return DataError(f"The number of {what} exceeds the limit of {limit:,}. {remedy}")


def likelihood_instead() -> str:
    """The way out where bounds or the information are out of reach."""
    return (
        f"Intervals from {option('inference', 'likelihood')} have no such limit, and hold the "
        "bounds."
    )
