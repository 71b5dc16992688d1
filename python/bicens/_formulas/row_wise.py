"""The rule for a term: each row's value comes from that row, and from what transforms have learned.

A term's code is translated into steps that are known to keep the rule. Whether it is allowed thus
depends on the code alone, and never on how many rows there are or on how they are read.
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
from bicens._formulas.arithmetic import apply, choose, is_in, settled
from bicens._formulas.syntax import dotted, parse_code, spell
from bicens._formulas.transforms import LEARNED_SETTINGS, SETTINGS, basis_width, transform
from bicens._formulas.vocabulary import CONSTANTS, INSTEAD, RowFunction

# What transforms such as center() and bs() have learned, by their text.
State: TypeAlias = dict[str, Any]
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
_ACCESSORS = ("dt", "str", "cat")
_NEVER_COLUMNS = ("TRUE", "FALSE")
# With these, pandas and NumPy fill from other rows or write into a column.
_REFUSED_KEYWORDS = ("method", "limit", "inplace", "out", "ambiguous")


@dataclass(frozen=True)
class Code:
    run: Step
    """Takes the columns by name. An empty state is filled in."""
    names: tuple[str, ...]
    """The columns that it reads."""
    calls: tuple[str, ...]
    width: int
    """The columns of its widest basis, as far as the code tells."""
    uses_order: bool
    """Whether the order of a column's levels may matter."""


@lru_cache(maxsize=1024)
def translate(text: str) -> Code:
    translator, node = _Translator(text), parse_code(text)
    if not any(_free_names(node)):
        raise DataError(f"The term {text!r} reads no column. It must give one value for each row.")
    run = translator.step(node)
    while isinstance(node, ast.Call) and dotted(node.func) in ("C", "I") and node.args:
        node = node.args[0]
    calls = (each for each in ast.walk(node) if isinstance(each, ast.Call) and each is not node)
    if any(dotted(call.func) == "C" for call in calls):
        raise DataError(
            f"The term {text!r} computes with C(), which makes levels and not numbers. "
            "For an interaction, write C(g):x outside I()."
        )
    names, called = (tuple(dict.fromkeys(each)) for each in (translator.names, translator.calls))
    return Code(run, names, called, translator.width, translator.uses_order)


