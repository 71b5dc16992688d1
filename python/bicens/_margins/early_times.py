"""This module warns of predictions that rest on a baseline's course before the data begin.

The data begin late if every row entered late, or if nobody was inspected for a while. A spline or a
step function then has no support in the data before that time. A baseline that is linear in log
time, such as Weibull's, is a form that the user chose to rely on, and gets no warning.

A *member* is one time of a pair, or the only time. A *margin* is the distribution of one member's
time, and has a baseline for each *stratum*. A *limit* is an end of an observed interval. `known`
holds the intervals on which the predictions are conditional. The *stretch* runs from a baseline's
origin to `first_seen`, the time by which a few limits have been seen. The area that it *leaves
open* is its length times the share of the times that end in it.
"""

from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import Quantity
from bicens._durations.means import predict_means
from bicens._durations.prediction_times import AXES
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors
from bicens._errors import warn
from bicens._margins.extent import MarginExtent
from bicens._margins.marginal_model import EARLY_ENTRY
from bicens._margins.options import LINES
from bicens._runtime.options import option

if TYPE_CHECKING:
    from bicens._margins.fitted_margins import FittedMargins

# The stretch before the earliest limits matters if more than this share of the times end in it.
_MUCH_PROBABILITY = 0.1
# It matters to a mean if the area that it leaves open exceeds this many standard errors.
_MATERIAL_AREA = 2.0
# A spline may squeeze the whole fall of survival in among the earliest limits, and so put a
# quantile just after them. A quantile is in doubt up to this multiple of the stretch's end.
_QUANTILE_MARGIN = 1.1
# A time within this factor of a limit counts as equal to it, since a message shows six digits.
_SLACK = 1 + 1e-5


def check_early_times(
    fitted: "FittedMargins",
    extent: MarginExtent,
    member: int,
    strata: Ints,
    times: Floats,
    known: Rectangles,
    of: Quantity,
) -> None:
    """Warn once if any prediction of one member rests on a time before its stratum's data begin.

    `extent` is that of the member's margin. `strata` and `times` have a value for each prediction.
    A time is the horizon of a mean, the estimate of a quantile, or −∞ if nothing is asked.
    """
    margin = fitted.model.margin_of(member)
    baselines = fitted.model.baselines[margin]
    starts = known.left[member]
    unit = fitted.reading.unit
    origins = np.array([baseline.origin for baseline in baselines])
    # A smooth baseline with only a level and a slope is a line.
    is_flexible = np.array([fitted.has_steps or baseline.size > 2 for baseline in baselines])

    # A baseline whose origin is the first entry describes only those who reached it.
    entries = extent.first_entries
    ends = np.array([baseline.last_seen for baseline in baselines])
    precedes_entry = is_flexible & (origins == 0) & (entries > EARLY_ENTRY * ends)
    is_before_entry = np.where(of == "hazard", times, starts) * _SLACK < entries[strata]
    is_unfollowed = precedes_entry[strata] & is_before_entry & (times > 0)
    if is_unfollowed.any():
        entry = float(entries[strata][is_unfollowed].max())
        outlasting = (entry, None)
        given = outlasting if fitted.units.n_members == 1 else {AXES[member]: outlasting}
        warn(
            f"No row was followed before {entry:.6g}{unit}, so these predictions rest on the "
            "model's form alone for the earlier times, and their intervals do not allow for that. "
            f"In predict, keep to those who outlasted that time, with given={given!r}."
        )
        return

    may_be_open = is_flexible & (extent.unplaced_shares > _MUCH_PROBABILITY)
    # Before its first step, a step baseline already warns of survival and quantiles.
    if not may_be_open.any() or (fitted.has_steps and of != "mean"):
        return
    shares = np.where(may_be_open, fitted.unseen_shares[margin], 0)
    is_open = (shares > _MUCH_PROBABILITY)[strata]
    first_seen = extent.first_seen[strata]
    involved = np.array([times, starts, known.right[member]])
    is_inside = (involved > origins[strata]) & (involved * _SLACK < first_seen)
    rests_on_stretch = is_open & is_inside.any(axis=0) & (not fitted.has_steps)
    if of == "quantile":
        # A spline that is flat before its first knot puts a quantile at the origin itself.
        is_early = (times >= 0) & (times < _QUANTILE_MARGIN * first_seen)
        rests_on_stretch |= is_open & is_early & (starts * _SLACK < first_seen)
    if of == "mean":
        spans_stretch = is_open & (starts <= origins[strata]) & (times > origins[strata])
        open_areas = shares * (extent.first_seen - origins)
        for stratum in np.unique(strata[spans_stretch]):
            is_asked = spans_stretch & (strata == stratum)
            allowance = _area_allowed_for(fitted, member, stratum, times[is_asked].min())
            rests_on_stretch |= is_asked & (open_areas[stratum] > allowance)
    if rests_on_stretch.any():
        latest = np.where(rests_on_stretch, first_seen, -np.inf).argmax()
        line = next(name for name, link in LINES.items() if link == fitted.link)
        kind = "steps'" if fitted.has_steps else "spline's"
        warn(
            f"{rests_on_stretch.sum():,} of the predictions rest on the {kind} course before the "
            f"earliest limits, at about {first_seen[latest]:.6g}{unit}. Many of the times had "
            "ended by then. The data do not say when, and the intervals do not allow for that. "
            f"Report survival at later times, or use {option('baseline', line)} if it fits."
        )


def shares_ended_unseen(fitted: "FittedMargins", extent: MarginExtent, margin: int) -> Floats:
    """Return for each stratum the share of times that end before `first_seen`, nobody knows when.

    It is the fitted probability of ending by then at the covariates' means, but no more than the
    share of rows without a left limit, since the other rows say when they ended.
    """
    n_strata = len(extent.first_seen)
    typical = Regressors(np.zeros((fitted.model.n_terms[margin], n_strata)), np.arange(n_strata))
    with np.errstate(all="ignore"):
        ended = -np.expm1(fitted.log_survival(margin, [typical], extent.first_seen))
    return np.asarray(np.minimum(ended, extent.unplaced_shares))


def _area_allowed_for(fitted: "FittedMargins", member: int, stratum: int, horizon: float) -> float:
    """Return how much area the interval of a mean allows for, at the covariates' means.

    That is two standard errors, and for steps also the area that their own widths leave open.
    """
    model = fitted.model
    n_members = fitted.units.n_members
    typical = [
        Regressors(np.zeros((model.n_terms[model.margin_of(one)], 1)), np.array([stratum]))
        for one in range(n_members)
    ]
    anything = Rectangles.beyond(np.full((n_members, 1), -np.inf))
    with np.errstate(all="ignore"):
        means = predict_means(fitted, typical, member, anything, np.array([horizon]), critical=0)
    return float(_MATERIAL_AREA * means.errors[0] + means.estimates[0] - means.lowest[0])
