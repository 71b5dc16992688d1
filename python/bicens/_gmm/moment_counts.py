"""Whether the hidden rows and the clusters suffice for the moments."""

import numpy as np

from bicens._gmm.reweighting import FEW_HIDDEN
from bicens._limited.regions import RowKind
from bicens._limited.source import Source
from bicens._runtime.cautions import caution
from bicens._runtime.options import option

# About where the coverage of 95% intervals falls to 92%, in the designs of benches/gmm_awkward.py.
HIDDEN_ROWS_PER_TERM, HIDDEN_ROWS_PER_EXTRA_MOMENT, CLUSTERS_PER_EXTRA_MOMENT = 3, 10, 10


def check_moments(source: Source, n_terms: int, n_extra: int, augment: bool) -> None:
    """`n_extra` is the number of moments beyond the parameters, if their weights are estimated."""
    fewer = f"Leave out {option('augment')}" if augment else "Use fewer instruments or moments"
    count, units = source.scheme.degrees, "degrees of freedom"
    if count is None:
        count, units = source.n_clusters, "clusters"
    if count is not None and count < CLUSTERS_PER_EXTRA_MOMENT * n_extra:
        caution(
            f"The weights of {n_extra:,} overidentifying moments are estimated from "
            f"{count:,.0f} {units}. With under {CLUSTERS_PER_EXTRA_MOMENT} {units} for "
            f"each, the errors are too small. {fewer}; or, with no known or augmenting moments, "
            f"use {option('method', 'one-step')}."
        )
    kinds = [RowKind.OUTSIDE] if source.request.regions.truncates else []
    kinds += [RowKind.BEYOND] if source.totals[RowKind.CENSORED] else []
    hidden = min((source.effective_rows(kind) for kind in kinds), default=np.inf)
    needed = HIDDEN_ROWS_PER_TERM * n_terms + HIDDEN_ROWS_PER_EXTRA_MOMENT * n_extra
    if min((source.counts[it] for it in kinds), default=0) >= FEW_HIDDEN and hidden < needed:
        extra = f" and {n_extra:,} overidentifying moments" if n_extra else ""
        smaller = fewer if n_extra else "Use fewer terms"
        caution(
            f"In effect {hidden:,.0f} refreshment rows show what the master hides, but {n_terms:,} "
            f"terms{extra} need about {needed:,}. With fewer the errors are too small. {smaller}, "
            "or use a larger refreshment sample."
        )
