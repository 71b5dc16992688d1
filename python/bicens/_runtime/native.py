"""This module defines the records that cross to the Rust core, and explains the core's failures.

The core sees times as *atoms*. On an axis whose distinct limits are v₀ = −∞ < v₁ < … < ∞, atom 2k
is the time vₖ, and atom 2k + 1 is the open gap up to the next limit. A *unit* is one sampled
subject, and a row may stand for several with the same times.
"""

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

# Spans are rectangles, as an array of rectangles × axes × (start, end). On each axis, a rectangle
# covers the atoms from start up to but not including end.
Spans: TypeAlias = NDArray[np.uint32]
# A runner gives the core its number of threads, and the function to which it reports how many
# iterations and how many fits it has done.
Runner: TypeAlias = tuple[int, Callable[[int, int], None] | None]


class SolverSettings(NamedTuple):
    """These settings say how the core maximises the nonparametric likelihood."""

    method: str = "newton"
    """The algorithm, which is "newton" or the "self-consistent" iteration."""
    support: str = "maximal"
    """Where mass may go: on the "maximal" intersections, or on the "grid" within them."""
    tol: float = 1e-9
    """The optimality gap at which the solver stops."""
    max_iter: int = 500
    """The largest number of iterations."""


class RankedSample(NamedTuple):
    """A ranked sample holds the distinct rows of positive weight, with atoms in place of times."""

    rows: Spans
    """The rectangle in which each row's times are known to lie."""
    entry: NDArray[np.uint32] | None
    """The first atom at which each row could be seen, or None without delayed entry."""
    counts: Floats
    """The number of sampled units that each row stands for."""
    weights: Floats
    """The sampling weight of one unit of each row."""

    def recount(self, counts: Floats) -> "RankedSample":
        """Return the sample with a new count for each row, less the rows whose count is zero."""
        kept = counts > 0
        entry = None if self.entry is None else self.entry[kept]
        return RankedSample(self.rows[kept], entry, counts[kept], self.weights[kept])


class Estimate(NamedTuple):
    """The core returns the nonparametric maximum likelihood estimate as masses on regions."""

    regions: Spans
    """The rectangles that carry the probability."""
    masses: Floats
    """The probability of each region."""
    loglik: float
    """The weighted log-likelihood of the masses."""
    gap: float
    """The optimality gap: the log-likelihood is within gap × Σ weight of its maximum."""
    n_iter: int
    """The number of iterations that the solver took."""


@contextmanager
def core() -> Iterator[Runner]:
    """Wrap a call into the Rust core, and turn its failures into bicens' errors.

    The block receives the `Runner` to pass to the core: the number of threads, and a function that
    shows progress.
    """
    try:
        with Progress("iterations") as progress:
            yield thread_count(), progress.report_from_core
    except _core.Failure as failure:
        raise explain_failure(failure) from None


def explain_failure(failure: _core.Failure) -> BicensError:
    """Return the error that tells the user of a failure in the core, with a remedy if any."""
    if not isinstance(failure, _core.TooLarge):
        return BicensError(f"The solver failed, which is a fault in bicens: {failure}")
    what, limit = failure.args
    remedies = {
        "axes": "Fit fewer times at once.",
        "rows": "Pass a LazyFrame, whose equal rows are counted as they are read.",
        "row visits in each search": "Fit two times at once.",
    }
    other_remedy = f"A fit by the default solver needs no such list. {likelihood_advice()}"
    remedy = remedies.get(what, other_remedy)
    return DataError(f"The number of {what} exceeds the limit of {limit:,}. {remedy}")


def likelihood_advice() -> str:
    """Return a sentence for error messages, which recommends likelihood-ratio intervals.

    It is for fits that are too large for the information matrix, or for the bounds on an estimate
    that the likelihood does not identify.
    """
    return (
        f"Intervals from {option('inference', 'likelihood')} have no such limit, and hold the "
        "bounds."
    )
