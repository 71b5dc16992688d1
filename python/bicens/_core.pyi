"""This module has the compiled kernels of bicens, whose source is in `rust/bindings`."""

from collections.abc import Callable, Sequence
from typing import Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "VERSION",
    "Failure",
    "NoMaximiser",
    "PartialLikelihood",
    "RiskSets",
    "TooLarge",
    "bootstrap",
    "dabrowska_masses",
    "dabrowska_survival",
    "dabrowska_variance",
    "fit",
    "fit_steps",
    "gram",
    "likelihood_limits",
    "log_probabilities",
    "maximal_intersections",
    "maximisers",
    "rank_rows",
    "refit",
    "row_sums",
    "solve_steps",
]

_Floats: TypeAlias = NDArray[np.float64]
# Spans are an array of rectangles × axes × (start, end), in atoms.
_Spans: TypeAlias = NDArray[np.uint32]
# Columns hold each time's left limits, right limits and convention; then entry, counts and weights.
_Columns: TypeAlias = tuple[
    Sequence[tuple[_Floats, _Floats, str]], _Floats | None, _Floats | None, _Floats | None
]
# A sample holds its rows, entry, counts and weights.
_Sample: TypeAlias = tuple[_Spans, NDArray[np.uint32] | None, _Floats, _Floats]
# A fit holds its regions, masses, log-likelihood, gap and iterations.
_Fit: TypeAlias = tuple[_Spans, _Floats, float, float, int]
# Settings hold the method, support, tolerance and the most iterations.
_Settings: TypeAlias = tuple[str, str, float, int]
# A runner holds the threads, and a function to call with the iterations and fits done.
_Runner: TypeAlias = tuple[int, Callable[[int, int], None] | None]
# Atoms are an array of rows × 2.
_Atoms: TypeAlias = NDArray[np.uint32]
# A near tie is a pair of limits that may be one time, rounded in two ways.
_NearTie: TypeAlias = tuple[float, float] | None

VERSION: str

class Failure(Exception):
    """The core could not finish."""

class TooLarge(Failure):
    """A count is too large. The arguments are what was counted, and its limit."""

class NoMaximiser(Failure):
    """The likelihood has no maximum. The arguments span the cell that nobody outlives."""

@final
class RiskSets:
    """RiskSets know which rows are at risk in each slot.

    A slot is an event time, or the opening of a stratum before its first event.
    """

    def __new__(
        cls,
        rows: tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.bool_], _Floats],
        slots: tuple[NDArray[np.bool_], _Floats],
        runner: _Runner,
    ) -> Self:
        """Build the risk sets from each row's entry slot, exit slot, event and weight.

        `slots` says whether each slot opens a stratum, and how many events are tied in it.
        """

    def evaluate(
        self, predictors: _Floats, importances: _Floats | None, runner: _Runner
    ) -> PartialLikelihood:
        """Evaluate the partial likelihood at the rows' linear predictors.

        `importances` multiply each slot's term in the derivatives.
        """

@final
class PartialLikelihood:
    """A PartialLikelihood holds the sums of Cox's likelihood at given linear predictors."""

    def loglik(self) -> float:
        """Return the log partial likelihood."""

    def expected(self) -> _Floats:
        """Return each row's expected number of events."""

    def baseline_hazard(self, runner: _Runner) -> list[_Floats]:
        """Return the baseline hazard and what its errors need, as five arrays.

        They are each slot's reference predictor, cumulative hazard and variance, and each row's
        risk score and influence on the hazard through its own event.
        """

    def squared_influences(
        self, groups: NDArray[np.int64], loadings: _Floats, runner: _Runner
    ) -> _Floats:
        """Return for each slot the sum of the groups' squared influences on its hazard."""

    def information_rows(self, covariates: _Floats, runner: _Runner) -> _Floats:
        """Return the factors of the information, as covariates × rows.

        Their weighted product with the covariates is the information matrix.
        """

    def score_residuals(self, covariates: _Floats, runner: _Runner) -> _Floats:
        """Return the score residuals, as covariates × rows."""

    def hazard_slopes(self, covariates: _Floats, runner: _Runner) -> _Floats:
        """Return how fast the cumulative hazard falls with each coefficient, as lines × slots."""

    def hazard_responses(self, changes: _Floats, runner: _Runner) -> _Floats:
        """Return the cumulative hazard's derivative in relative changes of the weights.

        `changes` is lines × rows, and the result is lines × slots.
        """

def fit(
    columns: _Columns, ends: Sequence[int], settings: _Settings, runner: _Runner
) -> list[tuple[list[tuple[_Floats, _NearTie]], _Sample, _Fit] | Failure]:
    """Fit the nonparametric maximum likelihood estimate to each group of consecutive rows.

    Group k ends before row `ends[k]`. It gives each axis's distinct limits, its sample and its fit,
    or else its exception in their place.
    """

