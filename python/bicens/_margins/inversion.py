"""This module finds the times at which survival falls to given values, for quantiles and draws.

Survival is a function of the level s(t) + xβ alone. So the level is found first, and the baseline
then says at which time it is reached.

Here s is the baseline, and a *member* is one time of a pair, or the only time. `known` holds the
intervals in which the times are known to lie. A *kernel* gives the log probability of such
intervals from each member's level and its *rise*: the increase of s over the interval, or its slope
at an exact time.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from bicens._arrays import Floats
from bicens._durations.rectangles import Rectangles
from bicens._durations.roots import find_roots
from bicens._durations.sample import Regressors
from bicens._likelihood.parameters import Block
from bicens._margins.kernel import AFTER, EXACT, MarginKernel, level_of, rise_of
from bicens._margins.mle import MarginEstimate
from bicens._margins.predictors import kernel_of, region_contribution

# Beyond this level every link's survival is 0 or 1.
_WIDEST_LEVEL = 100.0
# A conditional log survival within this of 0, relative to the log probability of the condition, is
# rounding error.
_ROUNDING = 1e-13


def times_reaching(
    estimate: MarginEstimate,
    regressors: Sequence[Regressors],
    member: int,
    known: Rectangles,
    logs: Floats,
) -> Floats:
    """Return the first times at which a member's log survival, given `known`, falls to `logs`."""
    contribution = region_contribution(estimate.model, regressors, known)
    predictors = contribution.predictor_values(estimate.parameters)
    levels = _levels_reaching(kernel_of(contribution), predictors, member, logs)
    times = _times_at_levels(estimate, regressors[member], member, levels)
    return np.where(times < known.left[member], known.left[member], times)


def draw_times(
    estimate: MarginEstimate, regressors: Sequence[Regressors], random: np.random.Generator
) -> Floats:
    """Draw times as members × units, by inverting survival. The second is drawn given the first."""
    n_units = len(regressors[0])
    nothing_known = Rectangles.beyond(np.full((len(regressors), n_units), -np.inf))
    contribution = region_contribution(estimate.model, regressors, nothing_known)
    kernel = kernel_of(contribution)
    predictors = contribution.predictor_values(estimate.parameters)
    times = []
    for member, own in enumerate(regressors):
        # The slope of s cancels from a probability that is conditional on an exact time.
        predictors[rise_of(member)] = np.ones(n_units)
        levels = _levels_reaching(kernel, predictors, member, -random.exponential(size=n_units))
        times.append(_times_at_levels(estimate, own, member, levels))
        kernel = kernel.with_kind(member, EXACT)
        predictors[level_of(member)] = levels
    return np.array(times)


def _levels_reaching(
    known: MarginKernel, predictors: Mapping[str, Floats], member: int, logs: Floats
) -> Floats:
    """Return the levels at which one member's log survival, given what is known, is `logs`."""
    log_known = known(predictors).values
    outlasting = known.with_kind(member, AFTER)
    name = level_of(member)

    def excess(levels: Floats) -> tuple[Floats, Floats]:
        """Return the gap and its slope on the log(−log) scale, where it is nearly a line."""
        terms = outlasting({**predictors, name: levels})
        log_survival = np.minimum(terms.values - log_known, -1e-300)
        # Where survival is 1 up to rounding its slope is noise, and NaN makes the search bisect.
        is_rounding = log_survival > -_ROUNDING * (1 + np.abs(log_known))
        slopes = np.where(is_rounding, np.nan, terms.gradients[name] / log_survival)
        return np.log(log_survival / logs), slopes

    levels = find_roots(excess, -_WIDEST_LEVEL, _WIDEST_LEVEL, len(logs))
    return np.where(np.isfinite(log_known + logs), levels, np.nan)


def _times_at_levels(
    estimate: MarginEstimate, regressors: Regressors, member: int, levels: Floats
) -> Floats:
    """Return the first times at which s(t) + xβ reaches these levels."""
    margin = estimate.model.margin_of(member)
    blocks = estimate.blocks
    values = levels - blocks[Block("coefficients", margin)] @ regressors.covariates
    times = np.empty(len(levels))
    for stratum in np.unique(regressors.strata).tolist():
        rows = regressors.strata == stratum
        baseline = estimate.model.baselines[margin][stratum]
        parameters = blocks[Block("baseline", margin, stratum)]
        times[rows] = baseline.first_reaching(values[rows], parameters)
    return np.where(np.isnan(levels), np.nan, times)
