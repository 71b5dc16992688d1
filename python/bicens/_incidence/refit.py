"""This module estimates the cumulative incidence again under each replicate's weights.

A *replicate* is a set of resampled counts for the distinct rows. A *step* is a number of distinct
event times that have passed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand, Refit, as_numbers
from bicens._curves.mle_refit import Refitted, mle_statistic
from bicens._errors import DataError
from bicens._incidence.aalen_johansen import AalenJohansen, has_closed_form
from bicens._runtime.native import RankedSample


def incidence_statistic(
    fitted: Distribution, statistic: Callable[[Distribution], ArrayLike]
) -> Estimand:
    """Return an Estimand that holds a statistic of the fit, and the means to refit it."""
    if not has_closed_form(fitted):
        return mle_statistic(fitted, statistic)
    refit = Refit(
        compute=partial(_closed_form_fits, fitted.sample),
        evaluate=lambda refitted: statistic(refitted.distribution(fitted)),
    )
    return Estimand(fitted, as_numbers(statistic(fitted)), refit)


def reweighted_incidence(
    sample: RankedSample, of_cause: Bools, steps: Ints, counts: Floats
) -> Floats:
    """Return one cause's incidence (replicates × steps) under counts (replicates × rows).

    `of_cause` marks the rows whose event has that cause.
    """
    curves = (AalenJohansen(sample, replicate * sample.weights) for replicate in counts)
    return np.array([curve.incidence(of_cause)[steps] for curve in curves])


def _closed_form_fits(sample: RankedSample, counts: Floats) -> list[Refitted | DataError]:
    """Return Aalen and Johansen's masses under each line of `counts` (replicates × rows)."""
    fits: list[Refitted | DataError] = []
    for replicate in counts:
        curve = AalenJohansen(sample.recount(replicate))
        if curve.runs_empty:
            fits.append(DataError("Its risk set runs empty before some rows have entered."))
        else:
            fits.append(Refitted(replicate, curve.estimate()))
    return fits
