"""The summaries of gmm and tobit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._shared.regression import MANY_DEGREES
from bicens._shared.summary import Summary, summarise

_NOT_CONVERGED = "The fit did not converge, so these numbers should not be used."


def summarise_gmm(
    facts: Mapping[str, object],
    glance: Mapping[str, Any],
    tables: Mapping[str, pl.DataFrame],
    notes: Sequence[str],
) -> Summary:
    master, refreshment = f"{glance['n_master']:,}", f"{glance['n_refreshment']:,}"
    if glance["n_censored"]:
        master += f", of which {glance['n_censored']:,} censored"
    if glance["n_hidden"]:
        refreshment += f", of which {glance['n_hidden']:,} where the master is blind"
    shown = {**facts, "Master": master, "Refreshment": refreshment, **_dropped(glance)}
    shown["Moments"] = glance["n_moments"]
    if glance["j_statistic"] is not None:
        shown["Hansen's J"] = (
            f"{glance['j_statistic']:.5g} on {glance['j_df']} df, p = {glance['j_p_value']:.3g}"
        )
    filled = {caption: table for caption, table in tables.items() if table.height}
    notes = list(notes) if glance["converged"] else [_NOT_CONVERGED, *notes]
    return summarise("GMM with a refreshment sample", shown, filled, notes)


def summarise_tobit(
    facts: Mapping[str, object],
    glance: Mapping[str, Any],
    coefficients: pl.DataFrame,
    notes: Sequence[str],
) -> Summary:
    shown = {
        **facts,
        "Observations": f"{glance['n_obs']:,}, of which {glance['n_censored']:,} censored",
        **_dropped(glance),
        "Log-likelihood": glance["loglik"],
        "Scale": f"{glance['scale']:.5g} (standard error {glance['scale_std_error']:.3g})",
    }
    notes = list(notes) if glance["converged"] else [_NOT_CONVERGED, *notes]
    if not glance["n_censored"]:
        notes.append("No row is censored, so this is least squares.")
    return summarise("Tobit regression", shown, {"Coefficients": coefficients}, notes)


def student_note(degrees: Floats | None) -> list[str]:
    few = np.zeros(0) if degrees is None else degrees[degrees < MANY_DEGREES]
    if not len(few):
        return []
    ends = dict.fromkeys(f"{end:.3g}" for end in (few.min(), few.max()))
    return [
        f"The p-values and intervals of {len(few):,} of the terms use Student's t, on "
        f"{' to '.join(ends)} degrees of freedom, since their errors rest on few rows or clusters."
    ]


def _dropped(glance: Mapping[str, Any]) -> dict[str, str]:
    dropped = glance["n_dropped"]
    return {"Left out": f"{dropped:,} rows with missing values"} if dropped else {}
