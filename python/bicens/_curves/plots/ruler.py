"""A time axis on paper: a finite scale, with open tails in bands set apart from it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from bicens._arrays import Floats
from bicens._curves.axes import Axis
from bicens._results.plots import GREY, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As parts of the finite scale's length.
_GAP, _BAND = 0.05, 0.07
# The id of what is drawn anew when another curve changes the scale.
DECORATION = "bicens-scale"


@dataclass(frozen=True)
class Ruler:
    axis: Axis
    low: float
    high: float
    open_below: bool
    open_above: bool

    @classmethod
    def over(cls, axis: Axis, times: Floats, margin: float = 0.0) -> "Ruler":
        finite = times[np.isfinite(times)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        if low == high and not margin:
            margin = max(0.5, abs(low) * 1e-9)
        below, above = (bool((times == end).any()) for end in (-np.inf, np.inf))
        return cls(axis, float(low - margin), float(high + margin), below, above)

    @property
    def upper_band(self) -> Floats:
        band: Floats = self.high + (self.high - self.low) * np.array([_GAP, _GAP + _BAND])
        return band

    @property
    def lower_band(self) -> Floats:
        band: Floats = self.low - (self.high - self.low) * np.array([_GAP + _BAND, _GAP])
        return band

    def place(self, times: Floats) -> Floats:
        """Infinite times go to the middle of their bands."""
        return np.clip(times, self.lower_band.mean(), self.upper_band.mean())

    def draw(self, ax: "Axes", side: Literal["x", "y"], label: str | None = None) -> None:
        scale = ax.xaxis if side == "x" else ax.yaxis
        rule = ax.axvline if side == "x" else ax.axhline
        ticks, labels = self._ticks()
        ends = [self.low, self.high]
        for end, is_open, band, text in (
            (0, self.open_below, self.lower_band, "−∞"),
            (1, self.open_above, self.upper_band, "∞"),
        ):
            if is_open:
                middle = (ends[end] + band[1 - end]) / 2
                rule(middle, color=GREY, linewidth=0.8, linestyle=":", gid=DECORATION)
                ticks, labels, ends[end] = [*ticks, band.mean()], [*labels, text], band[end]
        scale.set_ticks(ticks, labels)
        if side == "x" and not self.axis.scale.is_float:
            ax.tick_params(axis="x", labelrotation=20)
        margin = 0.015 * (self.high - self.low)
        (ax.set_xlim if side == "x" else ax.set_ylim)(ends[0] - margin, ends[1] + margin)
        scale.set_label_text(plain(label or self.axis.name))

    def _ticks(self) -> tuple[list[float], list[str]]:
        from matplotlib.ticker import MaxNLocator

        scale = self.axis.scale
        locator = MaxNLocator(7 if scale.is_float else 4, steps=[1, 2, 5, 10])
        ticks = [t for t in locator.tick_values(self.low, self.high) if self.low <= t <= self.high]
        if scale.is_float:
            return ticks, [f"{tick + 0.0:.10g}" for tick in np.round(ticks, 12)]
        return ticks, [str(scale.to_values(tick)) for tick in ticks]


def bin_edges(times: Floats, most: int) -> Floats:
    """Bins centred on the finite times where those lie on a coarse lattice, else equal bins."""
    finite = np.unique(times[np.isfinite(times)])
    if len(finite) < 2:
        centre = float(finite[0]) if len(finite) else 0.0
        return np.array([centre - 0.5, centre + 0.5])
    length = finite[-1] - finite[0]
    count = round(length / max(np.diff(finite).min(), length / most))
    edges: Floats = finite[0] + length / count * (np.arange(count + 2) - 0.5)
    return edges
