"""Find and name the columns of a matrix that are linear combinations of earlier columns."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing

# A column is redundant if the earlier ones leave at most this share of its sum of squares
# unexplained, since rounding could account for so little.
TOLERANCE = 1e-11
# A message names at most this many of the columns that determine a redundant one.
_SHOWN = 8


def independent_columns(gram: Floats, tolerance: float = TOLERANCE) -> Bools:
    """Return whether each column of X is linearly independent of the columns before it.

    `gram` is X'WX, as columns × columns. Once it is scaled to a unit diagonal, the square of the
    jth pivot of its Cholesky factor is the share of column j's sum of squares that the earlier
    columns leave unexplained. A column is kept if that share exceeds `tolerance`.
    """
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    keep: Bools = scale > 0
    scale = np.where(keep, scale, 1)
    scaled = gram / scale / scale[:, None]
    cholesky, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if not failed and (np.diag(cholesky) ** 2 > tolerance).all():
        return keep
    # Some column is redundant, so factorise again one column at a time, skipping such columns.
    cholesky = np.zeros_like(scaled)
    for j in np.flatnonzero(keep):
        unexplained = scaled[j:, j] - cholesky[j:, :j] @ cholesky[j, :j]
        keep[j] = unexplained[0] > tolerance
        if keep[j]:
            cholesky[j:, j] = unexplained / np.sqrt(unexplained[0])
    return keep


def refuse_collinear(gram: Floats, names: Sequence[str], where: str = "The terms") -> None:
    """Raise a DataError that names the first redundant column, if there is one, and its causes.

    `gram` is X'WX, as columns × columns, and `where` is the subject of the message.
    """
    if not np.isfinite(gram).all():
        name = names[int((~np.isfinite(np.diag(gram))).argmax())]
        raise DataError(f"{where} overflow: {name!r} is too large to square. Rescale it.")
    keep = independent_columns(gram)
    if keep.all():
        return
    first = int((~keep).argmax())
    n_later = np.count_nonzero(~keep) - 1
    more = f" {n_later:,} later columns are redundant too." if n_later else ""
    raise DataError(
        f"{where} are collinear: {names[first]!r} {_describe_redundancy(gram, names, first)}. "
        f"Leave a term out, merge levels, or write high powers with poly().{more}"
    )


def _describe_redundancy(gram: Floats, names: Sequence[str], column: int) -> str:
    """Say why a column is redundant: it is zero, or a combination of some earlier columns.

    Those are the columns with a coefficient that is not negligible, in the regression of this
    column on all the earlier ones after scaling.
    """
    if gram[column, column] <= 0:
        return "does not vary in the rows used"
    scale = np.sqrt(np.diag(gram)[: column + 1])
    scaled = gram[: column + 1, : column + 1] / scale / scale[:, None]
    sizes = np.abs(np.linalg.solve(scaled[:-1, :-1], scaled[:-1, -1]))
    causes = [names[j] for j in np.flatnonzero(sizes > 1e-5 * sizes.max()).tolist()]
    return f"is a combination of {listing(causes, _SHOWN)}"
