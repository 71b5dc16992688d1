"""This module fits smooth baselines, and lets a default spline grow where the data ask."""

from dataclasses import replace

import numpy as np

from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._likelihood.parameters import Block
from bicens._margins.mle import MAX_ITER, MarginEstimate, rough_start, solve
from bicens._margins.model import MarginModel
from bicens._margins.options import MarginOptions
from bicens._margins.splines.cautions import STILL_OFF, caution_of_shape
from bicens._margins.splines.jumps import MOST_JUMPS, find_jumps, with_jumps
from bicens._margins.splines.knots import BaselineTimes, baseline_times
from bicens._margins.splines.misfit import Misfit, find_misfits, joint_p_value
from bicens._margins.splines.spline import Spline, spline_in
from bicens._runtime.options import option

# The most parameters in a model. A Newton step costs the cube of their number.
_MOST_PARAMETERS = 1500
# These bound the p-value of a further change of slope. Growth starts only on strong evidence, so
# that healthy fits are left alone. Once it has, a knot too many does less harm than one too few.
_START_GROWING = 0.01
_KEEP_GROWING = 0.5
# The test has little power against a jump in the hazard. Where the events' rate shows one, growth
# is tried below this p-value, and kept if it improves the AIC.
_TRY_GROWING = 0.05
# A jump must raise the log-likelihood by this, as AIC asks of its two knots and its place.
_GAIN_OF_JUMP = 3.0
# The most times that knots are added and the model is fitted again.
_MOST_ROUNDS = 8
# A large sample is first checked on one unit in every few, and in full only below this p-value.
_SUSPECT = 0.1
# That first check takes at least this many units, and at least one unit in so many.
_FEWEST_SCREENED = 10_000
_LONGEST_STRIDE = 6


def fit_margins(options: MarginOptions, units: DurationSample, reading: Reading) -> MarginEstimate:
    """Fit the margins with smooth baselines, taking any members of a pair as independent.

    Where `df` was left out and the data reject a spline, it gets more knots. A caution names any
    baseline that cannot follow the data even then.
    """
    df = 1 if options.baseline == "linear" else options.df
    baselines = baseline_times(units, len(reading.codings))
    estimate = _fit_splines(options, units, reading, baselines, df)
    if df is None and not estimate.converged and estimate.n_iter >= MAX_ITER:
        return _with_fewer_knots(options, units, reading, baselines, estimate)
    if df is not None or not estimate.converged or _passes_screen(estimate, units):
        return estimate
    misfits = find_misfits(estimate, units, baselines, _START_GROWING)
    p_value = joint_p_value(misfits)
    is_rejected = p_value < _START_GROWING
    is_doubtful = is_rejected or (p_value < _TRY_GROWING and any(map(find_jumps, baselines)))
    # More knots would only chase the heaps of rounded times, which have a warning of their own.
    if not is_doubtful or units.has_rounded_times:
        return estimate
    grown, misfits = _grow(estimate, units, misfits, options.max_iter)
    if not is_rejected and _gain(estimate, grown, units) <= grown.model.size - estimate.model.size:
        return estimate
    if joint_p_value(misfits) < STILL_OFF:
        misfits = find_misfits(grown, units, baselines, STILL_OFF)
    caution_of_shape(grown, units, reading, misfits)
    return grown


def _gain(old: MarginEstimate, new: MarginEstimate, units: DurationSample) -> float:
    """Return the rise in log-likelihood from one fit to another, as if no unit had a weight."""
    return (new.loglik - old.loglik) * units.per_weight


def _fit_splines(
    options: MarginOptions,
    units: DurationSample,
    reading: Reading,
    baselines: list[BaselineTimes],
    df: int | None,
) -> MarginEstimate:
    """Fit splines with this `df`, or with the default for each baseline's events."""
    # Hazards before the first entry do not enter the likelihood, so a spline starts there.
    starts_late = df != 1 and options.link == "ph" and len(units.regressors) == 1
    splines: list[list[Spline]] = [[] for _ in reading.codings]
    for baseline in baselines:
        origin = 0.0
        if starts_late:
            origin = max(float(baseline.sample.truncation_region.left.min()), 0.0)
        splines[baseline.margin].append(baseline.first_spline(df, origin))
    model = MarginModel.unconstrained(options.link, reading.n_terms, splines)
    if model.size > _MOST_PARAMETERS:
        raise DataError(
            f"The model has {model.size:,} parameters, and the limit is {_MOST_PARAMETERS:,}. "
            f"Use fewer terms or baselines, or a smaller {option('df')}."
        )
    model = replace(model, subspace=reading.subspace(options.constraints))
    return solve(model, units, rough_start(model), options.max_iter)


