"""This module says what a model-free estimator must supply to get standard errors and intervals.

An estimator describes the numbers that were asked for as an `Estimand`: their values, their
variances from the rows' influences, and a `Refit` that computes them again under other weights.
`tables.estimate_errors` and `resampling.resample` do the rest, in the same way for every estimator.

A row's *influence* on an estimate is the derivative of the estimate in that row's weight. A
*replicate* is one set of resampled counts for the fit's distinct rows.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.units import Units
from bicens._errors import DataError, warn
from bicens._runtime.native import RankedSample

# It takes the estimates, their standard errors and a critical value, and returns the lower
# confidence limits stacked above the upper ones.
IntervalRule: TypeAlias = Callable[[Floats, Floats, float], Floats]


class WeightedFit(Protocol):
    """A WeightedFit is any model-free fit that keeps its rows and knows how they were drawn."""

    @property
    def sample(self) -> RankedSample:
        """Return the distinct rows, with their counts and sampling weights."""

    @property
    def units(self) -> Units | None:
        """Return the clusters, strata or replicate weights, or None for independent rows."""

    @property
    def doubt(self) -> str | None:
        """Return the warning that the frequency weights look like a survey's, if they do."""


def symmetric_interval(estimate: Floats, std_error: Floats, critical: float) -> Floats:
    """Return estimate ± critical × std_error, as an array of the lower limits, then the upper."""
    half_width = critical * std_error
    return np.array([estimate - half_width, estimate + half_width])


@dataclass(frozen=True)
class Refit:
    """A Refit computes an estimate again, with other counts for the sample's rows.

    It has two steps, so that the costly one can run on an executor while a user's statistic, which
    may not pickle, runs in the user's process.
    """

    compute: Callable[[Floats], Iterable[Any]]
    """This takes counts (replicates × rows), and returns a result for each replicate, or the
    DataError that says why it has none. Every replicate has some weight. It must pickle."""
    evaluate: Callable[[Any], ArrayLike] = np.asarray
    """This turns one result into the replicate's values, and raises a DataError if it has none. By
    default the results are the values."""
    has_converged: Callable[[Any], bool] | None = None
    """This says whether a result reached the solver's tolerance. A closed form does not need it."""
    draw_and_compute: Callable[[int, int, Sequence[int]], list[Any]] | None = None
    """This replaces `compute` for independent rows, if the estimator draws those itself. It takes
    the seed, the number of rows to draw, and the numbers of some replicates. It must pickle."""


@dataclass(frozen=True)
class Estimand:
    """An Estimand holds an array of estimates, and functions that give their standard errors."""

    fitted: WeightedFit
    values: Floats
    """The estimates, in an array of any shape."""
    refit: Refit
    variances: Callable[[], Floats] | None = None
    """This returns the variance of each value under the design, from the rows' influences on it.
    It is None for a statistic whose variance can be found only by resampling."""
    interval: IntervalRule = symmetric_interval
    """The rule that turns standard errors into confidence limits."""
    warn_of_slow_rate: Callable[[str], None] | None = None
    """This is given only if the values converge more slowly than √n. It takes the name of a method
    that assumes that rate, and warns that the method is not valid."""


def warn_of_survey_weights(fitted: WeightedFit) -> None:
    """Warn if the frequency weights look like a survey's sampling weights.

    Taking one kind for the other changes the standard errors, but not the estimates.
    """
    if fitted.doubt:
        warn(fitted.doubt)


def as_numbers(value: ArrayLike) -> Floats:
    """Return a statistic's value as a new array of floats, and refuse one that is not numeric."""
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf":
        raise DataError(
            f"The statistic must return a number or numeric array, not {type(value).__name__}."
        )
    return numbers.astype(np.float64)
