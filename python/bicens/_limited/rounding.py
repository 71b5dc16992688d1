"""This module recognises values that differ from their limit only by the way they were stored."""

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._frames.numbers import as_float64

# Rounding to Float32 moves a number by less than this share of its size.
_SINGLE_PRECISION = 2e-7
# Arithmetic in Float64 leaves errors of up to about this share.
_DOUBLE_PRECISION = 1e-15


def snap_to_limits(values: Floats, limits: Floats) -> Floats:
    """Return the values, with each that differs from its limit only by rounding set to that limit.

    That is so if the two differ in their last bits, or if they are the same Float32 and one of them
    appears to have been stored as such.
    """
    if np.isinf(limits).all():
        return values
    distances = np.abs(values - limits)
    near = np.flatnonzero((distances < _SINGLE_PRECISION * np.abs(values)) & (distances > 0))
    if not len(near):
        return values
    near_values = values[near]
    near_limits = limits[near]
    with np.errstate(over="ignore"):
        equal_as_singles = near_values.astype(np.float32) == near_limits.astype(np.float32)
    # A whole number is often a Float32 by coincidence, so it is no sign of a rounded limit.
    limit_was_single = _was_single(near_limits) & (near_limits != np.rint(near_limits))
    either_was_single = _was_single(near_values) | limit_was_single
    differs_in_last_bits = distances[near] < _DOUBLE_PRECISION * np.abs(near_values)
    is_at_limit = (equal_as_singles & either_was_single) | differs_in_last_bits
    snapped = values.copy()
    snapped[near[is_at_limit]] = near_limits[is_at_limit]
    return snapped


def _was_single(values: Floats) -> Bools:
    """Say whether each value is a Float32 that was widened, by its bits or its decimal digits."""
    singles = pl.Series(values).cast(pl.Float32)
    by_bits = singles.cast(pl.Float64).to_numpy()
    by_digits = as_float64(singles).to_numpy()
    was_single: Bools = (values == by_bits) | (values == by_digits)
    return was_single
