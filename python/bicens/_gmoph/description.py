"""This module gives `gmoph`'s own parts of a summary, and its advice where the data reject it."""

from bicens._durations.fit import Description
from bicens._gmoph.breaks import GIVEN
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.shock_table import baseline_overflows, baseline_table
from bicens._runtime.options import either, option

# The most pieces (intervals between breaks) whose breaks and hazards a summary lists in full.
_MOST_LISTED = 12


def describe(fitted: FittedShocks, baseline: str, breaks_from: str) -> Description:
    """Return the summary's facts about the method and the breaks, and its tables of baselines."""
    breaks = [f"{time:.6g}" for time in fitted.layout.pieces.breaks]
    has_few_pieces = len(breaks) <= _MOST_LISTED
    if not has_few_pieces:
        breaks[3:-1] = ["…"]
    chi_square = fitted.chi_square
    facts = {
        "Durations": fitted.reading.describe_axes(),
        "Pairs": fitted.reading.n_obs,
        "Method": "maximum likelihood" if chi_square is None else "minimum chi-square",
        "Baseline": baseline,
        "Breaks": f"{', '.join(breaks)}{fitted.reading.unit} ({breaks_from})",
    }
    if chi_square is not None:
        facts["Equations"] = f"{chi_square.n_equations:,} used, {chi_square.n_dropped:,} dropped"

    centred = baseline_overflows(fitted)
    hazards = baseline_table(fitted, centred=centred, level=0.95)
    tables = {}
    notes = []
    if "shape" in hazards.columns:
        shapes = hazards.select("shock", "shape", std_error="shape_std_error")
        tables["Weibull shapes"] = shapes.unique("shock", maintain_order=True)
    if has_few_pieces:
        caption = "Baseline hazards"
        if fitted.terms:
            caption += f", with covariates at {'their means' if centred else 'zero'}"
        shown = ("shock", "start", "end", "increment", "cumulative_hazard", "std_error")
        tables[caption] = hazards.select(shown)
    else:
        notes.append("The baseline hazards are too many to list here; baseline() gives them.")
    title = "Marshall–Olkin proportional hazards"
    return Description(title, facts, "log hazard ratios", tables, notes)


def advice(fitted: FittedShocks, baseline: str, breaks_from: str) -> list[str]:
    """Return the sentences of advice that follow a test's rejection of the model.

    They name the options that may have caused the misfit, and then the usual cause, which no option
    removes: dependence other than ending at the same instant.
    """
    remedies = []
    if baseline != "piecewise":
        remedies.append(f"free the baselines with {option('baseline', 'piecewise')}")
    if breaks_from == GIVEN and fitted.inspection_grid() is None:
        remedies.append(f"leave out {option('breaks')}")
    if fitted.subspace.dimension:
        test = either("test_proportionality()", "--test proportionality")
        remedies.append(f"check the covariates' effects with {test}")
    sentences = ["That holds above all for the common shock."]
    if remedies:
        sentences.append(f"First {', and '.join(remedies)}.")
    sentences.append(
        "The usual cause is dependence other than ending at the same instant, which no gmoph fit "
        "can hold. For the covariates' effects use copula, or icreg with the pairs as clusters. "
        "Without a model, use npmle, or dabrowska for right-censored times, and compare_groups."
    )
    return sentences
