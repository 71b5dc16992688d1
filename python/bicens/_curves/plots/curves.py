"""One time at a time: marginal curves, and marginal masses."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Floats
from bicens._curves import one_axis
from bicens._curves.diagnostics import finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function
from bicens._curves.plots.canvas import Curve, draw_curves
from bicens._curves.plots.ruler import Ruler, bin_edges
from bicens._curves.tidy import Inference, TableOptions
from bicens._errors import DataError
from bicens._results.plots import PALETTE, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 40


def plot_curves(
    fits: Mapping[str, tuple[Distribution, Sequence[int]]],
    ax: "Axes",
    of: Function,
    level: float | None,
    marks: bool | None,
    at_risk: bool | None,
) -> None:
    """The curves of some axes of each fit, whose key is its label or else empty."""
    drawn = []
    for group, (fitted, positions) in fits.items():
        inference: Inference = "likelihood" if finely_spread_axis(fitted) else "information"
        request = TableOptions(of, inference=inference, level=level) if level else TableOptions(of)
        for position in positions:
            axis, table = fitted.axes[position], one_axis.curve(fitted, position, request)
            label = curve_label(group, axis.name, len(positions))
            rows = axis, fitted.sample, position
            drawn.append(Curve(label, table, of == "survival", level, *rows, label))
    ylabel = "survival" if of == "survival" else "cumulative probability"
    draw_curves(ax, drawn, ylabel, marks, at_risk)


def curve_label(group: str, axis: str, n_axes: int) -> str:
    return f"{group}: {axis}" if group and n_axes > 1 else group or axis


def plot_masses(fitted: Distribution, positions: Sequence[int], ax: "Axes") -> None:
    regions, masses = fitted.estimate.regions, fitted.estimate.masses
    ends = [fitted.axes[position].times_at(regions[:, position, 1]) for position in positions]
    edges = bin_edges(np.concatenate(ends), _MOST_BINS)
    ruler = _shared_ruler(fitted, positions, np.concatenate([edges, *ends]))
    edges = np.append(edges, ruler.upper_band)
    widths = 0.9 * np.diff(edges) / len(positions)
    keys, labels = [], []
    for place, (position, colour) in enumerate(zip(positions, cycle(PALETTE), strict=False)):
        heights = np.histogram(ruler.place(ends[place]), edges, weights=masses)[0]
        starts = edges[:-1] + 0.05 * np.diff(edges) + place * widths
        keys.append(ax.bar(starts, heights, widths, align="edge", color=colour))
        axis, median = fitted.axes[position], one_axis.quantiles(fitted, position, np.array([0.5]))
        ax.axvline(ruler.place(median)[0], color=colour, linestyle=(4 * place, (4, 4)), lw=1)
        value = axis.scale.to_values(median[0])
        shown = f"{value:.4g}" if isinstance(value, float) else value
        labels.append(plain(f"{axis.name}, median {shown if median < np.inf else 'not reached'}"))
    ax.legend(keys, labels, frameon=False)
    ruler.draw(ax, "x", None if len(positions) == 1 else "time")
    ax.set_ylabel("mass, at each interval's right limit")


def _shared_ruler(fitted: Distribution, positions: Sequence[int], times: Floats) -> Ruler:
    axes = [fitted.axes[position] for position in positions]
    if len({axis.scale for axis in axes}) > 1:
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each with marginal(axis).plot()."
        )
    return Ruler.over(axes[0], times)
