"""Read replicate weights, and find their columns, their scales and their degrees of freedom.

A survey's *replicate weights* are alternative columns of weights. An estimate's variance is Σ scale
× (replicate's estimate − full estimate)², where the survey gives each replicate's *scale*.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Frame, column_names, label
from bicens._runtime.options import either, option

# Replicates are given as a list of columns, or as one selector or "^pattern$" for all of them.
Replicates: TypeAlias = Column | Sequence[Column]
ReplicateScale: TypeAlias = float | Sequence[float] | Floats

# Replicates whose mean total differs from that of the weights by this factor draw a warning.
_OFF_SCALE = 1.5


def expand_replicates(frame: Frame, replicates: Replicates) -> Sequence[Column]:
    """Return the replicates' columns, with a pattern or selector expanded to those it matches."""
    if isinstance(replicates, str | pl.Expr):
        chosen = pl.col(replicates) if isinstance(replicates, str) else replicates
        if not chosen.meta.has_multiple_outputs():
            return [replicates]
        if not chosen.meta.is_column_selection():
            raise DataError(
                "One expression for all the replicates can only select columns. To compute them, "
                "give a list with an expression for each."
            )
        return column_names(frame.lazy().select(chosen))
    return replicate_columns(replicates)


def replicate_columns(replicates: Replicates | None) -> list[Column]:
    """Return the argument `replicates` as a list, without expanding any pattern."""
    if replicates is None:
        return []
    is_many = isinstance(replicates, Sequence) and not isinstance(replicates, str)
    return list(replicates) if is_many else [replicates]  # type: ignore[arg-type, list-item]


def replicate_key(position: int) -> str:
    """Return the internal name of the column of the replicate at this position."""
    return f"(replicate {position})"


def scales_of(scale: ReplicateScale | None, count: int) -> Floats:
    """Return the factor of each of `count` replicates' squared deviation, from the user's `scale`.

    Refuse fewer than two replicates, and a scale that is missing, negative or of the wrong length.
    """
    if count < 2:
        pattern = either(r"'^repwt\d+$'", r"--replicates '^repwt\d+$'")
        noun = "column" if count == 1 else "columns"
        raise DataError(
            f"{option('replicates')} gives {count} {noun}, and needs at least "
            f"two. List them, or match their names with a pattern such as {pattern}."
        )
    if scale is None:
        raise DataError(
            f"Replicate weights need {option('replicate_scale')}, the factor of each squared "
            f"deviation, which the survey's documentation gives. It is 4/{count} for successive "
            f"differences (ACS, CPS), 1/{count} for BRR, 1 for a paired jackknife (JK2), and "
            f"{count - 1}/{count} for a jackknife without strata."
        )
    scales = np.asarray(scale)
    are_valid = scales.dtype.kind in "iuf" and (np.isfinite(scales) & (scales >= 0)).all()
    if not are_valid or scales.shape not in ((), (1,), (count,)) or not scales.any():
        raise DataError(
            f"{option('replicate_scale')} must be a positive number, or one for each of the "
            f"{count} replicates."
        )
    return np.full(count, scales, dtype=np.float64)


def read_replicates(rows: Rows, columns: Sequence[Column]) -> Floats:
    """Return the replicate weights as replicates × rows, and refuse any that is not finite.

    They may be negative, as some of the American Community Survey's are.
    """
    weights = np.empty((len(columns), len(rows)))
    for position, column in enumerate(columns):
        weights[position] = rows.numbers(rows.frame[replicate_key(position)].alias(label(column)))
    is_finite = np.isfinite(weights)
    if not is_finite.all():
        position = int(is_finite.all(axis=1).argmin())
        where = f"Column {label(columns[position])!r} of replicate weights"
        remedy = "Give 0 where the replicate leaves the row out."
        rows.refuse(~is_finite[position], where, "is null or not finite", remedy)
    return weights


def replicate_degrees(products: Floats) -> int:
    """Return the design's degrees of freedom: the rank of the replicate weights, less one.

    `products` is WW', as replicates × replicates, for the weights W of replicates × rows. For a
    jackknife, the result is the number of clusters less the number of strata.
    """
    eigenvalues = np.linalg.eigvalsh(products)
    rank = int(np.count_nonzero(eigenvalues > 1e-10 * eigenvalues[-1]))
    return max(rank - 1, 0)


def replicate_scale_warning(replicates: Sequence[Floats], total: float) -> str | None:
    """Return a warning if the replicate weights are not on the scale of the rows' own weights.

    `replicates` holds a matrix of replicates × rows for each block of rows, and `total` is the sum
    of the full-sample weights of all those rows.
    """
    mean_total = sum(float(block.sum()) / len(block) for block in replicates)
    if total / _OFF_SCALE < mean_total < total * _OFF_SCALE:
        return None
    return (
        f"The replicate weights are on average {mean_total / total:.3g} times the rows' weights, "
        f"so the errors may be wrong. Give the full-sample weights as {option('weights')}, on the "
        "same scale. If the replicates are only factors, multiply them by those weights."
    )
