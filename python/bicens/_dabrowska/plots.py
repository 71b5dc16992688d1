"""Pictures of Dabrowska's estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bicens._curves.axes import positions_of
from bicens._curves.plots.canvas import Curve
from bicens._curves.plots.curves import curve_label
from bicens._curves.plots.joint import blues, draw_grid, legend_above
from bicens._curves.plots.ruler import Ruler
from bicens._curves.tidy import TableOptions, point_table
from bicens._dabrowska.surface import Surface
from bicens._results.plots import ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 200
_MOST_STEPS = 300


def plot_survival(surface: Surface, pair: tuple[int, int], ax: "Axes") -> None:
    from matplotlib.patches import Patch

    rulers, edges, atoms = [], [], []
    for axis in (surface.axes[position] for position in pair):
        rulers.append(ruler := Ruler.over(axis, axis.values[1:-1]))
        steps = np.unique(np.clip(axis.values, ruler.low, ruler.high))
        if len(steps) > _MOST_CELLS:
            steps = np.linspace(ruler.low, ruler.high, _MOST_CELLS + 1)
        edges.append(steps)
        # A cell takes the value at its lower corner, from which the estimate holds.
        atoms.append(axis.atoms(steps[:-1]))
    grid = np.stack(np.meshgrid(*atoms), axis=-1)
    points = grid.reshape(-1, 2).take(pair, axis=1)
    estimate = surface.at(points, "survival")
    table = estimate.reshape(grid.shape[:2])
    mesh = ax.pcolormesh(*edges, table, cmap=blues(palest=0), vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="joint survival")
    if (loose := surface.is_extrapolated(points, estimate).reshape(table.shape)).any():
        # Each column's loose cells reach to the top, or to where the estimate falls to zero.
        low = edges[1][loose.argmax(axis=0)]
        high = np.where(loose.any(axis=0), edges[1][::-1][loose[::-1].argmax(axis=0)], low)
        low, high = np.append(low, low[-1]), np.append(high, high[-1])
        ax.fill_between(
            edges[0], low, high, step="post", hatch="///", facecolor="none", edgecolor=ORANGE, lw=0
        )
        label = "no pair is seen to outlive both times"
        legend_above(ax, [Patch(hatch="///", facecolor="none", edgecolor=ORANGE, label=label)])
    draw_grid(rulers, ax)


def marginal_curves(
    surface: Surface, axes: Sequence[str | int] | None, group: str, level: float | None
) -> list[Curve]:
    curves, positions = [], positions_of(surface.axes, axes)
    for position in positions:
        margin = surface.margins[position]
        (axis,) = margin.axes
        # The curve ends with its follow-up.
        times = np.unique(np.append(surface.event_times(position), axis.values[-2]))
        if len(times) > _MOST_STEPS:
            times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int)]
        request = TableOptions(inference="information", level=level) if level else TableOptions()
        table = point_table(margin, axis.atoms(times)[:, None], request).with_columns(time=times)
        label = curve_label(group, axis.name, len(positions))
        curves.append(Curve(label, table, True, level, axis, margin.sample, 0, label))
    return curves
