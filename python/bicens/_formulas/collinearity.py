"""Finds and names the columns that earlier columns determine."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing

# The share of a column's sum of squares that the earlier ones must leave unexplained.
TOLERANCE = 1e-11
_SHOWN = 8


def independent_columns(gram: Floats, tolerance: float = TOLERANCE) -> Bools:
    """From X'WX, which columns are not combinations of those before them."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    keep: Bools = scale > 0
    scale = np.where(keep, scale, 1)
    unit = gram / scale / scale[:, None]
    factor, failed = linalg.lapack.dpotrf(unit, lower=True)
    if not failed and (np.diag(factor) ** 2 > tolerance).all():
        return keep
    factor = np.zeros_like(unit)
    for j in np.flatnonzero(keep):
        rest = unit[j:, j] - factor[j:, :j] @ factor[j, :j]
        keep[j] = rest[0] > tolerance
        if keep[j]:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return keep


def refuse_collinear(gram: Floats, names: Sequence[str], where: str = "The terms") -> None:
    """From X'WX, raise a DataError that names the first redundant column and its causes."""
    if not np.isfinite(gram).all():
        name = names[int((~np.isfinite(np.diag(gram))).argmax())]
        raise DataError(f"{where} overflow: {name!r} is too large to square. Rescale it.")
    keep = independent_columns(gram)
    if keep.all():
        return
    first = int((~keep).argmax())
    others = np.count_nonzero(~keep) - 1
    more = f" {others:,} later columns are redundant too." if others else ""
    raise DataError(
        f"{where} are collinear: {names[first]!r} {_cause(gram, names, first)}. "
        f"Leave a term out, merge levels, or write high powers with poly().{more}"
    )


def _cause(gram: Floats, names: Sequence[str], column: int) -> str:
    if gram[column, column] <= 0:
        return "does not vary in the rows used"
    scale = np.sqrt(np.diag(gram)[: column + 1])
    unit = gram[: column + 1, : column + 1] / scale / scale[:, None]
    shares = np.abs(np.linalg.solve(unit[:-1, :-1], unit[:-1, -1]))
    causes = [names[j] for j in np.flatnonzero(shares > 1e-5 * shares.max()).tolist()]
    return f"is a combination of {listing(causes, _SHOWN)}"
