"""Expand one side of a formula into its terms, by formulaic's algebra of `+`, `*`, `:` and so on.

Each column or piece of code is first replaced by a numbered placeholder such as `_0_`, so that no
name or quoted text can confuse formulaic's parser.

A *factor* is a column or a piece of code, and a *term* is a product of factors, such as `a:b`. To
*cross* terms is to form their interactions, as `(a + b)**2` does.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term
from formulaic.parser.types import Factor as ParsedFactor

from bicens._errors import DataError, first_line
from bicens._formulas.syntax import parse_code, scan_brackets, write_code
from bicens._formulas.transforms import MOST_COLUMNS

_PLACEHOLDER = re.compile(r"_(\d+)_")
# A factor starts with a name or a brace. Numbers and %in% match too, so that they are kept whole.
_FACTOR_START = re.compile(r"%in%|`[^`]*`(?:\.\w+)*|[\w.]+|\{")
_ATTRIBUTES = re.compile(r"(?:\.\w+)*")
# A power of a sum is expanded product by product, so this many products bound its time.
_MOST_PRODUCTS = 200_000
# A higher exponent is refused before the number of its products is even computed.
_HIGHEST_POWER = 64


@dataclass(frozen=True)
class Side:
    """A Side holds the expanded terms of one side of a formula."""

    terms: tuple[Any, ...]
    """The terms as formulaic's objects, in the order of their columns."""
    warnings: tuple[str, ...]
    """A message for each operator that had no effect."""
    nesting: tuple[str, ...]
    """The factors that stand before a '/'."""
    has_sign: bool
    """Whether the text has a '+' or a '-'."""


@lru_cache(maxsize=256)
def read_side(text: str, formula: str) -> Side:
    """Expand `text`, one side of a formula, into its terms. Messages quote the whole `formula`."""
    return _SideReader(text, formula).side()


