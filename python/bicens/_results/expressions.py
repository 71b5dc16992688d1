"""A fit's methods can take polars expressions, and then return an expression themselves.

Such a call is recorded and not run. When polars evaluates the query, it runs the call on one batch
of rows after another, with each expression replaced by its column of values.
"""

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

# A method is given at most this many rows in one call, which bounds the memory of its arrays.
_ROWS_AT_ONCE = 1_000_000
# The columns that hold the values of a call's expressions have names that begin with this.
_PLACEHOLDER_PREFIX = "(expression "


class Predicting(Protocol[Options]):
    """A `predict` method gives an expression for an expression, and a table for a table."""

    @overload
    def __call__(  # type: ignore[overload-overlap, unused-ignore]
        self, data: pl.Expr, *arguments: Options.args, **keywords: Options.kwargs
    ) -> pl.Expr: ...
    @overload
    def __call__(
        self, data: Data | None = None, *arguments: Options.args, **keywords: Options.kwargs
    ) -> pl.DataFrame: ...


def accepts_time_expressions(method: Method) -> Method:
    """Decorate a method of times, such as `survival`, so that any time may be an expression.

    The result is then an expression too, which is null in the rows where a time is missing.
    """

    @wraps(method)
    def accepting(self: object, *times: object, **named: object) -> Any:
        """Call the method, or return an expression that will call it."""
        if not any(isinstance(time, pl.Expr) for time in (*times, *named.values())):
            return method(self, *times, **named)
        refuse_several_times(times, named)
        call = DeferredCall.of(method.__name__, times, named)
        compute = partial(_evaluate_at_times, self, call)
        expression = batch_expression(call.inputs, compute, pl.Float64(), is_row_by_row=True)
        return expression.alias(method.__name__)

    return cast(Method, accepting)


def accepts_covariate_expressions(
    method: Callable[Concatenate[Any, Data, Options], pl.DataFrame],
) -> Predicting[Options]:
    """Decorate `predict`, so that an expression of the covariates may take the place of the table.

    The result is then an expression for the column `estimate` of the predictions.
    """

    @wraps(method)
    def accepting(self: Any, data: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """Call the method, or return an expression that will call it."""
        if not isinstance(data, pl.Expr):
            return method(self, data, *arguments, **keywords)
        refuse_several_times(arguments, keywords)
        call = DeferredCall.of(method.__name__, arguments, keywords)
        compute = partial(predict_estimates, self, call)
        dtype = self._prediction_type(keywords.get("of"))
        return batch_expression([data, *call.inputs], compute, dtype, self._predicts_row_by_row)

    return cast("Predicting[Options]", accepting)


class _Placeholder(NamedTuple):
    """A placeholder stands for an expression among the arguments of a deferred call."""

    name: str
    """The name of the column in which the expression's values arrive."""


@dataclass(frozen=True)
class DeferredCall:
    """A deferred call records a method and its arguments, to be run when polars has their values.

    It is a record and not a closure, so that a query that holds it can be pickled.
    """

    method: str
    """The name of the method."""
    arguments: tuple[object, ...]
    """The positional arguments, with a placeholder for each expression."""
    keywords: Mapping[str, object]
    """The keyword arguments, with a placeholder for each expression."""
    inputs: list[pl.Expr]
    """The expressions, named as their placeholders. Polars computes them on the whole table."""

    @classmethod
    def of(
        cls, method: str, arguments: Sequence[object], keywords: Mapping[str, object]
    ) -> "DeferredCall":
        """Record a call, with a placeholder for each expression among its arguments."""
        inputs: list[pl.Expr] = []

        def register(expression: pl.Expr) -> _Placeholder:
            """Add an expression to the inputs, and return its placeholder."""
            name = f"{_PLACEHOLDER_PREFIX}{len(inputs) + 1})"
            inputs.append(expression.alias(name))
            return _Placeholder(name)

        plain_arguments = _replace_nested(arguments, pl.Expr, register)
        plain_keywords = _replace_nested(keywords, pl.Expr, register)
        return cls(method, plain_arguments, plain_keywords, inputs)

    def run(
        self, fit: object, leading: Sequence[object], get_column: Callable[[str], object]
    ) -> Any:
        """Call a fit's method with the `leading` arguments, followed by the recorded ones.

        Each placeholder is replaced by what `get_column` returns for its name.
        """

        def fill(placeholder: _Placeholder) -> object:
            """Return the column that a placeholder stands for."""
            return get_column(placeholder.name)

        arguments = _replace_nested(self.arguments, _Placeholder, fill)
        keywords = _replace_nested(self.keywords, _Placeholder, fill)
        return getattr(fit, self.method)(*leading, *arguments, **keywords)


def refuse_several_times(arguments: Sequence[object], keywords: Mapping[str, object]) -> None:
    """Refuse an array among the arguments of an expression, since a row has only one result."""
    for value in (*arguments, *keywords.values()):
        if not isinstance(value, pl.Expr | Mapping | tuple) and np.ndim(cast(Any, value)) > 0:
            raise _several_times_error()


def _replace_nested(value: Any, kind: type, change: Callable[[Any], object]) -> Any:
    """Apply `change` to every instance of `kind` within nested dicts, tuples and lists.

    Lists come back as tuples.
    """
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Mapping):
        return {key: _replace_nested(item, kind, change) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_replace_nested(item, kind, change) for item in value)
    return value


