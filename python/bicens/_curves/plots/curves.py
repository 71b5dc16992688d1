"""One time at a time: marginal curves, and marginal masses."""

from collections.abc import Sequence
from itertools import cycle, pairwise
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves import one_axis
from bicens._curves.diagnostics import finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import Function
from bicens._curves.plots.ruler import Ruler, bin_edges
from bicens._curves.tidy import Inference, TableOptions
from bicens._errors import DataError
from bicens._results.plots import GREY, PALETTE, plain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_BINS = 40
# The opacity of each kind of shading.
_UNDETERMINED, _INTERVAL = 0.45, 0.13


def plot_curves(
    fitted: Distribution, positions: Sequence[int], ax: "Axes", of: Function, level: float | None
) -> None:
    from matplotlib.patches import Patch

    inference: Inference = "likelihood" if finely_spread_axis(fitted) else "information"
    request = TableOptions(of, inference=inference, level=level) if level else TableOptions(of)
    tables = [one_axis.curve(fitted, position, request) for position in positions]
    times = np.concatenate([table["time"] for table in tables])
    ruler = _shared_ruler(fitted, positions, times[times > -np.inf])
    start, end = ruler.upper_band
    tails = pairwise(np.linspace(start, end, len(tables) + 1))
    keys: list[Artist] = [
        _draw_curve(ax, ruler, table, of, colour, tail)
        for table, colour, tail in zip(tables, cycle(PALETTE), tails, strict=False)
    ]
    labels = [plain(fitted.axes[position].name) for position in positions]
    shade = PALETTE[0] if len(positions) == 1 else GREY
    keys.append(Patch(color=shade, alpha=_UNDETERMINED, linewidth=0))
    labels.append("not determined")
    if level:
        keys.append(Patch(color=shade, alpha=_INTERVAL, linewidth=0))
        labels.append(f"{100 * level:g}% interval")
    ax.legend(keys, labels, frameon=False)
    ruler.draw(ax, "x", None if len(positions) == 1 else "time")
    ax.set(ylim=(-0.02, 1.02), ylabel="survival" if of == "survival" else "cumulative probability")


def _draw_curve(
    ax: "Axes", ruler: Ruler, table: pl.DataFrame, of: Function, colour: str, tail: Sequence[float]
) -> "Artist":
    """`tail` is this curve's share of the open tail's band."""
    finite = table.filter(pl.col("time") < np.inf)
    # The last value holds to the end of the finite scale.
    x = np.append(np.maximum(finite["time"].to_numpy(), ruler.low), ruler.high)
    steps = pl.concat([finite, finite.tail(1)])
    if "conf_low" in steps.columns:
        ax.fill_between(x, *_band(steps, of), step="post", color=colour, alpha=_INTERVAL, lw=0)
    lower, upper = steps["lower_bound"], steps["upper_bound"]
    ax.fill_between(x, lower, upper, step="post", color=colour, alpha=_UNDETERMINED, lw=0)
    if table.height > finite.height:
        ax.fill_between(tail, lower[-1], upper[-1], color=colour, alpha=_UNDETERMINED, lw=0)
    # The curve begins before its first step.
    start = np.append(float(of == "survival"), steps["estimate"])
    return ax.step(np.append(x[0], x), start, where="post", color=colour)[0]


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


def _band(steps: pl.DataFrame, of: Function) -> tuple[pl.Series, pl.Series]:
    """Where there is no interval, the curve is monotone, so the nearest on either side hold."""
    low, high = steps["conf_low"], steps["conf_high"]
    if of == "survival":
        low, high = low.fill_null(strategy="backward"), high.fill_null(strategy="forward")
    else:
        low, high = low.fill_null(strategy="forward"), high.fill_null(strategy="backward")
    return low.fill_null(0.0), high.fill_null(1.0)


def _shared_ruler(fitted: Distribution, positions: Sequence[int], times: Floats) -> Ruler:
    axes = [fitted.axes[position] for position in positions]
    if len({axis.scale for axis in axes}) > 1:
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each with marginal(axis).plot()."
        )
    return Ruler.over(axes[0], times)
