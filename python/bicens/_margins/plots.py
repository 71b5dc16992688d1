"""Fitted survival, drawn against the nonparametric estimate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.predictions import AXES
from bicens._errors import DataError
from bicens._inference.restrictions import AffineSubspace
from bicens._margins.chances import log_survival
from bicens._margins.fitted import Solved
from bicens._margins.mle import MarginEstimate
from bicens._margins.sample import MarginSample, Member
from bicens._margins.steps import half_open, solve_steps
from bicens._results.plots import GREY, PALETTE, axes_or_new, line_style, plain
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _RISKS = 200, 100


def plot_survival(fits: Mapping[str, Solved], ax: "Axes | None", by: str | None) -> "Axes":
    from matplotlib.lines import Line2D

    groups = [(key, it, *group) for key, it in fits.items() for group in _groups(it, by)]
    ax = axes_or_new(ax)
    # Curves that are there already keep their colours to themselves.
    first = len(ax.get_legend_handles_labels()[0])
    for place, (key, solved, own, margin, units) in enumerate(groups, first):
        name, (colour, dashes) = ", ".join(filter(None, [key, own])), line_style(place)
        origin = max(float(units.possible.left.min()), 0.0)
        limits = np.array([units.limits.left, units.limits.right])
        times = np.linspace(origin, limits[np.isfinite(limits)].max(), _TIMES)
        fitted = _mean_survival(solved.estimate, margin, units, times)
        ax.plot(times, fitted, color=colour, linestyle=dashes, label=plain(name or "fitted"))
        bare = _without_covariates(units, solved.model.has_steps)
        free = solve_steps("ph", AffineSubspace.whole(0), bare).estimate
        ax.step(times, _mean_survival(free, 0, bare, times), ":", where="post", color=colour)
    dotted = Line2D([], [], linestyle=":", color=GREY, label="nonparametric")
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], dotted], frameon=False)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    ax.set_xlabel("time" + " in days" * (solved.reading.scale.dtype == pl.Duration))
    ax.set_ylabel("survival")
    return ax


def _groups(solved: Solved, by: str | None) -> Iterator[tuple[str, int, MarginSample]]:
    """Each margin's single times, split by baseline or by the values of a term."""
    reading, model = solved.reading, solved.model
    if by is not None:
        check_choice("by", by, list(dict.fromkeys(n for it in reading.codings for n in it.names)))
    for margin, coding in enumerate(reading.codings):
        units = solved.units.pooled(model.members_of(margin, len(solved.units.members)))
        units = units.take(np.flatnonzero(units.is_seen[0]))
        (member,), prefix = units.members, [AXES[margin]] * (len(reading.codings) > 1)
        values, names = np.zeros(len(units)), {0.0: ""}
        if by in coding.names:
            standardiser, at = reading.standardisers[margin], coding.names.index(by)
            values = np.linalg.inv(standardiser.matrix)[at] @ member.covariates
            values = np.round(values + standardiser.means[at], 8) + 0.0
            names = {value: f"{by} = {value:g}" for value in np.unique(values).tolist()}
            if len(names) > len(PALETTE):
                raise DataError(
                    f"The term {by!r} has {len(names):,} values, and a plot can tell "
                    f"{len(PALETTE)} apart. Choose a term with fewer, or draw predict()'s table."
                )
        elif reading.strata is not None:
            values = member.strata.astype(float)
            names = {
                float(at): f"{reading.strata.name} = {it}" for at, it in enumerate(reading.strata)
            }
        for value, name in names.items():
            if len(rows := np.flatnonzero(values == value)):
                yield ", ".join(filter(None, [*prefix, name])), margin, units.take(rows)


def _without_covariates(units: MarginSample, is_half_open: bool) -> MarginSample:
    member = Member(np.zeros((0, len(units))), np.zeros(len(units), np.int64))
    limits = units.limits if is_half_open else half_open(units.limits)
    return replace(units, members=(member,), limits=limits)


def _mean_survival(
    estimate: MarginEstimate, margin: int, units: MarginSample, times: Floats
) -> Floats:
    """From the first of the times on, averaged over units that stand for all the others."""
    (member,), weights, model = units.members, units.design.weights, estimate.model
    order = np.lexsort(
        [estimate.full[model.margins[margin].coefficients] @ member.covariates, member.strata]
    )
    shares = np.cumsum(weights[order]) / weights.sum()
    chosen = order[np.searchsorted(shares, (np.arange(_RISKS) + 0.5) / _RISKS)]
    every = member.take(chosen.repeat(len(times)))
    logs = log_survival(estimate, margin, every, np.tile(times, _RISKS))[0].reshape(_RISKS, -1)
    with np.errstate(invalid="ignore"):
        mean: Floats = np.exp(logs - logs[:, :1]).mean(axis=0)
    return mean
