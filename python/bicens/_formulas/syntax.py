"""The code of a term as a syntax tree, and back. A name in backticks may be any text."""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Iterator

from bicens._errors import DataError

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# Columns are often called `class` or `yield`, and no expression needs those words.
_OPERATOR_WORDS = {"and", "else", "for", "if", "in", "is", "lambda", "not", "or"}
_RESERVED = _OPERATOR_WORDS | {"False", "None", "True"}
_NAME_OR_TEXT = re.compile(rf"{QUOTED.pattern}|(?<![\w.])[^\W\d]\w*")
_FROM_R = {
    "%in%": "x in [1, 2]",
    "%/%": "//",
    "%%": "%",
    "&&": "and",
    "||": "or",
    "!": "not",
    "$": "the column's name alone",
}


def parse_code(text: str) -> ast.expr:
    """Each `ast.Name` holds a name as the data spell it, without backticks."""
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] != "`" and (word in _RESERVED or not keyword.iskeyword(word)):
            return word
        names[key := f"_bicens_{len(names)}"] = word.strip("`")
        return f" {key} "

    code = _NAME_OR_TEXT.sub(stand_in, text).strip()
    try:
        tree = ast.parse(code, mode="eval").body
        if any(map(_is_power, ast.walk(tree))):
            # Python's caret binds more loosely than a sum, so the code must be read anew.
            carets = {at for at, mark, _ in marks(code) if mark == "^"}
            code = "".join("**" if at in carets else mark for at, mark in enumerate(code))
            tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise DataError(
            f"The term {text!r} is not valid Python: {getattr(error, 'msg', error)}. {_hint(code)}"
        ) from error
    _check_precedence(text, code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def spell(tree: ast.expr) -> str:
    """The one way to write the code, which names its columns of the matrix."""

    class Quoting(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            name = node.id
            plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
            return ast.Name(name if plain and name not in _RESERVED else f"`{name}`")

    return ast.unparse(Quoting().visit(copy.deepcopy(tree)))


def dotted(node: ast.expr) -> str | None:
    """`np.log` or `Sepal.Length` as one name. None for anything but a chain of names."""
    if isinstance(node, ast.Attribute):
        return None if (root := dotted(node.value)) is None else f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def marks(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character with its position and its depth in brackets. Quoted ones are blanked."""
    depth = 0
    for at, mark in enumerate(QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth -= mark in ")]}"
        yield at, mark, depth
        depth += mark in "([{"


def _is_power(node: ast.AST) -> bool:
    """Whether it is a caret beside a number or arithmetic, and so no exclusive or."""

    def is_number(side: ast.expr) -> bool:
        logic = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.Not
        if isinstance(side, ast.BinOp | ast.UnaryOp):
            return not isinstance(side.op, logic)
        return isinstance(side, ast.Constant)

    match node:
        case ast.BinOp(left, ast.BitXor(), right):
            return is_number(left) or is_number(right)
    return False


def _hint(code: str) -> str:
    bare = QUOTED.sub("", code).replace("!=", "")
    for theirs, ours in _FROM_R.items():
        if theirs in bare:
            return f"For {theirs!r}, write {ours}."
    return "Compare with ==, and put a column's name in backticks if it is not one plain word."


def _check_precedence(text: str, code: str) -> None:
    """R and Stata read `a & x > 0` as `a & (x > 0)`, and Python as `(a & x) > 0`."""
    seen: list[set[str]] = [set()]
    for token in re.findall(r"[<>=!]=|\w+|\S", QUOTED.sub("_", code)):
        if token in ("(", "[", "{"):
            seen.append(set())
        elif token in (")", "]", "}"):
            seen.pop()
        elif token in (",", "and", "or", "if", "else"):
            seen[-1].clear()
        elif token in ("&", "|"):
            seen[-1].add("logic")
        elif token in ("<", ">", "<=", ">=", "==", "!=", "in"):
            seen[-1].add("comparison")
        if len(seen[-1]) > 1:
            raise DataError(
                f"The term {text!r} is ambiguous, since Python does & and | before it compares. "
                "Put each comparison in parentheses, as in (x > 0) & (z == 1), or write 'and' "
                "and 'or'."
            )
