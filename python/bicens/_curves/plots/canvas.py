"""This module draws step curves in one picture, whether they come together or one call at a time.

Each line remembers its curve. A later call can thus redraw the time axis, the legend and the
numbers at risk for all the curves that the picture holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._curves.plots.ruler import DECORATION, Ruler
from bicens._curves.risk import is_right_censored, origin, risk_table
from bicens._errors import DataError
from bicens._results.no_rows import NoRows, refuse_without_rows
from bicens._results.plots import GREY, line_style, literal_label
from bicens._runtime.native import RankedSample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# These are the opacities of the shading between the bounds, and between the confidence limits.
_BOUNDS_ALPHA = 0.45
_INTERVAL_ALPHA = 0.13
# More censoring marks than this would hide the curve, so they are drawn only on request.
_MOST_MARKS = 200
# More rows of numbers at risk than this would crowd the picture, so they too need a request.
_MOST_RISK_ROWS = 6
# A line keeps its curve under this attribute, for the calls that follow.
_CURVE_ATTRIBUTE = "bicens_curve"


@dataclass(frozen=True, eq=False)
class Curve:
    """A Curve holds an estimated step function and the sample behind it, ready to be drawn."""

    label: str
    table: pl.DataFrame
    """The table has `time` as a number, `estimate`, and perhaps confidence limits and bounds."""
    is_falling: bool
    """A survival curve falls from 1. A cdf or a cumulative incidence rises from 0."""
    level: float | None
    """This is the level of the confidence limits, or None if there are none."""
    axis: Axis
    sample: RankedSample | NoRows
    position: int
    """This is the position of `axis` among the sample's axes."""
    counted: str | None
    """This names the curve's row of numbers at risk. It is None if another curve has that row."""

    @property
    def censoring_times(self) -> Floats:
        """Return the distinct times of right censoring, or none if there is any other censoring."""
        if isinstance(self.sample, NoRows):
            return np.empty(0)
        spans = self.sample.rows[:, self.position]
        left, right = self.axis.times_at(spans).T
        is_marked = (right == np.inf) & (left > -np.inf) & is_right_censored(self.axis, spans)
        return np.unique(left[is_marked])

    @property
    def times(self) -> Floats:
        """Return the times to be shown, which for right-censored data begin with follow-up."""
        times = self.table["time"].to_numpy()
        if isinstance(self.sample, NoRows):
            if self.sample.right_censored[self.position] and not self.sample.has_entry:
                times = np.append(times, origin(self.axis))
        elif len(self.censoring_times):
            entry = self.sample.entry
            first_entry = -np.inf if entry is None else self.axis.times_at(entry).min()
            times = np.append(times, max(origin(self.axis), first_entry))
        return times[times > -np.inf]


class _DrawnCurve(NamedTuple):
    """A _DrawnCurve pairs a curve with the line that shows it."""

    curve: Curve
    line: "Line2D"


