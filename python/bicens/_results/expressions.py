"""A fit's functions as polars expressions, which are computed batch by batch."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._frames.tables import Data

Method = TypeVar("Method", bound=Callable[..., Any])
Options = ParamSpec("Options")

_ROWS_AT_ONCE = 1_000_000


class Predicting(Protocol[Options]):
    @overload
    def __call__(  # type: ignore[overload-overlap, unused-ignore]
        self, data: pl.Expr, *arguments: Options.args, **keywords: Options.kwargs
    ) -> pl.Expr: ...
    @overload
    def __call__(
        self, data: Data, *arguments: Options.args, **keywords: Options.kwargs
    ) -> pl.DataFrame: ...


def of_time_expressions(method: Method) -> Method:
    """For a function of times. If any is an expression so is the result, null where one is."""

    @wraps(method)
    def accepting(self: object, *times: object, **named: object) -> Any:
        if not any(isinstance(time, pl.Expr) for time in (*times, *named.values())):
            return method(self, *times, **named)
        call = _Call(times, named)

        def compute(rows: pl.DataFrame) -> pl.Series:
            known = rows.with_row_index().fill_nan(None).drop_nulls()
            values = np.full(rows.height, np.nan)
            if known.height:
                values[known["index"].to_numpy()] = call.on(method, [self], known.get_column)
            return pl.Series(values, nan_to_null=True)

        return _mapped(call.inputs, compute, pl.Float64(), True).alias(method.__name__)

    return cast(Method, accepting)


def of_covariate_expressions(
    method: Callable[Concatenate[Any, Data, Options], pl.DataFrame],
) -> Predicting[Options]:
    """For `predict`. If an expression takes the place of the table, it gives one of `estimate`."""

    @wraps(method)
    def accepting(self: Any, data: Any, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(data, pl.Expr):
            return method(self, data, *arguments, **keywords)
        call = _Call(arguments, keywords)

        def compute(rows: pl.DataFrame) -> pl.Series:
            table: pl.DataFrame = call.on(method, [self, rows], pl.col)
            return table["estimate"]

        dtype = self._prediction_type(keywords.get("of"))
        return _mapped([data, *call.inputs], compute, dtype, self._predicts_row_by_row)

    return cast("Predicting[Options]", accepting)


class _Call:
    """A call's arguments. Polars computes the expressions among them, on the whole table."""

    def __init__(self, arguments: Sequence[object], keywords: Mapping[str, object]) -> None:
        self._given = tuple(arguments), dict(keywords)
        for value in (*arguments, *keywords.values()):
            if not isinstance(value, pl.Expr | Mapping | tuple) and np.ndim(cast(Any, value)):
                raise _several_times()
        self.inputs: list[pl.Expr] = []
        self._names: dict[int, str] = {}
        _replacing(self._given, self._register)

    def on(
        self, method: Callable[..., Any], first: Sequence[object], column: Callable[[str], object]
    ) -> Any:
        arguments, keywords = _replacing(self._given, lambda it: column(self._names[id(it)]))
        return method(*first, *arguments, **keywords)

    def _register(self, expression: pl.Expr) -> None:
        name = self._names[id(expression)] = f"(expression {len(self.inputs) + 1})"
        self.inputs.append(expression.alias(name))


def _replacing(value: Any, change: Callable[[pl.Expr], object]) -> Any:
    if isinstance(value, Mapping):
        return {key: _replacing(each, change) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_replacing(each, change) for each in value)
    return change(value) if isinstance(value, pl.Expr) else value


def _mapped(
    inputs: Sequence[pl.Expr],
    compute: Callable[[pl.DataFrame], pl.Series],
    dtype: pl.DataType,
    is_row_by_row: bool,
) -> pl.Expr:
    def batch(packed: pl.Series) -> pl.Series:
        if packed.is_empty():
            return pl.Series(dtype=dtype)
        rows = packed.struct.unnest()
        parts = rows.iter_slices(_ROWS_AT_ONCE) if is_row_by_row else [rows]
        values = pl.concat([compute(part) for part in parts])
        if len(values) != rows.height:
            raise _several_times()
        return values.cast(dtype)

    return (
        pl.struct(inputs).map_batches(batch, dtype, is_elementwise=is_row_by_row).alias("estimate")
    )


def _several_times() -> DataError:
    return DataError(
        "An expression has one value in each row, so every time must be a single value or an "
        "expression. For several times, make an expression for each."
    )
