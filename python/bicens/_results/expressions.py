"""A fit's functions as polars expressions, which are computed batch by batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar, cast, overload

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
        call = _Call.of(self, method.__name__, times, named)
        compute = partial(_at_known_times, call)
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
        call = _Call.of(self, method.__name__, arguments, keywords)
        compute = partial(_predicted, call)
        dtype = self._prediction_type(keywords.get("of"))
        return _mapped([data, *call.inputs], compute, dtype, self._predicts_row_by_row)

    return cast("Predicting[Options]", accepting)


class _Input(NamedTuple):
    """Stands among a call's arguments for an expression, whose values come under this name."""

    name: str


@dataclass(frozen=True)
class _Call:
    """A call of a fit's method, as plain values, so that a query that holds it can be pickled."""

    fit: object
    method: str
    arguments: tuple[object, ...]
    keywords: Mapping[str, object]
    inputs: list[pl.Expr]
    """The expressions among the arguments. Polars computes them, on the whole table."""

    @classmethod
    def of(
        cls, fit: object, method: str, arguments: Sequence[object], keywords: Mapping[str, object]
    ) -> "_Call":
        for value in (*arguments, *keywords.values()):
            if not isinstance(value, pl.Expr | Mapping | tuple) and np.ndim(cast(Any, value)):
                raise _several_times()
        inputs: list[pl.Expr] = []

        def register(expression: pl.Expr) -> _Input:
            name = f"(expression {len(inputs) + 1})"
            inputs.append(expression.alias(name))
            return _Input(name)

        plain_arguments, plain_keywords = _replacing((arguments, keywords), pl.Expr, register)
        return cls(fit, method, plain_arguments, plain_keywords, inputs)

    def run(self, first: Sequence[object], column: Callable[[str], object]) -> Any:
        """Call the method with `first`, and then its arguments with each input as its `column`."""
        given = (self.arguments, self.keywords)
        arguments, keywords = _replacing(given, _Input, lambda it: column(it.name))
        return getattr(self.fit, self.method)(*first, *arguments, **keywords)


def _replacing(value: Any, kind: type, change: Callable[[Any], object]) -> Any:
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Mapping):
        return {key: _replacing(each, kind, change) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_replacing(each, kind, change) for each in value)
    return value


def _at_known_times(call: _Call, rows: pl.DataFrame) -> pl.Series:
    known = rows.with_row_index().fill_nan(None).drop_nulls()
    values = np.full(rows.height, np.nan)
    if known.height:
        values[known["index"].to_numpy()] = call.run([], known.get_column)
    return pl.Series(values, nan_to_null=True)


def _predicted(call: _Call, rows: pl.DataFrame) -> pl.Series:
    table: pl.DataFrame = call.run([rows], pl.col)
    return table["estimate"]


def _mapped(
    inputs: Sequence[pl.Expr],
    compute: Callable[[pl.DataFrame], pl.Series],
    dtype: pl.DataType,
    is_row_by_row: bool,
) -> pl.Expr:
    """Return the expression that runs `compute` on batches of the inputs.

    polars assumes that a function cannot fail, and may run it on rows that an earlier filter or
    join removes. It does not do so with an index into an array. So the values leave the function
    in arrays of one, and are then taken out.
    """
    batch = partial(_computed, compute, dtype, is_row_by_row)
    arrays = pl.struct(inputs).map_batches(batch, pl.Array(dtype, 1), is_elementwise=is_row_by_row)
    return arrays.arr.get(0, null_on_oob=False).alias("estimate")


def _computed(
    compute: Callable[[pl.DataFrame], pl.Series],
    dtype: pl.DataType,
    is_row_by_row: bool,
    packed: pl.Series,
) -> pl.Series:
    if packed.is_empty():
        return pl.Series(dtype=pl.Array(dtype, 1))
    rows = packed.struct.unnest()
    parts = rows.iter_slices(_ROWS_AT_ONCE) if is_row_by_row else [rows]
    values = pl.concat([compute(part) for part in parts])
    if len(values) != rows.height:
        raise _several_times()
    return values.cast(dtype).reshape((-1, 1))


def _several_times() -> DataError:
    return DataError(
        "An expression has one value in each row, so every time must be a single value or an "
        "expression. For several times, make an expression for each."
    )
