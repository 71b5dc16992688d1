"""Predictions at times of which the data say little: after the last event, or inside a piece."""

from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import warn
from bicens._gmoph.breaks import events_on_grid
from bicens._gmoph.exposures import Exposures

if TYPE_CHECKING:
    from bicens._gmoph.fitted_shocks import FittedShocks

_MOST_CHECKED = 200
# A trend counts from so many of the prediction's standard errors, and so many of its own.
_MATERIAL, _CLEAR = 1.2, 2.5
# For limits that were stored as Float32.
SLACK = 1 + 1e-6


def last_events(fitted: "FittedShocks") -> Floats:
    """The latest time at which each duration may have been seen to end; 0 if none was."""
    right = fitted.sample.rectangles.right
    latest: Floats = np.where(np.isfinite(right), right, 0).max(axis=1)
    return latest


def check_late_times(fitted: "FittedShocks", axis: int, times: Floats) -> None:
    """Warn if any of these finite times is beyond one duration's last event."""
    name = fitted.reading.axes[axis]
    last = last_events(fitted)[axis]
    latest = times.max(initial=0, where=np.isfinite(times))
    if latest > last * SLACK:
        warn(
            f"The time {_shown(fitted, latest)} is beyond the last event of {name}, at "
            f"{_shown(fitted, last)}. Predictions there carry the fitted hazards on, which the "
            "data cannot check and the intervals do not allow for. Keep to earlier times."
        )


def check_times_within_pieces(fitted: "FittedShocks", axis: int, asked: Floats) -> None:
    """Warn where survival at these times leans on the hazard's being constant within a piece."""
    name = fitted.reading.axes[axis]
    last = last_events(fitted)[axis]
    inside = np.unique(asked[(asked > 0) & (asked <= last)])
    if not len(inside) or fitted.model.forms[axis] == "constant":
        return
    inside = inside[:: len(inside) // _MOST_CHECKED + 1]
    if inside[0] * SLACK < (earliest := _earliest_limit(fitted, axis)):
        warn(
            f"The time {_shown(fitted, inside[0])} is before the earliest limit of {name}, at "
            f"{_shown(fitted, earliest)}. Predictions there take the hazard as constant, which the "
            "data cannot check and the intervals do not allow for. Keep to later times."
        )
    elif (bent := _misses_the_trend(fitted, axis, inside)).any():
        time, pieces = inside[bent.argmax()], fitted.layout.pieces
        piece = min(int(np.searchsorted(pieces.breaks, time)), len(pieces) - 1)
        grouped = events_on_grid(fitted.sample.rectangles, pieces)
        remedy = "baseline='weibull' if test_baseline('weibull') allows it"
        warn(
            f"The prediction at {_shown(fitted, time)} takes the hazard of {name} as constant in "
            f"{pieces.name(piece)}, but the pieces beside it allow a trend that would move it. "
            f"Predict at the breaks, or refit with {remedy if grouped else 'more breaks there'}."
        )


def warn_of_ties_after_the_data(fitted: "FittedShocks", upto: float) -> None:
    last = _shown(fitted, last_events(fitted).max())
    when = "ever" if np.isinf(upto) else f"by {_shown(fitted, upto)}"
    warn(
        f"The chance of ending together {when} counts times beyond the last event, at {last}. It "
        "carries the fitted hazards on, which the data cannot check and the intervals do not "
        "allow for. Give upto= a time within the data."
    )


def _earliest_limit(fitted: "FittedShocks", axis: int) -> float:
    """Where the first pieces are too thinly seen, or too few, to show a trend; otherwise 0."""
    rectangles, pieces = fitted.sample.rectangles, fitted.layout.pieces
    if rectangles.exact[axis].any() or (len(pieces) > 1 and events_on_grid(rectangles, pieces)):
        return 0
    limits = np.concatenate([rectangles.left[axis], rectangles.right[axis]])
    return float(limits[limits > 0].min())


def _shown(fitted: "FittedShocks", time: float) -> str:
    return f"{time:g}" + fitted.reading.unit


def _misses_the_trend(fitted: "FittedShocks", axis: int, times: Floats) -> Bools:
    """Whether smooth cumulative hazards through the breaks clearly differ from the fitted one.

    One is a power of time. After the first piece, a parabola must differ too. A grid's first
    piece is reached by extrapolation, so there it is enough that the power may differ.
    """
    pieces = fitted.layout.pieces
    if len(pieces) < 2:
        return np.zeros(len(times), bool)
    piece = np.searchsorted(pieces.breaks, times).clip(1, len(pieces) - 1)
    start, end = pieces.starts[piece], pieces.breaks[piece]
    third = np.append(pieces.breaks, pieces.starts[-2])[piece + 1]
    knots = np.array([times, start, end, third])
    totals, gradients = _cumulative(fitted, axis, knots.ravel())
    totals, gradients = totals.reshape(knots.shape), gradients.reshape(*knots.shape, -1)

    def misfit(values: Floats, slopes: Floats, weights: Floats) -> Floats:
        """The fitted value less a weighted sum of the knots', and its noise, in standard errors."""
        bias = np.abs(values[0] - (weights * values[1:]).sum(axis=0))
        noise = fitted.covariance.errors(slopes[0] - (weights[..., None] * slopes[1:]).sum(axis=0))
        return np.array([bias, noise]) / fitted.covariance.errors(slopes[0])

    def is_clear(bias: Floats, noise: Floats) -> Bools:
        return (bias > _CLEAR * noise) & (bias > _MATERIAL)

    with np.errstate(all="ignore"):
        logs, log_slopes = np.log(totals[:3]), gradients[:3] / totals[:3, :, None]
        by_power = misfit(logs, log_slopes, _lagrange(np.log(knots[:3])))
        by_parabola = misfit(totals, gradients, _lagrange(knots))
    grouped = events_on_grid(fitted.sample.rectangles, pieces)
    in_first = np.hypot(*by_power) > _MATERIAL if grouped else is_clear(*by_power)
    in_later = is_clear(*by_power) & is_clear(*by_parabola)
    return np.where(times <= pieces.breaks[0], in_first, in_later)


def _cumulative(fitted: "FittedShocks", axis: int, times: Floats) -> tuple[Floats, Floats]:
    """One duration's cumulative hazard at the covariates' means, and its gradients."""
    layout = fitted.layout
    totals, gradients = np.zeros(len(times)), np.zeros((len(times), layout.size))
    for shock in (axis, 2):
        own = layout.hazards(fitted.parameters, shock, Exposures.up_to(times))
        totals += own.values
        gradients[:, layout.baselines[shock]] = own.jacobian.T
    return totals, gradients


def _lagrange(points: Floats) -> Floats:
    """The weights of points[1:] in the polynomial through them, at points[0]."""
    at, knots = points[0], points[1:]
    others = (np.delete(knots, each, axis=0) for each in range(len(knots)))
    pairs = zip(knots, others, strict=True)
    return np.array([((at - rest) / (knot - rest)).prod(axis=0) for knot, rest in pairs])
