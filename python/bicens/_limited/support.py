"""This module feeds pieces of rows to the count of the clusters or rows that each term rests on."""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.matrix import Matrix
from bicens._limited.source import Piece
from bicens._sample.design import Design

# A batch of influences, rows × terms, has about this many entries, which bounds its memory.
_ENTRIES_AT_ONCE = 250_000
# A batch has at least this many rows, so that a wide model is not slowed by tiny batches.
_FEWEST_ROWS_AT_ONCE = 1024


def add_influences(
    counts: EffectiveCounts,
    piece: Piece,
    blocks: Sequence[tuple[Matrix, Floats]],
    sizes: Floats | float = 1.0,
) -> None:
    """Add the influence of each of a piece's rows on each term to the effective counts.

    A block is a matrix, rows × columns, and its loadings, columns × terms. Their product is the
    rows' influence through one equation. The equations' errors are taken as independent, so their
    influences add in squares. `sizes` multiplies the influence of each row.

    The matrices of all blocks must share their patterns.
    """
    weights = piece.weights * sizes
    squares = piece.design.squares * sizes**2
    clusters = piece.design.clusters
    first_matrix, first_loadings = blocks[0]
    patterns = first_matrix.patterns
    n_stored = len(first_matrix.dense)
    step = max(_ENTRIES_AT_ONCE // first_loadings.shape[1], _FEWEST_ROWS_AT_ONCE)
    for start in range(0, n_stored, step):
        stored = slice(start, start + step)
        parts = [matrix.stored_times(loadings, stored) for matrix, loadings in blocks]
        influences = parts[0] if len(parts) == 1 else np.sqrt(sum(part**2 for part in parts))
        # These are the rows of the piece that the stored rows of this batch stand for.
        in_batch: slice | Bools
        if patterns is None:
            in_batch = stored
        elif n_stored <= step:
            in_batch = slice(None)
        else:
            in_batch = (patterns >= start) & (patterns < start + step)
        batch_clusters = None if clusters is None else clusters[in_batch]
        batch_patterns = None if patterns is None else patterns[in_batch] - start
        design = Design.of_sums(weights[in_batch], squares[in_batch], batch_clusters)
        counts.add(influences, design, batch_patterns)
