"""Replicate weights: which columns they are, their scales, and their degrees of freedom."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Frame, column_names, label
from bicens._runtime.options import either, option

# Columns, or one selector or "^pattern$" for all of them.
Replicates: TypeAlias = Column | Sequence[Column]
ReplicateScale: TypeAlias = float | Sequence[float] | Floats

# Replicates that are on average this far from the weights are not on their scale.
_OFF_SCALE = 1.5


def expand_replicates(frame: Frame, replicates: Replicates) -> Sequence[Column]:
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
    return listed(replicates)


def listed(replicates: Replicates | None) -> list[Column]:
    if replicates is None:
        return []
    is_many = isinstance(replicates, Sequence) and not isinstance(replicates, str)
    return list(replicates) if is_many else [replicates]  # type: ignore[arg-type, list-item]


def replicate_key(place: int) -> str:
    return f"(replicate {place})"


def scales_of(scale: ReplicateScale | None, count: int) -> Floats:
    if count < 2:
        pattern = either(r"'^repwt\d+$'", r"--replicates '^repwt\d+$'")
        raise DataError(
            f"{option('replicates')} gives {count} column{'s' * (count != 1)}, and needs at least "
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
    if scales.dtype.kind not in "iuf" or not (np.isfinite(scales) & (scales >= 0)).all():
        scales = np.zeros(())
    if scales.shape not in ((), (1,), (count,)) or not scales.any():
        raise DataError(
            f"{option('replicate_scale')} must be a positive number, or one for each of the "
            f"{count} replicates."
        )
    return np.full(count, scales, dtype=np.float64)


def read_replicates(rows: Rows, columns: Sequence[Column]) -> Floats:
    """Replicates × rows. They may be negative, as some of the ACS's are."""
    weights = np.empty((len(columns), len(rows)))
    for place, column in enumerate(columns):
        weights[place] = rows.numbers(rows.frame[replicate_key(place)].alias(label(column)))
    if not (finite := np.isfinite(weights)).all():
        place = int(finite.all(axis=1).argmin())
        where = f"Column {label(columns[place])!r} of replicate weights"
        remedy = "Give 0 where the replicate leaves the row out."
        rows.refuse(~finite[place], where, "is null or not finite", remedy)
    return weights


def replicate_degrees(products: Floats) -> int:
    """One less than the rank of the weights, from their cross-products.

    For a jackknife that is the number of clusters less the number of strata.
    """
    values = np.linalg.eigvalsh(products)
    return max(int(np.count_nonzero(values > 1e-10 * values[-1])) - 1, 0)


def doubt_scale(replicates: Sequence[Floats], total: float) -> str | None:
    """`replicates` come in blocks of rows, whose full-sample weights sum to `total`."""
    mean_total = sum(float(block.sum()) / len(block) for block in replicates)
    if total / _OFF_SCALE < mean_total < total * _OFF_SCALE:
        return None
    return (
        f"The replicate weights are on average {mean_total / total:.3g} times the rows' weights, "
        f"so the errors may be wrong. Give the full-sample weights as {option('weights')}, on the "
        "same scale. If the replicates are only factors, multiply them by those weights."
    )