class _Translator:
    def __init__(self, text: str) -> None:
        self._text = text
        self.names: list[str] = []
        self.calls: list[str] = []
        self.width = 1
        self.uses_order = False

    def step(self, node: ast.expr) -> Step:
        if not any(_free_names(node)):
            if np.ndim(value := self._constant(node)) or isinstance(value, set | dict):
                raise DataError(
                    f"The term {self._text!r} has {spell(node)} in place of a column or of one "
                    "value. For a choice of values, write x in [1, 2]."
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
                return _joined(_OPERATORS[type(op)], [self.step(value) for value in values])
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                return _joined(np.bitwise_and, [self._operator(op, *pair) for op, pair in pairs])
            case ast.IfExp(test, body, orelse):
                return _then(choose, *map(self.step, (test, body, orelse)))
            case ast.Call():
                return self._call(node)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript():
                return self._subscript(node)
        raise self._not_row_wise(spell(node))

    def _column(self, name: str) -> Step:
        self.names.append(name)
        return lambda columns, state: columns[name]

    def _operator(self, op: ast.AST, *operands: ast.expr) -> Step:
        if isinstance(op, ast.In | ast.NotIn):
            choices, invert = self._constant(operands[1]), isinstance(op, ast.NotIn)
            return _then(lambda value: is_in(value, choices, invert), self.step(operands[0]))
        if type(op) not in _OPERATORS:
            raise self._not_row_wise(f"the operator {type(op).__name__}")
        self.uses_order |= isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        return _then(partial(apply, _OPERATORS[type(op)]), *map(self.step, operands))

    def _attribute(self, node: ast.Attribute) -> Step:
        owner, name = _member(node)
        of_calendar = isinstance(owner, ast.Call) and name in ("year", "week", "day")
        if vocabulary.is_attribute(name) or of_calendar:
            self.uses_order |= name == "cat.codes"
            return _then(partial(vocabulary.attribute, name), self.step(owner))
        if (column := dotted(node)) is None:
            raise self._not_row_wise(f".{name}")
        return self._column(column)

    def _subscript(self, node: ast.Subscript) -> Step:
        owner, index = node.value, node.slice
        match owner, index:
            case ast.Attribute(ast.Name("np"), "c_"), ast.Tuple(parts):
                return _then(lambda *values: np.column_stack(values), *map(self.step, parts))
            case ast.Attribute(text, "str"), _:
                key = self._index(index)
                return _then(lambda value: pd.Series(value).str[key], self.step(text))
            case (_, ast.Tuple([ast.Slice(None, None, None), _])) | (
                ast.Call(ast.Name("bs" | "cr" | "cs" | "cc")),
                ast.Constant(),
            ):
                key = self._index(index)
                return _then(lambda value: value[key], self.step(owner))
        if any(_free_names(owner)):
            raise self._not_row_wise(spell(node))
        return _then(np.asarray(self._constant(owner)).__getitem__, self.step(index))

    def _index(self, node: ast.expr) -> Any:
        return self._constant(ast.Subscript(parse_code("np.s_"), node, ast.Load()))

    def _call(self, node: ast.Call) -> Step:
        name, arguments = dotted(node.func) or "", node.args
        keywords = {str(each.arg): each.value for each in node.keywords}
        if refused := [key for key in keywords if key in (*_REFUSED_KEYWORDS, "None")]:
            raise self._not_row_wise(f"{spell(node.func)}() with {refused[0]}=")
        self.calls.append(name)
        if name in SETTINGS:
            return self._transform(name, node, keywords)
        if isinstance(node.func, ast.Call) and dotted(node.func.func) == "np.vectorize":
            return self._bind(vocabulary.vectorized(self._constant(node.func)), arguments, keywords)
        of_list = bool(arguments) and isinstance(arguments[0], ast.List | ast.Tuple)
        given = keywords.get("axis", arguments[1] if of_list and len(arguments) > 1 else None)
        axis = given.value if isinstance(given, ast.Constant) else given
        function = vocabulary.find_function(name, axis, of_list)
        if function is None and isinstance(node.func, ast.Attribute) and name[:3] != "np.":
            owner, method = _member(node.func)
            function, arguments = vocabulary.find_method(method, axis), [owner, *arguments]
            self.uses_order |= method in ("lt", "le", "gt", "ge", "between")
        if function is None:
            raise self._unknown(name or spell(node.func))
        return self._bind(function, arguments, keywords)

    def _bind(
        self, function: RowFunction, arguments: list[ast.expr], keywords: dict[str, ast.expr]
    ) -> Step:
        parameters = function.parameters.split()

        def argument(node: ast.expr, parameter: str) -> Step:
            if parameter[0] == "*" and isinstance(node, ast.List | ast.Tuple):
                return _then(lambda *values: list(values), *map(self.step, node.elts))
            if parameter[0] not in "-*":
                return self.step(node)
            value = self._constant(node)
            return lambda columns, state: value

        by_name = {parameter.lstrip("*"): parameter for parameter in parameters}
        steps = list(map(argument, arguments, parameters + ["-"] * len(arguments)))
        named = {key: argument(node, by_name.get(key, "-")) for key, node in keywords.items()}
        return lambda columns, state: settled(
            function.call(
                *(step(columns, state) for step in steps),
                **{key: step(columns, state) for key, step in named.items()},
            )
        )

    def _transform(self, name: str, node: ast.Call, keywords: dict[str, ast.expr]) -> Step:
        if not 1 <= len(node.args) <= 1 + len(SETTINGS[name]):
            raise DataError(f"In the term {self._text!r}, {name}() takes one column, given first.")
        value, key = self.step(node.args[0]), spell(node)
        by_position = dict(zip(SETTINGS[name], node.args[1:], strict=False))
        if twice := by_position.keys() & keywords.keys():
            raise DataError(
                f"In the term {self._text!r}, {name}() takes one column, and then {min(twice)}."
            )
        given = by_position | keywords
        learned = {k: v for k, v in given.items() if k in LEARNED_SETTINGS and _columns_in(v)}
        self.names += [column for each in learned.values() for column in _columns_in(each)]
        fixed = {k: self._constant(v) for k, v in given.items() if k not in learned}
        try:
            self.width = max(self.width, basis_width(name, fixed))
        except DataError as error:
            raise DataError(f"In the term {self._text!r}: {error}") from error

        def run(columns: Mapping[str, Any], state: State) -> Any:
            own, settings = state.setdefault(key, {}), dict(fixed)
            if learned and not own:
                whole = {column: pd.Series(values) for column, values in columns.items()}
                settings |= {k: _evaluate(v, whole) for k, v in learned.items()}
                if any(np.ndim(settings[k]) for k in learned if k != "knots"):
                    raise TypeError(f"{name}() takes one column, and then single values")
            return settled(transform(name, value(columns, state), settings, own))

        return run

    def _constant(self, node: ast.expr) -> Any:
        for name in _free_names(node):
            if name not in CONSTANTS and not hasattr(builtins, name):
                raise DataError(
                    f"The term {self._text!r} depends on other rows, or on a variable: it has "
                    f"{name!r} where only a constant can stand. Write the value itself, in quotes "
                    "if it is text, or compute the term as a column first."
                )
        for each in ast.walk(node):
            if isinstance(each, ast.Call) and (name := dotted(each.func) or "") in INSTEAD:
                if not hasattr(builtins, name):
                    raise self._unknown(name)
            elif isinstance(each, ast.Attribute) and each.attr == "random":
                raise self._not_row_wise("np.random")
        try:
            return _evaluate(node, {})
        except Exception as error:  # the term is the user's code
            raise DataError(
                f"The term {self._text!r} cannot be computed: {first_line(error)}. Correct it."
            ) from error

    def _unknown(self, name: str) -> DataError:
        if name in INSTEAD:
            remedy = f"Write {INSTEAD[name]}"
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
        return DataError(
            f"The term {self._text!r} depends on other rows, or may: {what} is not known to take "
            "each row alone, so it could change meaning on new data. Use center(), scale() or "
            "poly(), or compute it as a column first."
        )


def _then(function: Callable[..., Any], *steps: Step) -> Step:
    return lambda columns, state: settled(function(*(step(columns, state) for step in steps)))


def _joined(function: np.ufunc, steps: list[Step]) -> Step:
    return _then(lambda *values: reduce(partial(apply, function), values), *steps)


def _member(node: ast.Attribute) -> tuple[ast.expr, str]:
    """`seen.dt.hour` as `seen` and "dt.hour"."""
    if isinstance(owner := node.value, ast.Attribute) and owner.attr in _ACCESSORS:
        return owner.value, f"{owner.attr}.{node.attr}"
    return node.value, node.attr


def _free_names(node: ast.AST) -> Iterator[str]:
    """The names that may be columns. One that is called is a function, whatever the data hold."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]) | ast.Name(name):
            yield from [name] * (name not in _NEVER_COLUMNS)
        case ast.Attribute(ast.Name("np" | "contr")):
            return
        case ast.Call(ast.Name(), arguments, keywords):
            for each in [*arguments, *keywords]:
                yield from _free_names(each)
        case ast.Lambda() | ast.ListComp() | ast.DictComp() | ast.GeneratorExp():
            inside = list(ast.walk(node))
            bound = {each.arg for each in inside if isinstance(each, ast.arg)}
            bound |= {e.id for e in inside if isinstance(e, ast.Name) and type(e.ctx) is ast.Store}
            for child in ast.iter_child_nodes(node):
                yield from (name for name in _free_names(child) if name not in bound)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _free_names(child)


def _columns_in(setting: ast.expr) -> list[str]:
    return [] if dotted(setting) in ("T", "F") else list(_free_names(setting))


def _evaluate(node: ast.expr, columns: Mapping[str, Any]) -> Any:
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<term>", "eval")
    return eval(code, {**CONSTANTS, **columns, "Q": columns.__getitem__})
