"""Two times at once: the observations, the masses, and the survival function."""

from typing import TYPE_CHECKING

import numpy as np

from bicens import _core
from bicens._arrays import Floats
from bicens._curves.distribution import Distribution
from bicens._curves.plots.ruler import Ruler, bin_edges
from bicens._curves.tidy import with_free_axes
from bicens._errors import DataError
from bicens._results.plots import BLUE, ORANGE, VERMILION
from bicens._runtime.native import core

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.patches import Patch

_MOST_BINS = 40
MOST_RECTANGLES = 200_000
_WIDE_BOUNDS = 0.05


def plot_mass(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import MaxNLocator

    corners, edges, rulers = [], [], []
    for position in pair:
        axis = fitted.axes[position]
        ends = axis.times_at(fitted.estimate.regions[:, position, 1])
        bins = bin_edges(ends, _MOST_BINS)
        rulers.append(Ruler.over(axis, np.append(bins, ends)))
        corners.append(rulers[-1].place(ends))
        edges.append(np.append(bins, rulers[-1].upper_band))
    table = np.histogram2d(corners[0], corners[1], bins=edges, weights=fitted.estimate.masses)[0]
    # A square-root scale keeps one large mass, often the tail's, from hiding the rest.
    held = np.ma.masked_less(table.T, 1e-9)
    mesh = ax.pcolormesh(*edges, held, cmap=blues(palest=0.25), norm=PowerNorm(0.5, 0))
    label = "mass, at each region's upper corner"
    ax.figure.colorbar(mesh, ax=ax, label=label, ticks=MaxNLocator(5, steps=[1, 2, 5, 10]))
    draw_grid(rulers, ax)


def plot_survival(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    from matplotlib.patches import Patch

    edges, atoms, rulers = [], [], []
    for position in pair:
        axis = fitted.axes[position]
        limits = axis.times_at(fitted.estimate.regions[:, position])
        rulers.append(Ruler.over(axis, limits[np.isfinite(limits)]))
        steps = np.unique(
            np.clip(np.append(limits, [-np.inf, np.inf]), rulers[-1].low, rulers[-1].high)
        )
        if len(steps) > 2 * _MOST_BINS:
            steps = np.linspace(steps[0], steps[-1], 2 * _MOST_BINS + 1)
        edges.append(steps)
        atoms.append(axis.atoms((edges[-1][:-1] + edges[-1][1:]) / 2))
    grid = np.stack(np.meshgrid(*atoms), axis=-1)
    points = with_free_axes(fitted, pair, grid.reshape(-1, 2), "survival")
    estimate = fitted.at(points, "survival").reshape(grid.shape[:2])
    mesh = ax.pcolormesh(*edges, estimate, cmap=blues(palest=0), vmin=0, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, label="joint survival")

    lower, upper = fitted.bounds(points, "survival")
    if (loose := (upper - lower > _WIDE_BOUNDS).reshape(estimate.shape)).any():
        hatch = {"hatch": "///", "facecolor": "none", "edgecolor": ORANGE, "linewidth": 0}
        ax.pcolor(*edges, np.ma.masked_where(~loose, estimate), **hatch)  # type: ignore[arg-type]
        label = f"maximisers differ by more than {_WIDE_BOUNDS}"
        legend_above(ax, [Patch(hatch="///", facecolor="none", edgecolor=ORANGE, label=label)])
    draw_grid(rulers, ax)


def plot_rectangles(fitted: Distribution, pair: tuple[int, int], ax: "Axes") -> None:
    from matplotlib.patches import Patch

    axes = [fitted.axes[position] for position in pair]
    rows = np.unique(fitted.sample.rows[:, list(pair)], axis=0)
    if len(rows) > MOST_RECTANGLES:
        raise DataError(
            f"There are {len(rows):,} distinct rectangles, and {MOST_RECTANGLES:,} can be drawn. "
            "Plot a sample of the rows."
        )
    observed = [axis.times_at(rows[:, place]) for place, axis in enumerate(axes)]
    columns = [
        (limits[:, 0].copy(), limits[:, 1].copy(), axis.closed)
        for limits, axis in zip(observed, axes, strict=True)
    ]
    with core() as runner:
        sides = _core.maximal_intersections((columns, None, None, None), MOST_RECTANGLES, runner)
    maximal = [np.stack(side[:2], axis=1) for side, _ in sides]

    rulers = [Ruler.over(axis, limits) for axis, limits in zip(axes, observed, strict=True)]
    faint = float(np.clip(3 / np.sqrt(len(rows)), 0.02, 0.5))
    _rectangles(ax, rulers, observed, BLUE, fill=max(faint / 12, 0.004), outline=faint, width=0.8)
    _rectangles(ax, rulers, maximal, VERMILION, fill=0.55, outline=1.0, width=4 * faint)
    keys = [
        Patch(facecolor=(BLUE, 0.2), edgecolor=BLUE, label="observations"),
        Patch(color=VERMILION, label="maximal intersections"),
    ]
    legend_above(ax, keys)
    draw_grid(rulers, ax)


def _rectangles(
    ax: "Axes",
    rulers: list[Ruler],
    sides: list[Floats],
    colour: str,
    *,
    fill: float,
    outline: float,
    width: float,
) -> None:
    """A rectangle without width is drawn as a line, and one without extent as a dot."""
    from matplotlib.collections import PolyCollection

    x, y = (ruler.place(side) for ruler, side in zip(rulers, sides, strict=True))
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
    colours = {"facecolors": [(colour, fill)], "edgecolors": [(colour, outline)]}
    ax.add_collection(PolyCollection(list(corners), linewidths=width, **colours))  # type: ignore[arg-type]
    dots = (x[:, 0] == x[:, 1]) & (y[:, 0] == y[:, 1])
    ax.scatter(x[dots, 0], y[dots, 0], s=max(8 * width, 4), color=colour, linewidths=0, zorder=3)


def blues(palest: float) -> "Colormap":
    """Darker is more. Above 0, the palest shade still stands out from an empty cell."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    return ListedColormap(colormaps["Blues"](np.linspace(palest, 1, 256)))


def legend_above(ax: "Axes", keys: list["Patch"]) -> None:
    """These pictures fill their frame, so a legend inside would hide data."""
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def draw_grid(rulers: list[Ruler], ax: "Axes") -> None:
    rulers[0].draw(ax, "x")
    rulers[1].draw(ax, "y")