def _with_fewer_knots(
    options: MarginOptions,
    units: DurationSample,
    reading: Reading,
    baselines: list[BaselineTimes],
    failed: MarginEstimate,
) -> MarginEstimate:
    """Return the largest smaller spline that converges and fits about as well, or else `failed`.

    Where all events fall in a short stretch, knots lie where survival is 0, and their increments
    creep on without changing the likelihood.
    """
    failed_df = min(spline.size for spline in failed.model.baselines_by_block.values()) - 1
    for df in range(failed_df - 1, 1, -1):
        estimate = _fit_splines(options, units, reading, baselines, df)
        loglik_lost = _gain(estimate, failed, units)
        if estimate.converged and loglik_lost <= 2 * (failed.model.size - estimate.model.size):
            return estimate
    return failed


def _passes_screen(estimate: MarginEstimate, units: DurationSample) -> bool:
    """Say whether a share of a large sample shows so little misfit that the rest need no check."""
    stride = min(len(units) // _FEWEST_SCREENED, _LONGEST_STRIDE)
    if stride < 2 or len(estimate.model.baselines[0]) > 1:
        return False
    # Units are taken in the order of their values, so the order of the rows does not matter.
    # The irrational factor keeps units that differ from tying.
    keys = np.zeros(len(units))
    for position, member in enumerate(units.regressors):
        left = units.limits.left[position].clip(0)
        right = np.nan_to_num(units.limits.right[position], posinf=-1.0)
        keys += left + np.pi * right + 1e-6 * member.covariates.sum(axis=0)
    subsample = units.take(np.argsort(keys)[stride // 2 :: stride])
    misfits = find_misfits(estimate, subsample, baseline_times(subsample, estimate.model.n_margins))
    return len(misfits) == estimate.model.n_margins and joint_p_value(misfits) > _SUSPECT


def _grow(
    estimate: MarginEstimate, units: DurationSample, misfits: list[Misfit], max_iter: int
) -> tuple[MarginEstimate, list[Misfit]]:
    """Give more knots to each doubtful baseline, until none is left or the data allow no more.

    A spline first gets denser everywhere, then follows any jumps in the hazard, and after that
    gets knots only where it is still off. Return the last fit that converged, with the misfits
    that remain in it.
    """
    baselines = [misfit.baseline for misfit in misfits]
    are_dense: set[Block] = set()
    for n_rounds in range(_MOST_ROUNDS):
        larger = {}
        for misfit in misfits:
            if joint_p_value([misfit]) >= _KEEP_GROWING:
                continue
            baseline = misfit.baseline
            block = baseline.block
            old = spline_in(estimate.model, block)
            new = _refined(misfit, old) if block in are_dense else baseline.denser(old)
            are_dense.add(block)
            has_become_piecewise_linear = new.degree == 1 and old.degree > 1
            if new.size > old.size or has_become_piecewise_linear:
                larger[block] = new
        grown = _refit(estimate, units, larger, max_iter) if larger else None
        if grown is None:
            break
        estimate = grown
        if n_rounds == 0:
            estimate = _follow_jumps(estimate, units, baselines, max_iter)
        misfits = find_misfits(estimate, units, baselines)
    return estimate, misfits


def _follow_jumps(
    estimate: MarginEstimate, units: DurationSample, baselines: list[BaselineTimes], max_iter: int
) -> MarginEstimate:
    """Let the dense splines follow jumps in the hazard, for as long as the likelihood gains enough.

    Each refit adds the clearest remaining jump of every baseline.
    """
    dense = estimate.model
    proposed = [
        (baseline, find_jumps(baseline))
        for baseline in baselines
        if spline_in(dense, baseline.block).degree == 2
    ]
    for n_jumps in range(1, MOST_JUMPS + 1):
        splines = {
            baseline.block: with_jumps(baseline, spline_in(dense, baseline.block), jumps[:n_jumps])
            for baseline, jumps in proposed
            if len(jumps) >= n_jumps
        }
        refitted = _refit(estimate, units, splines, max_iter) if splines else None
        if refitted is None or _gain(estimate, refitted, units) < _GAIN_OF_JUMP * len(splines):
            break
        estimate = refitted
    return estimate


def _refined(misfit: Misfit, spline: Spline) -> Spline:
    """Return the spline with knots added at the worst doubtful time that has room for any."""
    for time in misfit.times_below(_KEEP_GROWING):
        refined = misfit.baseline.refined(spline, time)
        if refined.size > spline.size:
            return refined
    return spline


def _refit(
    estimate: MarginEstimate,
    units: DurationSample,
    splines: dict[Block, Spline],
    max_iter: int,
) -> MarginEstimate | None:
    """Refit with other splines for some baselines. Return None unless that fits better."""
    larger = estimate.model.with_baselines(splines)
    if larger.size > _MOST_PARAMETERS:
        return None
    values = estimate.blocks
    for block, spline in splines.items():
        values[block] = spline.following(spline_in(estimate.model, block), values[block])
    start = larger.layout.join(values)
    grown = solve(larger, units, start, max_iter)
    return grown if grown.converged and grown.loglik > estimate.loglik else None
