"""This module lays out the summary of a gmm fit."""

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
    """Return the summary: the `facts`, the counts and J from `glance`, the tables and the notes.

    A table that has no rows is left out.
    """
    master = f"{glance['n_master']:,}"
    if glance["n_censored"]:
        master += f", of which {glance['n_censored']:,} censored"
    refreshment = f"{glance['n_refreshment']:,}"
    if glance["n_hidden"]:
        refreshment += f", of which {glance['n_hidden']:,} where the master is blind"
    lines = {**facts, "Master": master, "Refreshment": refreshment, **dropped_facts(glance)}
    lines["Moments"] = glance["n_moments"]
    if glance["j_statistic"] is not None:
        lines["Hansen's J"] = (
            f"{glance['j_statistic']:.5g} on {glance['j_df']} df, p = {glance['j_p_value']:.3g}"
        )
    filled_tables = {caption: table for caption, table in tables.items() if table.height}
    notes = list(notes) if glance["converged"] else [NOT_CONVERGED, *notes]
    return summarise("GMM with a refreshment sample", lines, filled_tables, notes)
