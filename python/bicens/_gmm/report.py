"""The summary of gmm."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from bicens._limited.report import NOT_CONVERGED, dropped_facts
from bicens._results.summary import Summary, summarise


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
    shown = {**facts, "Master": master, "Refreshment": refreshment, **dropped_facts(glance)}
    shown["Moments"] = glance["n_moments"]
    if glance["j_statistic"] is not None:
        shown["Hansen's J"] = (
            f"{glance['j_statistic']:.5g} on {glance['j_df']} df, p = {glance['j_p_value']:.3g}"
        )
    filled = {caption: table for caption, table in tables.items() if table.height}
    notes = list(notes) if glance["converged"] else [NOT_CONVERGED, *notes]
    return summarise("GMM with a refreshment sample", shown, filled, notes)
