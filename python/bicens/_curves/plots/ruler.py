"""This module lays out a plot's time axis: a finite scale, and bands beside it for −∞ and ∞.

A *band* is a narrow strip beyond one end of the finite scale, in which infinite times are drawn.
"""

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Literal

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._curves.plots.legends import is_narrow
from bicens._results.plots import GREY, literal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This is the width of the gap before a band, as a share of the finite scale.
_GAP = 0.05
# This is the width of a band, as a share of the finite scale.
_BAND = 0.07
# A numeric scale has at most this many gaps between ticks, so that labels stay apart.
_MOST_GAPS = 7
# Dates have longer labels, and so at most this many gaps between ticks.
_MOST_GAPS_OF_DATES = 4
# These are the round spacings of ticks on a scale of dates, tried in this order.
_MONTHS_BETWEEN_TICKS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600)
# This id marks what must be drawn anew when another curve changes the scale.
DECORATION = "bicens-scale"


@dataclass(frozen=True)
class Ruler:
    """A Ruler places times, infinite ones included, along one side of a plot, and labels them."""

    axis: Axis
    low: float
    """The finite scale starts at this time."""
    high: float
    """The finite scale ends at this time."""
    open_below: bool
    """This says whether a band for −∞ is drawn."""
    open_above: bool
    """This says whether a band for ∞ is drawn."""

    @classmethod
    def over(cls, axis: Axis, times: Floats, margin: float = 0.0) -> "Ruler":
        """Return a ruler that spans the finite times, with a band for each infinity among them."""
        finite = times[np.isfinite(times)]
        low = finite.min() if len(finite) else 0.0
        high = finite.max() if len(finite) else 1.0
        if low == high and not margin:
            # A single time needs some length around it.
            margin = max(0.5, abs(low) * 1e-9)
        open_below = bool((times == -np.inf).any())
        open_above = bool((times == np.inf).any())
        return cls(axis, float(low - margin), float(high + margin), open_below, open_above)

    @property
    def upper_band(self) -> Floats:
        """Return the coordinates at which the band for ∞ starts and ends."""
        band: Floats = self.high + (self.high - self.low) * np.array([_GAP, _GAP + _BAND])
        return band

    @property
    def lower_band(self) -> Floats:
        """Return the coordinates at which the band for −∞ starts and ends."""
        band: Floats = self.low - (self.high - self.low) * np.array([_GAP + _BAND, _GAP])
        return band

    def place(self, times: Floats) -> Floats:
        """Return the coordinates of times, with infinite ones in the middle of their bands."""
        return np.clip(times, self.lower_band.mean(), self.upper_band.mean())

    def draw(self, ax: "Axes", side: Literal["x", "y"], label: str | None = None) -> None:
        """Set the ticks, limits and label of one side, and part each band off by a dotted line."""
        plot_axis = ax.xaxis if side == "x" else ax.yaxis
        draw_line = ax.axvline if side == "x" else ax.axhline
        set_limits = ax.set_xlim if side == "x" else ax.set_ylim
        ticks, tick_labels = self._finite_ticks(side == "x" and is_narrow(ax))

        def add_band(band: Floats, divider: float, text: str) -> None:
            """Draw the dotted line at `divider`, and give the band a tick with this text."""
            draw_line(divider, color=GREY, linewidth=0.8, linestyle=":", gid=DECORATION)
            ticks.append(band.mean())
            tick_labels.append(text)

        start = self.low
        if self.open_below:
            start, inner_edge = self.lower_band
            add_band(self.lower_band, (self.low + inner_edge) / 2, "−∞")
        end = self.high
        if self.open_above:
            inner_edge, end = self.upper_band
            add_band(self.upper_band, (self.high + inner_edge) / 2, "∞")
        plot_axis.set_ticks(ticks, tick_labels)
        if side == "x" and not self.axis.scale.is_float:
            # The labels of dates are long, and would overlap if they were level.
            ax.tick_params(axis="x", labelrotation=20)
        margin = 0.015 * (self.high - self.low)
        set_limits(start - margin, end + margin)
        plot_axis.set_label_text(literal_label(label or self.axis.label))

    def _finite_ticks(self, are_few: bool) -> tuple[list[float], list[str]]:
        """Return round ticks on the finite scale, and their labels in the user's own values."""
        from matplotlib.ticker import MaxNLocator

        scale = self.axis.scale
        most_gaps = _MOST_GAPS if scale.is_float else _MOST_GAPS_OF_DATES
        if are_few:
            most_gaps -= 1
        locator = MaxNLocator(most_gaps, steps=[1, 2, 5, 10])
        candidates = locator.tick_values(self.low, self.high)
        ticks = [tick for tick in candidates if self.low <= tick <= self.high]
        if scale.is_float:
            # Adding zero turns −0 into 0.
            return ticks, [f"{tick + 0.0:.10g}" for tick in np.round(ticks, 12)]
        if scale.dtype == pl.Date:
            ticks = self._first_days_of_months(most_gaps + 1) or ticks
        return ticks, [str(scale.to_values(tick)) for tick in ticks]

    def _first_days_of_months(self, most: int) -> list[float]:
        """Return from two to `most` ticks at the starts of evenly spaced months, or else none."""
        scale = self.axis.scale
        first = scale.to_values(self.low)
        last = scale.to_values(self.high)
        if not (isinstance(first, date) and isinstance(last, date)):
            return []
        # Months are counted from the year 0, and the first month has begun before the scale does.
        months = range(12 * first.year + first.month, 12 * last.year + last.month)
        for step in _MONTHS_BETWEEN_TICKS:
            days = [date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0]
            if 2 <= len(days) <= most:
                return [float(tick) for tick in scale.to_numbers(days)]
        return []


def bin_edges(times: Floats, most: int) -> Floats:
    """Return the edges of equal bins whose centres run from the first finite time to the last.

    A bin is as wide as the smallest gap between the times, so that times on a coarse lattice each
    have their own. If that would make more than `most` + 1 bins, they are widened.
    """
    finite = np.unique(times[np.isfinite(times)])
    if len(finite) < 2:
        centre = float(finite[0]) if len(finite) else 0.0
        return np.array([centre - 0.5, centre + 0.5])
    length = finite[-1] - finite[0]
    width = max(np.diff(finite).min(), length / most)
    n_gaps = round(length / width)
    edges: Floats = finite[0] + length / n_gaps * (np.arange(n_gaps + 2) - 0.5)
    return edges
