"""Refits on resampled rows or replicate weights, and intervals from their statistics."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.diagnostics import finely_spread_axis, warn_if_finely_spread
from bicens._curves.distribution import Distribution
from bicens._curves.units import Units, critical_value
from bicens._curves.weightings import Resampling, weightings, whole_units
from bicens._errors import ConvergenceWarning, DataError, holding_warnings, warn
from bicens._inference.replication import no_weight, usable_replicates
from bicens._results.storage import Stored
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import Estimate, RankedSample, SolverSettings, core, explain
from bicens._runtime.options import check_count, check_fraction, option

if TYPE_CHECKING:
    from bicens._core import _Fit

Refitted: TypeAlias = tuple[Floats, Estimate] | DataError
Statistic: TypeAlias = Callable[[Distribution], ArrayLike]
Replicate = TypeVar("Replicate")

# Replicates × values of the statistic: 1.6 GB.
_MOST_VALUES = 200_000_000
# Values of a statistic that differ by a smaller share of their size are the same.
_ROUNDING = 1e-12
# Fewer replicates than this may all lie on one side of the estimate by chance.
_FEWEST_JUDGED = 20


@dataclass(frozen=True, eq=False)
class Bootstrap(Stored):
    """A statistic with its bootstrap error and interval: floats, or arrays of its shape.

    Example:
        >>> fit = bc.npmle(bc.simulate.survey(1000), ("l1", "r1"), ("l2", "r2"))
        >>> result = fit.bootstrap(lambda fit: fit.survival(22, 22), n_boot=50, seed=1)
        >>> result.conf_low < result.estimate < result.conf_high
        True
    """

    estimate: float | Floats
    std_error: float | Floats
    conf_low: float | Floats
    conf_high: float | Floats
    level: float
    replicates: Floats
    """The statistic of each replicate that had one, along the first axis."""
    seed: int
    """Passing this again gives the same result."""

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.replicates)} replicates, level {self.level}\n{self.tidy()}"

    def tidy(self) -> pl.DataFrame:
        """A row for each value of the statistic.

        Example:
            >>> fit = bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t"))
            >>> fit.bootstrap(lambda fit: fit.cdf([1, 2]), n_boot=20, seed=1).tidy().shape
            (2, 4)
        """
        names = ("estimate", "std_error", "conf_low", "conf_high")
        return pl.DataFrame({name: np.ravel(getattr(self, name)) for name in names})


@dataclass(frozen=True)
class BootstrapOptions:
    n_boot: int = 1000
    seed: int | None = None
    m: int | None = None
    rate: float | None = None
    kind: Resampling | None = None
    """By default, what the design calls for."""

    def __post_init__(self) -> None:
        check_count("n_boot", self.n_boot, minimum=2)
        if self.m is not None:
            check_count("m", self.m)
        if self.rate is not None:
            check_fraction("rate", self.rate)
            if self.m is None:
                raise DataError(f"{option('rate')} applies only with {option('m')}.")


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(63)
    check_count("seed", seed, minimum=0)
    if seed >= 2**64:
        raise DataError(f"{option('seed')} must be below 2^64.")
    return int(seed)


def bootstrap(
    fitted: Distribution, statistic: Statistic, plan: BootstrapOptions, level: float
) -> Bootstrap:
    """By the bootstrap that suits the design, or by its replicate weights."""
    check_fraction("level", level)
    sample, seed, shrink = fitted.sample, resolve_seed(plan.seed), None
    chosen = weightings(sample, fitted.units, plan.kind, plan.n_boot, seed)
    refit = partial(_refit, sample, fitted.estimate, fitted.settings, chosen.counts)
    if fitted.units is None:
        size = whole_units(sample.counts)
        draws = size if plan.m is None else int(plan.m)
        if draws > size:
            raise DataError(f"{option('m', draws)} exceeds the {size:,} observations.")
        if draws < size:
            shrink = (draws / size) ** (plan.rate or (1 / 3 if finely_spread_axis(fitted) else 0.5))
        refit = partial(_draw_and_refit, sample, fitted.estimate, fitted.settings, seed, draws)
    elif plan.m is not None:
        raise DataError(
            f"{option('m')} draws independent rows, and this fit has a design. For finely spread "
            f"times, use {option('inference', 'likelihood')}."
        )
    if shrink is None:
        method = "the ordinary bootstrap" if chosen.scales is None else "replication"
        warn_if_finely_spread(fitted, method)
    estimate = as_numbers(statistic(fitted))
    check_size(estimate, chosen.size)
    results = _replicate(fitted, statistic, estimate, refit, chosen.size)
    return from_replicates(estimate, results, level, seed, fitted.units, chosen.scales, shrink)


def check_size(estimate: Floats, n_boot: int) -> None:
    if estimate.size * n_boot > _MOST_VALUES:
        raise DataError(
            f"{n_boot:,} replicates of {estimate.size:,} values exceed the limit of "
            f"{_MOST_VALUES:,}. Ask for fewer points or replicates."
        )


def attempt(
    statistic: Callable[[Replicate], ArrayLike], replicate: Replicate, estimate: Floats
) -> Floats | DataError:
    """The statistic of a replicate, or the reason why it has none."""
    try:
        value = statistic(replicate)
    except DataError as error:
        return error
    numbers = as_numbers(value)
    if numbers.shape != estimate.shape:
        raise DataError(
            f"The statistic has the shape {estimate.shape} on the fit, and {numbers.shape} on a "
            "replicate. Evaluate it at fixed times."
        )
    return numbers


def successes(results: Sequence[Floats | DataError]) -> Floats:
    """The statistics of the replicates that have one, which must be most."""
    values = [result for result in results if not isinstance(result, DataError)]
    if failures := [result for result in results if isinstance(result, DataError)]:
        message = (
            f"{len(failures)} of {len(results)} replicates have no value. The first: {failures[0]}"
        )
        if len(values) < max(len(failures), 2):
            raise DataError(message)
        warn(f"{message} They are left out, so the interval may be too narrow.")
    return np.array(values)


def from_replicates(
    estimate: Floats,
    results: Sequence[Floats | DataError],
    level: float,
    seed: int,
    units: Units | None,
    scales: Floats | None,
    shrink: float | None = None,
) -> Bootstrap:
    """The percentile interval or, with the `scales` of replicate weights, the symmetric one.

    `shrink` scales the deviations of smaller resamples.
    """
    reach = critical_value(units, level)
    with np.errstate(invalid="ignore"):
        if scales is not None:
            values, scales = usable_replicates(results, scales)
            spread = np.sqrt(np.tensordot(scales, (values - estimate) ** 2, 1))
            low, high = estimate - reach * spread, estimate + reach * spread
        else:
            values = successes(results)
            spread = values.std(axis=0, ddof=1)
            # Under a design the percentiles lie as far out as t does.
            covered = level if units is None else 2 * NormalDist().cdf(reach) - 1
            # Order statistics, unlike interpolation, also suit a statistic that can be infinite.
            low = np.quantile(values, (1 - covered) / 2, axis=0, method="lower")
            high = np.quantile(values, (1 + covered) / 2, axis=0, method="higher")
        if shrink is not None:
            spread = spread * shrink
            # Not reflected about the estimate: that covers too seldom, and can leave [0, 1].
            low, high = (estimate + shrink * (end - estimate) for end in (low, high))
    values.setflags(write=False)
    first, *rest = (it if np.ndim(it) else float(it) for it in (estimate, spread, low, high))
    return Bootstrap(first, rest[0], rest[1], rest[2], level, values, seed)


def warn_if_misleading(result: Bootstrap, remedy: str = "tidy(inference='likelihood')") -> None:
    """Warn of an interval that has no width, or that does not hold its estimate."""
    estimate, low, high = map(np.asarray, (result.estimate, result.conf_low, result.conf_high))
    has_no_width = np.isclose(low, high, rtol=_ROUNDING, atol=0)
    # No replicate holds what the sample does not, so an estimate of 0 or 1 cannot move.
    if np.any(has_no_width & np.isin(estimate, (0, 1))):
        warn(
            "The statistic is 0 or 1 in nearly every replicate, so its interval has no width. "
            f"That does not make it certain. For a survival or a cdf, use {remedy}."
        )
    # A statistic that no replicate moves at all may well be a constant, and its error says so.
    elif np.any(has_no_width & (np.asarray(result.std_error) > _ROUNDING * np.abs(estimate))):
        warn(
            "The statistic is the same in nearly every replicate, so its interval has no width. "
            "That does not make it certain. For a quantile, use quantiles(). For a survival or a "
            f"cdf, use {remedy}."
        )
    if len(result.replicates) < _FEWEST_JUDGED:
        return
    nearest = np.clip(estimate, low, high)
    if not np.isclose(nearest, estimate, rtol=_ROUNDING, atol=0, equal_nan=True)[low <= high].all():
        warn(
            "Nearly every replicate lies on one side of the estimate, so the interval does not "
            "hold it. Either resampling shifts this statistic, and its percentiles are no "
            f"confidence interval, or {option('n_boot')} is too small. For a survival or a cdf, "
            f"use {remedy}."
        )


def table_limits(result: Bootstrap) -> Floats:
    """Return the lower limits above the upper ones, widened where they miss the estimate.

    Percentiles can do so if the replicates are few, or if the sample has few events.
    """
    low = np.minimum(result.conf_low, result.estimate)
    high = np.maximum(result.conf_high, result.estimate)
    return np.array([low, high])


def _replicate(
    fitted: Distribution,
    statistic: Statistic,
    estimate: Floats,
    task: Callable[[Sequence[int]], list[Refitted]],
    count: int,
) -> list[Floats | DataError]:
    """The statistic of each replicate. Only the refits go to an executor."""
    unconverged = 0

    def evaluate(refit: Refitted) -> Floats | DataError:
        nonlocal unconverged
        if isinstance(refit, DataError):
            return refit
        sample = fitted.sample.recount(refit[0])
        replicate = replace(fitted, sample=sample, estimate=refit[1], units=None)
        unconverged += not replicate.converged
        return attempt(statistic, replicate, estimate)

    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        results = map_chunks(task, range(count), "replicates", chunk_size(fitted.sample), evaluate)
    if unconverged:
        remedy = f"Fit with a higher {option('max_iter')}."
        warn(f"{unconverged} replicates did not converge. {remedy}", ConvergenceWarning)
    return results


def chunk_size(sample: RankedSample) -> int:
    """Each replicate has its own counts, and a chunk of them is kept to about 50 MB."""
    return min(max(6_000_000 // len(sample.counts), 2), 500)


def _refit(
    sample: RankedSample,
    start: Estimate,
    settings: SolverSettings,
    counts_of: Callable[[Sequence[int]], Floats],
    numbers: Sequence[int],
) -> list[Refitted]:
    counts = counts_of(numbers)
    has_rows = counts.sum(axis=1) > 0
    with core() as runner:
        fits = iter(_core.refit(sample, start, counts[has_rows], settings, runner))
    return [
        _refitted(own, next(fits)) if is_fitted else no_weight()
        for own, is_fitted in zip(counts, has_rows, strict=True)
    ]


def _draw_and_refit(
    sample: RankedSample,
    start: Estimate,
    settings: SolverSettings,
    seed: int,
    draws: int,
    numbers: Sequence[int],
) -> list[Refitted]:
    """The core draws independent rows itself."""
    with core() as runner:
        plan = (seed, numbers[0], numbers[-1] + 1, draws)
        results = _core.bootstrap(sample, start, plan, settings, runner)
    return [_refitted(*it) if isinstance(it, tuple) else _failed(it) for it in results]


def _refitted(counts: Floats, fit: "_Fit | _core.Failure") -> Refitted:
    return _failed(fit) if isinstance(fit, _core.Failure) else (counts, Estimate(*fit))


def _failed(failure: _core.Failure) -> DataError:
    if not isinstance(failure, _core.NoMaximiser):
        raise explain(failure)
    return DataError("The likelihood has no maximiser: the risk set runs empty.")


def as_numbers(value: ArrayLike) -> Floats:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf":
        raise DataError(
            f"The statistic must return a number or numeric array, not {type(value).__name__}."
        )
    return numbers.astype(np.float64)
