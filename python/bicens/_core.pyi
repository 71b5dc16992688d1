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
    "log_chances",
    "log_probabilities",
    "maximal_intersections",
    "maximisers",
    "rank_rows",
    "refit",
    "row_sums",
    "solve_steps",
]

_Floats: TypeAlias = NDArray[np.float64]
# Rectangles × axes × (start, end), in atoms.
_Spans: TypeAlias = NDArray[np.uint32]
# Each time's left limits, right limits and convention; then entry, counts and weights.
_Columns: TypeAlias = tuple[
    Sequence[tuple[_Floats, _Floats, str]], _Floats | None, _Floats | None, _Floats | None
]
# Rows, entry, counts and weights.
_Sample: TypeAlias = tuple[_Spans, NDArray[np.uint32] | None, _Floats, _Floats]
# Regions, masses, log-likelihood, gap and iterations.
_Fit: TypeAlias = tuple[_Spans, _Floats, float, float, int]
# Method, support, tolerance and the most iterations.
_Settings: TypeAlias = tuple[str, str, float, int]
# Threads, and a function to call with the iterations and fits done.
_Runner: TypeAlias = tuple[int, Callable[[int, int], None] | None]
# Rows × 2 atoms.
_Atoms: TypeAlias = NDArray[np.uint32]
_NearTie: TypeAlias = tuple[float, float] | None

VERSION: str

class Failure(Exception): ...
class TooLarge(Failure): ...
class NoMaximiser(Failure): ...

@final
class RiskSets:
    def __new__(
        cls,
        rows: tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.bool_], _Floats],
        slots: tuple[NDArray[np.bool_], _Floats],
        runner: _Runner,
    ) -> Self: ...
    def evaluate(
        self, predictors: _Floats, importances: _Floats | None, runner: _Runner
    ) -> PartialLikelihood: ...

@final
class PartialLikelihood:
    def loglik(self) -> float: ...
    def expected(self) -> _Floats: ...
    def baseline_hazard(self, runner: _Runner) -> list[_Floats]: ...
    def squared_influences(
        self, groups: NDArray[np.int64], loadings: _Floats, runner: _Runner
    ) -> _Floats: ...
    def information_rows(self, covariates: _Floats, runner: _Runner) -> _Floats: ...
    def score_residuals(self, covariates: _Floats, runner: _Runner) -> _Floats: ...
    def hazard_slopes(self, covariates: _Floats, runner: _Runner) -> _Floats: ...
    def hazard_responses(self, changes: _Floats, runner: _Runner) -> _Floats: ...

def fit(
    columns: _Columns, ends: Sequence[int], settings: _Settings, runner: _Runner
) -> list[tuple[list[tuple[_Floats, _NearTie]], _Sample, _Fit] | Failure]: ...
def bootstrap(
    sample: _Sample,
    fit: _Fit,
    plan: tuple[int, int, int, int],
    settings: _Settings,
    runner: _Runner,
) -> list[tuple[_Floats, _Fit] | Failure]: ...
def refit(
    sample: _Sample, fit: _Fit, counts: _Floats, settings: _Settings, runner: _Runner
) -> list[_Fit | Failure]: ...
def maximal_intersections(
    columns: _Columns, limit: int, runner: _Runner
) -> list[tuple[tuple[_Floats, _Floats, NDArray[np.uint8]], _NearTie]]: ...
def maximisers(sample: _Sample, fit: _Fit, limit: int, runner: _Runner) -> tuple[_Spans, _Fit]: ...
def likelihood_limits(
    sample: _Sample,
    fit: _Fit,
    sets: tuple[_Spans, Sequence[bool], _Spans],
    cuts: tuple[float, float],
    runner: _Runner,
) -> list[tuple[float, bool]]: ...
def row_sums(rows: _Spans, regions: _Spans, values: _Floats, runner: _Runner) -> _Floats: ...
def gram(rows: _Spans, regions: _Spans, values: _Floats, runner: _Runner) -> _Floats: ...
def rank_rows(
    columns: _Columns, runner: _Runner
) -> tuple[list[tuple[_Floats, _NearTie]], _Sample]: ...
def dabrowska_survival(
    positions: _Atoms, weights: _Floats, points: _Atoms, runner: _Runner
) -> _Floats: ...
def dabrowska_variance(
    positions: _Atoms, weights: _Floats, squares: _Floats, points: _Atoms, runner: _Runner
) -> tuple[_Floats, _Floats]: ...
def dabrowska_masses(positions: _Atoms, weights: _Floats, runner: _Runner) -> _Floats: ...
def log_chances(
    link_name: str,
    copula: tuple[str, Sequence[float]],
    members: Sequence[tuple[NDArray[np.uint8], _Floats, _Floats]],
    runner: _Runner,
) -> _Floats: ...
def log_probabilities(
    link_name: str,
    family_name: str,
    members: Sequence[tuple[NDArray[np.uint8], _Floats, _Floats]],
    dependence: Sequence[_Floats],
    runner: _Runner,
) -> _Floats: ...
def fit_steps(
    link_name: str,
    limits: Sequence[NDArray[np.int64]],
    rows: Sequence[_Floats],
    start: tuple[_Floats, _Floats],
    max_iter: int,
    runner: _Runner,
) -> tuple[_Floats, _Floats, float, bool, int, tuple[_Floats, _Floats, _Floats, _Floats]]: ...
def solve_steps(
    diagonal: _Floats, edges: _Floats, targets: _Floats, runner: _Runner
) -> _Floats: ...
