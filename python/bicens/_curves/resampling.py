"""This module resamples any model-free estimate, by the bootstrap or by replicate weights.

An `Estimand` holds the estimates and the function that refits them. A *replicate* is one set of new
counts for the fit's distinct rows, drawn at random or taken from the user's replicate weights.
`Units` holds the sampling design (clusters, strata or replicate weights), and is None for
independent rows.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.estimand import (
    Estimand,
    as_numbers,
    symmetric_interval,
    warn_of_survey_weights,
)
from bicens._curves.units import Units, critical_value
from bicens._curves.weightings import Resampling, Weightings, weightings
from bicens._errors import ConvergenceWarning, DataError, holding_warnings, warn
from bicens._inference.replication import no_weight_error, usable_replicates
from bicens._results.storage import Stored
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import RankedSample
from bicens._runtime.options import check_count, check_fraction, option

# This bounds replicates × values of the statistic, which then take 1.6 GB.
_MOST_VALUES = 200_000_000
# This bounds replicates × rows in one chunk of work, whose counts then take about 50 MB.
_MOST_COUNTS_IN_A_CHUNK = 6_000_000
# Values of a statistic that differ by a smaller share of their size are the same.
_ROUNDING = 1e-12
# Fewer replicates than this may all lie on one side of the estimate by chance.
_FEWEST_JUDGED = 20


@dataclass(frozen=True, eq=False)
class Bootstrap(Stored):
    """A Bootstrap holds a statistic's estimate, standard error and confidence limits.

    Each is a float, or an array of the statistic's shape.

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
    """The seed of the draws. Passing it again gives the same result."""

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.replicates)} replicates, level {self.level}\n{self.tidy()}"

    def tidy(self) -> pl.DataFrame:
        """Return a table with a row for each value of the statistic.

        Example:
            >>> fit = bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t"))
            >>> fit.bootstrap(lambda fit: fit.cdf([1, 2]), n_boot=20, seed=1).tidy().shape
            (2, 4)
        """
        names = ("estimate", "std_error", "conf_low", "conf_high")
        return pl.DataFrame({name: np.ravel(getattr(self, name)) for name in names})


@dataclass(frozen=True)
class BootstrapOptions:
    """BootstrapOptions are the user's choices of how to resample, checked on creation."""

    n_boot: int = 1000
    seed: int | None = None
    m: int | None = None
    """The number of rows that each replicate draws. By default it is the size of the sample."""
    rate: float | None = None
    """The power of n at which the estimate converges, which matters only with `m`."""
    kind: Resampling | None = None
    """The bootstrap or replicate weights. By default it is whichever the design calls for."""

    def __post_init__(self) -> None:
        check_count("n_boot", self.n_boot, minimum=2)
        if self.m is not None:
            check_count("m", self.m)
        if self.rate is not None:
            check_fraction("rate", self.rate)
            if self.m is None:
                raise DataError(f"{option('rate')} applies only with {option('m')}.")


