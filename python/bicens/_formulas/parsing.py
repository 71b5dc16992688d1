"""Parse formulas into outcomes, regressors and instruments, without looking at any data.

A *factor* is a column or a piece of code, and a *term* is a product of factors, such as `a:b`. A
term's `degree` is its number of factors other than plain numbers, so the constant has the degree 0.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bicens._errors import DataError, warn
from bicens._formulas.algebra import Side, read_side
from bicens._formulas.row_wise import translate
from bicens._formulas.syntax import scan_brackets
from bicens._formulas.transforms import MOST_COLUMNS, SETTINGS, SPLINES
from bicens._formulas.unchecked_terms import was_function

# This matches Stata's i.x, c.x and b2.x, and its lags, leads and differences such as L.x.
_STATA_PREFIX = re.compile(r"(?:i|c|i?b\d+|[LFDlfd]\d*)\.(.+)")


@dataclass(frozen=True)
class Factor:
    """A Factor is a column, or Python code that computes one. A term is a product of factors."""

    text: str
    is_code: bool
    names: tuple[str, ...]
    """The names of the columns that the factor reads."""
    calls: tuple[str, ...] = ()
    """The names of the functions that its code calls."""
    row_wise: bool = False
    """Whether row_wise.py has checked the code. It has not in the oldest stored fits."""

    @property
    def is_stateful(self) -> bool:
        """Return whether the code calls a transform that learns from the data, like center()."""
        return any(name in SETTINGS for name in self.calls)

    @property
    def is_spline(self) -> bool:
        """Return whether the code calls a spline basis, such as bs()."""
        return any(name in SPLINES for name in self.calls)

    def columns(self, available: Collection[str]) -> list[str]:
        """Return the columns that the factor reads from data that have the `available` ones.

        A name that is absent and looks like Stata's `i.x` is refused, with what to write instead.
        """
        if self.is_code and not self.row_wise:
            # The names of unchecked code include those of its functions.
            return [name for name in self.names if name in available or not was_function(name)]
        for name in self.names:
            prefixed = None if name in available else _STATA_PREFIX.fullmatch(name)
            if prefixed and prefixed[1] in available:
                column = prefixed[1]
                raise DataError(
                    f"There is no column {name!r}. For Stata's prefixes, write C({column}) for "
                    f"levels and {column} for a number, and compute a lag as a column first."
                )
        return list(self.names)


@dataclass(frozen=True)
class Formula:
    """A Formula holds the expanded terms of one side of a formula."""

    text: str
    terms: tuple[Any, ...]
    """The terms as formulaic's objects, in the order of their columns."""
    constant: bool = True
    """Whether the matrix keeps the constant. If not, categoricals are coded as if it did."""
    nesting: tuple[str, ...] = ()
    """The factors that stand before a '/'."""

    def __post_init__(self) -> None:
        """Refuse a formula whose code alone shows that it makes too many columns."""
        code = [factor.text for factor in self.factors if factor.is_code]
        self.check_width({text: translate(text).width for text in code})

    @property
    def factors(self) -> list[Factor]:
        """Return the distinct factors of the terms in order, without the plain numbers."""
        by_text = {factor.expr: factor for term in self.terms for factor in term.factors}
        return [
            _describe_factor(text, factor.eval_method.value == "python")
            for text, factor in by_text.items()
            if factor.eval_method.value != "literal"
        ]

    def columns(self, available: Collection[str]) -> list[str]:
        """Return the columns that the formula reads from data that have the `available` ones."""
        names = (name for factor in self.factors for name in factor.columns(available))
        return list(dict.fromkeys(names))

    def check_width(self, sizes: Mapping[str, int]) -> None:
        """Refuse a formula that makes too many columns, and name its widest term.

        `sizes` gives the number of levels or columns of a factor, by its text. The default is 1.
        """
        widths = [
            math.prod(sizes.get(factor.expr, 1) for factor in term.factors) for term in self.terms
        ]
        if sum(widths) > MOST_COLUMNS:
            widest = str(self.terms[widths.index(max(widths))])
            raise DataError(
                f"The term {widest!r} makes {max(widths):,} columns, and a formula may have "
                f"{MOST_COLUMNS:,} in all. If it holds numbers stored as text, convert them; "
                "otherwise merge levels, or lower the df or the degree."
            )


@dataclass(frozen=True)
class Equation:
    """An Equation holds the parts of `outcome ~ exogenous + [endogenous ~ excluded]`."""

    text: str
    outcome: Formula
    regressors: Formula
    """The exogenous regressors, and then the endogenous ones."""
    instruments: Formula | None
    """The exogenous regressors and the excluded instruments; None without brackets."""


