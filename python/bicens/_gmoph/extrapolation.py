"""This module warns of predictions at times of which the data say little.

Those are times after the last event, before the first limit, or inside a piece over which the
hazard is taken as constant.

A piece is the interval between two consecutive breaks, and a limit is an end of an observed
interval. `axis` is 0 for the first duration and 1 for the second.
"""

from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import warn
from bicens._gmoph.exposures import COMMON, Exposures
from bicens._runtime.options import keyword

if TYPE_CHECKING:
    from bicens._gmoph.fitted_shocks import FittedShocks

# The most distinct times that are checked for a trend. Of more, an even selection is checked.
_MOST_CHECKED = 200
# A trend matters only if it changes the prediction by more than this multiple of the prediction's
# standard error.
_MATERIAL = 1.2
# That change is significant only if it exceeds this multiple of its own standard error.
_CLEAR = 2.5
# Times within this factor of a limit count as equal to it, since it may have been a Float32.
SLACK = 1 + 1e-6


def check_late_times(fitted: "FittedShocks", axis: int, times: Floats) -> None:
    """Warn if any finite one of these times is beyond one duration's last event."""
    name = fitted.reading.axes[axis]
    last = fitted.extent.last_events[axis]
    latest = times.max(initial=0, where=np.isfinite(times))
    if latest > last * SLACK:
        warn(
            f"The time {_shown(fitted, latest)} is beyond the last event of {name}, at "
            f"{_shown(fitted, last)}. Predictions there carry the fitted hazards on, which the "
            "data cannot check and the intervals do not allow for. Keep to earlier times."
        )


def check_times_within_pieces(fitted: "FittedShocks", axis: int, asked: Floats) -> None:
    """Warn where survival at the `asked` times rests on a constant hazard within a piece."""
    name = fitted.reading.axes[axis]
    last = fitted.extent.last_events[axis]
    inside = np.unique(asked[(asked > 0) & (asked <= last)])
    if not len(inside) or fitted.model.forms[axis] == "constant":
        return
    inside = inside[:: len(inside) // _MOST_CHECKED + 1]
    earliest = fitted.extent.earliest_limits[axis]
    if inside[0] * SLACK < earliest:
        warn(
            f"The time {_shown(fitted, inside[0])} is before the earliest limit of {name}, at "
            f"{_shown(fitted, earliest)}. Predictions there take the hazard as constant, which the "
            "data cannot check and the intervals do not allow for. Keep to later times."
        )
        return
    misses_trend = _misses_the_trend(fitted, axis, inside)
    if misses_trend.any():
        time = inside[misses_trend.argmax()]
        pieces = fitted.layout.pieces
        piece = min(int(np.searchsorted(pieces.breaks, time)), len(pieces) - 1)
        grouped = fitted.extent.is_on_grid
        remedy = "baseline='weibull' if test_baseline('weibull') allows it"
        warn(
            f"The prediction at {_shown(fitted, time)} takes the hazard of {name} as constant in "
            f"{pieces.name(piece)}, but the pieces beside it allow a trend that would move it. "
            f"Predict at the breaks, or refit with {remedy if grouped else 'more breaks there'}."
        )


def warn_of_ties_after_the_data(fitted: "FittedShocks", upto: float) -> None:
    """Warn that the probability of ending together by `upto` counts times after the last event."""
    last = _shown(fitted, fitted.extent.last_events.max())
    when = "ever" if np.isinf(upto) else f"by {_shown(fitted, upto)}"
    warn(
        f"The probability of ending together {when} counts times beyond the last event, at {last}. "
        "It carries the fitted hazards on, which the data cannot check and the intervals do not "
        f"allow for. Give {keyword('upto')} a time within the data."
    )


def _shown(fitted: "FittedShocks", time: float) -> str:
    """Format a time with its unit, for a message."""
    return f"{time:g}" + fitted.reading.unit


def _misses_the_trend(fitted: "FittedShocks", axis: int, times: Floats) -> Bools:
    """Say at which times a smooth cumulative hazard would clearly differ from the fitted one.

    The fitted one is straight between breaks. It is compared with a power of time through two
    nearby breaks, and after the first piece also with a parabola through three. Both must differ.
    The first piece of a grid is reached by extrapolation, so there it is enough that the power may
    differ, given its standard error.
    """
    pieces = fitted.layout.pieces
    if len(pieces) < 2:
        return np.zeros(len(times), bool)
    piece = np.searchsorted(pieces.breaks, times).clip(1, len(pieces) - 1)
    start = pieces.starts[piece]
    end = pieces.breaks[piece]
    third_break = np.append(pieces.breaks, pieces.starts[-2])[piece + 1]
    knots = np.array([times, start, end, third_break])
    cumulative, gradients = _cumulative_hazard(fitted, axis, knots.ravel())
    cumulative = cumulative.reshape(knots.shape)
    gradients = gradients.reshape(*knots.shape, -1)

    def misfit(values: Floats, slopes: Floats, weights: Floats) -> Floats:
        """Return |fitted − interpolated| at each time, and that difference's standard error.

        Both are in standard errors of the fitted value. The first row of `values` and `slopes`
        belongs to the times, and the others to the breaks that `weights` interpolates.
        """
        bias = np.abs(values[0] - (weights * values[1:]).sum(axis=0))
        noise = fitted.covariance.errors(slopes[0] - (weights[..., None] * slopes[1:]).sum(axis=0))
        return np.array([bias, noise]) / fitted.covariance.errors(slopes[0])

    def is_clear(bias: Floats, noise: Floats) -> Bools:
        """Say which differences are both significant and large enough to matter."""
        return (bias > _CLEAR * noise) & (bias > _MATERIAL)

    with np.errstate(all="ignore"):
        logs = np.log(cumulative[:3])
        log_slopes = gradients[:3] / cumulative[:3, :, None]
        by_power = misfit(logs, log_slopes, _lagrange_weights(np.log(knots[:3])))
        by_parabola = misfit(cumulative, gradients, _lagrange_weights(knots))
    grouped = fitted.extent.is_on_grid
    in_first = np.hypot(*by_power) > _MATERIAL if grouped else is_clear(*by_power)
    in_later = is_clear(*by_power) & is_clear(*by_parabola)
    return np.where(times <= pieces.breaks[0], in_first, in_later)


def _cumulative_hazard(fitted: "FittedShocks", axis: int, times: Floats) -> tuple[Floats, Floats]:
    """Return one duration's cumulative hazard at the covariates' means, and its gradient.

    It is the sum over the duration's own shock and the common one. The gradient is times ×
    parameters.
    """
    layout = fitted.layout
    totals = np.zeros(len(times))
    gradients = np.zeros((len(times), layout.size))
    for shock in (axis, COMMON):
        of_shock = layout.hazards(fitted.parameters, shock, Exposures.up_to(times))
        totals += of_shock.values
        gradients[:, layout.baselines[shock]] = of_shock.jacobian.T
    return totals, gradients


def _lagrange_weights(points: Floats) -> Floats:
    """Return Lagrange's weights, which interpolate at points[0] from the knots in points[1:].

    The weight of knot j is Π (x − xₖ) / (xⱼ − xₖ) over k ≠ j. The result is knots × times.
    """
    target = points[0]
    knots = points[1:]
    weights = []
    for position, knot in enumerate(knots):
        others = np.delete(knots, position, axis=0)
        weights.append(((target - others) / (knot - others)).prod(axis=0))
    return np.array(weights)
