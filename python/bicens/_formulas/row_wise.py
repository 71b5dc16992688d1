"""Translate a term's code into a function that computes each row's value from that row alone.

Besides its own row, a value may depend only on what transforms such as center() have learned. The
code is translated into steps that are known to keep this rule. So whether a term is allowed depends
on its code alone, and never on how many rows there are or on how they are read.

A *term* here is a piece of Python in a formula, such as `log(x)`. A *step* is a function that
computes one node of its syntax tree. A *transform* is a function such as center() or bs() that
learns from the fitted rows. Its *state* is what it learned, and its *settings* are its arguments
after the column.
"""

import ast
import builtins
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bicens._errors import DataError, first_line
from bicens._formulas import vocabulary
from bicens._formulas.arithmetic import apply_ufunc, choose, in_standard_type, is_in
from bicens._formulas.syntax import dotted_name, parse_code, write_code
from bicens._formulas.transforms import LEARNED_SETTINGS, SETTINGS, basis_width, transform
from bicens._formulas.vocabulary import CONSTANTS, REPLACEMENTS, RowFunction

# A State holds what transforms such as center() and bs() have learned, by their text.
State: TypeAlias = dict[str, Any]
# A Step computes one node of the syntax tree, from the columns by name and the state.
Step: TypeAlias = Callable[[Mapping[str, Any], State], Any]

_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.remainder,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitXor: np.bitwise_xor,
    **dict.fromkeys((ast.And, ast.BitAnd), np.bitwise_and),
    **dict.fromkeys((ast.Or, ast.BitOr), np.bitwise_or),
    **dict.fromkeys((ast.Not, ast.Invert), np.invert),
    ast.Eq: np.equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.NotEq: np.not_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# pandas keeps its methods for times, text and levels under these attributes.
_ACCESSORS = ("dt", "str", "cat")
# These names are always R's constants.
_NEVER_COLUMNS = ("TRUE", "FALSE")
# With these, pandas and NumPy fill from other rows or write into a column.
_REFUSED_KEYWORDS = ("method", "limit", "inplace", "out", "ambiguous")


@dataclass(frozen=True)
class Code:
    """Code is a translated term: a function that computes it, and what is known of it."""

    run: Step
    """The function that computes the term. A transform that has no state yet learns one."""
    names: tuple[str, ...]
    """The columns that the term reads."""
    calls: tuple[str, ...]
    """The names of the functions that the term calls."""
    width: int
    """The number of columns of the term's widest basis, as far as the code tells."""
    uses_order: bool
    """Whether the order of a column's levels may matter."""


@lru_cache(maxsize=1024)
def translate(text: str) -> Code:
    """Translate a term's code, and refuse it if a row's value could depend on other rows."""
    tree = parse_code(text)
    if not any(_free_names(tree)):
        raise DataError(f"The term {text!r} reads no column. It must give one value for each row.")
    translator = Translator(text)
    run = translator.step(tree)
    _refuse_inner_categorical(text, tree)
    names = tuple(dict.fromkeys(translator.names))
    calls = tuple(dict.fromkeys(translator.calls))
    return Code(run, names, calls, translator.width, translator.uses_order)


def _refuse_inner_categorical(text: str, tree: ast.expr) -> None:
    """Refuse a term that computes with the result of C(), as in `I(C(g) * x)`."""
    while isinstance(tree, ast.Call) and dotted_name(tree.func) in ("C", "I") and tree.args:
        tree = tree.args[0]
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node is not tree)
    if any(dotted_name(call.func) == "C" for call in calls):
        raise DataError(
            f"The term {text!r} computes with C(), which makes levels and not numbers. "
            "For an interaction, write C(g):x outside I()."
        )


