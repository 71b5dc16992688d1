"""This module draws step curves in one picture, whether they come together or one call at a time.

Each line remembers its curve. A later call can thus redraw the time axis, the legend and the
numbers at risk for all the curves that the picture holds.

A curve can have two kinds of shading: its confidence interval, and its bounds. The *bounds* of a
quantity are its least and greatest values over all distributions that maximise the likelihood. They
are not confidence limits. A `Ruler` lays out the time axis, with a strip at its end that stands for
∞.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._curves.plots.legends import is_narrow, legend_clear_of_data
from bicens._curves.plots.ruler import DECORATION, Ruler
from bicens._curves.risk import is_right_censored, origin, risk_table
from bicens._errors import DataError
from bicens._results.no_rows import NoRows, refuse_without_rows
from bicens._results.plots import GREY, MOST_CURVES, PALETTE, line_style, literal_label
from bicens._runtime.native import RankedSample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# This is the opacity of the shading between the bounds.
_BOUNDS_ALPHA = 0.45
# This is the opacity of the shading between the confidence limits.
_INTERVAL_ALPHA = 0.13
# More censoring marks than this would hide the curve, so they are drawn only on request.
_MOST_MARKS = 200
# More rows of numbers at risk than this would crowd the picture, so they too need a request.
_MOST_RISK_ROWS = 6
# A narrow picture has room for this many rows of numbers at risk.
_MOST_NARROW_RISK_ROWS = 4
# A narrow picture has room for a name of this many characters beside each of those rows.
_LONGEST_NARROW_NAME = 18
# The time axis starts at 0 if that lengthens it by less than this share.
_NEAR_ORIGIN = 0.25
# The rows of numbers at risk lie this many times their font's size apart.
_RISK_ROW_HEIGHT = 1.25
# A line keeps its curve under this attribute, for the calls that follow.
_CURVE_ATTRIBUTE = "bicens_curve"


@dataclass(frozen=True, eq=False)
class Curve:
    """A Curve holds an estimated step function to draw, and the sample that it was fitted to."""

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
    group: str
    """This is the label of the curve's fit, which may have several curves. It can be empty."""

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
        """Return the times that the time axis must cover for this curve.

        They are the times of its table, and the start of follow-up if the data are right-censored
        or begin near that start.
        """
        times = self.table["time"].to_numpy()
        if isinstance(self.sample, NoRows):
            if self.sample.right_censored[self.position] and not self.has_entry:
                times = np.append(times, origin(self.axis))
        elif len(self.censoring_times):
            entry = self.sample.entry
            first_entry = -np.inf if entry is None else self.axis.times_at(entry).min()
            times = np.append(times, max(origin(self.axis), first_entry))
        finite = times[np.isfinite(times)]
        is_near_origin = len(finite) and finite.min() < _NEAR_ORIGIN * np.ptp(finite)
        if is_near_origin and not self.has_entry:
            times = np.append(times, origin(self.axis))
        return times[times > -np.inf]

    @property
    def has_entry(self) -> bool:
        """Say whether the rows entered late, so that the curve says nothing of earlier times."""
        if isinstance(self.sample, NoRows):
            return bool(self.sample.has_entry)
        return self.sample.entry is not None


class _DrawnCurve(NamedTuple):
    """A _DrawnCurve pairs a curve with the line that shows it."""

    curve: Curve
    line: "Line2D"


