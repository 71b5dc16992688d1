"""Parse the code of a term into a syntax tree, and write the tree back as text.

The code is Python, except that a name in backticks may be any text and that a caret beside a
number is a power, as in R.
"""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Iterator

from bicens._errors import DataError

# This matches a name in backticks, or a string in either kind of quotes.
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# Columns are often called `class` or `yield`, and no expression needs those words.
_OPERATOR_WORDS = {"and", "else", "for", "if", "in", "is", "lambda", "not", "or"}
_RESERVED = _OPERATOR_WORDS | {"False", "None", "True"}
_NAME_OR_TEXT = re.compile(rf"{QUOTED.pattern}|(?<![\w.])[^\W\d]\w*")
# A message suggests these replacements for R's operators.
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
    """Return the syntax tree of a term's code.

    Each `ast.Name` in the tree holds a name as the data spell it, without backticks.
    """
    column_names: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        """Return an identifier in place of a name that Python could not parse, and record it."""
        word = match[0]
        if word[0] != "`" and (word in _RESERVED or not keyword.iskeyword(word)):
            return word
        identifier = f"_bicens_{len(column_names)}"
        column_names[identifier] = word.strip("`")
        return f" {identifier} "

    code = _NAME_OR_TEXT.sub(placeholder, text).strip()
    try:
        tree = ast.parse(code, mode="eval").body
        if any(map(_is_power, ast.walk(tree))):
            # Python's caret binds more loosely than a sum, so the code must be read anew.
            carets = {position for position, char, _ in scan_brackets(code) if char == "^"}
            code = "".join("**" if position in carets else c for position, c in enumerate(code))
            tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", error)
        raise DataError(
            f"The term {text!r} is not valid Python: {cause}. {_syntax_remedy(code)}"
        ) from error
    _check_precedence(text, code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = column_names.get(node.id, node.id)
    return tree


def write_code(tree: ast.expr) -> str:
    """Write a syntax tree as text, in the standard form that names its columns of the matrix."""
    return ast.unparse(_Backticks().visit(copy.deepcopy(tree)))


class _Backticks(ast.NodeTransformer):
    """This visitor puts backticks around each name that Python would not read back unchanged."""

    def visit_Name(self, node: ast.Name) -> ast.Name:
        """Return the name, in backticks if it needs them."""
        name = node.id
        is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        return ast.Name(name if is_plain and name not in _RESERVED else f"`{name}`")


def dotted_name(node: ast.expr) -> str | None:
    """Return a chain of names, such as `np.log` or `Sepal.Length`, as text, and else None."""
    if isinstance(node, ast.Attribute):
        root = dotted_name(node.value)
        return None if root is None else f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def scan_brackets(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield each character's position, the character, and the number of brackets around it.

    A bracket does not count itself. Quoted characters come as underscores, so that none is taken
    for an operator.
    """
    blanked = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    depth = 0
    for position, character in enumerate(blanked):
        if character in ")]}":
            depth -= 1
        yield position, character, depth
        if character in "([{":
            depth += 1


def _is_power(node: ast.AST) -> bool:
    """Return whether the node is a caret beside a number or arithmetic, and so means a power."""

    def is_number(side: ast.expr) -> bool:
        """Return whether an operand is a constant or the result of arithmetic, and not of logic."""
        logic = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.Not
        if isinstance(side, ast.BinOp | ast.UnaryOp):
            return not isinstance(side.op, logic)
        return isinstance(side, ast.Constant)

    match node:
        case ast.BinOp(left, ast.BitXor(), right):
            return is_number(left) or is_number(right)
    return False


def _syntax_remedy(code: str) -> str:
    """Return advice for code that does not parse, which names any operator of R's in it."""
    unquoted = QUOTED.sub("", code).replace("!=", "")
    for in_r, replacement in _FROM_R.items():
        if in_r in unquoted:
            return f"For {in_r!r}, write {replacement}."
    return "Compare with ==, and put a column's name in backticks if it is not one plain word."


def _check_precedence(text: str, code: str) -> None:
    """Refuse code that mixes & or | with a comparison, without parentheses.

    R and Stata read `a & x > 0` as `a & (x > 0)`, and Python as `(a & x) > 0`. The message quotes
    `text`, which is the term as the user wrote it.
    """
    # Each open bracket has a set of the kinds of operator met so far in its current expression.
    kinds_by_depth: list[set[str]] = [set()]
    for token in re.findall(r"[<>=!]=|\w+|\S", QUOTED.sub("_", code)):
        if token in ("(", "[", "{"):
            kinds_by_depth.append(set())
        elif token in (")", "]", "}"):
            kinds_by_depth.pop()
        elif token in (",", "and", "or", "if", "else"):
            kinds_by_depth[-1].clear()
        elif token in ("&", "|"):
            kinds_by_depth[-1].add("logic")
        elif token in ("<", ">", "<=", ">=", "==", "!=", "in"):
            kinds_by_depth[-1].add("comparison")
        if len(kinds_by_depth[-1]) > 1:
            raise DataError(
                f"The term {text!r} is ambiguous, since Python does & and | before it compares. "
                "Put each comparison in parentheses, as in (x > 0) & (z == 1), or write 'and' "
                "and 'or'."
            )
