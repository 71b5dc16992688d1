"""Apply operators and NumPy's elementwise functions with their usual mathematical meaning.

Left alone, NumPy adds booleans as `or`, lets integers overflow, and finds that "1" is never 1.
A value here is a scalar, an array, or a pandas Series if it holds levels or times. Types are told
apart by NumPy's letters: b for booleans, i and u for integers, f for floats, m for durations, M for
dates and times, and O for text and levels. A TypeError carries a clause for the user's message.

*Levels* here means a pandas categorical, which is how a column of text arrives.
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
# NumPy gives these the same result on booleans as on 0 and 1.
_RIGHT_FOR_BOOLEANS = (np.multiply, np.maximum, np.minimum, np.absolute, np.bitwise_xor)


def apply_ufunc(function: np.ufunc, *values: Any) -> Any:
    """Apply a NumPy function to each row of the values, and refuse types that make no sense."""
    values = align_rows(values)
    if function in _COMPARISONS:
        return _compare(function, *values)
    if function in _LOGIC:
        return function(*map(as_condition, values))
    kinds = {_kind(value) for value in values}
    if kinds == {"b"} and function in _RIGHT_FOR_BOOLEANS:
        return function(*values)
    if function is np.power and kinds == {"b"}:
        raise TypeError("it raises a condition to a condition, so write != for an exclusive or")
    if function is np.bitwise_xor:
        raise TypeError("'^' is not a power here, so write ** for one")
    if kinds <= set("biuf"):
        return _calculate(function, values, are_integers="f" not in kinds)
    if "O" in kinds and (function is not np.add or any(map(is_levels, values))):
        raise TypeError("it does arithmetic on text")
    return function(*values)


def as_condition(value: Any) -> Any:
    """Return a condition as booleans. The data may hold it as 0 and 1."""
    if _kind(value) == "b":
        return value
    if _kind(value) not in "iuf" or not np.isin(value, (0, 1)).all():
        raise TypeError("a condition must be true or false, or 0 or 1, so write a comparison")
    return np.asarray(value, dtype=bool)


def choose(condition: Any, x: Any, y: Any) -> Any:
    """Return `x` where the condition holds and `y` elsewhere, as `np.where` does."""
    if _kind(condition) not in "biuf":
        raise TypeError("a condition must be true or false, so write a comparison")
    return np.where(*align_rows(map(without_levels, (condition, x, y))))


def is_in(value: Any, choices: Iterable[Any], invert: bool = False) -> Any:
    """Return whether each row's value is among the choices or, with `invert`, is not."""
    if isinstance(choices, str):
        raise TypeError(f"the choices must be a list, such as [{choices!r}]")
    listed = [in_type_of(choice, value) for choice in choices]
    is_listed = pd.Series(value).isin(listed).to_numpy()
    return ~is_listed if invert else is_listed


def in_type_of(constant: Any, column: Any) -> Any:
    """Convert a constant to the type of the column that it is compared with.

    The number 1 becomes the label "1" beside text, since the levels of a pandas categorical arrive
    as text. Text becomes a number beside numbers, and a date or duration beside times. A constant
    that cannot match any row, or is ambiguous, is refused.
    """
    column_kind = _kind(column)
    constant_kind = _kind(constant)
    if column_kind == "O" and constant_kind in "biuf":
        labels = column.cat.categories if is_levels(column) else pd.unique(column)
        labels = [label for label in labels if isinstance(label, str)]
        numbers = [as_number(label) for label in labels]
        if numbers.count(constant) > 1:
            raise TypeError(f"several labels spell {constant}, so give the one meant in quotes")
        if constant in numbers:
            return labels[numbers.index(constant)]
        if labels and all(number is None for number in numbers):
            raise TypeError(f"it compares text, such as {labels[0]!r}, with the number {constant}")
    elif column_kind in "biuf" and isinstance(constant, str):
        number = as_number(constant)
        if number is None:
            raise TypeError(f"it compares numbers with the text {constant!r}")
        return number
    elif column_kind in "mM" and constant_kind in "biuf":
        raise TypeError(f"it compares times with the number {constant}")
    elif column_kind in "mM" and isinstance(constant, str):
        if column_kind == "M" and re.match(r"\d\d?[-/.]\d", constant):
            raise TypeError(
                f"{constant!r} may have its day or its month first, so write 2020-12-31"
            )
        if column_kind == "m":
            return pd.Timedelta(constant)
        return pd.Timestamp(constant, tz=getattr(column.dtype, "tz", None))
    return constant


