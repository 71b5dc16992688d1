"""This module refits a nonparametric MLE in Rust under other weights, starting from its masses.

A *replicate* is one resampled data set, given as a new count for each distinct row of the fit. The
*core* is the Rust extension.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import ArrayLike

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.diagnostics import finely_spread_axis, warn_if_finely_spread
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand, Refit, as_numbers
from bicens._errors import DataError
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain_failure

if TYPE_CHECKING:
    from bicens._core import _Fit


class Refitted(NamedTuple):
    """A Refitted holds one replicate's counts of the rows, and the masses fitted to them."""

    counts: Floats
    estimate: Estimate

    def distribution(self, fitted: Distribution) -> Distribution:
        """Return the replicate as a fit of independent rows, on the axes of the original fit."""
        sample = fitted.sample.recount(self.counts)
        return replace(fitted, sample=sample, estimate=self.estimate, units=None)


def mle_refit(fitted: Distribution, statistic: Callable[[Distribution], ArrayLike]) -> Refit:
    """Return the refit that maximises each replicate's likelihood, and applies the statistic."""
    problem = (fitted.sample, fitted.estimate, fitted.settings)
    return Refit(
        compute=partial(_solve_with_counts, *problem),
        evaluate=lambda refitted: statistic(refitted.distribution(fitted)),
        has_converged=lambda refitted: refitted.estimate.gap <= fitted.settings.tol,
        draw_and_compute=partial(_draw_and_solve, *problem),
    )


def mle_statistic(fitted: Distribution, statistic: Callable[[Distribution], ArrayLike]) -> Estimand:
    """Return an Estimand that holds a statistic of the MLE, and the means to refit it."""
    return Estimand(
        fitted,
        as_numbers(statistic(fitted)),
        mle_refit(fitted, statistic),
        warn_of_slow_rate=slow_rate_warning(fitted),
    )


def slow_rate_warning(fitted: Distribution) -> Callable[[str], None] | None:
    """Return a function that warns of convergence slower than √n, or None if the rate is √n.

    The rate is slower where there are many distinct censoring times.
    """
    return partial(warn_if_finely_spread, fitted) if finely_spread_axis(fitted) else None


def _solve_with_counts(
    sample: RankedSample, start: Estimate, settings: SolverSettings, counts: Floats
) -> list[Refitted | DataError]:
    """Maximise the likelihood under each line of `counts` (replicates × rows)."""
    with core() as runner:
        fits = _core.refit(sample, start, counts, settings, runner)
    return list(map(_refitted, counts, fits))


def _draw_and_solve(
    sample: RankedSample,
    start: Estimate,
    settings: SolverSettings,
    seed: int,
    n_drawn: int,
    numbers: Sequence[int],
) -> list[Refitted | DataError]:
    """Draw bootstrap replicates of `n_drawn` independent rows, and refit each of them in Rust.

    `numbers` are the replicates' indices, which must be consecutive. A replicate whose likelihood
    has no maximiser gives a DataError.
    """
    plan = (seed, numbers[0], numbers[-1] + 1, n_drawn)
    with core() as runner:
        results = _core.bootstrap(sample, start, plan, settings, runner)
    return [
        _refitted(*result) if isinstance(result, tuple) else _replicate_error(result)
        for result in results
    ]


def _refitted(counts: Floats, fit: "_Fit | _core.Failure") -> Refitted | DataError:
    """Pair a replicate's counts with what the core fitted, or return why it has no fit."""
    if isinstance(fit, _core.Failure):
        return _replicate_error(fit)
    return Refitted(counts, Estimate(*fit))


def _replicate_error(failure: _core.Failure) -> DataError:
    """Return the error of a replicate that has no maximiser, and raise any other failure."""
    if not isinstance(failure, _core.NoMaximiser):
        raise explain_failure(failure)
    return DataError("The likelihood has no maximiser: the risk set runs empty.")