class Translator:
    """A Translator turns the nodes of a term's syntax tree into steps.

    On the way, it collects the other fields of the term's `Code`. All code that is evaluated as
    Python passes through `constant` or `learned_setting`, where safe_terms.py checks it.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self.names: list[str] = []
        self.calls: list[str] = []
        self.width = 1
        self.uses_order = False

    def step(self, node: ast.expr) -> Step:
        """Return the step that computes a node, and refuse a node that may read other rows."""
        if not any(_free_names(node)):
            value = self.constant(node)
            if np.ndim(value) or isinstance(value, set | dict):
                raise DataError(
                    f"The term {self._text!r} has {write_code(node)} in place of a column or of "
                    "one value. For a choice of values, write x in [1, 2]."
                )
            return lambda columns, state: value
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.UnaryOp(op, operand):
                return self._operator(op, operand)
            case ast.BinOp(left, op, right):
                return self._operator(op, left, right)
            case ast.BoolOp(op, values):
                return _fold(_OPERATORS[type(op)], [self.step(value) for value in values])
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                return _fold(np.bitwise_and, [self._operator(op, *pair) for op, pair in pairs])
            case ast.IfExp(test, body, orelse):
                return _compose(choose, *map(self.step, (test, body, orelse)))
            case ast.Call():
                return self._call(node)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript():
                return self._subscript(node)
        raise self._not_row_wise(write_code(node))

    def _column(self, name: str) -> Step:
        """Return the step that reads a column, and record the column's name."""
        self.names.append(name)
        return lambda columns, state: columns[name]

    def _operator(self, op: ast.AST, *operands: ast.expr) -> Step:
        """Return the step that applies an operator to one or two operands."""
        if isinstance(op, ast.In | ast.NotIn):
            choices = self.constant(operands[1])
            invert = isinstance(op, ast.NotIn)
            return _compose(lambda value: is_in(value, choices, invert), self.step(operands[0]))
        if type(op) not in _OPERATORS:
            raise self._not_row_wise(f"the operator {type(op).__name__}")
        self.uses_order |= isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        return _compose(partial(apply_ufunc, _OPERATORS[type(op)]), *map(self.step, operands))

    def _attribute(self, node: ast.Attribute) -> Step:
        """Return the step for an attribute such as `x.dt.year`, or a column with a dotted name."""
        owner, name = _split_member(node)
        # These are the fields of a result such as x.dt.isocalendar().
        of_calendar = isinstance(owner, ast.Call) and name in ("year", "week", "day")
        if vocabulary.is_attribute(name) or of_calendar:
            self.uses_order |= name == "cat.codes"
            return _compose(partial(vocabulary.attribute, name), self.step(owner))
        column = dotted_name(node)
        if column is None:
            raise self._not_row_wise(f".{name}")
        return self._column(column)

    def _subscript(self, node: ast.Subscript) -> Step:
        """Return the step for a subscript that stays within each row.

        That is `np.c_[x, z]`, a slice `x.str[:2]` of text, a column of a matrix or a spline basis,
        or an entry of a constant table that a column chooses.
        """
        owner = node.value
        index = node.slice
        match owner, index:
            case ast.Attribute(ast.Name("np"), "c_"), ast.Tuple(parts):
                return _compose(lambda *values: np.column_stack(values), *map(self.step, parts))
            case ast.Attribute(text, "str"), _:
                key = self._index(index)
                return _compose(lambda value: pd.Series(value).str[key], self.step(text))
            case (_, ast.Tuple([ast.Slice(None, None, None), _])) | (
                ast.Call(ast.Name("bs" | "cr" | "cs" | "cc")),
                ast.Constant(),
            ):
                key = self._index(index)
                return _compose(lambda value: value[key], self.step(owner))
        if any(_free_names(owner)):
            raise self._not_row_wise(write_code(node))
        table = np.asarray(self.constant(owner))
        return _compose(lambda positions: table[positions], self.step(index))

    def _index(self, node: ast.expr) -> Any:
        """Return the value of a constant index, which may hold slices."""
        return self.constant(ast.Subscript(parse_code("np.s_"), node, ast.Load()))

    def _call(self, node: ast.Call) -> Step:
        """Return the step for a call of a transform, or of a known function or method."""
        name = dotted_name(node.func) or ""
        arguments = node.args
        # The keywords of **mapping have no names that could be checked, and come as "None".
        keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
        refused = [key for key in keywords if key in (*_REFUSED_KEYWORDS, "None")]
        if refused:
            raise self._not_row_wise(f"{write_code(node.func)}() with {refused[0]}=")
        self.calls.append(name)
        if name in SETTINGS:
            return self._transform(name, node, keywords)
        if isinstance(node.func, ast.Call) and dotted_name(node.func.func) == "np.vectorize":
            vectorized = vocabulary.vectorized(self.constant(node.func))
            return self._bind(vectorized, arguments, keywords)

        of_list = bool(arguments) and isinstance(arguments[0], ast.List | ast.Tuple)
        axis_node = keywords.get("axis")
        if axis_node is None and of_list and len(arguments) > 1:
            axis_node = arguments[1]
        axis = axis_node.value if isinstance(axis_node, ast.Constant) else axis_node
        function = vocabulary.find_function(name, axis, of_list)
        if function is None and isinstance(node.func, ast.Attribute) and not name.startswith("np."):
            owner, method = _split_member(node.func)
            function = vocabulary.find_method(method, axis)
            arguments = [owner, *arguments]
            self.uses_order |= method in ("lt", "le", "gt", "ge", "between")
        if function is None:
            raise self._unknown_function(name or write_code(node.func))
        return self._bind(function, arguments, keywords)

    def _bind(
        self, function: RowFunction, arguments: list[ast.expr], keywords: dict[str, ast.expr]
    ) -> Step:
        """Return the step that calls a function with these arguments."""
        parameters = function.parameters.split()
        by_name = {parameter.lstrip("*"): parameter for parameter in parameters}
        # An argument beyond the listed parameters must be a constant.
        by_position = parameters + ["-"] * len(arguments)
        positional_steps = list(map(self._argument, arguments, by_position))
        keyword_steps = {
            key: self._argument(node, by_name.get(key, "-")) for key, node in keywords.items()
        }

        def run(columns: Mapping[str, Any], state: State) -> Any:
            """Compute the arguments, and call the function."""
            values = [step(columns, state) for step in positional_steps]
            named_values = {key: step(columns, state) for key, step in keyword_steps.items()}
            return in_standard_type(function.call(*values, **named_values))

        return run

    def _argument(self, node: ast.expr, parameter: str) -> Step:
        """Return the step for one argument: a list of columns, a column, or a constant.

        `parameter` says which of these is allowed, in the notation of `RowFunction.parameters`.
        """
        if parameter[0] == "*" and isinstance(node, ast.List | ast.Tuple):
            return _compose(lambda *values: list(values), *map(self.step, node.elts))
        if parameter[0] not in "-*":
            return self.step(node)
        value = self.constant(node)
        return lambda columns, state: value

    def _transform(self, name: str, node: ast.Call, keywords: dict[str, ast.expr]) -> Step:
        """Return the step for a transform that learns from the data, such as center() or bs().

        A setting that the fit keeps may be computed from whole columns, as in
        `knots=np.quantile(x, 0.5)`. That happens once, when the transform learns its state.
        """
        if not 1 <= len(node.args) <= 1 + len(SETTINGS[name]):
            raise DataError(f"In the term {self._text!r}, {name}() takes one column, given first.")
        input_step = self.step(node.args[0])
        state_key = write_code(node)
        by_position = dict(zip(SETTINGS[name], node.args[1:], strict=False))
        given_twice = by_position.keys() & keywords.keys()
        if given_twice:
            raise DataError(
                f"In the term {self._text!r}, {name}() takes one column, and then "
                f"{min(given_twice)}."
            )
        learned = {}
        fixed = {}
        for key, setting in (by_position | keywords).items():
            columns_read = _columns_in_setting(setting) if key in LEARNED_SETTINGS else []
            if columns_read:
                learned[key] = self.learned_setting(setting)
                self.names += columns_read
            else:
                fixed[key] = self.constant(setting)
        try:
            self.width = max(self.width, basis_width(name, fixed))
        except DataError as error:
            raise DataError(f"In the term {self._text!r}: {error}") from error

        def run(columns: Mapping[str, Any], state: State) -> Any:
            """Apply the transform, and first compute its learned settings if it has no state."""
            transform_state = state.setdefault(state_key, {})
            settings = dict(fixed)
            if learned and not transform_state:
                series = {column: pd.Series(values) for column, values in columns.items()}
                for key, setting in learned.items():
                    settings[key] = _evaluate_as_python(setting, series)
                if any(np.ndim(settings[key]) for key in learned if key != "knots"):
                    raise TypeError(f"{name}() takes one column, and then single values")
            values = input_step(columns, state)
            return in_standard_type(transform(name, values, settings, transform_state))

        return run

    def learned_setting(self, node: ast.expr) -> ast.expr:
        """Return the code of a setting that reads whole columns, unchanged.

        The code is later evaluated as Python. The subclass in safe_terms.py overrides this method
        to check it.
        """
        return node

    def constant(self, node: ast.expr) -> Any:
        """Return the value of a node, and refuse one that reads a column or draws at random."""
        for name in _free_names(node):
            if name not in CONSTANTS and not hasattr(builtins, name):
                raise DataError(
                    f"The term {self._text!r} depends on other rows, or on a variable: it has "
                    f"{name!r} where only a constant can stand. Write the value itself, in quotes "
                    "if it is text, or compute the term as a column first."
                )
        for inner in ast.walk(node):
            if isinstance(inner, ast.Call):
                name = dotted_name(inner.func) or ""
                if name in REPLACEMENTS and not hasattr(builtins, name):
                    raise self._unknown_function(name)
            elif isinstance(inner, ast.Attribute) and inner.attr == "random":
                raise self._not_row_wise("np.random")
        try:
            return _evaluate_as_python(node, {})
        except Exception as error:  # The term is the user's code, and may raise anything.
            raise DataError(
                f"The term {self._text!r} cannot be computed: {first_line(error)}. Correct it."
            ) from error

    def _unknown_function(self, name: str) -> DataError:
        """Return the error for a function that a term may not call, with what to write instead."""
        if name in REPLACEMENTS:
            remedy = f"Write {REPLACEMENTS[name]}"
        elif vocabulary.find_function(f"np.{name}", None, False):
            remedy = f"Write np.{name}"
        elif "." in name or name in ("lag", "sd", "len", "rank") or hasattr(np, name):
            return self._not_row_wise(f"{name}()")
        else:
            remedy = "A formula does not see your own functions: compute it as a column first"
        return DataError(
            f"In the term {self._text!r}, the function {name!r} is not defined. {remedy}."
        )

    def _not_row_wise(self, what: str) -> DataError:
        """Return the error for a piece of code, `what`, that may read other rows."""
        return DataError(
            f"The term {self._text!r} depends on other rows, or may: {what} is not known to take "
            "each row alone, so it could change meaning on new data. Use center(), scale() or "
            "poly(), or compute it as a column first."
        )


