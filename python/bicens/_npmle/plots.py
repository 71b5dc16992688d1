"""This module picks the picture that `NpmleFit.plot` is asked for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bicens._curves.axes import pair_of, positions_of
from bicens._curves.distribution import Distribution
from bicens._curves.plots import curves, joint
from bicens._results.plots import axes_or_new
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JOINT = {
    "mass": joint.plot_mass,
    "survival": joint.plot_survival,
    "rectangles": joint.plot_rectangles,
}
KINDS = (*_JOINT, "marginals", "marginal-masses")


def plot(
    fitted: Distribution,
    ax: "Axes | None",
    kind: str | None,
    axes: Sequence[str | int] | None,
    level: float | None,
    label: str | None,
    marks: bool | None,
    at_risk: bool | None,
    bounds: bool | None,
) -> "Axes":
    """Draw the picture of this kind, on new axes unless `ax` is given. See `NpmleFit.plot`."""
    positions = positions_of(fitted.axes, axes)
    kind = kind or ("mass" if len(positions) == 2 else "marginals")
    check_choice("kind", kind, KINDS)
    # The arguments are checked first, so that an error leaves no empty figure behind.
    if kind in _JOINT and len(positions) != 1:
        pair = pair_of(fitted.axes, axes, f"The plot {kind!r}")
        ax = axes_or_new(ax)
        _JOINT[kind](fitted, pair, ax)
    elif kind in ("marginals", "survival"):
        fits = {label or "": (fitted, positions)}
        ax = axes_or_new(ax)
        curves.plot_curves(fits, ax, "survival", level, marks, at_risk, bounds)
    else:
        check_choice("kind", kind, ("mass", "marginal-masses"))
        ax = axes_or_new(ax)
        curves.plot_masses(fitted, positions, ax)
    return ax