def draw_curves(
    ax: "Axes", curves: Sequence[Curve], ylabel: str, marks: bool | None, at_risk: bool | None
) -> None:
    """Add the curves, and redraw the time axis, legend and numbers at risk for all that are there.

    `marks` asks for a mark at each censoring time, and `at_risk` for the numbers at risk. Where
    either is None, it is drawn if it suits the data and the figure.
    """
    if not curves:
        raise DataError("axes must name at least one time to draw.")
    if (marks or at_risk) and any(isinstance(curve.sample, NoRows) for curve in curves):
        refuse_without_rows()
    drawn = [
        _DrawnCurve(getattr(line, _CURVE_ATTRIBUTE), line)
        for line in ax.lines
        if hasattr(line, _CURVE_ATTRIBUTE)
    ]
    is_first_call = not drawn
    all_curves = [*(earlier.curve for earlier in drawn), *curves]
    if len({_scale_key(curve.axis) for curve in all_curves}) > 1:
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each on its own axes, with marginal(axis).plot()."
        )
    had_numbers_at_risk = any(text.get_gid() == DECORATION for text in ax.texts)
    decorations = [artist for artist in ax.get_children() if artist.get_gid() == DECORATION]
    for artist in decorations:
        artist.remove()

    new_curves_ruler = _ruler_for(curves)
    for curve in curves:
        line = _draw_curve(ax, new_curves_ruler, curve, len(drawn), marks)
        drawn.append(_DrawnCurve(curve, line))
    ruler = _ruler_for(all_curves)
    _shade_open_tails(ax, ruler, drawn)
    has_one_name = len({curve.axis.name for curve in all_curves}) == 1
    ruler.draw(ax, "x", None if has_one_name else "time")
    ax.set(ylim=(-0.02, 1.02), ylabel=ylabel)
    _draw_legend(ax, drawn)

    risk_rows = [
        pair
        for pair in drawn
        if pair.curve.counted is not None and not isinstance(pair.curve.sample, NoRows)
    ]
    if at_risk is None and is_first_call:
        at_risk = _suits_numbers_at_risk(ax, all_curves, len(risk_rows))
    elif at_risk is None:
        at_risk = had_numbers_at_risk
    if at_risk:
        _write_numbers_at_risk(ax, ruler, risk_rows)


def _scale_key(axis: Axis) -> object:
    """Return a key that is equal for times that can share an axis, as all plain numbers can."""
    return "float" if axis.scale.is_float else axis.scale


def _ruler_for(curves: Sequence[Curve]) -> Ruler:
    """Return a time axis that holds all of these curves."""
    return Ruler.over(curves[0].axis, np.concatenate([curve.times for curve in curves]))


def _draw_curve(
    ax: "Axes", ruler: Ruler, curve: Curve, style_number: int, marks: bool | None
) -> "Line2D":
    """Draw one curve over its finite times, with its shading and marks, and return its line."""
    colour, dashes = line_style(style_number)
    finite = curve.table.filter(pl.col("time") < np.inf)
    times = finite["time"].to_numpy()
    has_bounds = "lower_bound" in finite.columns
    censoring_times = curve.censoring_times
    # The last value holds to the end of the finite scale, unless follow-up ends before.
    end = ruler.high if has_bounds and not len(censoring_times) else times[-1]
    x = np.maximum(np.append(times, end), ruler.low)
    steps = pl.concat([finite, finite.tail(1)])
    if "conf_low" in steps.columns:
        low, high = _filled_limits(steps, curve.is_falling)
        ax.fill_between(x, low, high, step="post", color=colour, alpha=_INTERVAL_ALPHA, lw=0)
    if has_bounds:
        lower = steps["lower_bound"]
        upper = steps["upper_bound"]
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=_BOUNDS_ALPHA, lw=0)

    # The curve begins before its first step.
    start_time = max(curve.times.min(initial=x[0]), ruler.low)
    start_height = 1.0 if curve.is_falling else 0.0
    x = np.append(start_time, x)
    y = np.append(start_height, steps["estimate"])
    (line,) = ax.step(
        x, y, where="post", color=colour, linestyle=dashes, label=literal_label(curve.label)
    )
    setattr(line, _CURVE_ATTRIBUTE, curve)

    if marks is None:
        marks = len(censoring_times) <= _MOST_MARKS
    if marks and len(censoring_times):
        heights = y[np.searchsorted(x, censoring_times, "right") - 1]
        ax.scatter(
            censoring_times, heights, s=30, marker="|", color=colour, linewidths=0.9, zorder=3
        )
    return line


def _filled_limits(steps: pl.DataFrame, is_falling: bool) -> tuple[pl.Series, pl.Series]:
    """Return the lower and upper confidence limits, with a value at the steps that have none.

    The true curve is monotone, so the nearest limits on either side still hold there.
    """
    if is_falling:
        low = steps["conf_low"].fill_null(strategy="backward")
        high = steps["conf_high"].fill_null(strategy="forward")
    else:
        low = steps["conf_low"].fill_null(strategy="forward")
        high = steps["conf_high"].fill_null(strategy="backward")
    return low.fill_null(0.0), high.fill_null(1.0)