def _compose(function: Callable[..., Any], *steps: Step) -> Step:
    """Return the step that calls `function` on the results of `steps`."""
    return lambda columns, state: in_standard_type(
        function(*(step(columns, state) for step in steps))
    )


def _fold(function: np.ufunc, steps: list[Step]) -> Step:
    """Return the step that joins the results of `steps` by one operator, as in `a and b and c`."""
    return _compose(lambda *values: reduce(partial(apply_ufunc, function), values), *steps)


def _split_member(node: ast.Attribute) -> tuple[ast.expr, str]:
    """Split an attribute into its owner and its name, as `seen.dt.hour` into `seen`, "dt.hour"."""
    owner = node.value
    if isinstance(owner, ast.Attribute) and owner.attr in _ACCESSORS:
        return owner.value, f"{owner.attr}.{node.attr}"
    return owner, node.attr


def _free_names(node: ast.AST) -> Iterator[str]:
    """Yield the names under a node that may be columns.

    A name that is called is a function, whatever the data hold. The variables of a lambda or of a
    comprehension are not columns either.
    """
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]) | ast.Name(name):
            if name not in _NEVER_COLUMNS:
                yield name
        case ast.Attribute(ast.Name("np" | "contr")):
            return
        case ast.Call(ast.Name(), arguments, keywords):
            for argument in [*arguments, *keywords]:
                yield from _free_names(argument)
        case ast.Lambda() | ast.ListComp() | ast.DictComp() | ast.GeneratorExp():
            bound = set()
            for inner in ast.walk(node):
                if isinstance(inner, ast.arg):
                    bound.add(inner.arg)
                elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                    bound.add(inner.id)
            for child in ast.iter_child_nodes(node):
                yield from (name for name in _free_names(child) if name not in bound)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _free_names(child)


def _columns_in_setting(setting: ast.expr) -> list[str]:
    """Return the columns that a transform's setting reads. A lone T or F is R's constant."""
    return [] if dotted_name(setting) in ("T", "F") else list(_free_names(setting))


def _evaluate_as_python(node: ast.expr, columns: Mapping[str, Any]) -> Any:
    """Evaluate a node as ordinary Python, which sees the constants and these whole columns."""
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<term>", "eval")
    return eval(code, {**CONSTANTS, **columns, "Q": columns.__getitem__})
