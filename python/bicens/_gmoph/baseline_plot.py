"""The plot of the three shocks' cumulative baseline hazards."""

from typing import TYPE_CHECKING

import numpy as np

from bicens._gmoph.exposures import Exposures
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.shock_table import baseline_hazard
from bicens._results.plots import PALETTE, axes_or_new, literal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_baselines(fitted: FittedShocks, ax: "Axes | None") -> "Axes":
    ax = axes_or_new(ax)
    pieces = fitted.layout.pieces
    times = np.union1d(np.linspace(0, pieces.unit, 201), pieces.breaks)
    first, second = fitted.reading.axes
    labels = (f"first ({first} alone)", f"second ({second} alone)", "both")
    highest = 0.0
    for shock, (label, colour) in enumerate(zip(labels, PALETTE, strict=False)):
        hazard, errors = baseline_hazard(fitted, shock, Exposures.up_to(times), centred=True)
        hazard = np.where(np.isfinite(hazard), hazard, np.nan)
        reach = np.exp(np.minimum(fitted.covariance.critical_value(0.95) * errors, 20))
        ax.plot(times, hazard, color=colour, label=literal_label(label))
        ax.fill_between(times, hazard / reach, hazard * reach, color=colour, alpha=0.2, linewidth=0)
        highest = max(highest, np.nanmax(hazard))
    # One wide band would otherwise flatten all three curves.
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * highest or 1))
    at_means = " at mean covariates" * bool(fitted.layout.n_coefficients)
    ax.set_xlim(0, pieces.unit)
    ax.set_xlabel("duration in days" if fitted.reading.unit else "duration")
    ax.set_ylabel(f"cumulative hazard{at_means}")
    ax.legend(title="Shock, with 95% band", frameon=False)
    return ax
