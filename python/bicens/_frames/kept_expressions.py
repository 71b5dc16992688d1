"""This module says whether a polars expression that a fit has kept can be computed on new rows.

An expression is *row-wise* if its value in a row depends on that row alone. Any other, such as a
comparison with the median, would mean something else in another table. The answer is read from the
tree in which polars writes the expression as JSON, so it needs neither the fitted nor the new rows.
"""

import json
from collections.abc import Iterable
from typing import Any

import polars as pl

from bicens._errors import DataError
from bicens._frames.tables import Column

# These are polars' names for the row-wise functions, and for families of them such as the methods
# of `.dt`. A function that is not listed is taken to read other rows.
_ROW_WISE_FUNCTIONS = {
    *("Abs", "Negate", "Sign", "Floor", "Ceil", "Round", "RoundSF", "Truncate", "Clip"),
    *("Pow", "Exp", "Log", "Log1p", "Trigonometry", "Atan2", "Cut"),
    *("FillNull", "Coalesce", "AsStruct", "ToPhysical", "Hash", "Replace", "ReplaceStrict"),
    *("MinHorizontal", "MaxHorizontal", "SumHorizontal", "MeanHorizontal"),
    *("StringExpr", "TemporalExpr", "StructExpr", "ListExpr", "ArrayExpr", "BinaryExpr"),
    *("Not", "IsNull", "IsNotNull", "IsNan", "IsNotNan", "IsFinite", "IsInfinite"),
    *("IsIn", "IsBetween", "IsClose", "AllHorizontal", "AnyHorizontal"),
}
# These functions look a value up in a table, which is given by their second and third inputs.
_LOOKUPS = ("IsIn", "Replace", "ReplaceStrict")
# Each of these nodes is row-wise if the nodes under the listed keys are.
_OPERANDS = {
    "BinaryExpr": ("left", "right"),
    "Ternary": ("predicate", "truthy", "falsy"),
    "Cast": ("expr",),
}


def is_row_wise(column: Column) -> bool:
    """Say whether a column or an expression is known to take each row's value from that row."""
    if isinstance(column, str) or column.meta.is_column():
        return True
    try:
        tree = json.loads(column.meta.undo_aliases().meta.serialize(format="json"))
    except pl.exceptions.PolarsError:
        return False
    return _is_row_wise_node(tree)


def refuse_unless_row_wise(columns: Iterable[Column], role: str) -> None:
    """Raise a DataError if one of a fit's expressions may mean something else in new rows.

    `role` says what the expressions give, and completes "The fit took ...".
    """
    for column in columns:
        if not is_row_wise(column):
            raise DataError(
                f"The fit took {role} from the expression {column}, which is not known to be "
                "computed row by row, and so could mean something else in new rows. Compute it "
                "as a column, fit with that column's name, and give the new rows that column too."
            )


def _is_row_wise_node(node: Any) -> bool:
    """Say whether a node of an expression's tree, and every node under it, is row-wise."""
    kind = _name_of(node)
    if kind in ("Column", "Selector"):
        return True
    if kind == "Literal":
        # A literal column is matched to the rows by their position.
        return _name_of(node[kind]) not in ("Series", "Range")
    if kind == "Alias":
        return _is_row_wise_node(node[kind][0])
    if kind in _OPERANDS:
        return all(_is_row_wise_node(node[kind][key]) for key in _OPERANDS[kind])
    if kind == "AnonymousFunction":
        # polars marks the Python functions of map_elements, NumPy's ufuncs, and those that the user
        # has declared elementwise. In polars 1.30, map_elements has the mark APPLY_LIST.
        marks = str(node[kind].get("options"))
        is_declared = "ROW_SEPARABLE" in marks or "APPLY_LIST" in marks
        return is_declared and all(map(_is_row_wise_node, node[kind]["input"]))
    return kind == "Function" and _is_row_wise_call(node[kind]["function"], node[kind]["input"])


def _is_row_wise_call(function: Any, inputs: list[Any]) -> bool:
    """Say whether one of polars' own functions is row-wise when it is given these inputs."""
    name = _name_of(function)
    if name == "Boolean":
        name = _name_of(function[name])
    if name == "StringExpr" and _name_of(function[name]) == "ConcatVertical":
        return False
    if name == "Bin" and '{"Breaks":' in json.dumps(function):
        # Given breaks are fixed, whereas a number of bins, quantiles and ranks depend on all rows.
        name = "Cut"
    if name in _LOOKUPS:
        if not all(map(_is_constant, inputs[1:3])):
            return False
        inputs = [inputs[0], *inputs[3:]]
    return name in _ROW_WISE_FUNCTIONS and all(map(_is_row_wise_node, inputs))


def _is_constant(node: Any) -> bool:
    """Say whether a node reads no column of the table, as a list of given values does."""
    return '{"Column":' not in json.dumps(node)


def _name_of(node: Any) -> str:
    """Return the name of a node's operation: its only key, or its text if it has no content."""
    return str(next(iter(node)) if isinstance(node, dict) else node)