def as_number(text: str) -> float | None:
    """Return the integer, float or boolean that the text spells, or else None."""
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return {"True": True, "False": False}.get(text)


def is_levels(value: Any) -> bool:
    """Return whether the value is a pandas categorical."""
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def without_levels(value: Any) -> Any:
    """Turn a pandas categorical into a plain array, and return any other value as it is.

    pandas treats a categorical according to the levels that it has, which depend on the other rows.
    """
    return in_standard_type(np.asarray(value)) if is_levels(value) else value


def align_rows(values: Iterable[Any]) -> tuple[Any, ...]:
    """Reshape each vector to rows × 1 if another value is a matrix, so that their rows match."""
    values = tuple(values)
    if all(getattr(value, "ndim", 0) < 2 for value in values):
        return values
    return tuple(
        np.asarray(value)[:, None] if getattr(value, "ndim", 0) == 1 else value for value in values
    )


def in_standard_type(value: Any) -> Any:
    """Return the result of a step with its numbers in 64 bits and its text as objects.

    Levels and times stay pandas Series, and any other Series becomes an array.
    """
    if isinstance(value, pd.Series):
        if is_levels(value) or value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype):
            return value
        value = value.to_numpy()
    if type(value) is not np.ndarray:
        return value
    kind = value.dtype.kind
    if kind == "O" and value.ndim == 1:
        inferred = pd.Series(value, dtype=object).infer_objects()
        return value if inferred.dtype.kind == "O" else in_standard_type(inferred)
    if kind in "UT":
        return value.astype(object)
    if kind in "iu" and (value.dtype != np.uint64 or value.max(initial=0) < 2**63):
        return value.astype(np.int64, copy=False)
    return value.astype(np.float64, copy=False) if kind == "f" else value


def _kind(value: Any) -> str:
    """Return NumPy's letter for the value's type, with "O" for text and "?" if it has none."""
    if isinstance(value, str):
        return "O"
    if isinstance(value, Real) and not hasattr(value, "dtype"):
        if isinstance(value, bool):
            return "b"
        return "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "?"))


def _calculate(function: np.ufunc, values: tuple[Any, ...], are_integers: bool) -> Any:
    """Apply a function to numbers: exactly for integers that cannot overflow, else in doubles."""
    doubles = function(*(np.asarray(value, dtype=np.float64) for value in values))
    if not are_integers or function is np.reciprocal or not (np.abs(doubles) < 2**62).all():
        return doubles
    try:
        # Multiplying by 1 turns booleans into integers, and leaves integers as they are.
        exact = function(*(value * 1 for value in values))
    except (ValueError, OverflowError):  # A power is negative, or a constant exceeds 64 bits.
        return doubles
    has_wrapped = exact.dtype.kind == "u" and (doubles < 0).any()
    return doubles if has_wrapped else exact


def _have_order(*values: Any) -> bool:
    """Return whether `<` and its like have a meaning between these values."""
    categoricals = [value for value in values if is_levels(value)]
    if categoricals:
        return all(value.cat.ordered for value in categoricals)
    # As text, "10" would come before 9.
    kinds = {_kind(value) for value in values if not isinstance(value, str)}
    return "O" not in kinds or kinds.isdisjoint("biuf")


def _compare(function: np.ufunc, left: Any, right: Any) -> Any:
    """Compare two values row by row, after converting a constant to the other side's type."""
    if function in _ORDERINGS and not _have_order(left, right):
        raise TypeError(
            "text has no order, so make the column numbers, dates or an Enum of all its levels"
        )
    if np.ndim(right) == 0:
        right = in_type_of(right, left)
    elif np.ndim(left) == 0:
        left = in_type_of(left, right)
    elif function not in _ORDERINGS:
        left = without_levels(left)
        right = without_levels(right)
        if (_kind(left) in "biuf") != (_kind(right) in "biuf"):
            raise TypeError("it compares numbers with text or times")
    return _COMPARISONS[function](left, right)
