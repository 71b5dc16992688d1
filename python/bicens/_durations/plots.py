"""This module draws fitted survival against the nonparametric estimate.

A *margin* is the distribution of one time alone, and its *single times* are the observations that
follow it, taken one by one even if they came in pairs. A *grid* is the inspection times that all
rows share, where the data are grouped.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import DurationModel
from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample
from bicens._durations.standardising import Standardiser
from bicens._errors import DataError
from bicens._formulas.coding import Block, Coding
from bicens._formulas.term_names import plain_name
from bicens._results.plots import (
    COMPACT_LEGEND,
    GREY,
    MOST_CURVES,
    PALETTE,
    axes_or_new,
    line_style,
    literal_label,
)
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A function that takes a sample of single times and the times to draw at, and returns the
# nonparametric estimate of survival at the latter.
ReferenceCurve: TypeAlias = Callable[[DurationSample, Floats], Floats]

# A fitted curve is drawn through so many points.
_N_POINTS = 200


class _Group(NamedTuple):
    """Some single times of one margin, which get a fitted and a nonparametric curve."""

    name: str
    """The value that these times share, such as "rx = Lev". It is empty if they are all."""
    margin: int
    units: DurationSample


class _Split(NamedTuple):
    """A split puts each of some single times into one of a few named groups."""

    codes: Ints
    """The position of each time's group among the names."""
    names: list[str]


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
        time_name = time_names(fitted.reading)[margin] if fitted.n_margins > 1 else ""
        if label or name:
            text = literal_label(_joined(label, time_name, name))
        else:
            text = literal_label(_joined(time_name, "fitted"))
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
    ax.legend(handles, [str(handle.get_label()) for handle in handles], **COMPACT_LEGEND)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    ax.set_xlabel(time_label(fitted.reading))
    ax.set_ylabel("survival")
    return ax


def time_names(reading: Reading) -> list[str]:
    """Return the name of each time for a figure."""
    return list(reading.titles or reading.axes)


def time_label(reading: Reading, default: str = "time") -> str:
    """Return the label of an axis of time: the name of its only time, or else the `default`."""
    names = time_names(reading)
    has_own_name = len(names) == 1 and names[0] != "t1"
    name = literal_label(names[0]) if has_own_name else default
    return f"{name} in days" if reading.scale.dtype == pl.Duration else name


def has_too_many_baselines(reading: Reading) -> bool:
    """Say whether a model has more baselines than a plot could tell apart."""
    return reading.n_baselines > MOST_CURVES


def _times_to_draw(units: DurationSample, grid: Floats | None) -> Floats:
    """Return equally spaced times from the first entry to the last finite limit, and any `grid`."""
    origin = max(float(units.truncation_region.left.min()), 0.0)
    if grid is not None:
        return np.union1d(np.linspace(origin, grid[-1], _N_POINTS), grid)
    limits = np.array([units.limits.left, units.limits.right])
    return np.linspace(origin, limits[np.isfinite(limits)].max(), _N_POINTS)


def _groups(fitted: DurationModel, by: str | None) -> Iterator[_Group]:
    """Yield each margin's single times, split by the values of a term or else by baseline."""
    reading = fitted.reading
    codings = reading.codings[: fitted.n_margins]
    strata = None if has_too_many_baselines(reading) else reading.strata
    if by is not None:
        choices = [name for coding in codings for name in (*_factor_blocks(coding), *coding.names)]
        if strata is not None:
            choices.append(strata.name)
        check_choice("by", by, dict.fromkeys(choices))
    for margin, coding in enumerate(codings):
        units = fitted.marginal_sample(margin)
        units = units.take(np.flatnonzero(units.is_seen[0]))
        regressors = units.regressors[0]
        standardiser = reading.standardisers[margin]
        factors = _factor_blocks(coding)
        if by is not None and by in coding.names:
            values = standardiser.original(regressors.covariates, coding.names.index(by))
            split = _split_by_value(by, values)
        elif by is not None and by in factors:
            split = _split_by_level(factors[by], coding, standardiser, regressors.covariates)
        elif strata is not None:
            split = _Split(regressors.strata, [f"{strata.name} = {value}" for value in strata])
        else:
            split = _Split(np.zeros(len(units), np.int64), [""])
        for code, name in enumerate(split.names):
            rows = np.flatnonzero(split.codes == code)
            if len(rows):
                yield _Group(name, margin, units.take(rows))


def _factor_blocks(coding: Coding) -> dict[str, Block]:
    """Return the block of columns that codes each categorical main effect, by the factor's name.

    A factor is listed under both spellings, such as "C(stage)" and "stage".
    """
    blocks = {
        block.parts[0].factor.text: block
        for block in coding.blocks
        if block.categorical and len(block.parts) == 1
    }
    return {plain_name(text): block for text, block in blocks.items()} | blocks


def _split_by_value(term: str, values: Floats) -> _Split:
    """Split times by their values of one column of covariates."""
    distinct, codes = np.unique(values, return_inverse=True)
    _check_few_values(term, len(distinct))
    return _Split(codes, [f"{term} = {value:g}" for value in distinct])


def _split_by_level(
    block: Block, coding: Coding, standardiser: Standardiser, covariates: Floats
) -> _Split:
    """Split times by the levels of a factor, given their standardised covariates as terms × rows.

    A fit keeps no labels for its rows, so a row has the level whose contrasts are nearest its own.
    """
    (part,) = block.parts
    assert part.contrasts is not None
    term = plain_name(part.factor.text)
    levels = coding.levels[part.factor.text]
    _check_few_values(term, len(levels))
    columns = [standardiser.original(covariates, coding.names.index(name)) for name in block.names]
    values = np.column_stack(columns)
    contrasts = block.scale * part.contrasts.toarray()
    distances = [np.abs(values - of_level).sum(axis=1) for of_level in contrasts]
    labels = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
    return _Split(np.argmin(distances, axis=0), [f"{term} = {label}" for label in labels])


def _check_few_values(term: str, n_values: int) -> None:
    """Refuse a term that has more values than a plot has colours."""
    if n_values > len(PALETTE):
        raise DataError(
            f"The term {term!r} has {n_values:,} values, and a plot can tell "
            f"{len(PALETTE)} apart. Choose a term with fewer, or draw predict()'s table."
        )


def _joined(*names: str) -> str:
    """Join the names that are not empty with commas."""
    return ", ".join(filter(None, names))
