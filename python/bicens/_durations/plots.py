"""Fitted survival, drawn against the nonparametric estimate."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel
from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample
from bicens._errors import DataError
from bicens._results.plots import GREY, MOST_CURVES, PALETTE, axes_or_new, line_style, literal_label
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From single times and a grid, to their survival on that grid without a model.
ReferenceCurve: TypeAlias = Callable[[DurationSample, Floats], Floats]

# A fitted curve is drawn through so many points.
_N_POINTS = 200


class _Group(NamedTuple):
    """Some single times of one margin, which get a fitted and a nonparametric curve."""

    name: str
    margin: int
    units: DurationSample


def plot_survival(
    fits: Mapping[str, DurationModel], ax: "Axes | None", by: str | None, reference: ReferenceCurve
) -> "Axes":
    """Draw each margin's mean fitted survival, and beside it the estimate without a model.

    `fits` are by their labels in the legend. `by` names a term whose values each get their curves.
    """
    from matplotlib.lines import Line2D

    groups = [
        (label, fitted, group) for label, fitted in fits.items() for group in _groups(fitted, by)
    ]
    ax = axes_or_new(ax)
    # Curves that are there already keep their colours to themselves.
    handles = ax.get_legend_handles_labels()[0]
    for label, fitted, (name, margin, units) in groups:
        colour, dashes = line_style(len(handles))
        grid = fitted.inspection_grid()
        times = _times_to_draw(units, grid)
        survival = fitted.mean_survival(margin, units, times)
        text = literal_label(_joined(label, name) or "fitted")
        handles += ax.plot(times, survival, color=colour, linestyle=dashes, label=text)
        if grid is None:
            ax.step(times, reference(units, times), ":", where="post", color=colour)
        else:
            # Between the inspections, grouped data say nothing without the model.
            shares = reference(units, np.append(0.0, grid))[1:]
            ax.plot(grid, shares, "o", color=colour, fillstyle="none", clip_on=False)
    key = Line2D([], [], linestyle=":", color=GREY, label="nonparametric")
    if grid is not None:
        key.set(linestyle="", marker="o", fillstyle="none")
    handles.append(key)
    # Left to find the labels, matplotlib would skip a name that starts with an underscore.
    ax.legend(handles, [str(handle.get_label()) for handle in handles], frameon=False)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    ax.set_xlabel(time_label(fitted.reading))
    ax.set_ylabel("survival")
    return ax


def time_label(reading: Reading) -> str:
    """Return the label of an axis of time."""
    return "time in days" if reading.scale.dtype == pl.Duration else "time"


def has_too_many_baselines(reading: Reading) -> bool:
    """Say whether a model has more baselines than a plot could tell apart."""
    return reading.n_baselines > MOST_CURVES


def _times_to_draw(units: DurationSample, grid: Floats | None) -> Floats:
    """Return even steps from the first entry to the last limit, with any grid among them."""
    origin = max(float(units.truncation_region.left.min()), 0.0)
    if grid is not None:
        return np.union1d(np.linspace(origin, grid[-1], _N_POINTS), grid)
    limits = np.array([units.limits.left, units.limits.right])
    return np.linspace(origin, limits[np.isfinite(limits)].max(), _N_POINTS)


def _groups(fitted: DurationModel, by: str | None) -> Iterator[_Group]:
    """Yield each margin's single times, split by the values of a term or else by baseline."""
    reading = fitted.reading
    codings = reading.codings[: fitted.n_margins]
    if by is not None:
        terms = dict.fromkeys(name for coding in codings for name in coding.names)
        check_choice("by", by, list(terms))
    for margin, coding in enumerate(codings):
        units = fitted.marginal_sample(margin)
        units = units.take(np.flatnonzero(units.is_seen[0]))
        regressors = units.regressors[0]
        values = np.zeros(len(units))
        names = {0.0: ""}
        if by is not None and by in coding.names:
            standardiser = reading.standardisers[margin]
            values = standardiser.original(regressors.covariates, coding.names.index(by))
            names = _names_of_values(by, values)
        elif reading.strata is not None and not has_too_many_baselines(reading):
            values = regressors.strata.astype(np.float64)
            labels = enumerate(reading.strata)
            names = {float(code): f"{reading.strata.name} = {label}" for code, label in labels}
        for value, name in names.items():
            rows = np.flatnonzero(values == value)
            if len(rows):
                yield _Group(_joined(fitted.curve_name(margin), name), margin, units.take(rows))


def _names_of_values(term: str, values: Floats) -> dict[float, str]:
    """Return the legend's words for each value of a term, if they are few enough to draw."""
    distinct = np.unique(values).tolist()
    if len(distinct) > len(PALETTE):
        raise DataError(
            f"The term {term!r} has {len(distinct):,} values, and a plot can tell "
            f"{len(PALETTE)} apart. Choose a term with fewer, or draw predict()'s table."
        )
    return {value: f"{term} = {value:g}" for value in distinct}


def _joined(*names: str) -> str:
    """Join the names that are not empty with commas."""
    return ", ".join(filter(None, names))
