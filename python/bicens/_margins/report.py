"""A fit's summary and its row of statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bicens._frames.tables import label
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.baselines import line_table
from bicens._margins.cox.fitted import FittedCox
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._results.fit import as_count
from bicens._results.summary import Summary, summarise

EFFECTS = {"ph": "log hazard ratios", "po": "log odds ratios of having failed", "probit": "probits"}
_MODELS = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
LINEAR_BASELINES = {"ph": "Weibull", "po": "log-logistic", "probit": "log-normal"}
_MOST_LISTED = 12


@dataclass(frozen=True)
class Settings:
    """How the model was fitted, in the words that reports use."""

    baseline: str
    errors: str
    constraints: str


def criteria(solved: FittedModel, loglik: float, n_parameters: int) -> dict[str, float | None]:
    """Return the AIC and BIC, where they have a meaning.

    Under weights or clusters the likelihood is only a working one, and the steps of a full
    likelihood have no count. The size of a partial likelihood is its events, as in R.
    """
    is_partial = isinstance(solved, FittedCox)
    if not solved.units.design.is_simple or (solved.has_steps and not is_partial):
        return {"aic": None, "bic": None}
    size = solved.units.n_events if is_partial else solved.units.size
    bic = np.log(size) * n_parameters - 2 * loglik
    return {"aic": 2 * (n_parameters - loglik), "bic": float(bic)}


def glance(
    solved: FittedModel, settings: Settings, converged: bool, own: Mapping[str, Any]
) -> pl.DataFrame:
    reading, estimate, units = solved.reading, solved.estimate, solved.units
    row = {
        "n_obs": reading.n_obs,
        "n_dropped": reading.n_dropped,
        "n_events": as_count(units.n_events),
        "loglik": estimate.loglik,
        **criteria(solved, estimate.loglik, solved.n_parameters),
        "n_parameters": solved.n_parameters,
        **own,
        "baseline": settings.baseline,
        "link": solved.link,
        "vcov": settings.errors,
        "n_iter": estimate.n_iter,
        "converged": converged,
    }
    floats: dict[str, Any] = {name: pl.Float64 for name in ("aic", "bic", "kendall") if name in row}
    return pl.DataFrame([row], schema_overrides=floats)


def summary(
    title: str,
    solved: FittedModel,
    settings: Settings,
    statistics: Mapping[str, Any],
    tables: Mapping[str, pl.DataFrame],
    notes: Sequence[str],
    checks: Mapping[str, HypothesisTest],
) -> Summary:
    reading, link = solved.reading, solved.link
    shown = {caption: table for caption, table in tables.items() if table.height}
    is_line = settings.baseline == "linear"
    if is_line and isinstance(solved, FittedMargins) and reading.n_baselines <= _MOST_LISTED:
        where = ", with covariates at zero" * bool(reading.terms)
        shown[f"{LINEAR_BASELINES[link].capitalize()} baseline{where}"] = line_table(solved)
    if dropped := reading.dropped:
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
        notes = [*notes, f"Rows left out for missing values: {reading.n_dropped:,} ({counts})."]
    loglik = statistics["loglik"]
    facts = {
        "Rows": reading.n_obs,
        "Pairs": statistics.get("n_pairs"),
        "Members": "first = {}, second = {}".format(*reading.axes) if reading.axes[1:] else None,
        "Times": ", ".join(f"{count:,.10g} {kind}" for kind, count in reading.kinds.items()),
        "Delayed entry": True if solved.units.entry is not None else None,
        "Model": _MODELS[link],
        "Baseline": _baseline(solved, settings.baseline),
        "Constraints": settings.constraints or None,
        "Errors": settings.errors,
        "Partial log-likelihood" if isinstance(solved, FittedCox) else "Log-likelihood": loglik,
        "AIC": statistics["aic"],
        **{
            name: f"chi-square {it.statistic:.5g} on {it.df} df, p = {it.p_value:.2g}"
            for name, it in checks.items()
        },
        "Converged": statistics["converged"],
    }
    return summarise(
        title, {it: fact for it, fact in facts.items() if fact is not None}, shown, notes
    )


def _baseline(solved: FittedModel, baseline: str) -> str:
    """Describe the baselines in words."""
    if isinstance(solved, FittedCox):
        text = f"Cox, with {solved.ties.capitalize()}'s ties"
    elif baseline == "linear":
        text = LINEAR_BASELINES[solved.link]
    elif isinstance(solved, FittedMargins) and baseline == "spline":
        sizes = sorted({curve.size for margin in solved.model.margins for curve in margin.curves})
        text = f"monotone spline in log time, df = {' or '.join(str(it - 1) for it in sizes)}"
    else:
        form = "Cox, by the full likelihood" if baseline == "cox" else "nonparametric"
        text = f"{form}, with {len(solved.full) - len(solved.reading.terms):,} steps"
    column = solved.reading.baseline_by
    return text if column is None else f"{text}, by {label(column)}"
