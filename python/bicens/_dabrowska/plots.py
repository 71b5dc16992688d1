"""This module draws Dabrowska's estimate and its Kaplan–Meier margins.

A `Surface` is the estimate of the joint survival. It is *extrapolated* at a point where it is
positive, though no pair is seen to outlive both of the point's times.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._curves.axes import positions_of
from bicens._curves.plots.canvas import Curve
from bicens._curves.plots.curves import curve_label
from bicens._curves.plots.joint import blues, draw_time_axes
from bicens._curves.plots.legends import legend_above
from bicens._curves.plots.ruler import Ruler
from bicens._curves.tidy import TableOptions, point_table
from bicens._dabrowska.surface import Surface
from bicens._results.plots import ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A heat map has at most this many cells on a side. More could not be seen, and each costs time.
_MOST_CELLS = 200
# A marginal curve is drawn with at most this many steps, for the same reason.
_MOST_STEPS = 300


def plot_survival(surface: Surface, pair: tuple[int, int], ax: "Axes") -> None:
    """Draw the joint survival as a heat map, with the axes of `pair` across and upwards."""
    rulers = []
    edges = []
    atoms = []
    for position in pair:
        axis = surface.axes[position]
        ruler = Ruler.over(axis, axis.values[1:-1])
        cell_edges = np.unique(np.clip(axis.values, ruler.low, ruler.high))
        if len(cell_edges) > _MOST_CELLS:
            cell_edges = np.linspace(ruler.low, ruler.high, _MOST_CELLS + 1)
        rulers.append(ruler)
        edges.append(cell_edges)
        # A cell takes the value at its lower corner, from which the estimate holds.
        atoms.append(axis.atoms(cell_edges[:-1]))
    grid = np.stack(np.meshgrid(*atoms), axis=-1)
    points = grid.reshape(-1, 2).take(pair, axis=1)
    estimate = surface.at(points, "survival")
    table = estimate.reshape(grid.shape[:2])
    mesh = ax.pcolormesh(*edges, table, cmap=blues(palest=0), vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="joint survival")
    is_extrapolated = surface.is_extrapolated(points, estimate).reshape(table.shape)
    if is_extrapolated.any():
        _hatch_extrapolated(ax, edges[0], edges[1], is_extrapolated)
    draw_time_axes(rulers, ax)


def _hatch_extrapolated(ax: "Axes", x_edges: Floats, y_edges: Floats, is_hatched: Bools) -> None:
    """Hatch the marked cells (rows × columns of the heat map), and explain them in a legend."""
    from matplotlib.patches import Patch

    # A column's cells are one run, up to the top or to where the estimate falls to zero.
    bottoms = y_edges[is_hatched.argmax(axis=0)]
    cells_above = is_hatched[::-1].argmax(axis=0)
    tops = np.where(is_hatched.any(axis=0), y_edges[::-1][cells_above], bottoms)
    # The last edge needs a value too.
    bottoms = np.append(bottoms, bottoms[-1])
    tops = np.append(tops, tops[-1])
    ax.fill_between(
        x_edges, bottoms, tops, step="post", hatch="///", facecolor="none", edgecolor=ORANGE, lw=0
    )
    key = Patch(hatch="///", facecolor="none", edgecolor=ORANGE)
    legend_above(ax, [key], ["no pair is seen to outlive both"])


def marginal_curves(
    surface: Surface, axes: Sequence[str | int] | None, group: str, level: float | None
) -> list[Curve]:
    """Return the Kaplan–Meier curves of the chosen axes for drawing, with bands at `level`."""
    positions = positions_of(surface.axes, axes)
    request = TableOptions(inference="information", level=level) if level else TableOptions()
    curves = []
    for position in positions:
        margin = surface.margins[position]
        (axis,) = margin.axes
        end_of_follow_up = axis.values[-2]
        times = np.unique(np.append(surface.event_times(position), end_of_follow_up))
        if len(times) > _MOST_STEPS:
            times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int)]
        table = point_table(margin, axis.atoms(times)[:, None], request).with_columns(time=times)
        label = curve_label(group, axis.label, len(positions))
        curves.append(Curve(label, table, True, level, axis, margin.sample, 0, label, group))
    return curves