def draw_curves(
    ax: "Axes",
    curves: Sequence[Curve],
    ylabel: str,
    marks: bool | None,
    at_risk: bool | None,
    *,
    fits_height: bool = False,
) -> None:
    """Add the curves, and redraw the time axis, legend and numbers at risk for all that are there.

    `marks` asks for a mark at each censoring time, and `at_risk` for the numbers at risk. Where
    either is None, it is drawn if it suits the data and the figure. The vertical axis runs from 0
    to 1 or, with `fits_height`, only as high as the curves and their bands.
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
    for curve, style_number in zip(curves, _style_numbers(curves, len(drawn)), strict=True):
        line = _draw_curve(ax, new_curves_ruler, curve, style_number, marks)
        drawn.append(_DrawnCurve(curve, line))
    ruler = _ruler_for(all_curves)
    _shade_open_tails(ax, ruler, drawn)
    has_one_name = len({curve.axis.label for curve in all_curves}) == 1
    ruler.draw(ax, "x", None if has_one_name else "time")
    top = _top(all_curves) if fits_height else 1.0
    ax.set(ylim=(-0.02 * top, 1.02 * top), ylabel=ylabel)
    _keep_enough_ticks(ax)

    risk_rows = [
        pair
        for pair in drawn
        if pair.curve.counted is not None and not isinstance(pair.curve.sample, NoRows)
    ]
    if at_risk is None and is_first_call:
        at_risk = _suits_numbers_at_risk(ax, all_curves, risk_rows)
    elif at_risk is None:
        at_risk = had_numbers_at_risk
    if at_risk:
        _write_numbers_at_risk(ax, ruler, risk_rows, drawn)
    _draw_legend(ax, drawn)


def _style_numbers(curves: Sequence[Curve], n_drawn: int) -> list[int]:
    """Return each curve's number for `line_style`, given how many the picture holds already.

    Where several groups have several curves each, a group has a colour and its curves differ in
    their dashes. Otherwise, or if there are too few of either, each curve takes the next style.
    """
    sizes = Counter(curve.group for curve in curves)
    n_colours = len(PALETTE)
    has_enough_dashes = max(sizes.values()) * n_colours <= MOST_CURVES
    if n_drawn or not 1 < len(sizes) <= n_colours or not has_enough_dashes:
        return list(range(n_drawn, n_drawn + len(curves)))
    return [
        colour + n_colours * dashes
        for colour, size in enumerate(sizes.values())
        for dashes in range(size)
    ]


def _keep_enough_ticks(ax: "Axes") -> None:
    """Keep at least four ticks on the y axis of a short plot, unless the user set the ticks."""
    from matplotlib.ticker import AutoLocator

    locator = ax.yaxis.get_major_locator()
    if isinstance(locator, AutoLocator):
        locator.set_params(min_n_ticks=4)


def _top(curves: Sequence[Curve]) -> float:
    """Return a height a little above every estimate and upper confidence limit, but at most 1."""
    heights = [
        curve.table[name].fill_null(0.0).to_numpy().max(initial=0.0)
        for curve in curves
        for name in ("estimate", "conf_high")
        if name in curve.table.columns
    ]
    return min(1.05 * float(max(heights)), 1.0) or 1.0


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
    start_time = max(curve.times.min(initial=x[0]), ruler.low) if curve.has_entry else ruler.low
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
        size = 14 if is_narrow(ax) else 30
        ax.scatter(
            censoring_times, heights, s=size, marker="|", color=colour, linewidths=0.9, zorder=3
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
    """Shade the survival or cdf that the data leave undetermined after the last finite time.

    Each curve whose table has a row for ∞ gets a bar between its last finite bounds. The bars stand
    side by side in the strip that stands for ∞.
    """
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
    """Draw a legend with an entry for each line, and for each kind of shading in the picture.

    A lone line that is named after its axis needs no entry.
    """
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
    if _is_lone_and_unnamed(drawn):
        lines = []
    elif is_narrow(ax):
        lines = _keys_of_colours_and_dashes(drawn) or lines
    line_labels = [str(line.get_label()) for line in lines]
    if lines or patches:
        legend_clear_of_data(ax, [*lines, *patches], [*line_labels, *alphas])


def _keys_of_colours_and_dashes(drawn: Sequence[_DrawnCurve]) -> list["Line2D"]:
    """Return a short legend's keys: one for each group's colour, and one for each kind of dashes.

    There are none unless colours stand for groups, and dashes for the curves within a group.
    """
    from matplotlib.lines import Line2D

    colours = dict.fromkeys((curve.group, line.get_color()) for curve, line in drawn)
    dashes = dict.fromkeys(
        (curve.label.removeprefix(f"{curve.group}: "), line.get_linestyle())
        for curve, line in drawn
    )
    n_dashes = len({style for _, style in dashes})
    if not 1 < n_dashes == len(dashes) or len(colours) * n_dashes != len(drawn):
        return []
    keys = [Line2D([], [], color=colour, label=literal_label(name)) for name, colour in colours]
    for name, style in dashes:
        keys.append(Line2D([], [], color="black", linestyle=style, label=literal_label(name)))
    return keys


def _is_lone_and_unnamed(drawn: Sequence[_DrawnCurve]) -> bool:
    """Say whether the picture has one curve, whose label only repeats that of the time axis."""
    curve = drawn[0].curve
    return len(drawn) == 1 and curve.label == curve.axis.label


def _suits_numbers_at_risk(
    ax: "Axes", curves: Sequence[Curve], rows: Sequence[_DrawnCurve]
) -> bool:
    """Say whether to show the numbers at risk unasked.

    They are shown for a few curves of right-censored times, if the figure has room for them.
    """
    # Only a layout engine makes room beneath the axes.
    figure = ax.get_figure(root=True)
    has_room = figure is not None and figure.get_layout_engine() is not None
    has_censoring = any(len(curve.censoring_times) for curve in curves)
    if is_narrow(ax):
        longest_name = max((len(row.curve.counted or "") for row in rows), default=0)
        has_room &= len(rows) <= _MOST_NARROW_RISK_ROWS and longest_name <= _LONGEST_NARROW_NAME
    return has_censoring and len(rows) <= _MOST_RISK_ROWS and has_room


def _write_numbers_at_risk(
    ax: "Axes", ruler: Ruler, rows: Sequence[_DrawnCurve], drawn: Sequence[_DrawnCurve]
) -> None:
    """Write a table under the picture, with the number at risk at each finite tick for `rows`.

    `drawn` holds all the picture's curves, some of which may share a row.
    """
    from matplotlib.font_manager import FontProperties

    font_size = FontProperties(size="small").get_size_in_points()
    ticks = np.array([tick for tick in ax.get_xticks() if ruler.low <= tick <= ruler.high])

    def write(text: str, row: int, tick: float | None, **style: object) -> None:
        """Write one cell of the table: under a tick, or in the left margin if `tick` is None."""
        is_in_margin = tick is None
        annotation = ax.annotate(
            text,
            xy=(0 if tick is None else tick, 0),
            xytext=(-2 * font_size if is_in_margin else 0, -4 - _RISK_ROW_HEIGHT * font_size * row),
            xycoords=("axes fraction" if is_in_margin else "data", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            gid=DECORATION,
        )
        alignment = "right" if is_in_margin else "center"
        annotation.set(ha=alignment, va="top", fontsize="small", **style)

    write("At risk", 0, None, fontweight="bold")
    # A single row without a name stands beside the heading.
    is_unnamed = len(rows) == 1 and (not rows[0].curve.counted or _is_lone_and_unnamed(drawn))
    for row, (curve, line) in enumerate(rows, start=0 if is_unnamed else 1):
        # A row that serves curves of several colours takes none of them.
        colours = {pair.line.get_color() for pair in drawn if pair.curve.group == curve.group}
        has_colour = curve.counted == curve.label or len(colours) == 1
        if not is_unnamed:
            colour = line.get_color() if has_colour else "black"
            write(literal_label(curve.counted or ""), row, None, color=colour)
        # The time's own name could be that of a count.
        axis = replace(curve.axis, name="time")
        assert not isinstance(curve.sample, NoRows)
        table = risk_table(axis, curve.sample, curve.position, ticks, is_weighted=False)
        for tick, count in zip(ticks, table["n_at_risk"], strict=True):
            write(f"{count:,.0f}", row, tick)
