"""Decide from a term's syntax alone whether its code is safe to take from a saved file.

A formula is the user's own code, so a fit evaluates the constants in it as ordinary Python. A file
may come from anyone. Its terms may therefore use only the syntax, functions and methods listed
here, none of which reaches a file, a module or the interpreter. Nothing is evaluated to decide.
"""

import ast
import builtins
import re
from functools import lru_cache
from typing import Any

import numpy as np

from bicens._errors import DataError
from bicens._formulas.row_wise import Step, Translator
from bicens._formulas.syntax import dotted_name, parse_code
from bicens._formulas.vocabulary import NUMPY_FUNCTIONS, SUMMARIES

# A term may have this many characters, which bounds the work of parsing it.
MOST_CHARACTERS = 100_000

_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.UnaryOp, ast.BinOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call, ast.keyword),
    *(ast.unaryop, ast.operator, ast.boolop, ast.cmpop),
)
_BUILTINS = {"bool", "int", "float", "str", "list", "tuple", "dict", "set", "range"}
_BUILTINS |= {"abs", "len", "max", "min", "pow", "round", "sorted", "sum"}
# These members of NumPy are safe, besides its ufuncs and the functions of vocabulary.py.
_NUMPY = {"pi", "e", "inf", "nan", "s_", "datetime64", "timedelta64", "vectorize", "stack"}
_NUMPY |= {"arange", "linspace", "geomspace", "logspace", "eye", "sort", "unique", "where"}
_NUMPY |= {"isin", "in1d", "quantile", "percentile"}
_CONTRASTS = {"treatment", "sum", "poly", "helmert", "diff", "SAS", "custom"}
# Code that is evaluated as Python may use these attributes of a column or of a constant.
_ATTRIBUTES = {"mean", "median", "quantile", "std", "var", "min", "max", "sum", "abs", "T"}
_ATTRIBUTES |= {"astype", "between", "clip", "fillna", "isin", "round", "tolist", "values"}
# formulaic pastes an unchecked term's text into other code, from which these could break out.
_BREAKS_OUT = re.compile(r"""[`"'\\]""")


class _Unsafe(Exception):
    """A term has something that is not known to be safe. The message names it."""


@lru_cache(maxsize=1024)
def check_safe(text: str, *, row_wise: bool) -> None:
    """Raise a DataError unless a term's code is known to be safe.

    Without `row_wise` the term is one of unchecked_terms.py, all of which is evaluated as Python.
    """
    try:
        if len(text) > MOST_CHARACTERS:
            raise _Unsafe(f"more than {MOST_CHARACTERS:,} characters")
        if row_wise:
            _Inspector(text).step(parse_code(text))
        else:
            _check_whole_term(text)
    except _Unsafe as error:
        raise DataError(
            f"The term {text[:200]!r} has {error}, which is not known to be safe in a saved file."
        ) from None


class _Inspector(Translator):
    """An _Inspector follows a term as a Translator does, but checks what that would evaluate."""

    def step(self, node: ast.expr) -> Step:
        """Check the name of a function or attribute before the translator looks it up."""
        member = node.func if isinstance(node, ast.Call) else node
        if isinstance(member, ast.Attribute):
            name = dotted_name(member) or ""
            if member.attr.startswith("_"):
                raise _Unsafe(f"the attribute {member.attr!r}")
            if name.startswith("np.") and not _is_safe_in_numpy(name.removeprefix("np.")):
                raise _Unsafe(name)
        if isinstance(node, ast.Call):
            _check_keywords(node)
        return super().step(node)

    def constant(self, node: ast.expr) -> Any:
        """Check a constant's code, and return a number in place of its value."""
        _check_python(node)
        return 1

    def learned_setting(self, node: ast.expr) -> ast.expr:
        """Check the code of a setting that is computed from whole columns."""
        _check_python(node)
        return node


def _check_whole_term(text: str) -> None:
    """Refuse a term unless it is safe for formulaic to evaluate all of it as Python."""
    if "`" in text:
        raise _Unsafe("a name in backticks")
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        raise _Unsafe("code that is not Python") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
            content = str(node.value)
            if _BREAKS_OUT.search(content) or not content.isprintable():
                raise _Unsafe("text with quotes or escapes in it")
    _check_python(tree)


def _check_python(node: ast.AST) -> None:
    """Refuse code that is evaluated as Python, unless all its syntax and names are listed."""
    match node:
        case ast.Name(name):
            is_builtin = hasattr(builtins, name) and name not in _BUILTINS
            if is_builtin or name in ("np", "contr") or name.startswith("__"):
                raise _Unsafe(f"the name {name!r}")
        case ast.Attribute(owner, attribute):
            root, _, path = (dotted_name(node) or "").partition(".")
            if root == "np":
                if not _is_safe_in_numpy(path):
                    raise _Unsafe(f"np.{path}")
            elif root == "contr":
                if path not in _CONTRASTS:
                    raise _Unsafe(f"contr.{path}")
            elif attribute in _ATTRIBUTES:
                _check_python(owner)
            else:
                raise _Unsafe(f"the attribute {attribute!r}")
        case _ if isinstance(node, _SYNTAX):
            if isinstance(node, ast.Call):
                _check_keywords(node)
            for child in ast.iter_child_nodes(node):
                _check_python(child)
        case ast.Lambda():
            raise _Unsafe("a lambda")
        case _:
            raise _Unsafe(f"the code {ast.unparse(node)[:50]!r}")


def _check_keywords(call: ast.Call) -> None:
    """Refuse a call whose keywords are unpacked from a dict, or are private to formulaic."""
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        raise _Unsafe("a private or unnamed keyword")


def _is_safe_in_numpy(path: str) -> bool:
    """Return whether the member of NumPy at a dotted path, like "linalg.norm", only computes."""
    if path in _NUMPY or path in NUMPY_FUNCTIONS:
        return True
    if path.removeprefix("nan") in {*SUMMARIES, "quantile", "percentile"}:
        return True
    if re.fullmatch(r"polynomial\.[a-z_]+\.[a-z]+vander", path):
        return True
    module, _, name = path.partition(".")
    if module in ("char", "strings"):
        is_method_of_text = hasattr(str, name) and not name.startswith("_")
        return is_method_of_text or name in ("add", "equal", "not_equal", "str_len")
    return isinstance(vars(np).get(path.removesuffix(".reduce")), np.ufunc)
