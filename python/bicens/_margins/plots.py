"""Fitted survival, drawn against the nonparametric estimate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.predictions import AXES
from bicens._margins.cox.fitted import FittedCox
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._margins.probabilities import log_survival
from bicens._margins.sample import MarginSample, Member
from bicens._margins.step_baseline import half_open, solve_steps
from bicens._results.plots import GREY, MOST_CURVES, PALETTE, axes_or_new, line_style, plain
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _RISKS = 200, 100


def plot_survival(fits: Mapping[str, FittedModel], ax: "Axes | None", by: str | None) -> "Axes":
    from matplotlib.lines import Line2D

    groups = [(key, it, *group) for key, it in fits.items() for group in _groups(it, by)]
    ax = axes_or_new(ax)
    # Curves that are there already keep their colours to themselves.
    first = len(ax.get_legend_handles_labels()[0])
    for place, (key, solved, own, margin, units) in enumerate(groups, first):
        name, (colour, dashes) = ", ".join(filter(None, [key, own])), line_style(place)
        origin = max(float(units.truncation_region.left.min()), 0.0)
        limits = np.array([units.limits.left, units.limits.right])
        times = np.linspace(origin, limits[np.isfinite(limits)].max(), _TIMES)
        fitted = _mean_survival(solved, margin, units, times)
        ax.plot(times, fitted, color=colour, linestyle=dashes, label=plain(name or "fitted"))
        free = _nonparametric_survival(solved, units, times)
        ax.step(times, free, ":", where="post", color=colour)
    dotted = Line2D([], [], linestyle=":", color=GREY, label="nonparametric")
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], dotted], frameon=False)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    ax.set_xlabel("time" + " in days" * (solved.reading.scale.dtype == pl.Duration))
    ax.set_ylabel("survival")
    return ax


def has_too_many_baselines(fitted: FittedModel) -> bool:
    """Say whether a Cox model has more baselines than a plot could tell apart."""
    return isinstance(fitted, FittedCox) and fitted.reading.n_baselines > MOST_CURVES


def _groups(solved: FittedModel, by: str | None) -> Iterator[tuple[str, int, MarginSample]]:
    """Each margin's single times, split by baseline or by the values of a term."""
    reading = solved.reading
    if by is not None:
        check_choice("by", by, list(dict.fromkeys(n for it in reading.codings for n in it.names)))
    for margin, coding in enumerate(reading.codings):
        units = solved.margin_sample(margin)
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
        elif reading.strata is not None and not has_too_many_baselines(solved):
            values = member.strata.astype(float)
            names = {
                float(at): f"{reading.strata.name} = {it}" for at, it in enumerate(reading.strata)
            }
        for value, name in names.items():
            if len(rows := np.flatnonzero(values == value)):
                yield ", ".join(filter(None, [*prefix, name])), margin, units.take(rows)


def _nonparametric_survival(fitted: FittedModel, units: MarginSample, times: Floats) -> Floats:
    """Return the survival of these units from the first of the times on, without a model."""
    is_half_open = isinstance(fitted, FittedMargins) and fitted.has_steps
    bare = replace(units, members=(_without_covariates(len(units)),))
    bare = bare if is_half_open else half_open(bare)
    estimate = solve_steps("ph", AffineSubspace.whole(0), bare).estimate
    logs = log_survival(estimate, 0, _without_covariates(len(times)), times)[0]
    with np.errstate(invalid="ignore"):
        survival: Floats = np.exp(logs - _at_start(logs, times))
    return survival


def _without_covariates(count: int) -> Member:
    return Member(np.zeros((0, count)), np.zeros(count, np.int64))


def _mean_survival(fitted: FittedModel, margin: int, units: MarginSample, times: Floats) -> Floats:
    """Return the fitted survival from the first of the times on, averaged over typical units."""
    (member,) = units.members
    weights = units.design.weights
    predictors = fitted.full[fitted.coefficients_of(margin)] @ member.covariates
    order = np.lexsort([predictors, member.strata])
    shares = np.cumsum(weights[order]) / weights.sum()
    chosen = order[np.searchsorted(shares, (np.arange(_RISKS) + 0.5) / _RISKS)]
    every = member.take(chosen.repeat(len(times)))
    logs = fitted.log_survival(margin, every, np.tile(times, _RISKS)).reshape(_RISKS, -1)
    with np.errstate(invalid="ignore"):
        mean: Floats = np.exp(logs - _at_start(logs, times)).mean(axis=0)
    return mean


def _at_start(logs: Floats, times: Floats) -> Floats | float:
    """Return the log survival on which a curve is conditional. Events at 0 stay in the curve."""
    return logs[..., :1] if times[0] > 0 else 0.0