def bootstrap(
    sample: _Sample,
    fit: _Fit,
    plan: tuple[int, int, int, int],
    settings: _Settings,
    runner: _Runner,
) -> list[tuple[_Floats, _Fit] | Failure]:
    """Return the counts and the fit of each bootstrap replicate, or its exception.

    `plan` holds the seed, the first replicate, the one after the last, and the units to draw.
    """

def refit(
    sample: _Sample, fit: _Fit, counts: _Floats, settings: _Settings, runner: _Runner
) -> list[_Fit | Failure]:
    """Return the fit, or its exception, for each line of `counts` (weightings × rows)."""

def maximal_intersections(
    columns: _Columns, limit: int, runner: _Runner
) -> list[tuple[tuple[_Floats, _Floats, NDArray[np.uint8]], _NearTie]]:
    """Return for each axis the limits and closed ends of every maximal intersection."""

def maximisers(sample: _Sample, fit: _Fit, limit: int, runner: _Runner) -> tuple[_Spans, _Fit]:
    """Return the regions on which any maximiser can put mass, and the refined fit."""

def likelihood_limits(
    sample: _Sample,
    fit: _Fit,
    sets: tuple[_Spans, Sequence[bool], _Spans],
    cuts: tuple[float, float],
    runner: _Runner,
) -> list[tuple[float, bool]]:
    """Return the most mass that each set can hold, and whether its fits converged.

    `sets` holds the rectangles, whether each set is the outside of its rectangle, and the domain of
    the times. `cuts` is the log-likelihood that may be lost: usually, and for a set without mass.
    """

def row_sums(rows: _Spans, regions: _Spans, values: _Floats, runner: _Runner) -> _Floats:
    """Return for each row the sum of `values` over the regions that it holds."""

def gram(rows: _Spans, regions: _Spans, values: _Floats, runner: _Runner) -> _Floats:
    """Return for each two regions the sum of `values` over the rows that hold both, flat."""

def rank_rows(columns: _Columns, runner: _Runner) -> tuple[list[tuple[_Floats, _NearTie]], _Sample]:
    """Return each axis's distinct limits, and the distinct rows on their atoms."""

def dabrowska_survival(
    positions: _Atoms, weights: _Floats, points: _Atoms, runner: _Runner
) -> _Floats:
    """Return the joint survival for each line of `weights`, flat, as lines × points."""

def dabrowska_variance(
    positions: _Atoms, weights: _Floats, squares: _Floats, points: _Atoms, runner: _Runner
) -> tuple[_Floats, _Floats]:
    """Return the joint survival at the points, and its variances.

    These are flat, as points × 2: that of the survival function and that of the distribution
    function. `squares` are the rows' sums of squared weights.
    """

def dabrowska_masses(positions: _Atoms, weights: _Floats, runner: _Runner) -> _Floats:
    """Return the negative mass, finite mass, Kendall's tau and Spearman's rho.

    The result is flat, with these four for each line of `weights`.
    """

def log_probabilities(
    link_name: str,
    family_name: str,
    members: Sequence[tuple[NDArray[np.uint8], _Floats, _Floats]],
    dependence: Sequence[_Floats],
    runner: _Runner,
) -> _Floats:
    """Return each row's log probability or density, with its first and second derivatives.

    `members` holds the kinds, levels and rises of one time or two. For two, `dependence` holds the
    copula's two parameters, each with a value for every row; for one it is empty. The variables are
    each member's level and rise and then, for a pair, the two parameters. The result is flat, lines
    × rows: the values, each first derivative, and the Hessian's lower triangle row by row.
    """

def fit_steps(
    link_name: str,
    limits: Sequence[NDArray[np.int64]],
    rows: Sequence[_Floats],
    start: tuple[_Floats, _Floats],
    max_iter: int,
    runner: _Runner,
) -> tuple[_Floats, _Floats, float, bool, int, tuple[_Floats, _Floats, _Floats, _Floats]]:
    """Maximise the likelihood of a regression whose baseline is a step function.

    `limits` holds each row's lower, upper and entry positions among the levels. `rows` holds the
    weights, offsets and flat covariates (rows × coefficients), and `start` the levels and
    coefficients. Return the levels, coefficients, log-likelihood, convergence, iterations and
    curvature (its diagonal, edges, cross block and coefficients' block).
    """

def solve_steps(diagonal: _Floats, edges: _Floats, targets: _Floats, runner: _Runner) -> _Floats:
    """Solve the nodes' curvature for each line of `targets` (flat, lines × nodes).

    A line that fails is NaN.
    """