def _evaluate_at_times(fit: object, call: DeferredCall, rows: pl.DataFrame) -> pl.Series:
    """Run a method of times on a batch of rows. A row with a null or NaN time gets null."""
    complete = rows.with_row_index().fill_nan(None).drop_nulls()
    values = np.full(rows.height, np.nan)
    if complete.height:
        values[complete["index"].to_numpy()] = call.run(fit, [], complete.get_column)
    return pl.Series(values, nan_to_null=True)


def predict_estimates(fit: object, call: DeferredCall, rows: pl.DataFrame) -> pl.Series:
    """Run `predict` on a batch of rows, and return one estimate for each."""
    # A placeholder becomes its column's name, which is read without starting a query.
    estimates: pl.Series = call.run(fit, [rows], str)["estimate"]
    if len(estimates) != rows.height:
        raise _several_times_error()
    return estimates


def batch_expression(
    inputs: Sequence[pl.Expr],
    compute: Callable[[pl.DataFrame], pl.Series],
    dtype: pl.DataType,
    is_row_by_row: bool,
) -> pl.Expr:
    """Return the expression that runs `compute` on a table of the inputs.

    If `is_row_by_row`, a row's result depends on no other row, so the table may come in batches.

    polars assumes that a function cannot fail, and may run it on rows that an earlier filter or
    join removes. It does not do so with an index into an array. So the values leave the function
    in arrays of one, and are then taken out.
    """
    batch = partial(_compute_batch, compute, dtype, is_row_by_row)
    arrays = pl.struct(inputs).map_batches(batch, pl.Array(dtype, 1), is_elementwise=is_row_by_row)
    return arrays.arr.get(0, null_on_oob=False).alias("estimate")


def _compute_batch(
    compute: Callable[[pl.DataFrame], pl.Series],
    dtype: pl.DataType,
    is_row_by_row: bool,
    packed: pl.Series,
) -> pl.Series:
    """Unpack a struct of inputs, run `compute` on it, and return each value in an array of one."""
    if packed.is_empty():
        return pl.Series(dtype=pl.Array(dtype, 1))
    rows = packed.struct.unnest()
    # The covariates may come as several columns, or packed by `pl.struct` into one.
    given = [name for name in rows.columns if not name.startswith(_PLACEHOLDER_PREFIX)]
    if len(given) == 1 and rows.schema[given[0]] == pl.Struct:
        rows = rows.unnest(given)
    parts = rows.iter_slices(_ROWS_AT_ONCE) if is_row_by_row else [rows]
    values = pl.concat([compute(part) for part in parts])
    if len(values) != rows.height:
        raise _several_times_error()
    return values.cast(dtype).reshape((-1, 1))


def _several_times_error() -> DataError:
    """Return the error for a call that would give an expression several values in a row."""
    return DataError(
        "An expression has one value in each row, so every time must be a single value or an "
        "expression. For several times, make an expression for each."
    )
