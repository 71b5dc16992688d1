"""This module draws the marginal distributions of a fit, as step curves or as bars of mass.

An *axis* is one time variable of the fit, and `position` is its index. A curve's *band* is its
pointwise confidence interval. The *bounds* of a quantity are its least and greatest values over all
distributions that maximise the likelihood. They are not confidence limits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves import one_axis
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function
from bicens._curves.plots.canvas import Curve, draw_curves
from bicens._curves.plots.legends import legend_clear_of_data
from bicens._curves.plots.ruler import Ruler, bin_edges
from bicens._curves.risk import is_right_censored
from bicens._curves.tidy import Inference, TableOptions
from bicens._errors import DataError
from bicens._results.no_rows import NoRows, refuse_without_rows
from bicens._results.plots import PALETTE, literal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With many more bins than this, the bars would be too thin to read.
_MOST_BINS = 40
# Every plot has a band at this level unless the user chooses otherwise.
_DEFAULT_LEVEL = 0.95


def plot_curves(
    fits: Mapping[str, tuple[Distribution, Sequence[int]]],
    ax: "Axes",
    of: Function,
    level: float | None,
    marks: bool | None,
    at_risk: bool | None,
    bounds: bool | None,
) -> None:
    """Draw the survival or cdf of some axes of each fit, with pointwise intervals at `level`.

    `fits` maps a group's label, which may be empty, to its fit and the positions of the axes to
    draw. The intervals come from the information where that is valid, and else from the likelihood.
    `bounds` says whether to shade what is not determined. None does so unless all the curves are
    like Kaplan and Meier's.
    """
    if bounds and not all(fitted.has_rows for fitted, _ in fits.values()):
        refuse_without_rows()
    curves = []
    for group, (fitted, positions) in fits.items():
        fit_level = band_level(fitted, level)
        request = TableOptions(of)
        if fit_level:
            inference: Inference = "likelihood" if finely_spread_axis(fitted) else "information"
            request = TableOptions(of, inference=inference, level=fit_level)
        for position in positions:
            axis = fitted.axes[position]
            label = curve_label(group, axis.label, len(positions))
            curve = Curve(
                label=label,
                table=one_axis.curve(fitted, position, request),
                is_falling=of == "survival",
                level=fit_level,
                axis=axis,
                sample=fitted.sample,
                position=position,
                counted=label,
                group=group,
            )
            curves.append(curve)
    if bounds is None:
        bounds = not all(map(_is_determined_in_follow_up, curves))
    if not bounds:
        curves = [replace(curve, table=_without_bounds(curve.table)) for curve in curves]
    ylabel = "survival" if of == "survival" else "cumulative probability"
    draw_curves(ax, curves, ylabel, marks, at_risk)


def _is_determined_in_follow_up(curve: Curve) -> bool:
    """Say whether the times are right-censored, and the bounds differ only after the last one."""
    if isinstance(curve.sample, NoRows):
        return True
    if not is_right_censored(curve.axis, curve.sample.rows[:, curve.position]):
        return False
    last_time = curve.axis.values[-2]
    followed = curve.table.filter(pl.col("time") < last_time)
    return bool((followed["lower_bound"] == followed["upper_bound"]).all())


def _without_bounds(table: pl.DataFrame) -> pl.DataFrame:
    """Return a curve's table without its bounds, and without its row for ∞."""
    finite = table.filter(pl.col("time") < np.inf)
    return finite.drop("lower_bound", "upper_bound", strict=False)


def band_level(fitted: Distribution, level: float | None) -> float | None:
    """Return the confidence level of a curve's band, or None to draw no band.

    A fit that was saved without its rows has no intervals, so at the default level it gets no band.
    Any other level is returned as it is.
    """
    return None if level == _DEFAULT_LEVEL and not fitted.has_rows else level


def curve_label(group: str, axis: str, n_axes: int) -> str:
    """Return a curve's label: its group's name, its axis's, or both if a group has several axes."""
    if not group:
        return axis
    return f"{group}: {axis}" if n_axes > 1 else group


def plot_masses(fitted: Distribution, positions: Sequence[int], ax: "Axes") -> None:
    """Draw the marginal masses of these axes as bars side by side, with a line at each median."""
    regions = fitted.estimate.regions
    right_limits = [
        fitted.axes[position].times_at(regions[:, position, 1]) for position in positions
    ]
    edges = bin_edges(np.concatenate(right_limits), _MOST_BINS)
    ruler = _shared_ruler(fitted, positions, np.concatenate([edges, *right_limits]))
    # The band for ∞ is one more bin.
    edges = np.append(edges, ruler.upper_band)
    # The bars share 90% of each bin, which leaves a margin of 5% on either side.
    bar_widths = 0.9 * np.diff(edges) / len(positions)
    first_bar_starts = edges[:-1] + 0.05 * np.diff(edges)
    bars = []
    labels = []
    for index, (position, colour) in enumerate(zip(positions, cycle(PALETTE), strict=False)):
        coordinates = ruler.place(right_limits[index])
        heights, _ = np.histogram(coordinates, edges, weights=fitted.estimate.masses)
        starts = first_bar_starts + index * bar_widths
        bars.append(ax.bar(starts, heights, bar_widths, align="edge", color=colour))

        median = one_axis.quantiles(fitted, position, np.array([0.5]))
        # Shifting the dashes keeps two equal medians visible.
        dashes = (4 * index, (4, 4))
        ax.axvline(ruler.place(median)[0], color=colour, linestyle=dashes, lw=1)
        axis = fitted.axes[position]
        labels.append(literal_label(f"{axis.label}, median {_median_text(axis, median[0])}"))
    ruler.draw(ax, "x", None if len(positions) == 1 else "time")
    ax.set_ylabel("mass, at right limits")
    legend_clear_of_data(ax, [series[0] for series in bars], labels)


def _median_text(axis: Axis, median: float) -> str:
    """Write a median for the legend, on the axis's own scale."""
    if median == np.inf:
        return "not reached"
    value = axis.scale.to_values(median)
    return f"{value:.4g}" if isinstance(value, float) else f"{value}"


def _shared_ruler(fitted: Distribution, positions: Sequence[int], times: Floats) -> Ruler:
    """Return one time axis that holds the times, and refuse axes on different scales."""
    axes = [fitted.axes[position] for position in positions]
    if len({axis.scale for axis in axes}) > 1:
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each with marginal(axis).plot()."
        )
    return Ruler.over(axes[0], times)
