"""A fit's summary and its row of statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bicens._frames.tables import label
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.baselines import line_table
from bicens._margins.fitted import Solved
from bicens._results.fit import as_count
from bicens._results.summary import Summary, summarise

EFFECTS = {"ph": "log hazard ratios", "po": "log odds ratios of having failed", "probit": "probits"}
_MODELS = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
_LINES = {"ph": "Weibull", "po": "log-logistic", "probit": "log-normal"}
_MOST_LISTED = 12


@dataclass(frozen=True)
class Settings:
    """How the model was fitted, in the words that reports use."""

    baseline: str
    errors: str
    constraints: str


def criteria(solved: Solved, loglik: float, n_parameters: int) -> dict[str, float | None]:
    """Under weights or clusters the likelihood is only a working one, and steps have no count."""
    if not solved.units.design.is_simple or solved.model.has_steps:
        return {"aic": None, "bic": None}
    bic = np.log(solved.units.size) * n_parameters - 2 * loglik
    return {"aic": 2 * (n_parameters - loglik), "bic": float(bic)}


def glance(
    solved: Solved, settings: Settings, converged: bool, own: Mapping[str, Any]
) -> pl.DataFrame:
    reading, estimate, units = solved.reading, solved.estimate, solved.units
    row = {
        "n_obs": reading.n_obs,
        "n_dropped": reading.n_dropped,
        "n_events": as_count((np.isfinite(units.limits.right) @ units.design.counts).sum()),
        "loglik": estimate.loglik,
        **criteria(solved, estimate.loglik, solved.model.n_free),
        "n_parameters": solved.model.n_free,
        **own,
        "baseline": settings.baseline,
        "link": solved.model.link,
        "vcov": settings.errors,
        "n_iter": estimate.n_iter,
        "converged": converged,
    }
    floats: dict[str, Any] = {name: pl.Float64 for name in ("aic", "bic", "kendall") if name in row}
    return pl.DataFrame([row], schema_overrides=floats)


def summary(
    title: str,
    solved: Solved,
    settings: Settings,
    statistics: Mapping[str, Any],
    tables: Mapping[str, pl.DataFrame],
    notes: Sequence[str],
    checks: Mapping[str, HypothesisTest],
) -> Summary:
    reading, link = solved.reading, solved.model.link
    shown = {caption: table for caption, table in tables.items() if table.height}
    if settings.baseline == "linear" and len(solved.named_curves(0)) <= _MOST_LISTED:
        where = ", with covariates at zero" * bool(reading.terms)
        shown[f"{_LINES[link].capitalize()} baseline{where}"] = line_table(solved)
    if dropped := reading.dropped:
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
        notes = [*notes, f"Rows left out for missing values: {reading.n_dropped:,} ({counts})."]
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
        "Log-likelihood": statistics["loglik"],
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


def _baseline(solved: Solved, baseline: str) -> str:
    model, reading = solved.model, solved.reading
    sizes = sorted({curve.size for margin in model.margins for curve in margin.curves})
    text = {
        "linear": _LINES[model.link],
        "spline": f"monotone spline in log time, df = {' or '.join(str(it - 1) for it in sizes)}",
        "nonparametric": f"nonparametric, with {model.size - model.n_coefficients:,} steps",
    }[baseline]
    return text if reading.baseline_by is None else f"{text}, by {label(reading.baseline_by)}"
