"""Chooses the knots of smooth baselines, and fits the margins with them."""

from dataclasses import replace

import numpy as np

from bicens._errors import DataError
from bicens._margins.curves import Spline
from bicens._margins.estimation import MarginChoices
from bicens._margins.mle import MarginEstimate, rough_start, solve
from bicens._margins.model import MarginModel
from bicens._margins.reading import Reading
from bicens._margins.sample import MarginSample, quantiles
from bicens._runtime.options import option

_MOST_DEFAULT_DF = 12
_MOST_PARAMETERS = 1500


def fit_margins(
    specification: MarginChoices, units: MarginSample, reading: Reading
) -> MarginEstimate:
    """With smooth baselines, and any members of a pair taken as independent."""
    n_margins, curves = len(reading.codings), []
    df = 1 if specification.baseline == "linear" else specification.df
    # Hazards before the first entry do not enter the likelihood, so a spline starts there.
    starts_late = df != 1 and specification.link == "ph" and len(units.members) == 1
    for margin in range(n_margins):
        times = units.pooled(list(range(margin, len(units.members), n_margins)))
        strata = times.members[0].strata
        parts = [times.take(np.flatnonzero(strata == code)) for code in range(strata.max() + 1)]
        origins = [max(float(it.possible.left.min()), 0.0) * starts_late for it in parts]
        curves.append([choose_spline(it, df, at) for it, at in zip(parts, origins, strict=True)])
    widths = [len(coding.names) for coding in reading.codings]
    model = MarginModel.of(specification.link, widths, curves)
    if model.size > _MOST_PARAMETERS:
        raise DataError(
            f"The model has {model.size:,} parameters, and the limit is {_MOST_PARAMETERS:,}. "
            f"Use fewer terms or baselines, or a smaller {option('df')}."
        )
    model = replace(model, subspace=specification.subspace(reading))
    return solve(model, units, rough_start(model, units), specification.max_iter)


def choose_spline(times: MarginSample, df: int | None, origin: float) -> Spline:
    """For the single times of one baseline. `df` is the number of increments: 1 makes a line."""
    left, right = times.limits.left[0], times.limits.right[0]
    seen = np.concatenate([left[left > origin], right[right < np.inf]])
    limits, shares = times.event_limits()
    limits = limits.clip(seen.min())
    distinct = limits[np.append(True, np.diff(limits) > 0)]
    if len(distinct) < 2:
        distinct = np.unique(seen)
    most = max(len(distinct) - 1, 1)
    if df is None:
        events = times.design.counts @ np.isfinite(right)
        df = min(round(1.3 * events**0.2), most, _MOST_DEFAULT_DF)
    elif df > most:
        raise DataError(
            f"{option('df', df)} is more than the events' {len(distinct)} distinct limits can "
            f"determine. Give at most {most}, or leave it out."
        )
    df = max(df, 1)
    places = np.arange(1, max(df - 2, 1)) / max(df - 2, 1)
    knots = np.r_[distinct[0], quantiles(limits, shares, places), distinct[-1]]
    if len(places) and not (np.diff(knots) > 0).all():
        # Heaped limits would put two knots together.
        knots[1:-1] = np.quantile(distinct, places)
    logs = np.log(knots - origin)
    logs[-1] += logs[-1] == logs[0]
    centre = np.log(quantiles(limits, shares, np.array(0.5)) - origin).clip(logs[0], logs[-1])
    return Spline(logs, min(df, 3), float(centre), origin, float(seen.max()))