class _Spread(NamedTuple):
    """A _Spread holds the successful replicates, and their standard error and confidence limits."""

    replicates: Floats
    std_error: Floats
    low: Floats
    high: Floats


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed after checking it, or a random seed if there is none."""
    if seed is None:
        return secrets.randbits(63)
    check_count("seed", seed, minimum=0)
    if seed >= 2**64:
        raise DataError(f"{option('seed')} must be below 2^64.")
    return int(seed)


def resample(estimand: Estimand, plan: BootstrapOptions, level: float) -> Bootstrap:
    """Refit under each replicate's weights, and return standard errors and confidence limits.

    The bootstrap gives percentile intervals, and replicate weights give symmetric ones.
    """
    check_fraction("level", level)
    estimate = estimand.values
    units = estimand.fitted.units
    seed = resolve_seed(plan.seed)
    replicates = weightings(estimand.fitted.sample, units, plan.kind, plan.n_boot, seed, plan.m)
    _check_size(estimate, replicates.size)
    is_subsampled = replicates.share_drawn < 1
    if estimand.warn_of_slow_rate is not None and not is_subsampled:
        method = "the ordinary bootstrap" if replicates.scales is None else "replication"
        estimand.warn_of_slow_rate(method)

    results = _replicate_values(estimand, replicates, seed)
    # An infinite statistic has no standard error, though it has percentiles.
    with np.errstate(invalid="ignore"):
        if replicates.scales is None:
            spread = _percentile_spread(results, units, level)
        else:
            spread = _replication_spread(estimate, results, replicates.scales, units, level)
        if is_subsampled:
            default_rate = 0.5 if estimand.warn_of_slow_rate is None else 1 / 3
            shrinkage = replicates.share_drawn ** (plan.rate or default_rate)
            spread = _shrunk(spread, estimate, shrinkage)
    warn_of_survey_weights(estimand.fitted)
    spread.replicates.setflags(write=False)
    return Bootstrap(
        estimate=_float_if_scalar(estimate),
        std_error=_float_if_scalar(spread.std_error),
        conf_low=_float_if_scalar(spread.low),
        conf_high=_float_if_scalar(spread.high),
        level=level,
        replicates=spread.replicates,
        seed=seed,
    )


def bootstrap_statistic(
    estimand: Estimand, plan: BootstrapOptions, level: float, remedy: str
) -> Bootstrap:
    """Resample a user's statistic, and warn if its interval has no width or misses its estimate.

    `remedy` is a sentence for those warnings, which names a better interval for the fit's curve.
    """
    result = resample(estimand, plan, level)
    _warn_if_no_width(result, remedy)
    _warn_if_one_sided(result, remedy)
    return result


def chunk_size(sample: RankedSample) -> int:
    """Return how many replicates to compute at once, so that their counts take little memory."""
    return min(max(_MOST_COUNTS_IN_A_CHUNK // len(sample.counts), 2), 500)


def _check_size(estimate: Floats, n_replicates: int) -> None:
    """Refuse a request whose replicates would not fit in memory."""
    if estimate.size * n_replicates > _MOST_VALUES:
        raise DataError(
            f"{n_replicates:,} replicates of {estimate.size:,} values exceed the limit of "
            f"{_MOST_VALUES:,}. Ask for fewer points or replicates."
        )


def _replicate_values(
    estimand: Estimand, replicates: Weightings, seed: int
) -> list[Floats | DataError]:
    """Return each replicate's values, or the error that says why it has none.

    The refits go to the executor of `parallel`, if there is one, and are evaluated here.
    """
    refit = estimand.refit
    task = partial(_refit_chunk, refit.compute, replicates.counts)
    if refit.draw_and_compute is not None and replicates.n_drawn is not None:
        task = partial(refit.draw_and_compute, seed, replicates.n_drawn)
    n_unconverged = 0

    def evaluate(result: Any) -> Floats | DataError:
        """Return the values of one refit, and count it if it did not converge."""
        nonlocal n_unconverged
        if isinstance(result, DataError):
            return result
        if refit.has_converged is not None and not refit.has_converged(result):
            n_unconverged += 1
        try:
            value = refit.evaluate(result)
        except DataError as error:
            return error
        return _in_shape(as_numbers(value), estimand.values.shape)

    most = chunk_size(estimand.fitted.sample)
    # The statistic has given its warnings on the fit itself.
    with holding_warnings():
        values = map_chunks(task, range(replicates.size), "replicates", most, evaluate)
    if n_unconverged:
        remedy = f"Fit with a higher {option('max_iter')}."
        warn(f"{n_unconverged} replicates did not converge. {remedy}", ConvergenceWarning)
    return values


def _refit_chunk(
    compute: Callable[[Floats], Iterable[Any]],
    counts_of: Callable[[Sequence[int]], Floats],
    numbers: Sequence[int],
) -> list[Any]:
    """Refit the replicates with these indices, with a DataError for any whose weights are all 0.

    A subpopulation can have no weight in a replicate. A formula would then give an estimate of 0,
    whose distance from the true estimate would swamp the standard error.
    """
    counts = counts_of(numbers)
    has_weight = counts.sum(axis=1) > 0
    if has_weight.all():
        return list(compute(counts))
    results = iter(compute(counts[has_weight]) if has_weight.any() else ())
    return [next(results) if is_refitted else no_weight_error() for is_refitted in has_weight]


def _in_shape(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return a replicate's values, after checking that they have the estimate's shape."""
    if values.shape != shape:
        raise DataError(
            f"The statistic has the shape {shape} on the fit, and {values.shape} on a "
            "replicate. Evaluate it at fixed times."
        )
    return values


