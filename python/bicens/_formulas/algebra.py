"""From one side of a formula to its terms, by formulaic's algebra of `+`, `*`, `:` and the rest.

formulaic sees a stand-in for each column or piece of code, so no name or text can confuse it.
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
from bicens._formulas.syntax import marks, parse_code, spell
from bicens._formulas.transforms import MOST_COLUMNS

_STAND_IN = re.compile(r"_(\d+)_")
_START = re.compile(r"%in%|`[^`]*`(?:\.\w+)*|[\w.]+|\{")
_MEMBER = re.compile(r"(?:\.\w+)*")
_MOST_PRODUCTS = 200_000


@dataclass(frozen=True)
class Side:
    terms: tuple[Any, ...]
    """formulaic's terms, in the order of their columns."""
    doubts: tuple[str, ...]
    """Warnings of operators that had no effect."""
    nesting: tuple[str, ...]
    """The factors that stand before a '/'."""
    has_sign: bool
    """Whether it has a '+' or a '-'."""


@lru_cache(maxsize=256)
def read_side(text: str, whole: str) -> Side:
    """`whole` is the formula to name in a message."""
    return _SideReader(text, whole).side()


class _SideReader:
    def __init__(self, text: str, whole: str) -> None:
        self._whole = whole
        self._factors: list[Any] = []
        self._doubts: list[str] = []
        self._nesting: list[str] = []
        self._algebra = self._with_stand_ins(text)

    def side(self) -> Side:
        algebra = self._algebra
        if "|" in algebra:
            raise self._refusal("has a '|'. Write fixed effects as terms, such as + C(state)")
        if "#" in algebra:
            raise self._refusal("has a '#'. Write a:b for Stata's a#b, and a * b for a##b")
        if any(piece.strip() == "." for piece in re.split(r"[-+*:^()]", algebra)):
            raise self._refusal("has a '.'. Name each column that it should use")
        try:
            self._check(DefaultFormulaParser().get_ast(algebra))
            terms = tuple(map(self._restored, formulaic.Formula(algebra)))
        except DataError:
            raise
        except Exception as error:  # the parser lets several built-in errors through
            cause = self._named(first_line(error)).partition(" (tip")[0].rstrip(".")
            raise self._refusal(
                f"cannot be read: {cause}. Join terms with '+', and put arithmetic and "
                "comparisons inside I()"
            ) from error
        return Side(terms, tuple(self._doubts), tuple(self._nesting), bool({*"+-"} & {*algebra}))

    def _with_stand_ins(self, text: str) -> str:
        depths = [depth for _, _, depth in marks(text)]
        pieces, end = [], 0
        while found := _START.search(text, end):
            pieces.append(text[end : found.start()])
            word, end = found[0], found.end()
            if word == "%in%" or re.fullmatch(r"[0-9.]+", word):
                pieces.append(word)
                continue
            end -= word == "{"
            while text.startswith("{" if end == found.start() else ("(", "["), end):
                closing = (at for at in range(end + 1, len(text)) if depths[at] == depths[end])
                if (at := next(closing, None)) is None:
                    raise self._refusal("cannot be read: a bracket or a quote is not closed")
                end = at + 1 + len(_MEMBER.findall(text, at + 1)[0])
            piece = text[found.start() : end]
            code = piece[1:-1] if word == "{" else piece
            is_name = re.fullmatch(r"`[^`]*`|[\w.]+", piece)
            tree = ast.Name(piece.strip("`")) if is_name else parse_code(code)
            pieces.append(f" _{self._number(tree)}_ ")
        return "".join(pieces) + text[end:]

    def _number(self, tree: ast.expr) -> int:
        if isinstance(tree, ast.Name):
            factor = ParsedFactor(tree.id, eval_method="lookup")
        else:
            factor = ParsedFactor(spell(tree), eval_method="python")
        if factor not in self._factors:
            self._factors.append(factor)
        number = self._factors.index(factor)
        if factor.expr == "1" or self._factors[number].eval_method != factor.eval_method:
            raise self._refusal(
                f"has a column and another term that are both called {factor.expr!r}. "
                "Rename the column"
            )
        return number

    def _restored(self, term: Any) -> Any:
        found = ((factor, _STAND_IN.fullmatch(factor.expr)) for factor in term.factors)
        return Term(self._factors[int(match[1])] if match else own for own, match in found)

    def _named(self, text: object) -> str:
        return _STAND_IN.sub(lambda match: self._factors[int(match[1])].expr, str(text))

    def _check(self, root: Any) -> None:
        """Find the operators that were meant as arithmetic, from the innermost outwards."""
        nodes = [root]
        for node in nodes:
            nodes += node.args if isinstance(node, ASTNode) else []
        for node in reversed(nodes):
            if isinstance(node, ASTNode) and (symbol := node.operator.symbol) != "+":
                *left, right = (list(argument.to_terms()) for argument in node.args)
                if symbol == "-":
                    self._check_removal(left[0] if left else [], right)
                elif symbol in ("**", "^"):
                    self._check_power(left[0], right)
                else:
                    self._check_product(symbol, left[0], right)

    def _check_removal(self, terms: list[Any], removed: list[Any]) -> None:
        if removed and all(term.degree and term not in terms for term in removed):
            name = self._named(removed[0])
            self._doubts.append(
                f"In the formula {self._whole!r}, '- {name}' has no effect: a minus removes a "
                f"term, and no such term comes before it. To subtract, write I(a - {name})."
            )

    def _check_power(self, terms: list[Any], exponent: list[Any]) -> None:
        power = self._named(exponent[0]) if exponent else "-1"
        if power != "1" and (sum(term.degree > 0 for term in terms) < 2 or not power.isdecimal()):
            base = self._named(terms[-1]).replace(":", " * ") if len(terms) == 1 else "x"
            base = f"({base})" if " * " in base else base
            raise self._refusal(
                f"has a power outside I(), where it only crosses terms. Write I({base}**{power})"
            )
        if int(power) > 64 or len(terms) ** int(power) > _MOST_PRODUCTS:
            raise self._refusal(
                f"crosses {len(terms):,} terms {power} times, and the limit is "
                f"{_MOST_PRODUCTS:,} products. Use a lower power"
            )

    def _check_product(self, symbol: str, left: list[Any], right: list[Any]) -> None:
        if len(left) * len(right) > MOST_COLUMNS:
            raise self._refusal(
                f"makes over {MOST_COLUMNS:,} columns, which is the limit. Use fewer interactions"
            )
        on_left, on_right = (
            [f.expr for term in side for f in term.factors if _STAND_IN.fullmatch(f.expr)]
            for side in (left, right)
        )
        if not left or not right or (symbol != ":" and not (on_left and on_right)):
            raise self._refusal("does arithmetic outside I(). Write it as I(1 / x) or I(2 * x)")
        if symbol == "/":
            self._nesting += map(self._named, on_left)
        elif twice := [self._named(name) for name in on_left if name in on_right]:
            cause = (
                f"multiplies {twice[0]!r} by itself outside I(), which gives {twice[0]!r} again. "
                f"For its square, write I({twice[0]}**2)"
            )
            if len(left) == len(right) == 1:
                raise self._refusal(cause)
            self._doubts.append(str(self._refusal(cause)))

    def _refusal(self, rest: str) -> DataError:
        return DataError(f"The formula {self._whole!r} {rest}.")
