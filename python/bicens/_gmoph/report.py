"""A fit's summary and its row of statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from bicens._gmoph.breaks import GIVEN, events_on_grid
from bicens._gmoph.fitted import FittedShocks
from bicens._inference.hypothesis import HypothesisTest
from bicens._results.summary import Summary, summarise
from bicens._runtime.options import either, option

_MOST_LISTED = 12
# Among many small pieces the test rejects too readily, so the summary asks for strong evidence.
_REJECTED = 0.001


@dataclass(frozen=True)
class Choices:
    """How the model was fitted, in the words that reports use."""

    method: str
    baseline: str
    breaks_from: str
    errors: str
    constraints: str


def glance(fitted: FittedShocks, choices: Choices, loglik: float, converged: bool) -> pl.DataFrame:
    n_parameters = fitted.solution.model.size
    # Under sampling weights or clusters the likelihood is only a working one.
    aic = 2 * (n_parameters - loglik) if fitted.study.sample.design.is_simple else None
    row: dict[str, object] = {
        "n_obs": fitted.study.n_obs,
        "n_dropped": fitted.study.n_dropped,
        "loglik": loglik,
        "aic": aic,
        "n_parameters": n_parameters,
        "method": choices.method,
        "baseline": choices.baseline,
        "n_breaks": len(fitted.layout.pieces),
        "breaks_from": choices.breaks_from,
        "vcov": choices.errors,
        "n_iter": fitted.solution.maximum.n_iter,
        "converged": converged,
    }
    if (chi_square := fitted.chi_square) is not None:
        row |= {
            "chi2": chi_square.statistic,
            "df": chi_square.df,
            "n_equations": chi_square.n_equations,
            "n_equations_dropped": chi_square.n_dropped,
        }
    return pl.DataFrame([row], schema_overrides={"aic": pl.Float64})


def summary(
    fitted: FittedShocks,
    choices: Choices,
    statistics: Mapping[str, Any],
    coefficients: pl.DataFrame,
    findings: Sequence[str],
    misfit: HypothesisTest | None,
) -> Summary:
    notes, has_terms = list(findings), coefficients.height > 0
    if misfit is not None and misfit.p_value < _REJECTED:
        notes.insert(0, _rejection(fitted, choices, misfit))
    centred = fitted.baseline_overflows()
    baseline = fitted.baseline(centred, 0.95)
    tables = {"Coefficients (log hazard ratios)": coefficients} if has_terms else {}
    if "shape" in baseline.columns:
        shapes = baseline.select("shock", "shape", std_error="shape_std_error")
        tables["Weibull shapes"] = shapes.unique("shock", maintain_order=True)
    if len(fitted.layout.pieces) <= _MOST_LISTED:
        where = f", with covariates at {'their means' if centred else 'zero'}" * has_terms
        shown = ("shock", "start", "end", "increment", "cumulative_hazard", "std_error")
        tables[f"Baseline hazards{where}"] = baseline.select(shown)
    else:
        notes.append("The baseline hazards are too many to list here; baseline() gives them.")
    if dropped := fitted.study.dropped:
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
        notes.append(f"Rows left out for missing values: {fitted.study.n_dropped:,} ({counts}).")
    facts = _facts(fitted, choices, statistics, misfit)
    return summarise("Marshall–Olkin proportional hazards", facts, tables, notes)


def _rejection(fitted: FittedShocks, choices: Choices, misfit: HypothesisTest) -> str:
    """The causes that the user can remove, and then the one that the model cannot."""
    tries = []
    if choices.baseline != "piecewise":
        tries.append(f"free the baselines with {option('baseline', 'piecewise')}")
    if choices.breaks_from == GIVEN and not events_on_grid(
        fitted.study.sample.rectangles, fitted.layout.pieces
    ):
        tries.append(f"leave out {option('breaks')}")
    if fitted.solution.model.subspace.dimension:
        test = either("test_proportionality()", "--test proportionality")
        tries.append(f"check the covariates' effects with {test}")
    first = f"First {', and '.join(tries)}. " if tries else ""
    return (
        f"The data reject this model (p = {misfit.p_value:.2g}), so its estimates and errors may "
        f"mislead, above all the common shock's. {first}The usual cause is dependence other than "
        "ending at the same instant, which no gmoph fit can hold. For the covariates' effects use "
        "copula, or icreg with the pairs as clusters. Without a model, use npmle, or dabrowska for "
        "right-censored times, and compare_groups."
    )


def _facts(
    fitted: FittedShocks,
    choices: Choices,
    statistics: Mapping[str, Any],
    misfit: HypothesisTest | None,
) -> dict[str, object]:
    breaks = [f"{time:.6g}" for time in fitted.layout.pieces.breaks]
    if len(breaks) > _MOST_LISTED:
        breaks[3:-1] = ["…"]
    facts: dict[str, object] = {
        "Durations": "first = {}, second = {}".format(*fitted.study.axes),
        "Pairs": statistics["n_obs"],
        "Method": "maximum likelihood" if choices.method == "mle" else "minimum chi-square",
        "Baseline": choices.baseline,
        "Breaks": f"{', '.join(breaks)}{fitted.study.unit} ({choices.breaks_from})",
        "Constraints": choices.constraints,
        "Errors": choices.errors,
        "Log-likelihood": statistics["loglik"],
    }
    facts["Goodness of fit"] = (
        "cannot be tested"
        if misfit is None
        else f"chi-square {misfit.statistic:.5g} on {misfit.df} df, p = {misfit.p_value:.2g}"
    )
    if (chi_square := fitted.chi_square) is not None:
        facts["Equations"] = f"{chi_square.n_equations:,} used, {chi_square.n_dropped:,} dropped"
    facts["Converged"] = statistics["converged"]
    return {name: value for name, value in facts.items() if value != ""}
