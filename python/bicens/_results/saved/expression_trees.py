"""A saved fit holds a polars expression as a tree in JSON, whose operations are on a closed list.

polars cannot be handed whatever a file holds: it unpickles the Python functions in an expression,
loads the libraries of plugins, and trusts the bytes of a literal column. So only the operations
below reach it, and literal columns are saved as plain values and encoded anew on opening.
"""

import io
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from bicens._errors import DataError
from bicens._results.plain_values import UNREADABLE, column_in_place_of
from bicens._results.saved.archive import Damaged, parse_json

# In polars' JSON, an operation or type that has content is a key with a capital letter. These have
# none but numbers, text and other expressions. Those without content, like "Abs", are harmless.
_OPERATIONS = {
    *("Alias", "BinaryExpr", "Cast", "Column", "Function", "Ternary", "Over", "Window"),
    *("Literal", "Dyn", "Scalar", "List", "Series", "Null", "Boolean", "Str", "String"),
    *("Int", "Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"),
    *("StringOwned", "Float", "Float32", "Float64", "Date", "Datetime", "Duration", "Time"),
    *("IsIn", "IsBetween", "Clip", "Cut", "Round", "Pow", "Log", "Trigonometry", "Rank"),
    *("Replace", "ReplaceStrict", "SumHorizontal", "MeanHorizontal", "Range", "IntRange"),
    *("StringExpr", "ConcatHorizontal", "Contains", "Format", "Strptime"),
    *("TemporalExpr", "DatetimeFunction", "TotalDays", "TotalHours", "TotalSeconds"),
    *("Agg", "Min", "Max", "Mean", "Median", "Quantile", "Std", "Var", "Sum", "First", "Last"),
}
# These keys hold a literal column, in Arrow's bytes.
_COLUMN_KEYS = ("List", "Series")


class _NotListed(Exception):
    """An expression has something that is not on the closed list. The message names it."""


def as_tree(expression: pl.Expr) -> tuple[str, list[pl.Series], str]:
    """Return an expression's tree in JSON, its literal columns, and its text.

    An expression that could not be opened safely is refused.
    """
    columns: list[pl.Series] = []

    def take_column(content: Any) -> None:
        """Keep a literal column apart, and leave null in its place."""
        columns.append(pl.select(_from_json({"Literal": {"Series": content}})).to_series())

    try:
        whole = _to_json(expression)
        tree = _checked(_with_infinities(whole, expression), take_column)
        _from_json(_with_columns(tree, columns))
    except (_NotListed, *UNREADABLE) as error:
        cause = str(error) if isinstance(error, _NotListed) else "a part that has no plain form"
        raise DataError(
            f"This fit cannot be saved, because its expression {expression} holds {cause}, and a "
            "saved file holds only what is known to be safe to open. Compute the expression as a "
            "column and fit with that column's name, or pickle the fit."
        ) from None
    return json.dumps(tree), columns, str(expression)


def from_tree(tree: str, columns: list[pl.Series], text: str) -> pl.Expr:
    """Rebuild an expression from what `as_tree` returned, if all its operations are listed."""
    try:
        whole = _with_columns(parse_json(tree.encode()), columns)
    except _NotListed as error:
        raise Damaged(f"an expression holds {error}") from None
    try:
        return _from_json(whole)
    except UNREADABLE:
        return column_in_place_of(text)


def _checked(node: Any, convert_column: Callable[[Any], Any]) -> Any:
    """Return a copy of an expression's tree, and raise _NotListed for an operation not allowed.

    The content of each literal column is replaced by what `convert_column` returns for it.
    """
    if isinstance(node, list):
        return [_checked(child, convert_column) for child in node]
    if not isinstance(node, dict):
        return node
    copy = {}
    for key, child in node.items():
        if not key.islower() and key not in _OPERATIONS:
            is_python = key in ("AnonymousFunction", "RenameAlias")
            raise _NotListed("a Python function" if is_python else f"the operation {key!r}")
        is_column = key in _COLUMN_KEYS and not isinstance(child, dict)
        copy[key] = convert_column(child) if is_column else _checked(child, convert_column)
    return copy


def _with_columns(tree: Any, columns: list[pl.Series]) -> Any:
    """Return a checked tree with the literal columns back in their places, in order."""
    remaining = iter(columns)

    def encode_next(_: Any) -> Any:
        """Return the next column in polars' own encoding."""
        column = next(remaining, None)
        if not isinstance(column, pl.Series):
            raise _NotListed("a literal column that is not given in plain values")
        return _to_json(pl.lit(column))["Literal"]["Series"]

    return _checked(tree, encode_next)


def _with_infinities(tree: Any, expression: pl.Expr) -> Any:
    """Return a tree in which an infinite or NaN literal, which JSON lacks, is cast from text.

    polars writes each of them as null, so they can be restored only if all are the same.
    """
    spellings = set(_non_finite_literals(expression))
    if len(spellings) > 1:
        raise _NotListed("more than one of the numbers inf, -inf and nan")
    if not spellings:
        return tree
    cast = _to_json(pl.lit(spellings.pop()).str.strip_chars().cast(pl.Float64))
    lost = _to_json(pl.lit(math.inf))
    return json.loads(json.dumps(tree).replace(json.dumps(lost), json.dumps(cast)))


def _non_finite_literals(expression: pl.Expr) -> Iterator[str]:
    """Yield "inf", "-inf" or "nan" for each such literal in an expression."""
    for number in (math.inf, -math.inf, math.nan):
        if expression.meta.eq(pl.lit(number)):
            yield str(number)
    for operand in expression.meta.pop():
        # A column or a literal is its own only operand.
        if not operand.meta.eq(expression):
            yield from _non_finite_literals(operand)


def _to_json(expression: pl.Expr) -> Any:
    """Return the parsed JSON in which polars writes an expression."""
    return json.loads(expression.meta.serialize(format="json"))


def _from_json(tree: Any) -> pl.Expr:
    """Have polars build the expression of a tree that has been checked."""
    return pl.Expr.deserialize(io.StringIO(json.dumps(tree)), format="json")
