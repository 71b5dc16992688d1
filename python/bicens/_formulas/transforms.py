"""formulaic's `C` and its transforms that learn from the data, with their arguments checked."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bicens._arrays import Floats
from bicens._formulas.arithmetic import spelled_like, without_levels
from bicens._runtime.options import check_count

MOST_COLUMNS = 5000
# Building a basis takes three times its size. A narrow one grows only as the data do.
MOST_BASIS_CELLS, NARROW_BASIS = 100_000_000, 20

_BOUNDS = ("lower_bound", "upper_bound")
_CUBIC = ("df", "knots", *_BOUNDS, "constraints")
# Each one's settings, in the order in which they may be given by position.
SETTINGS = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    **dict.fromkeys(("cr", "cs", "cc"), _CUBIC),
}
SPLINES = ("bs", "cr", "cs", "cc")
# The fit keeps these, so they may be computed from whole columns.
LEARNED_SETTINGS = ("knots", *_BOUNDS, "center", "scale", "rescale")


def basis_width(name: str, settings: Mapping[str, Any]) -> int:
    """How many columns a transform will make, to within one."""
    for key in ("df", "degree"):
        if settings.get(key) is not None:
            check_count(key, settings[key], minimum=int((name, key) != ("bs", "degree")))
    knots: Any = settings.get("knots")
    count = len(knots) if hasattr(knots, "__len__") else int(knots is not None)
    degree = settings.get("degree", 3 if name == "bs" else 1)
    return int(max(settings.get("df") or 0, count + degree))


def transform(name: str, value: Any, settings: dict[str, Any], state: dict[str, Any]) -> Any:
    """An empty state is filled in."""
    width = basis_width(name, settings)
    if not isinstance(value, dict):
        value = _as_numbers(name, without_levels(value))
        _check_size(name, len(value), width)
        if not state and not np.isfinite(value).all():
            return value  # Nothing can be learned, and the caller names the row.
    if settings.get("knots") is not None:
        settings["knots"] = _knots(settings, value, check=not state)
    return TRANSFORMS[name](value, **settings, _state=state)


def categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        contrasts = dataclasses.replace(contrasts, base=spelled_like(contrasts.base, data))
    if levels is not None:
        if len(levels) > MOST_COLUMNS:
            raise ValueError(f"it has {len(levels):,} levels, and the limit is {MOST_COLUMNS:,}")
        levels = [spelled_like(level, data) for level in levels]
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _as_numbers(name: str, value: Any) -> Floats:
    """Times count in days, and dates from 1970."""
    if value.dtype.kind in "mM":
        times: Any = pd.Series(value)
        if value.dtype.kind == "M":
            times = times - pd.Timestamp("1970-01-01", tz="UTC" if times.dt.tz else None)
        value = times / pd.Timedelta(days=1)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name}() takes numbers, not text")
    return np.asarray(value, dtype=np.float64)


def _check_size(name: str, n_rows: int, width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(f"{name}() makes {width:,} columns, and the limit is {MOST_COLUMNS:,}")
    if width > NARROW_BASIS and n_rows * width > MOST_BASIS_CELLS:
        raise ValueError(
            f"{name}() makes {width:,} columns for {n_rows:,} rows, and the limit is "
            f"{MOST_BASIS_CELLS:,} cells, so ask for fewer columns"
        )


def _knots(settings: Mapping[str, Any], value: Any, check: bool) -> list[float]:
    """formulaic makes a wrong basis of knots that are out of order, or beyond the bounds."""
    knots = np.sort(np.atleast_1d(np.asarray(settings["knots"], dtype=np.float64)))
    if check:
        lower, upper = (settings.get(key) for key in _BOUNDS)
        lower = value.min() if lower is None else lower
        upper = value.max() if upper is None else upper
        if len(outside := knots[~((knots >= lower) & (knots <= upper))]):
            raise ValueError(
                f"the knot {outside[0]:g} lies outside the bounds, {lower:g} to {upper:g}"
            )
    return list(knots.tolist())
