"""Pictures of Dabrowska's estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bicens._curves.marginal import Marginal
from bicens._curves.plots.joint import blues, draw_grid, legend_above
from bicens._curves.plots.ruler import Ruler
from bicens._dabrowska.surface import Surface
from bicens._errors import DataError
from bicens._results.plots import GREY, ORANGE, PALETTE, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 200
_MOST_STEPS = 300
_BAND = 0.13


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


def plot_marginals(
    surface: Surface, positions: Sequence[int], ax: "Axes", level: float | None
) -> None:
    from matplotlib.patches import Patch

    axes = [surface.axes[position] for position in positions]
    if not axes:
        raise DataError("axes must name at least one time to draw.")
    if any(axis.scale != axes[0].scale for axis in axes):
        raise DataError(
            "These times are on different scales, and cannot share one plot. "
            "Draw each with marginal(axis).plot()."
        )
    ruler = Ruler.over(axes[0], np.concatenate([axis.values[1:-1] for axis in axes]))
    keys, labels = [], []
    for position, axis, colour in zip(positions, axes, PALETTE, strict=False):
        # The curve ends with its follow-up.
        end = max(float(axis.values[-2]), ruler.low)
        times = np.unique(np.append(surface.event_times(position), [ruler.low, end]))
        if len(times) > _MOST_STEPS:
            times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int)]
        curve = Marginal(surface.margins[position], 0).tidy(
            axis.scale.to_series(axis.name, times),
            inference="information" if level else None,
            level=level or 0.95,
        )
        start = np.append(times[0], times), np.append(1.0, curve["estimate"])
        keys += ax.step(*start, where="post", color=colour)
        labels.append(plain(axis.name))
        if level:
            band = curve["conf_low"], curve["conf_high"]
            ax.fill_between(times, *band, step="post", color=colour, alpha=_BAND, lw=0)
    band_key = [Patch(color=GREY, alpha=_BAND, linewidth=0)] if level else []
    band_label = [f"{100 * level:g}% interval"] if level else []
    ax.legend([*keys, *band_key], [*labels, *band_label], frameon=False)
    ruler.draw(ax, "x", "time")
    ax.set(ylim=(-0.02, 1.02), ylabel="survival")
