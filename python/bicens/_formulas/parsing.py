"""Formulas, parsed by formulaic. coding.py turns them into matrices."""

import ast
import builtins
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS

from bicens._errors import DataError, first_line

FUNCTIONS: dict[str, Any] = {
    # A hashed or lagged column has no coding that would hold for new rows.
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "lag")},
    "sqrt": np.sqrt,
    "log1p": np.log1p,
}
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


@dataclass(frozen=True)
class Factor:
    """A column, or Python code that computes one: the pieces that terms multiply."""

    text: str
    is_code: bool
    names: tuple[str, ...]
    """The names that it reads."""
    calls: tuple[str, ...] = ()

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as center()."""
        return any(
            name != "Q" and hasattr(FUNCTIONS.get(name), "__is_stateful_transform__")
            for name in self.calls
        )

    @property
    def is_spline(self) -> bool:
        return any(name in ("bs", "cc", "cr", "cs") for name in self.calls)

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads. In code, a column hides a function of the same name."""
        if not self.is_code:
            return list(self.names)
        return [
            name
            for name in self.names
            if name in available or not (name in FUNCTIONS or hasattr(builtins, name))
        ]


@dataclass(frozen=True)
class Formula:
    """One side of a formula."""

    text: str
    terms: tuple[Any, ...]
    """formulaic's terms, in the order of their columns."""
    constant: bool = True
    """False codes categoricals as if there were a constant, and then leaves it out."""

    @property
    def factors(self) -> list[Factor]:
        found = {factor.expr: factor for term in self.terms for factor in term.factors}
        return [
            _describe(text, factor.eval_method.value == "python")
            for text, factor in found.items()
            if factor.eval_method.value != "literal"
        ]

    def columns(self, available: Collection[str]) -> list[str]:
        """The columns that it reads from data that have the `available` ones."""
        names = (name for factor in self.factors for name in factor.columns(available))
        return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Equation:
    """`outcome ~ exogenous + [endogenous ~ excluded]`."""

    text: str
    outcome: Formula
    regressors: Formula
    instruments: Formula | None
    """The exogenous regressors and the excluded instruments; None without brackets."""


def parse_terms(text: str, *, constant: bool = True) -> Formula:
    """A right-hand side. With `constant=False` its matrix never has the constant."""
    _check_text(text, "x + C(group)")
    if _positions(text, "~"):
        raise DataError(f"The formula {text!r} must be a right-hand side: leave out the '~'.")
    terms = _terms(text, text)
    if not constant:
        terms = (*_terms("1", text), *(term for term in terms if term.degree))
    return Formula(text, terms, constant)


def parse_equation(text: str) -> Equation:
    """A formula with one outcome, and any endogenous regressors in brackets."""
    _check_text(text, "y ~ x + C(group)")
    left, right = _sides(text, text, "y ~ x")
    outcome = tuple(term for term in _terms(left, text) if term.degree)
    if len(outcome) != 1:
        raise DataError(
            f"The formula {text!r} must have one outcome before its '~'. "
            "Write arithmetic as I(a + b), and a system as a list of formulas."
        )
    rest, brackets = _take_brackets(right, text)
    exogenous = _terms(rest, text)
    endogenous, excluded = (
        tuple(dict.fromkeys(t for pair in brackets for t in _terms(pair[side], text) if t.degree))
        for side in (0, 1)
    )
    for term in endogenous:
        if term in exogenous or term in excluded:
            raise DataError(
                f"In the formula {text!r}, {str(term)!r} is both endogenous and exogenous. "
                "Name it only before the '~' in the brackets."
            )
    if not exogenous + endogenous:
        raise DataError(f"The formula {text!r} has no regressor. For a mean, write 'y ~ 1'.")
    instruments = exogenous + tuple(term for term in excluded if term not in exogenous)
    return Equation(
        text,
        Formula(left.strip(), outcome),
        Formula(right.strip(), exogenous + endogenous),
        Formula(right.strip(), instruments) if brackets else None,
    )


def _check_text(text: object, example: str) -> None:
    if not isinstance(text, str) or not text.strip():
        raise DataError(f"A formula is text such as {example!r}, not {text!r}.")


@lru_cache(maxsize=256)
def _terms(text: str, whole: str) -> tuple[Any, ...]:
    if _positions(text, "|"):
        raise DataError(
            f"The formula {whole!r} has a '|'. Write fixed effects as terms, such as + C(state)."
        )
    if any(piece.strip() == "." for piece in re.split(r"[-+*:]", text)):
        raise DataError(f"The formula {whole!r} has a '.'. Name each column that it should use.")
    try:
        return tuple(formulaic.Formula(text))
    except Exception as error:  # the parser lets several built-in errors through
        cause = first_line(error)
        raise DataError(f"The formula {whole!r} cannot be read: {cause}") from error


def _sides(text: str, whole: str, example: str) -> tuple[str, str]:
    tildes = _positions(text, "~")
    if len(tildes) == 1:
        left, right = text[: tildes[0]], text[tildes[0] + 1 :]
        if left.strip() and right.strip():
            return left, right
    raise DataError(
        f"The formula {whole!r} cannot be read: {text.strip()!r} needs one '~' "
        f"with terms on both sides, as in {example!r}."
    )


def _take_brackets(right: str, whole: str) -> tuple[str, list[tuple[str, str]]]:
    """The text without its `[a ~ b]` groups, and the two sides of each."""
    cuts = [-1, *_positions(right, "+-"), len(right)]
    rest, brackets = "", []
    for start, end in pairwise(cuts):
        sign, piece = right[start] if start >= 0 else "", right[start + 1 : end].strip()
        if sign != "-" and piece.startswith("[") and piece.endswith("]"):
            brackets.append(_sides(piece[1:-1], whole, "[x ~ z]"))
        else:
            rest += f" {sign} {piece}"
    if any(mark == "[" and depth == 0 for _, mark, depth in _marks(rest)):
        raise DataError(
            f"In the formula {whole!r}, brackets must stand as a term of their own, "
            "as in 'y ~ w + [x + x:w ~ z + z:w]'."
        )
    return rest.strip() or "1", brackets


def _positions(text: str, wanted: str) -> list[int]:
    """Where the wanted characters stand outside all quotes and brackets."""
    return [at for at, mark, depth in _marks(text) if depth == 0 and mark in wanted]


def _marks(text: str) -> Iterator[tuple[int, str, int]]:
    depth = 0
    for at, mark in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth -= mark in ")]}"
        yield at, mark, depth
        depth += mark in "([{"


@lru_cache(maxsize=1024)
def _describe(text: str, is_code: bool) -> Factor:
    if not is_code:
        return Factor(text, False, (text,))
    names = [quoted[1:-1] for quoted in _QUOTED.findall(text) if quoted.startswith("`")]
    code = _QUOTED.sub(lambda match: "(0)" if match[0].startswith("`") else match[0], text)
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError as error:
        raise DataError(f"The term {text!r} is not valid Python: {error.msg}.") from error
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    names += [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    for call in calls:
        if ast.unparse(call.func) == "Q":
            names += [str(arg.value) for arg in call.args if isinstance(arg, ast.Constant)]
    return Factor(text, True, tuple(dict.fromkeys(names)), tuple(map(ast.unparse, called)))
