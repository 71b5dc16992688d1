"""Plots of the baseline hazards, and of fitted against nonparametric survival."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._gmoph.breaks import events_on_grid
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.fitted import FittedShocks
from bicens._results.plots import PALETTE, axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_baselines(fitted: FittedShocks, ax: "Axes | None") -> "Axes":
    ax, times = axes_or_new(ax), _times(fitted)
    first, second = fitted.study.axes
    labels = (f"first ({first} alone)", f"second ({second} alone)", "both")
    highest = 0.0
    for shock, (label, colour) in enumerate(zip(labels, PALETTE, strict=False)):
        hazard, errors = fitted.hazard(shock, Exposures.up_to(times), centred=True)
        hazard = np.where(np.isfinite(hazard), hazard, np.nan)
        reach = np.exp(np.minimum(fitted.covariance.critical_value(0.95) * errors, 20))
        ax.plot(times, hazard, color=colour, label=plain(label))
        ax.fill_between(times, hazard / reach, hazard * reach, color=colour, alpha=0.2, linewidth=0)
        highest = max(highest, np.nanmax(hazard))
    # One wide band would otherwise flatten all three curves.
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * highest or 1))
    at_means = " at mean covariates" * bool(fitted.layout.n_coefficients)
    _label(ax, fitted, f"cumulative hazard{at_means}")
    ax.legend(title="Shock, with 95% band", frameon=False)
    return ax


def plot_survival(fitted: FittedShocks, ax: "Axes | None") -> "Axes":
    from bicens._curves.reference_curve import marginal_survival

    ax, times = axes_or_new(ax), _times(fitted)
    sample, pieces = fitted.study.sample, fitted.layout.pieces
    # Between the breaks, grouped data say nothing without the model.
    grouped = events_on_grid(sample.rectangles, pieces)
    seen_at = pieces.breaks if grouped else times
    for axis, (name, colour) in enumerate(zip(fitted.study.axes, PALETTE, strict=False)):
        left, right = sample.rectangles.left[axis], sample.rectangles.right[axis]
        ax.plot(
            times, mean_survival(fitted, axis, times), color=colour, label=f"{plain(name)}, fitted"
        )
        observed = marginal_survival(left, right, sample.counts(), seen_at)
        label = f"{plain(name)}, nonparametric"
        if grouped:
            ax.plot(
                seen_at, observed, "o", color=colour, fillstyle="none", label=label, clip_on=False
            )
        else:
            ax.step(seen_at, observed, ":", where="post", color=colour, label=label)
    ax.set_ylim(0, 1.02)
    _label(ax, fitted, "survival")
    # Left to find the labels, matplotlib would skip a name that starts with an underscore.
    lines = ax.lines[-4:]
    ax.legend(lines, [str(line.get_label()) for line in lines], frameon=False)
    return ax


def mean_survival(fitted: FittedShocks, axis: int, times: Floats) -> Floats:
    """One duration's survival, averaged over the rows in which it is not missing."""
    sample, layout, full = fitted.study.sample, fitted.layout, fitted.solution.full
    known = (sample.rectangles.left[axis] > 0) | np.isfinite(sample.rectangles.right[axis])
    weights = sample.design.weights * sample.by_row(known.astype(np.int64))
    baselines = np.array(
        [layout.hazards(full, k, Exposures.up_to(times)).values for k in (axis, 2)]
    )
    risks = layout.risks(full, sample.matrices)[[axis, 2]]
    return np.array([np.exp(-at @ risks) @ weights / weights.sum() for at in baselines.T])


def _times(fitted: FittedShocks) -> Floats:
    pieces = fitted.layout.pieces
    return np.union1d(np.linspace(0, pieces.unit, 201), pieces.breaks)


def _label(ax: "Axes", fitted: FittedShocks, quantity: str) -> None:
    ax.set_xlim(0, fitted.layout.pieces.unit)
    ax.set_xlabel("duration" + " in days" * (fitted.study.scale.dtype == pl.Duration))
    ax.set_ylabel(quantity)
