"""This module draws the three shocks' cumulative baseline hazards."""

from typing import TYPE_CHECKING

import numpy as np

from bicens._durations.plots import time_label, time_names
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.shock_table import baseline_hazard
from bicens._results.plots import COMPACT_LEGEND, PALETTE, axes_or_new, literal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The number of evenly spaced times at which a curve is drawn, in addition to the breaks.
_N_POINTS = 201
# A band's half width on the log scale is cut to this, so that its exponential stays finite.
_WIDEST_LOG_BAND = 20


def plot_baselines(fitted: FittedShocks, ax: "Axes | None") -> "Axes":
    """Draw each shock's cumulative hazard at the mean covariates, with its pointwise 95% band.

    The band is symmetric in the log of the hazard.
    """
    ax = axes_or_new(ax)
    pieces = fitted.layout.pieces
    times = np.union1d(np.linspace(0, pieces.unit, _N_POINTS), pieces.breaks)
    first, second = time_names(fitted.reading)
    labels = (f"{first} alone", f"{second} alone", "both")
    critical_value = fitted.covariance.critical_value(0.95)
    highest = 0.0
    for shock, (label, colour) in enumerate(zip(labels, PALETTE, strict=False)):
        hazard, log_errors = baseline_hazard(fitted, shock, Exposures.up_to(times), centred=True)
        hazard = np.where(np.isfinite(hazard), hazard, np.nan)
        factor = np.exp(np.minimum(critical_value * log_errors, _WIDEST_LOG_BAND))
        lower = hazard / factor
        upper = hazard * factor
        ax.plot(times, hazard, color=colour, label=literal_label(label))
        ax.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)
        highest = max(highest, np.nanmax(hazard))
    # One wide band would otherwise flatten all three curves.
    ceiling = 2 * highest if highest else 1
    ax.set_ylim(0, min(ax.get_ylim()[1], ceiling))
    ax.set_xlim(0, pieces.unit)
    ax.set_xlabel(time_label(fitted.reading, "duration"))
    if fitted.layout.n_coefficients:
        # At the usual size, this label is taller than the axes in a journal's column.
        ax.set_ylabel("cumulative hazard at mean covariates", fontsize="small")
    else:
        ax.set_ylabel("cumulative hazard")
    ax.legend(
        title="Shock, with 95% band", title_fontsize="small", alignment="left", **COMPACT_LEGEND
    )
    return ax
