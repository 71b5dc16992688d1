"""This module draws two times at once: their masses, joint survival, or observed rectangles.

`pair` always holds the positions in the fit of the horizontal axis and of the vertical one.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. Its *upper corner* has its right limit on each axis. The *bounds* of a quantity are its least
and greatest values over all distributions that maximise the likelihood. They are not confidence
limits.
"""

from typing import TYPE_CHECKING

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.distribution import Distribution
from bicens._curves.plots.legends import legend_above
from bicens._curves.plots.ruler import Ruler, bin_edges
from bicens._curves.tidy import with_free_axes
from bicens._errors import DataError
from bicens._results.plots import BLUE, ORANGE, VERMILION
from bicens._runtime.native import core

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

# A map of masses has about this many bins on each axis at most, so that each can be seen.
_MOST_BINS = 40
# A map of the survival is smoother, and can have twice as many.
_MOST_SURVIVAL_BINS = 80
# More rectangles than this would take too long to draw.
MOST_RECTANGLES = 200_000
# A cell is hatched where the maximisers' survivals differ by more than this.
_WIDE_BOUNDS = 0.05


def plot_mass(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    """Draw a heat map of the estimated masses, each binned at its region's upper corner."""
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import MaxNLocator

    corners = []
    edges = []
    rulers = []
    for position in pair:
        axis = fitted.axes[position]
        right_limits = axis.times_at(fitted.estimate.regions[:, position, 1])
        finite_edges = bin_edges(right_limits, _MOST_BINS)
        ruler = Ruler.over(axis, np.append(finite_edges, right_limits))
        rulers.append(ruler)
        corners.append(ruler.place(right_limits))
        edges.append(np.append(finite_edges, ruler.upper_band))
    table = np.histogram2d(corners[0], corners[1], bins=edges, weights=fitted.estimate.masses)[0]
    occupied = np.ma.masked_less(table.T, 1e-9)
    # A square-root scale keeps one large mass, often the tail's, from hiding the rest.
    mesh = ax.pcolormesh(*edges, occupied, cmap=blues(palest=0.25), norm=PowerNorm(0.5, 0))
    label = "mass, at upper corners"
    ax.figure.colorbar(mesh, ax=ax, label=label, ticks=MaxNLocator(5, steps=[1, 2, 5, 10]))
    draw_time_axes(rulers, ax)


def plot_survival(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    """Draw a heat map of the joint survival, hatched where its bounds are far apart."""
    from matplotlib.patches import Patch

    edges = []
    centre_atoms = []
    rulers = []
    for position in pair:
        axis = fitted.axes[position]
        limits = axis.times_at(fitted.estimate.regions[:, position])
        ruler = Ruler.over(axis, limits[np.isfinite(limits)])
        # Once they are clipped, the two infinities are the ends of the scale.
        axis_edges = np.unique(np.clip(np.append(limits, [-np.inf, np.inf]), ruler.low, ruler.high))
        if len(axis_edges) > _MOST_SURVIVAL_BINS:
            axis_edges = np.linspace(axis_edges[0], axis_edges[-1], _MOST_SURVIVAL_BINS + 1)
        rulers.append(ruler)
        edges.append(axis_edges)
        centre_atoms.append(axis.atoms((axis_edges[:-1] + axis_edges[1:]) / 2))
    grid = np.stack(np.meshgrid(*centre_atoms), axis=-1)
    points = with_free_axes(fitted, pair, grid.reshape(-1, 2), "survival")
    estimate = fitted.at(points, "survival").reshape(grid.shape[:2])
    mesh = ax.pcolormesh(*edges, estimate, cmap=blues(palest=0), vmin=0, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, label="joint survival")

    is_wide = np.zeros(estimate.shape, dtype=np.bool_)
    if fitted.has_rows:
        lower, upper = fitted.bounds(points, "survival")
        is_wide = (upper - lower > _WIDE_BOUNDS).reshape(estimate.shape)
    if is_wide.any():
        hatch = {"hatch": "///", "facecolor": "none", "edgecolor": ORANGE, "linewidth": 0}
        ax.pcolor(*edges, np.ma.masked_where(~is_wide, estimate), **hatch)  # type: ignore[arg-type]
        key = Patch(hatch="///", facecolor="none", edgecolor=ORANGE)
        legend_above(ax, [key], [f"not determined to within {_WIDE_BOUNDS}"])
    draw_time_axes(rulers, ax)


def plot_rectangles(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    """Draw the distinct observed rectangles, and their maximal intersections on top of them."""
    from matplotlib.patches import Patch

    axes = [fitted.axes[position] for position in pair]
    rows = np.unique(fitted.sample.rows[:, list(pair)], axis=0)
    if len(rows) > MOST_RECTANGLES:
        raise DataError(
            f"There are {len(rows):,} distinct rectangles, and {MOST_RECTANGLES:,} can be drawn. "
            "Plot a sample of the rows."
        )
    observed = [axis.times_at(rows[:, index]) for index, axis in enumerate(axes)]
    columns = [
        (limits[:, 0].copy(), limits[:, 1].copy(), axis.closed)
        for limits, axis in zip(observed, axes, strict=True)
    ]
    with core() as runner:
        sides = _core.maximal_intersections((columns, None, None, None), MOST_RECTANGLES, runner)
    maximal = [np.stack([left, right], axis=1) for (left, right, _), _ in sides]

    rulers = [Ruler.over(axis, limits) for axis, limits in zip(axes, observed, strict=True)]
    # The more rectangles overlap, the fainter each must be.
    opacity = float(np.clip(3 / np.sqrt(len(rows)), 0.02, 0.5))
    fill = max(opacity / 12, 0.004)
    _draw_rectangles(ax, rulers, observed, BLUE, fill=fill, outline=opacity, width=0.8)
    _draw_rectangles(ax, rulers, maximal, VERMILION, fill=0.55, outline=1.0, width=4 * opacity)
    keys = [Patch(facecolor=(BLUE, 0.2), edgecolor=BLUE), Patch(color=VERMILION)]
    legend_above(ax, keys, ["observations", "maximal intersections"])
    draw_time_axes(rulers, ax)


def _draw_rectangles(
    ax: "Axes",
    rulers: list[Ruler],
    sides: list[Floats],
    colour: str,
    *,
    fill: float,
    outline: float,
    width: float,
) -> None:
    """Draw rectangles, of which one exact time makes a line and two make a dot.

    `sides` has an array of rectangles × (left, right) for each axis. `fill` and `outline` are
    opacities, and `width` is that of the outline.
    """
    from matplotlib.collections import PolyCollection

    x = rulers[0].place(sides[0])
    y = rulers[1].place(sides[1])
    # The four corners go anticlockwise from the lower left.
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
    colours = {"facecolors": [(colour, fill)], "edgecolors": [(colour, outline)]}
    ax.add_collection(PolyCollection(list(corners), linewidths=width, **colours))  # type: ignore[arg-type]
    is_dot = (x[:, 0] == x[:, 1]) & (y[:, 0] == y[:, 1])
    dot_size = max(8 * width, 4)
    ax.scatter(x[is_dot, 0], y[is_dot, 0], s=dot_size, color=colour, linewidths=0, zorder=3)


def blues(palest: float) -> "Colormap":
    """Return a map of blues that darken with the value, from the shade `palest` between 0 and 1.

    Above 0, the palest shade still stands out from an empty cell.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    return ListedColormap(colormaps["Blues"](np.linspace(palest, 1, 256)))


def draw_time_axes(rulers: list[Ruler], ax: "Axes") -> None:
    """Draw the two time axes, with the first ruler horizontal and the second vertical."""
    rulers[0].draw(ax, "x")
    rulers[1].draw(ax, "y")
