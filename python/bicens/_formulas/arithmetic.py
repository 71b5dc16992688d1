"""Operators and NumPy's elementwise functions, with the meaning that they have on paper.

Left alone, NumPy adds booleans as `or`, lets integers overflow, and finds that "1" is never 1.
A value is a scalar, an array, or a pandas Series if it holds levels or times.
"""

import operator
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_ORDERINGS: dict[np.ufunc, Any] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}
_COMPARISONS = _ORDERINGS | {np.equal: operator.eq, np.not_equal: operator.ne}
_LOGIC = (np.bitwise_and, np.bitwise_or, np.invert)
_TRUE_TO_BOOLEANS = (np.multiply, np.maximum, np.minimum, np.absolute, np.bitwise_xor)


def apply(function: np.ufunc, *values: Any) -> Any:
    values = aligned(values)
    if function in _COMPARISONS:
        return _compare(function, *values)
    if function in _LOGIC:
        return function(*map(truth, values))
    kinds = {_kind(value) for value in values}
    if kinds == {"b"} and function in _TRUE_TO_BOOLEANS:
        return function(*values)
    if function is np.power and kinds == {"b"}:
        raise TypeError("it raises a condition to a condition, so write != for an exclusive or")
    if function is np.bitwise_xor:
        raise TypeError("'^' is not a power here, so write ** for one")
    if kinds <= set("biuf"):
        return _calculate(function, values, whole="f" not in kinds)
    if "O" in kinds and (function is not np.add or any(map(is_levels, values))):
        raise TypeError("it does arithmetic on text")
    return function(*values)


def truth(value: Any) -> Any:
    """Booleans, which the data may hold as 0 and 1."""
    if _kind(value) == "b":
        return value
    if _kind(value) not in "iuf" or not np.isin(value, (0, 1)).all():
        raise TypeError("a condition must be true or false, or 0 or 1, so write a comparison")
    return np.asarray(value, dtype=bool)


def choose(condition: Any, x: Any, y: Any) -> Any:
    if _kind(condition) not in "biuf":
        raise TypeError("a condition must be true or false, so write a comparison")
    return np.where(*aligned(map(without_levels, (condition, x, y))))


def is_in(value: Any, choices: Iterable[Any], invert: bool = False) -> Any:
    if isinstance(choices, str):
        raise TypeError(f"the choices must be a list, such as [{choices!r}]")
    listed = [spelled_like(choice, value) for choice in choices]
    return pd.Series(value).isin(listed).to_numpy() != invert


def spelled_like(constant: Any, column: Any) -> Any:
    """A level as the column holds it. The levels of a pandas categorical arrive as text."""
    kind, own = _kind(column), _kind(constant)
    if kind == "O" and own in "biuf":
        labels = column.cat.categories if is_levels(column) else pd.unique(column)
        labels = [label for label in labels if isinstance(label, str)]
        numbers = [as_number(label) for label in labels]
        if numbers.count(constant) > 1:
            raise TypeError(f"several labels spell {constant}, so give the one meant in quotes")
        if constant in numbers:
            return labels[numbers.index(constant)]
        if labels and all(number is None for number in numbers):
            raise TypeError(f"it compares text, such as {labels[0]!r}, with the number {constant}")
    elif kind in "biuf" and isinstance(constant, str):
        if (number := as_number(constant)) is None:
            raise TypeError(f"it compares numbers with the text {constant!r}")
        return number
    elif kind in "mM" and own in "biuf":
        raise TypeError(f"it compares times with the number {constant}")
    elif kind in "mM" and isinstance(constant, str):
        if kind == "M" and re.match(r"\d\d?[-/.]\d", constant):
            raise TypeError(
                f"{constant!r} may have its day or its month first, so write 2020-12-31"
            )
        zone = getattr(column.dtype, "tz", None)
        return pd.Timedelta(constant) if kind == "m" else pd.Timestamp(constant, tz=zone)
    return constant


def as_number(text: str) -> float | None:
    for parse in (int, float, {"True": True, "False": False}.__getitem__):
        try:
            return parse(text)
        except (ValueError, KeyError):
            continue
    return None


def is_levels(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def without_levels(value: Any) -> Any:
    """pandas treats a categorical by the levels that it has, and so by the other rows."""
    return settled(np.asarray(value)) if is_levels(value) else value


def aligned(values: Iterable[Any]) -> tuple[Any, ...]:
    """Beside a matrix, a column runs down its rows."""
    values = tuple(values)
    if all(getattr(value, "ndim", 0) < 2 for value in values):
        return values
    return tuple(np.asarray(v)[:, None] if getattr(v, "ndim", 0) == 1 else v for v in values)


def settled(value: Any) -> Any:
    """The result of a step, with numbers in 64 bits and text as objects."""
    if isinstance(value, pd.Series):
        if is_levels(value) or value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype):
            return value
        value = value.to_numpy()
    if type(value) is not np.ndarray:
        return value
    kind = value.dtype.kind
    if kind == "O" and value.ndim == 1:
        inferred = pd.Series(value, dtype=object).infer_objects()
        return value if inferred.dtype.kind == "O" else settled(inferred)
    if kind in "UT":
        return value.astype(object)
    if kind in "iu" and (value.dtype != np.uint64 or value.max(initial=0) < 2**63):
        return value.astype(np.int64, copy=False)
    return value.astype(np.float64, copy=False) if kind == "f" else value


def _kind(value: Any) -> str:
    """NumPy's letter for the type, with "O" for all text and levels."""
    if isinstance(value, str):
        return "O"
    if isinstance(value, Real) and not hasattr(value, "dtype"):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "?"))


def _calculate(function: np.ufunc, values: tuple[Any, ...], whole: bool) -> Any:
    doubles = function(*(np.asarray(value, dtype=np.float64) for value in values))
    if not whole or function is np.reciprocal or not (np.abs(doubles) < 2**62).all():
        return doubles
    try:
        exact = function(*(value * 1 for value in values))
    except (ValueError, OverflowError):  # a negative power, or a constant past 64 bits
        return doubles
    return doubles if exact.dtype.kind == "u" and (doubles < 0).any() else exact


def _have_order(*values: Any) -> bool:
    if levels := [value for value in values if is_levels(value)]:
        return all(value.cat.ordered for value in levels)
    # As text, "10" would come before 9.
    kinds = {_kind(value) for value in values if not isinstance(value, str)}
    return "O" not in kinds or kinds.isdisjoint("biuf")


def _compare(function: np.ufunc, left: Any, right: Any) -> Any:
    if function in _ORDERINGS and not _have_order(left, right):
        raise TypeError(
            "text has no order, so make the column numbers, dates or an Enum of all its levels"
        )
    if np.ndim(right) == 0:
        right = spelled_like(right, left)
    elif np.ndim(left) == 0:
        left = spelled_like(left, right)
    elif function not in _ORDERINGS:
        left, right = without_levels(left), without_levels(right)
        if (_kind(left) in "biuf") != (_kind(right) in "biuf"):
            raise TypeError("it compares numbers with text or times")
    return _COMPARISONS[function](left, right)
