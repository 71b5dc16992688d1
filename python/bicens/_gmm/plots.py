"""This module draws the comparison of estimators, and the QQ plot of the two samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._results.forest import mark_no_effect, marker_size, term_axes
from bicens._results.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    axes_or_new,
    legend_above,
    literal_label,
)
from bicens._results.regression import normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each estimator has a label, a colour and a marker.
_ESTIMATORS = {
    "naive": ("Master, as recorded", VERMILION, "v"),
    "tobit": ("Master, tobit", ORANGE, "^"),
    "refreshment": ("Refreshment alone", GREEN, "s"),
    "combined": ("Combined", BLUE, "o"),
}


def plot_comparison(
    comparison: pl.DataFrame, terms: Sequence[str] | None, ax: "Axes | None"
) -> "Axes":
    """Draw each estimator's coefficients and 95% intervals, from the table of `compare()`."""
    ax, shown = term_axes(comparison, terms, ax)
    mark_no_effect(ax, shown, 0)
    present = [name for name in _ESTIMATORS if shown[name].is_not_null().any()]
    rows = np.arange(shown.height)
    keys = []
    for position, name in enumerate(present):
        label, colour, marker = _ESTIMATORS[name]
        # The estimators lie side by side, centred on their term's line.
        offset = 0.16 * (position - (len(present) - 1) / 2)
        bars = ax.errorbar(
            shown[name].to_numpy(),
            rows + offset,
            xerr=normal_quantile(0.95) * shown[f"{name}_se"].to_numpy(),
            fmt=marker,
            color=colour,
            markersize=marker_size(shown.height * len(present)),
            label=label,
        )
        keys.append(bars.lines[0])
    legend_above(ax, keys, [_ESTIMATORS[name][0] for name in present])
    return ax


def plot_quantiles(quantiles: Floats, column: str, ax: "Axes | None") -> "Axes":
    """Draw the master's percentiles of a column against those of the refreshment sample.

    `quantiles` is 2 × percentiles, with the master's in the first row.
    """
    ax = axes_or_new(ax)
    master, refreshment = quantiles
    finite = quantiles[np.isfinite(quantiles)]
    ends = [finite.min(), finite.max()] if finite.size else []
    ax.plot(ends, ends, color=GREY, linewidth=0.8)
    ax.plot(refreshment, master, "o", color=BLUE, markersize=4, alpha=0.7)
    ax.set_xlabel(f"{literal_label(column)} in the refreshment sample")
    ax.set_ylabel(f"{literal_label(column)} in the master sample")
    ax.set_title("Percentiles within the master's limits", fontsize="medium")
    ax.set_aspect("equal")
    return ax
