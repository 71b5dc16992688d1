"""This module warns where the clusters or the hidden rows are too few for the moments.

Hidden rows are the rows of the clean refreshment sample that the master sample would have censored
or truncated. Extra, or overidentifying, moments are those beyond the number of parameters.
"""

from bicens._gmm.reweighting import FEW_HIDDEN
from bicens._limited.regions import RowKind
from bicens._limited.source import Source
from bicens._runtime.cautions import caution
from bicens._runtime.options import option

# The hidden rows needed for each term. Below this and the next two bounds, the coverage of 95%
# intervals falls under about 92% in benches/gmm_awkward.py.
HIDDEN_ROWS_PER_TERM = 3
# The further hidden rows needed for each overidentifying moment.
HIDDEN_ROWS_PER_EXTRA_MOMENT = 10
# The clusters, or a survey's degrees of freedom, needed for each overidentifying moment.
CLUSTERS_PER_EXTRA_MOMENT = 10


def check_moments(source: Source, n_terms: int, n_extra: int, augments: bool) -> None:
    """Warn if the sample is too small for the standard errors of a model of this size.

    `n_terms` counts the terms of the largest equation. `n_extra` counts the moments beyond the
    parameters, and is 0 if their weights are not estimated.
    """
    remedy = f"Leave out {option('augment')}" if augments else "Use fewer instruments or moments"
    _check_clusters(source, n_extra, remedy)
    _check_hidden_rows(source, n_terms, n_extra, remedy if n_extra else "Use fewer terms")


def _check_clusters(source: Source, n_extra: int, remedy: str) -> None:
    """Warn if the optimal weights rest on too few clusters, or degrees of freedom of a survey."""
    count: float | None = source.scheme.degrees
    units = "degrees of freedom"
    if count is None:
        count = source.n_clusters
        units = "clusters"
    if count is not None and count < CLUSTERS_PER_EXTRA_MOMENT * n_extra:
        caution(
            f"The weights of {n_extra:,} overidentifying moments are estimated from "
            f"{count:,.0f} {units}. With under {CLUSTERS_PER_EXTRA_MOMENT} {units} for "
            f"each, the errors are too small. {remedy}; or, with no known or augmenting moments, "
            f"use {option('method', 'one-step')}."
        )


def _check_hidden_rows(source: Source, n_terms: int, n_extra: int, remedy: str) -> None:
    """Warn if too few refreshment rows lie where the master is censored, or is truncated."""
    hidden_kinds = []
    if source.request.regions.truncates:
        hidden_kinds.append(RowKind.OUTSIDE)
    if source.totals[RowKind.CENSORED]:
        hidden_kinds.append(RowKind.BEYOND)
    # A count that is too small for any model has already had its own warning.
    if not hidden_kinds or source.counts[hidden_kinds].min() < FEW_HIDDEN:
        return
    n_hidden = min(source.effective_rows(kind) for kind in hidden_kinds)
    n_needed = HIDDEN_ROWS_PER_TERM * n_terms + HIDDEN_ROWS_PER_EXTRA_MOMENT * n_extra
    if n_hidden < n_needed:
        extra = f" and {n_extra:,} overidentifying moments" if n_extra else ""
        caution(
            f"In effect {n_hidden:,.0f} refreshment rows show what the master hides, but "
            f"{n_terms:,} terms{extra} need about {n_needed:,}. With fewer the errors are too "
            f"small. {remedy}, or use a larger refreshment sample."
        )
