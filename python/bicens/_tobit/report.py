"""This module lays out the summary of a tobit fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from bicens._limited.report import NOT_CONVERGED, dropped_facts
from bicens._results.summary import Summary, summarise


def summarise_tobit(
    facts: Mapping[str, object],
    glance: Mapping[str, Any],
    coefficients: pl.DataFrame,
    notes: Sequence[str],
) -> Summary:
    """Return the summary: the `facts`, the counts and scale from `glance`, the table and notes."""
    lines = {
        **facts,
        "Observations": f"{glance['n_obs']:,}, of which {glance['n_censored']:,} censored",
        **dropped_facts(glance),
        "Log-likelihood": glance["loglik"],
        "Scale": f"{glance['scale']:.5g} (standard error {glance['scale_std_error']:.3g})",
    }
    notes = list(notes) if glance["converged"] else [NOT_CONVERGED, *notes]
    if not glance["n_censored"] and "Truncated" not in facts:
        notes.append("No row is censored, so this is least squares.")
    else:
        notes.append(
            "Tobit assumes normal errors of constant variance. gmm, with a clean sample, does not."
        )
    return summarise("Tobit regression", lines, {"Coefficients": coefficients}, notes)
