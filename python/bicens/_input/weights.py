"""Row weights."""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._errors import DataError
from bicens._input.frames import Column, Frame, refuse_rows, select
from bicens._input.numbers import read_numbers
from bicens._input.options import check_choice

WeightType: TypeAlias = Literal["frequency", "sampling"]

# Within these, squared weights stay finite and a count of rows fits a 64-bit integer.
_SMALLEST_TOTAL = 1e-100
_LARGEST_TOTAL = {"frequency": 1e18, "sampling": 1e100}


def check_weight_type(weight_type: object) -> None:
    check_choice("weight_type", weight_type, get_args(WeightType))


def check_weights(
    values: Floats, where: str, refuse: Callable[[Bools, str, str, str], None] = refuse_rows
) -> None:
    remedy = "Weights must be finite and at least 0; a weight of 0 leaves the row out."
    refuse(~np.isfinite(values), where, "is null or not finite", remedy)
    refuse(values < 0, where, "is negative", remedy)


def read_weights(frame: Frame, weights: Column | None, weight_type: WeightType) -> Floats | None:
    """Finite, non-negative weights of which at least one is positive; None for equal weights."""
    check_weight_type(weight_type)
    if weights is None:
        return None
    (series,) = select(frame, [weights])
    values = read_numbers(series)
    where = f"Column {series.name!r} of weights"
    check_weights(values, where)
    with np.errstate(over="ignore"):
        total = values.sum()
    if total == 0:
        raise DataError(
            f"{where}: no row has a positive weight. Check that it is the right column."
        )
    if not _SMALLEST_TOTAL <= total <= _LARGEST_TOTAL[weight_type]:
        raise DataError(
            f"{where}: their sum is {total:.3g}, but for {weight_type} weights it must lie in "
            f"[{_SMALLEST_TOTAL:g}, {_LARGEST_TOTAL[weight_type]:g}]. Rescale them."
        )
    return values
