"""Step curves that share one picture, whether they are drawn together or one call at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._curves.plots.ruler import DECORATION, Ruler
from bicens._curves.risk import is_right_censored, origin, risk_table
from bicens._errors import DataError
from bicens._results.plots import GREY, line_style, plain
from bicens._runtime.native import RankedSample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The opacity of each kind of shading.
_UNDETERMINED, _INTERVAL = 0.45, 0.13
# More marks than this would hide the curve, and more rows of numbers the picture.
_MOST_MARKS, _MOST_ROWS = 200, 6
# The attribute under which a line keeps its curve, for the calls that follow.
_KEPT = "bicens_curve"


@dataclass(frozen=True, eq=False)
class Curve:
    label: str
    table: pl.DataFrame
    """`time` as a number, `estimate`, and perhaps confidence limits and bounds."""
    is_falling: bool
    level: float | None
    axis: Axis
    sample: RankedSample
    position: int
    counted: str | None
    """The name of its row of numbers at risk. Curves of the same rows need only one."""

    @property
    def censorings(self) -> Floats:
        """The times of right censoring, if there is no other kind."""
        spans = self.sample.rows[:, self.position]
        left, right = self.axis.times_at(spans).T
        marked = (right == np.inf) & (left > -np.inf) & is_right_censored(self.axis, spans)
        return np.unique(left[marked])

    @property
    def times(self) -> Floats:
        """Those that the scale must hold. Follow-up is shown from its start."""
        times, entry = self.table["time"].to_numpy(), self.sample.entry
        if len(self.censorings):
            entered = -np.inf if entry is None else self.axis.times_at(entry).min()
            times = np.append(times, max(origin(self.axis), entered))
        return times[times > -np.inf]


def draw_curves(
    ax: "Axes", curves: Sequence[Curve], ylabel: str, marks: bool | None, at_risk: bool | None
) -> None:
    """Adds the curves, and redraws the scale, legend and numbers at risk for all that are there."""
    drawn = [(vars(line)[_KEPT], line) for line in ax.lines if _KEPT in vars(line)]
    every = [*(curve for curve, _ in drawn), *curves]
    if not curves:
        raise DataError("axes must name at least one time to draw.")
    if len({_kind(curve.axis) for curve in every}) > 1:
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each on its own axes, with marginal(axis).plot()."
        )
    had_numbers = any(text.get_gid() == DECORATION for text in ax.texts)
    for artist in [it for it in ax.get_children() if it.get_gid() == DECORATION]:
        artist.remove()
    own = _ruler(curves)
    for curve in curves:
        drawn.append((curve, _draw_curve(ax, own, curve, len(drawn), marks)))
    ruler = _ruler(every)
    start, end = ruler.upper_band
    tails = pairwise(np.linspace(start, end, len(drawn) + 1))
    for (curve, line), tail in zip(drawn, tails, strict=True):
        finite = curve.table.filter(pl.col("time") < np.inf)
        if finite.height < curve.table.height:
            bounds, colour = (
                (finite["lower_bound"][-1], finite["upper_bound"][-1]),
                line.get_color(),
            )
            ax.fill_between(tail, *bounds, color=colour, alpha=_UNDETERMINED, lw=0, gid=DECORATION)
    ruler.draw(ax, "x", None if len({curve.axis.name for curve in every}) == 1 else "time")
    ax.set(ylim=(-0.02, 1.02), ylabel=ylabel)
    _legend(ax, drawn)
    rows = [(curve, line) for curve, line in drawn if curve.counted is not None]
    if at_risk is None:
        # Only a layout engine makes room beneath the axes.
        figure = ax.get_figure(root=True)
        has_room = figure is not None and figure.get_layout_engine() is not None
        is_usual = any(len(curve.censorings) for curve in every) and len(rows) <= _MOST_ROWS
        at_risk = is_usual and has_room if len(every) == len(curves) else had_numbers
    if at_risk:
        _numbers_at_risk(ax, ruler, rows)


def _kind(axis: Axis) -> object:
    return "float" if axis.scale.is_float else axis.scale


def _ruler(curves: Sequence[Curve]) -> Ruler:
    return Ruler.over(curves[0].axis, np.concatenate([curve.times for curve in curves]))


def _draw_curve(ax: "Axes", ruler: Ruler, curve: Curve, place: int, marks: bool | None) -> "Line2D":
    colour, dashes = line_style(place)
    finite = curve.table.filter(pl.col("time") < np.inf)
    times, has_bounds = finite["time"].to_numpy(), "lower_bound" in finite.columns
    # The last value holds to the end of the finite scale, unless follow-up ends before.
    end = ruler.high if has_bounds and not len(curve.censorings) else times[-1]
    x = np.maximum(np.append(times, end), ruler.low)
    steps = pl.concat([finite, finite.tail(1)])
    if "conf_low" in steps.columns:
        band = _band(steps, curve.is_falling)
        ax.fill_between(x, *band, step="post", color=colour, alpha=_INTERVAL, lw=0)
    if has_bounds:
        lower, upper = steps["lower_bound"], steps["upper_bound"]
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=_UNDETERMINED, lw=0)
    # The curve begins before its first step.
    x = np.append(max(curve.times.min(initial=x[0]), ruler.low), x)
    y = np.append(float(curve.is_falling), steps["estimate"])
    (line,) = ax.step(x, y, where="post", color=colour, linestyle=dashes, label=plain(curve.label))
    setattr(line, _KEPT, curve)
    censorings = curve.censorings
    if len(censorings) and (len(censorings) <= _MOST_MARKS if marks is None else marks):
        heights = y[np.searchsorted(x, censorings, "right") - 1]
        ax.scatter(censorings, heights, s=30, marker="|", color=colour, linewidths=0.9, zorder=3)
    return line


def _band(steps: pl.DataFrame, is_falling: bool) -> tuple[pl.Series, pl.Series]:
    """Where there is no interval, the curve is monotone, so the nearest on either side hold."""
    low, high = steps["conf_low"], steps["conf_high"]
    if is_falling:
        low, high = low.fill_null(strategy="backward"), high.fill_null(strategy="forward")
    else:
        low, high = low.fill_null(strategy="forward"), high.fill_null(strategy="backward")
    return low.fill_null(0.0), high.fill_null(1.0)


def _legend(ax: "Axes", drawn: Sequence[tuple[Curve, "Line2D"]]) -> None:
    from matplotlib.patches import Patch

    curves, lines = zip(*drawn, strict=True)
    shade = lines[0].get_color() if len(lines) == 1 else GREY
    shadings = {f"{100 * it.level:g}% interval": _INTERVAL for it in curves if it.level}
    if any("lower_bound" in curve.table.columns for curve in curves):
        shadings = {"not determined": _UNDETERMINED} | shadings
    keys = [Patch(color=shade, alpha=alpha, linewidth=0) for alpha in shadings.values()]
    ax.legend([*lines, *keys], [*(it.get_label() for it in lines), *shadings], frameon=False)


def _numbers_at_risk(ax: "Axes", ruler: Ruler, rows: Sequence[tuple[Curve, "Line2D"]]) -> None:
    ticks = np.array([tick for tick in ax.get_xticks() if ruler.low <= tick <= ruler.high])

    def write(text: str, row: int, tick: float | None, **style: object) -> None:
        """Beneath the axis's label: under a tick, or else in the left margin."""
        ax.annotate(
            text,
            (0 if tick is None else tick, 0),
            (-18 if tick is None else 0, -4 - 13 * row),
            xycoords=("axes fraction" if tick is None else "data", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            gid=DECORATION,
        ).set(ha="right" if tick is None else "center", va="top", fontsize="small", **style)

    write("At risk", 0, None, fontweight="bold")
    for row, (curve, line) in enumerate(rows, start=1):
        colour = line.get_color() if curve.counted == curve.label else "black"
        write(plain(curve.counted or ""), row, None, color=colour)
        # The time's own name could be that of a count.
        axis = replace(curve.axis, name="time")
        counts = risk_table(axis, curve.sample, curve.position, ticks, False)["n_at_risk"]
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", row, tick)