def parse_terms(text: str, *, constant: bool = True) -> Formula:
    """Parse a right-hand side. With `constant=False`, its matrix never has the constant."""
    _check_text(text, "x + C(group)")
    if _top_level_positions(text, "~"):
        raise DataError(f"The formula {text!r} must be a right-hand side: leave out the '~'.")
    side = _read_and_warn(text, text)
    terms = side.terms
    if not constant:
        terms = (*_terms("1", text), *(term for term in terms if term.degree))
    return Formula(text, terms, constant, side.nesting)


def parse_equation(text: str) -> Equation:
    """Parse a formula that has one outcome, and any endogenous regressors in brackets."""
    _check_text(text, "y ~ x + C(group)")
    left, right = _split_at_tilde(text, text, "y ~ x")
    outcomes = read_side(left, text)
    outcome = tuple(term for term in outcomes.terms if term.degree)
    if len(outcome) != 1 or outcomes.has_sign:
        raise DataError(
            f"The formula {text!r} must have one outcome before its '~'. "
            "Write arithmetic as I(a + b), and a system as a list of formulas."
        )
    rest, brackets = _take_brackets(right, text)
    unbracketed = _read_and_warn(rest, text)
    exogenous = unbracketed.terms
    endogenous = _distinct_terms([before for before, _ in brackets], text)
    excluded = _distinct_terms([after for _, after in brackets], text)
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
        Formula(right.strip(), exogenous + endogenous, nesting=unbracketed.nesting),
        Formula(right.strip(), instruments) if brackets else None,
    )


def _check_text(text: object, example: str) -> None:
    """Refuse a formula that is not text, or is blank."""
    if not isinstance(text, str) or not text.strip():
        raise DataError(f"A formula is text such as {example!r}, not {text!r}.")


def _read_and_warn(text: str, whole: str) -> Side:
    """Expand one side of the formula `whole`, and warn of operators that had no effect."""
    side = read_side(text, whole)
    for message in side.warnings:
        warn(message)
    return side


def _terms(text: str, whole: str) -> tuple[Any, ...]:
    """Return the terms of one side of the formula `whole`."""
    return _read_and_warn(text, whole).terms


def _distinct_terms(texts: list[str], whole: str) -> tuple[Any, ...]:
    """Return the distinct terms of several pieces of the formula `whole`, without the constant."""
    terms = (term for text in texts for term in _terms(text, whole))
    return tuple(dict.fromkeys(term for term in terms if term.degree))


def _split_at_tilde(text: str, whole: str, example: str) -> tuple[str, str]:
    """Return the text before and after the one '~' in `text`, a part of the formula `whole`."""
    tildes = _top_level_positions(text, "~")
    if len(tildes) == 1:
        left = text[: tildes[0]]
        right = text[tildes[0] + 1 :]
        if left.strip() and right.strip():
            return left, right
    raise DataError(
        f"The formula {whole!r} cannot be read: {text.strip()!r} needs one '~' "
        f"with terms on both sides, as in {example!r}."
    )


def _take_brackets(right: str, whole: str) -> tuple[str, list[tuple[str, str]]]:
    """Return a right-hand side without its `[a ~ b]` groups, and the two sides of each group."""
    cuts = [-1, *_top_level_positions(right, "+-"), len(right)]
    rest = ""
    brackets = []
    for start, end in pairwise(cuts):
        sign = right[start] if start >= 0 else ""
        piece = right[start + 1 : end].strip()
        if sign != "-" and piece.startswith("[") and piece.endswith("]"):
            brackets.append(_split_at_tilde(piece[1:-1], whole, "[x ~ z]"))
        else:
            rest += f" {sign} {piece}"
    if _top_level_positions(rest, "["):
        raise DataError(
            f"In the formula {whole!r}, brackets must stand as a term of their own, "
            "as in 'y ~ w + [x + x:w ~ z + z:w]'."
        )
    return rest.strip() or "1", brackets


def _top_level_positions(text: str, wanted: str) -> list[int]:
    """Return the positions of the `wanted` characters that are outside all quotes and brackets."""
    return [
        position
        for position, character, depth in scan_brackets(text)
        if depth == 0 and character in wanted
    ]


def _describe_factor(text: str, is_code: bool) -> Factor:
    """Return the Factor for a column's name or a piece of code, with what the code reads."""
    if not is_code:
        return Factor(text, False, (text,), row_wise=True)
    code = translate(text)
    return Factor(text, True, code.names, code.calls, row_wise=True)
