"""How many clusters or rows each term rests on, and whether they suffice for the moments."""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.matrix import Matrix
from bicens._limited.source import Piece
from bicens._sample.design import Design

_ENTRIES_AT_ONCE = 250_000


def add_influences(
    counts: EffectiveCounts,
    piece: Piece,
    blocks: Sequence[tuple[Matrix, Floats]],
    sizes: Floats | float = 1.0,
) -> None:
    """A block is a matrix and what turns its rows into influences; `sizes` scales each row.

    The blocks' errors are taken as independent, and their matrices share their patterns.
    """
    weights, squares = piece.weights * sizes, piece.design.squares * sizes**2
    clusters = piece.design.clusters
    patterns, n_lines = blocks[0][0].patterns, len(blocks[0][0].dense)
    step = max(_ENTRIES_AT_ONCE // blocks[0][1].shape[1], 1024)
    for start in range(0, n_lines, step):
        lines = slice(start, start + step)
        parts = [matrix.stored_times(loadings, lines) for matrix, loadings in blocks]
        influences = parts[0] if len(parts) == 1 else np.sqrt(sum(part**2 for part in parts))
        own: slice | Bools = lines
        if patterns is not None:
            own = slice(None) if n_lines <= step else patterns // step == start // step
        rows = Design.of_sums(
            weights[own], squares[own], None if clusters is None else clusters[own]
        )
        counts.add(influences, rows, None if patterns is None else patterns[own] - start)
