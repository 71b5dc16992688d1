"""How many clusters or rows each term rests on, and whether they suffice for the moments."""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._gmm.matrices import Matrix
from bicens._gmm.regions import Stratum
from bicens._gmm.scheme import FEW_HIDDEN
from bicens._gmm.source import Piece, Source
from bicens._input.options import option
from bicens._shared.cautions import caution
from bicens._shared.covariance import Sampling
from bicens._shared.effective import EffectiveCounts

# About where the coverage of 95% intervals falls to 92%, in the designs of benches/gmm_awkward.py.
HIDDEN_ROWS_PER_TERM, HIDDEN_ROWS_PER_EXTRA_MOMENT, CLUSTERS_PER_EXTRA_MOMENT = 3, 10, 10
_CELLS_AT_ONCE = 250_000


def add_influences(
    counts: EffectiveCounts,
    source: Source,
    piece: Piece,
    blocks: Sequence[tuple[Matrix, Floats]],
    sizes: Floats | float = 1.0,
) -> None:
    """A block is a matrix and what turns its rows into influences; `sizes` scales each row.

    The blocks' errors are taken as independent, and their matrices share their cells.
    """
    weights, squares = piece.weights * sizes, source.squares(piece) * sizes**2
    clusters = None if source.n_clusters is None else source.cluster_codes(piece)
    cells, n_lines = blocks[0][0].cells, len(blocks[0][0].dense)
    step = max(_CELLS_AT_ONCE // blocks[0][1].shape[1], 1024)
    for start in range(0, n_lines, step):
        lines = slice(start, start + step)
        parts = [matrix.stored_times(loadings, lines) for matrix, loadings in blocks]
        influences = parts[0] if len(parts) == 1 else np.sqrt(sum(part**2 for part in parts))
        own: slice | Bools = lines
        if cells is not None:
            own = slice(None) if n_lines <= step else cells // step == start // step
        rows = Sampling(weights[own], squares[own], None if clusters is None else clusters[own])
        counts.add(influences, rows, None if cells is None else cells[own] - start)


def check_moments(source: Source, n_terms: int, n_extra: int, augment: bool) -> None:
    """`n_extra` is the number of moments beyond the parameters, if their weights are estimated."""
    fewer = f"Leave out {option('augment')}" if augment else "Use fewer instruments or moments"
    if source.n_clusters is not None and source.n_clusters < CLUSTERS_PER_EXTRA_MOMENT * n_extra:
        caution(
            f"The weights of {n_extra:,} overidentifying moments are estimated from "
            f"{source.n_clusters:,} clusters. With under {CLUSTERS_PER_EXTRA_MOMENT} clusters for "
            f"each, the errors are too small. {fewer}; or, with no known or augmenting moments, "
            f"use {option('method', 'one-step')}."
        )
    strata = [Stratum.OUTSIDE] if source.request.regions.truncates else []
    strata += [Stratum.BEYOND] if source.totals[Stratum.CENSORED] else []
    hidden = min((source.effective_rows(stratum) for stratum in strata), default=np.inf)
    needed = HIDDEN_ROWS_PER_TERM * n_terms + HIDDEN_ROWS_PER_EXTRA_MOMENT * n_extra
    if min((source.counts[it] for it in strata), default=0) >= FEW_HIDDEN and hidden < needed:
        extra = f" and {n_extra:,} overidentifying moments" if n_extra else ""
        smaller = fewer if n_extra else "Use fewer terms"
        caution(
            f"In effect {hidden:,.0f} refreshment rows show what the master hides, but {n_terms:,} "
            f"terms{extra} need about {needed:,}. With fewer the errors are too small. {smaller}, "
            "or use a larger refreshment sample."
        )