class _SideReader:
    """A _SideReader expands one side of a formula, and refuses operators meant as arithmetic."""

    def __init__(self, text: str, formula: str) -> None:
        self._formula = formula
        self._factors: list[Any] = []
        self._warnings: list[str] = []
        self._nesting: list[str] = []
        self._algebra = self._with_placeholders(text)

    def side(self) -> Side:
        """Return the expanded terms, with the warnings and the nesting found on the way."""
        algebra = self._algebra
        if "|" in algebra:
            raise self._refusal("has a '|'. Write fixed effects as terms, such as + C(state)")
        if "#" in algebra:
            raise self._refusal("has a '#'. Write a:b for Stata's a#b, and a * b for a##b")
        if any(piece.strip() == "." for piece in re.split(r"[-+*:^()]", algebra)):
            raise self._refusal("has a '.'. Name each column that it should use")
        try:
            self._check_operators(DefaultFormulaParser().get_ast(algebra))
            terms = tuple(map(self._restore_factors, formulaic.Formula(algebra)))
        except DataError:
            raise
        except Exception as error:  # The parser lets several built-in errors through.
            cause = self._restore_names(first_line(error)).partition(" (tip")[0].rstrip(".")
            raise self._refusal(
                f"cannot be read: {cause}. Join terms with '+', and put arithmetic and "
                "comparisons inside I()"
            ) from error
        has_sign = "+" in algebra or "-" in algebra
        return Side(terms, tuple(self._warnings), tuple(self._nesting), has_sign)

    def _with_placeholders(self, text: str) -> str:
        """Return the text with a placeholder for each column or piece of code."""
        depths = [depth for _, _, depth in scan_brackets(text)]
        pieces = []
        end = 0
        while match := _FACTOR_START.search(text, end):
            start = match.start()
            word = match[0]
            pieces.append(text[end:start])
            end = match.end()
            if word == "%in%" or re.fullmatch(r"[0-9.]+", word):
                pieces.append(word)
                continue
            if word == "{":
                end = self._skip_brackets(text, depths, start)
            while text.startswith(("(", "["), end):
                end = self._skip_brackets(text, depths, end)
            factor = text[start:end]
            if re.fullmatch(r"`[^`]*`|[\w.]+", factor):
                tree: ast.expr = ast.Name(factor.strip("`"))
            else:
                tree = parse_code(factor[1:-1] if word == "{" else factor)
            pieces.append(f" _{self._register_factor(tree)}_ ")
        return "".join(pieces) + text[end:]

    def _skip_brackets(self, text: str, depths: list[int], opening: int) -> int:
        """Return the position after the bracket that closes `opening`, and after any `.name`s."""
        for position in range(opening + 1, len(text)):
            if depths[position] == depths[opening]:
                attributes = _ATTRIBUTES.findall(text, position + 1)[0]
                return position + 1 + len(attributes)
        raise self._refusal("cannot be read: a bracket or a quote is not closed")

    def _register_factor(self, tree: ast.expr) -> int:
        """Record a column or piece of code as a factor, and return its placeholder's number."""
        if isinstance(tree, ast.Name):
            factor = ParsedFactor(tree.id, eval_method="lookup")
        else:
            factor = ParsedFactor(write_code(tree), eval_method="python")
        if factor not in self._factors:
            self._factors.append(factor)
        number = self._factors.index(factor)
        if factor.expr == "1" or self._factors[number].eval_method != factor.eval_method:
            raise self._refusal(
                f"has a column and another term that are both called {factor.expr!r}. "
                "Rename the column"
            )
        return number

    def _restore_factors(self, term: Any) -> Any:
        """Return the term with the real factors in place of the placeholders."""
        factors = []
        for factor in term.factors:
            match = _PLACEHOLDER.fullmatch(factor.expr)
            factors.append(self._factors[int(match[1])] if match else factor)
        return Term(factors)

    def _restore_names(self, text: object) -> str:
        """Return a term or message as text, with the factors' names in place of placeholders."""
        return _PLACEHOLDER.sub(lambda match: self._factors[int(match[1])].expr, str(text))

    def _check_operators(self, root: Any) -> None:
        """Look for operators that were meant as arithmetic, from the innermost outwards."""
        # The list grows as it is read, so each node comes before its operands.
        nodes = [root]
        for node in nodes:
            if isinstance(node, ASTNode):
                nodes += node.args
        for node in reversed(nodes):
            if not isinstance(node, ASTNode) or node.operator.symbol == "+":
                continue
            symbol = node.operator.symbol
            operands = [list(argument.to_terms()) for argument in node.args]
            left = operands[0] if len(operands) > 1 else []
            right = operands[-1]
            if symbol == "-":
                self._check_removal(left, right)
            elif symbol in ("**", "^"):
                self._check_power(left, right)
            else:
                self._check_product(symbol, left, right)

    def _check_removal(self, terms: list[Any], removed: list[Any]) -> None:
        """Note a warning where a minus removes nothing, since it may be meant to subtract."""
        if removed and all(term.degree and term not in terms for term in removed):
            name = self._restore_names(removed[0])
            self._warnings.append(
                f"In the formula {self._formula!r}, '- {name}' has no effect: a minus removes a "
                f"term, and no such term comes before it. To subtract, write I(a - {name})."
            )

    def _check_power(self, terms: list[Any], exponent: list[Any]) -> None:
        """Refuse a power that was meant as arithmetic, or that crosses too many terms."""
        power = self._restore_names(exponent[0]) if exponent else "-1"
        n_terms_to_cross = sum(term.degree > 0 for term in terms)
        if power != "1" and (n_terms_to_cross < 2 or not power.isdecimal()):
            base = self._restore_names(terms[-1]).replace(":", " * ") if len(terms) == 1 else "x"
            base = f"({base})" if " * " in base else base
            raise self._refusal(
                f"has a power outside I(), where it only crosses terms. Write I({base}**{power})"
            )
        if int(power) > _HIGHEST_POWER or len(terms) ** int(power) > _MOST_PRODUCTS:
            raise self._refusal(
                f"crosses {len(terms):,} terms {power} times, and the limit is "
                f"{_MOST_PRODUCTS:,} products. Use a lower power"
            )

    def _check_product(self, symbol: str, left: list[Any], right: list[Any]) -> None:
        """Check an operator such as `*`, `:` or `/` between the terms `left` and `right`.

        Refuse one that makes too many columns or was meant as arithmetic. Record the factors that
        stand before a `/`, so that their values can be checked once the data are known.
        """
        if len(left) * len(right) > MOST_COLUMNS:
            raise self._refusal(
                f"makes over {MOST_COLUMNS:,} columns, which is the limit. Use fewer interactions"
            )
        on_left = _placeholders_in(left)
        on_right = _placeholders_in(right)
        has_number_alone = not on_left or not on_right
        if not left or not right or (symbol != ":" and has_number_alone):
            raise self._refusal("does arithmetic outside I(). Write it as I(1 / x) or I(2 * x)")
        if symbol == "/":
            self._nesting += map(self._restore_names, on_left)
            return
        on_both = [self._restore_names(name) for name in on_left if name in on_right]
        if on_both:
            name = on_both[0]
            cause = (
                f"multiplies {name!r} by itself outside I(), which gives {name!r} again. "
                f"For its square, write I({name}**2)"
            )
            if len(left) == len(right) == 1:
                raise self._refusal(cause)
            self._warnings.append(str(self._refusal(cause)))

    def _refusal(self, rest: str) -> DataError:
        """Return an error whose message is "The formula ...", followed by `rest`."""
        return DataError(f"The formula {self._formula!r} {rest}.")


def _placeholders_in(terms: list[Any]) -> list[str]:
    """Return the placeholders among the terms' factors, which leaves out the numbers."""
    names = (factor.expr for term in terms for factor in term.factors)
    return [name for name in names if _PLACEHOLDER.fullmatch(name)]
