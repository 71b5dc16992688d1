"""A fit's summary and its row of statistics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from bicens._shared.summary import Summary, summarise

if TYPE_CHECKING:
    from bicens._gmoph.fit import GmophFit

_MOST_LISTED = 12


@dataclass(frozen=True)
class Choices:
    """How the model was fitted, in the words that reports use."""

    method: str
    baseline: str
    breaks_from: str
    errors: str
    constraints: str


def glance(fit: "GmophFit") -> pl.DataFrame:
    fitted, choices = fit._fitted, fit._choices
    n_parameters = fitted.solution.model.size
    # Under sampling weights or clusters the likelihood is only a working one.
    aic = 2 * (n_parameters - fit.loglik) if fitted.study.sample.sampling.is_simple else None
    row: dict[str, object] = {
        "n_obs": fit.n_obs,
        "n_dropped": fitted.study.n_dropped,
        "loglik": fit.loglik,
        "aic": aic,
        "n_parameters": n_parameters,
        "method": choices.method,
        "baseline": choices.baseline,
        "n_breaks": len(fitted.layout.pieces),
        "breaks_from": choices.breaks_from,
        "vcov": choices.errors,
        "n_iter": fitted.solution.maximum.n_iter,
        "converged": fit.converged,
    }
    if (chi_square := fitted.chi_square) is not None:
        row |= {
            "chi2": chi_square.statistic,
            "df": chi_square.df,
            "n_equations": chi_square.n_equations,
            "n_equations_dropped": chi_square.n_dropped,
        }
    return pl.DataFrame([row], schema_overrides={"aic": pl.Float64})


def summary(fit: "GmophFit") -> Summary:
    fitted, notes = fit._fitted, list(fit._notes)
    centred = fitted.baseline_overflows()
    baseline = fitted.baseline(centred, 0.95)
    tables = {"Coefficients (log hazard ratios)": fit.tidy()} if fit.coef else {}
    if "shape" in baseline.columns:
        shapes = baseline.select("shock", "shape", std_error="shape_std_error")
        tables["Weibull shapes"] = shapes.unique("shock", maintain_order=True)
    if len(fitted.layout.pieces) <= _MOST_LISTED:
        where = f", with covariates at {'their means' if centred else 'zero'}" * bool(fit.coef)
        shown = ("shock", "start", "end", "increment", "cumulative_hazard", "std_error")
        tables[f"Baseline hazards{where}"] = baseline.select(shown)
    else:
        notes.append("The baseline hazards are too many to list here; baseline() gives them.")
    if dropped := fitted.study.dropped:
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
        notes.append(f"Rows left out for missing values: {fitted.study.n_dropped:,} ({counts}).")
    return summarise("Marshall–Olkin proportional hazards", _facts(fit), tables, notes)


def _facts(fit: "GmophFit") -> dict[str, object]:
    fitted, choices = fit._fitted, fit._choices
    breaks = [f"{time:.6g}" for time in fitted.layout.pieces.breaks]
    if len(breaks) > _MOST_LISTED:
        breaks[3:-1] = ["…"]
    days = " days" * (fitted.study.scale.dtype == pl.Duration)
    facts: dict[str, object] = {
        "Durations": "first = {}, second = {}".format(*fitted.study.axes),
        "Pairs": fit.n_obs,
        "Method": "maximum likelihood" if choices.method == "mle" else "minimum chi-square",
        "Baseline": choices.baseline,
        "Breaks": f"{', '.join(breaks)}{days} ({choices.breaks_from})",
        "Constraints": choices.constraints,
        "Errors": choices.errors,
        "Log-likelihood": fit.loglik,
    }
    if (chi_square := fitted.chi_square) is not None:
        facts["Chi-square"] = f"{chi_square.statistic:.5g} on {chi_square.df} df"
        facts["Equations"] = f"{chi_square.n_equations:,} used, {chi_square.n_dropped:,} dropped"
    facts["Converged"] = fit.converged
    return {name: value for name, value in facts.items() if value != ""}