def _shade_open_tails(ax: "Axes", ruler: Ruler, drawn: Sequence[_DrawnCurve]) -> None:
    """Shade the last bounds of each curve that runs to ∞, side by side in the band for ∞."""
    start, end = ruler.upper_band
    slots = pairwise(np.linspace(start, end, len(drawn) + 1))
    for (curve, line), slot in zip(drawn, slots, strict=True):
        finite = curve.table.filter(pl.col("time") < np.inf)
        if finite.height == curve.table.height:
            continue
        lower = finite["lower_bound"][-1]
        upper = finite["upper_bound"][-1]
        colour = line.get_color()
        ax.fill_between(slot, lower, upper, color=colour, alpha=_BOUNDS_ALPHA, lw=0, gid=DECORATION)


def _draw_legend(ax: "Axes", drawn: Sequence[_DrawnCurve]) -> None:
    """Draw a legend with an entry for each line, and for each kind of shading in the picture."""
    from matplotlib.patches import Patch

    curves = [pair.curve for pair in drawn]
    lines = [pair.line for pair in drawn]
    alphas = {}
    if any("lower_bound" in curve.table.columns for curve in curves):
        alphas["not determined"] = _BOUNDS_ALPHA
    for curve in curves:
        if curve.level:
            alphas[f"{100 * curve.level:g}% interval"] = _INTERVAL_ALPHA
    colour = lines[0].get_color() if len(lines) == 1 else GREY
    patches = [Patch(color=colour, alpha=alpha, linewidth=0) for alpha in alphas.values()]
    line_labels = [str(line.get_label()) for line in lines]
    ax.legend([*lines, *patches], [*line_labels, *alphas], frameon=False)


def _suits_numbers_at_risk(ax: "Axes", curves: Sequence[Curve], n_rows: int) -> bool:
    """Say whether to show the numbers at risk unasked.

    They are shown for a few curves of right-censored times, if the figure has room for them.
    """
    # Only a layout engine makes room beneath the axes.
    figure = ax.get_figure(root=True)
    has_room = figure is not None and figure.get_layout_engine() is not None
    has_censoring = any(len(curve.censoring_times) for curve in curves)
    return has_censoring and n_rows <= _MOST_RISK_ROWS and has_room


def _write_numbers_at_risk(ax: "Axes", ruler: Ruler, rows: Sequence[_DrawnCurve]) -> None:
    """Write a table under the picture, with each curve's number at risk at each finite tick."""
    ticks = np.array([tick for tick in ax.get_xticks() if ruler.low <= tick <= ruler.high])

    def write(text: str, row: int, tick: float | None, **style: object) -> None:
        """Write one cell of the table: under a tick, or in the left margin if `tick` is None."""
        is_in_margin = tick is None
        annotation = ax.annotate(
            text,
            xy=(0 if tick is None else tick, 0),
            xytext=(-18 if is_in_margin else 0, -4 - 13 * row),
            xycoords=("axes fraction" if is_in_margin else "data", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            gid=DECORATION,
        )
        alignment = "right" if is_in_margin else "center"
        annotation.set(ha=alignment, va="top", fontsize="small", **style)

    write("At risk", 0, None, fontweight="bold")
    for row, (curve, line) in enumerate(rows, start=1):
        # A row that serves several curves takes none of their colours.
        colour = line.get_color() if curve.counted == curve.label else "black"
        write(literal_label(curve.counted or ""), row, None, color=colour)
        # The time's own name could be that of a count.
        axis = replace(curve.axis, name="time")
        assert not isinstance(curve.sample, NoRows)
        table = risk_table(axis, curve.sample, curve.position, ticks, is_weighted=False)
        for tick, count in zip(ticks, table["n_at_risk"], strict=True):
            write(f"{count:,.0f}", row, tick)
