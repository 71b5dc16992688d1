"""This module warns of a spline that has grown, and may still not follow the data."""

import numpy as np

from bicens._arrays import Floats
from bicens._durations.prediction_times import AXES
from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample, quantiles
from bicens._errors import listing
from bicens._frames.tables import label
from bicens._margins.mle import MarginEstimate
from bicens._margins.splines.knots import BaselineTimes
from bicens._margins.splines.misfit import Misfit, joint_p_value
from bicens._margins.splines.spline import spline_in
from bicens._runtime.cautions import caution
from bicens._runtime.options import option

# Below this p-value the data still reject a baseline that has grown, and the user is warned.
STILL_OFF = 0.001
# A corner is a change of slope by this factor, and by so many standard errors.
_SHARP = 4.0
_CLEAR = 3.0
# The most, in log time, over which each of those slopes is taken.
_WIDEST_WINDOW = 0.5
# A warning names at most this many baselines.
_MOST_NAMED = 3


def caution_of_shape(
    estimate: MarginEstimate, units: DurationSample, reading: Reading, misfits: list[Misfit]
) -> None:
    """Warn of baselines that the data still reject, or else of corners that visits cannot place."""
    remedy = free_baseline(estimate, units)
    if joint_p_value(misfits) < STILL_OFF:
        rejected = [(misfit.baseline, misfit.times_below(STILL_OFF)) for misfit in misfits]
        caution(
            f"The spline cannot follow {_name_places(rejected, reading)}, even with more knots. "
            f"Predictions near those times may be off by more than their intervals say. {remedy}"
        )
        return
    corners = [(misfit.baseline, _corner(estimate, misfit)) for misfit in misfits]
    if any(len(times) for _, times in corners):
        caution(
            f"The hazard of {_name_places(corners, reading)} changes more abruptly than the visits "
            "can follow. The spline rounds that corner off, so predictions near it may be off by "
            f"more than their intervals say. {remedy}"
        )


def _corner(estimate: MarginEstimate, misfit: Misfit) -> Floats:
    """Return the times on both sides of the sharpest corner within a typical interval, if any.

    The data then fit a rounded corner as well as a sharp one, so no test can find the bias. A
    spline of straight pieces is free at every visit, and has no such bias there.
    """
    baseline = misfit.baseline
    spline = spline_in(estimate.model, baseline.block)
    window = min(_typical_width(baseline, spline.origin), _WIDEST_WINDOW)
    if spline.degree == 1 or window < 1e-3:
        return np.empty(0)
    middles = misfit.times - spline.origin
    times = spline.origin + np.exp(window * np.array([[-1.0], [0.0], [1.0]])) * middles
    first, last = baseline.informative_range
    times = times[:, (first <= times[0]) & (times[2] <= last)]
    start, middle, stop = map(spline.basis, times)
    positions = estimate.model.layout[baseline.block]
    rise_before = (middle - start) @ estimate.parameters[positions]
    rise_after = (stop - middle) @ estimate.parameters[positions]
    loadings = (start - 2 * middle + stop) @ estimate.directions.determined[positions]
    errors = np.linalg.norm(loadings, axis=1) / np.sqrt(baseline.sample.per_weight)
    change = np.abs(rise_after - rise_before)
    is_sharp = np.maximum(rise_before, rise_after) > _SHARP * np.minimum(rise_before, rise_after)
    (corners,) = np.nonzero(is_sharp & (change > _CLEAR * errors) & (errors > 0))
    if not len(corners):
        return np.empty(0)
    clearest = corners[(change[corners] / errors[corners]).argmax()]
    stretch: Floats = times[[0, 2], clearest]
    return stretch


def _typical_width(baseline: BaselineTimes, origin: float) -> float:
    """Return the median width of the events' intervals, in log time. An exact time has none."""
    limits = baseline.sample.limits
    has_ended = np.isfinite(limits.right[0])
    left = limits.left[0, has_ended]
    right = limits.right[0, has_ended]
    with np.errstate(divide="ignore"):
        widths = np.log((right - origin) / (left - origin).clip(0))
    order = np.argsort(widths)
    weights = baseline.sample.design.weights[has_ended][order]
    return float(quantiles(widths[order], np.cumsum(weights) / weights.sum(), np.array(0.5)))


def _name_places(places: list[tuple[BaselineTimes, Floats]], reading: Reading) -> str:
    """Name for a message each baseline that has any times, with the range of those times."""
    names = []
    for baseline, times in places:
        if not len(times):
            continue
        name = "the baseline"
        if len(reading.codings) > 1:
            name = f"the {AXES[baseline.margin]} time's baseline"
        if reading.strata is not None and reading.baseline_by is not None:
            name += f" where {label(reading.baseline_by)!r} is {reading.strata[baseline.stratum]!r}"
        first = _rounded(times.min())
        last = _rounded(times.max())
        when = f"at about {first}" if first == last else f"between {first} and {last}"
        names.append(f"{name} {when}{reading.unit}")
    return listing(names, _MOST_NAMED, str)


def _rounded(time: float) -> str:
    """Format a time for a message, to three digits or as a whole number."""
    return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"


def free_baseline(estimate: MarginEstimate, units: DurationSample) -> str:
    """Return a sentence that points to the baseline without a shape."""
    steps = option("baseline", "cox" if estimate.model.link == "ph" else "nonparametric")
    if len(units.regressors) == 1:
        return f"Use {steps}, which assumes no shape."
    return f"Check each margin against icreg with {steps}, and any pairs as {option('cluster')}."