def _percentile_spread(
    results: Sequence[Floats | DataError], units: Units | None, level: float
) -> _Spread:
    """Return the standard deviation and the percentile interval of bootstrap replicates."""
    values = _successes(results)
    coverage = level
    if units is not None:
        # Under a design, the percentiles lie as far out as the quantiles of Student's t.
        coverage = 2 * NormalDist().cdf(critical_value(units, level)) - 1
    # Order statistics, unlike interpolation, also suit a statistic that can be infinite.
    low = np.quantile(values, (1 - coverage) / 2, axis=0, method="lower")
    high = np.quantile(values, (1 + coverage) / 2, axis=0, method="higher")
    return _Spread(values, values.std(axis=0, ddof=1), low, high)


def _replication_spread(
    estimate: Floats,
    results: Sequence[Floats | DataError],
    scales: Floats,
    units: Units | None,
    level: float,
) -> _Spread:
    """Return the standard error √Σ scale × (replicate − estimate)², and its symmetric interval."""
    values, usable_scales = usable_replicates(results, scales)
    std_error = np.sqrt(np.tensordot(usable_scales, (values - estimate) ** 2, 1))
    low, high = symmetric_interval(estimate, std_error, critical_value(units, level))
    return _Spread(values, std_error, low, high)


def _shrunk(spread: _Spread, estimate: Floats, shrinkage: float) -> _Spread:
    """Rescale the standard error and limits of an m-out-of-n bootstrap to a sample of n rows.

    `shrinkage` is (m / n) ** rate. It multiplies the standard error, and each limit's distance from
    the estimate.
    """
    # The limits are not reflected about the estimate: that covers too seldom, and can leave [0, 1].
    return spread._replace(
        std_error=spread.std_error * shrinkage,
        low=estimate + shrinkage * (spread.low - estimate),
        high=estimate + shrinkage * (spread.high - estimate),
    )


def _successes(results: Sequence[Floats | DataError]) -> Floats:
    """Stack the replicates that have values. Warn if some have none, and raise if most do not."""
    values = [result for result in results if not isinstance(result, DataError)]
    failures = [result for result in results if isinstance(result, DataError)]
    if failures:
        message = (
            f"{len(failures)} of {len(results)} replicates have no value. The first: {failures[0]}"
        )
        if len(values) < max(len(failures), 2):
            raise DataError(message)
        warn(f"{message} They are left out, so the interval may be too narrow.")
    return np.array(values)


def _float_if_scalar(values: Floats) -> float | Floats:
    """Return an array without dimensions as a float, and any other array as it is."""
    return values if np.ndim(values) else float(values)


def _warn_if_no_width(result: Bootstrap, remedy: str) -> None:
    """Warn if an interval is a single value, which a reader could take for certainty."""
    has_no_width = np.isclose(result.conf_low, result.conf_high, rtol=_ROUNDING, atol=0)
    # No replicate holds what the sample does not, so an estimate of 0 or 1 cannot move.
    is_zero_or_one = np.isin(result.estimate, (0, 1))
    # A statistic that no replicate moves at all may well be a constant, and its error says so.
    ever_moves = np.asarray(result.std_error) > _ROUNDING * np.abs(result.estimate)
    if np.any(has_no_width & is_zero_or_one):
        warn(
            "The statistic is 0 or 1 in nearly every replicate, so its interval has no width. "
            f"That does not make it certain. {remedy}"
        )
    elif np.any(has_no_width & ever_moves):
        warn(
            "The statistic is the same in nearly every replicate, so its interval has no width. "
            f"That does not make it certain. For a quantile, use quantiles(). {remedy}"
        )


def _warn_if_one_sided(result: Bootstrap, remedy: str) -> None:
    """Warn if a percentile interval does not hold its own estimate."""
    if len(result.replicates) < _FEWEST_JUDGED:
        return
    low = np.asarray(result.conf_low)
    high = np.asarray(result.conf_high)
    nearest = np.clip(result.estimate, low, high)
    is_held = np.isclose(nearest, result.estimate, rtol=_ROUNDING, atol=0, equal_nan=True)
    # This comparison is false where a limit is NaN.
    has_interval = low <= high
    if np.any(has_interval & ~is_held):
        warn(
            "Nearly every replicate lies on one side of the estimate, so the interval does not "
            "hold it. Either resampling shifts this statistic, and its percentiles are no "
            f"confidence interval, or {option('n_boot')} is too small. {remedy}"
        )
