"""Call formulaic's `C`, and its transforms that learn from the data, with checked arguments.

A *transform* is a function in a formula, such as center() or bs(). Its *state* is what it learned
from the fitted rows, and its *settings* are its arguments after the column. A *basis* is the matrix
of columns that a spline or a polynomial makes.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bicens._arrays import Floats
from bicens._formulas.arithmetic import in_type_of, without_levels
from bicens._runtime.options import check_count

# A formula may make this many columns, since a fit holds matrices of columns × columns.
MOST_COLUMNS = 5000
# A basis may have this many cells, since building it takes three times its size in memory.
MOST_BASIS_CELLS = 100_000_000
# A basis of up to this many columns is exempt from that limit: it grows only as the data do.
NARROW_BASIS = 20

_BOUNDS = ("lower_bound", "upper_bound")
_CUBIC = ("df", "knots", *_BOUNDS, "constraints")
# These are each transform's settings, in the order in which they may be given by position.
SETTINGS = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    **dict.fromkeys(("cr", "cs", "cc"), _CUBIC),
}
SPLINES = ("bs", "cr", "cs", "cc")
# The fit keeps the values of these settings, so they may be computed from whole columns.
LEARNED_SETTINGS = ("knots", *_BOUNDS, "center", "scale", "rescale")


def basis_width(name: str, settings: Mapping[str, Any]) -> int:
    """Return how many columns a transform will make, to within one, and check df and degree."""
    for key in ("df", "degree"):
        if settings.get(key) is not None:
            # A B-spline of degree 0 is a step function.
            minimum = 0 if name == "bs" and key == "degree" else 1
            check_count(key, settings[key], minimum=minimum)
    knots: Any = settings.get("knots")
    if knots is None:
        n_knots = 0
    elif hasattr(knots, "__len__"):
        n_knots = len(knots)
    else:
        n_knots = 1
    degree = settings.get("degree", 3 if name == "bs" else 1)
    return int(max(settings.get("df") or 0, n_knots + degree))


def transform(name: str, value: Any, settings: dict[str, Any], state: dict[str, Any]) -> Any:
    """Apply the transform `name`, such as "center" or "bs", to a column.

    If `state` is empty, the transform learns from these values and fills it in. Otherwise it uses
    what it learned before.
    """
    width = basis_width(name, settings)
    if not isinstance(value, dict):
        value = _as_numbers(name, without_levels(value))
        _check_size(name, len(value), width)
        if not state and not np.isfinite(value).all():
            return value  # Nothing can be learned, and the caller names the row.
    if settings.get("knots") is not None:
        settings["knots"] = _sorted_knots(settings, value, check=not state)
    return TRANSFORMS[name](value, **settings, _state=state)


def categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Mark a column as categorical for `C()`, with its base and levels in the column's type."""
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        contrasts = dataclasses.replace(contrasts, base=in_type_of(contrasts.base, data))
    if levels is not None:
        if len(levels) > MOST_COLUMNS:
            raise ValueError(f"it has {len(levels):,} levels, and the limit is {MOST_COLUMNS:,}")
        levels = [in_type_of(level, data) for level in levels]
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _as_numbers(name: str, value: Any) -> Floats:
    """Return a transform's input as doubles: durations in days, and dates in days since 1970."""
    if value.dtype.kind in "mM":
        times: Any = pd.Series(value)
        if value.dtype.kind == "M":
            times = times - pd.Timestamp("1970-01-01", tz="UTC" if times.dt.tz else None)
        value = times / pd.Timedelta(days=1)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name}() takes numbers, not text")
    return np.asarray(value, dtype=np.float64)


def _check_size(name: str, n_rows: int, width: int) -> None:
    """Refuse a basis that has too many columns or too many cells."""
    if width > MOST_COLUMNS:
        raise ValueError(f"{name}() makes {width:,} columns, and the limit is {MOST_COLUMNS:,}")
    if width > NARROW_BASIS and n_rows * width > MOST_BASIS_CELLS:
        raise ValueError(
            f"{name}() makes {width:,} columns for {n_rows:,} rows, and the limit is "
            f"{MOST_BASIS_CELLS:,} cells, so ask for fewer columns"
        )


def _sorted_knots(settings: Mapping[str, Any], value: Any, check: bool) -> list[float]:
    """Return a spline's knots in order. With `check`, refuse a knot beyond the bounds.

    formulaic would make a wrong basis of such knots, or of knots that are out of order.
    """
    knots = np.sort(np.atleast_1d(np.asarray(settings["knots"], dtype=np.float64)))
    if check:
        lower = settings.get("lower_bound")
        if lower is None:
            lower = value.min()
        upper = settings.get("upper_bound")
        if upper is None:
            upper = value.max()
        is_inside = (knots >= lower) & (knots <= upper)
        if not is_inside.all():
            knot = knots[~is_inside][0]
            raise ValueError(f"the knot {knot:g} lies outside the bounds, {lower:g} to {upper:g}")
    return list(knots.tolist())
