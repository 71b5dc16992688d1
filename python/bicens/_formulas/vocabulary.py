"""These functions and methods may appear in a term, since each computes a row from that row alone.

A *term* here is a piece of Python in a formula, such as `log(x)`. The tables list each function's
parameters in order. A plain name may be given a column, a name marked "*" a list of columns, and
"-" holds the place of a parameter that must be a constant.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bicens._formulas.arithmetic import (
    align_rows,
    apply_ufunc,
    choose,
    in_type_of,
    is_in,
    is_levels,
    without_levels,
)
from bicens._formulas.transforms import categorical


class RowFunction(NamedTuple):
    """A RowFunction is a function that a term may call, with the parameters that take columns."""

    call: Callable[..., Any]
    parameters: str
    """The parameters' names in order, with spaces between them.

    A plain name may be given a column, and one marked "*" a list of columns. A "-" holds the place
    of a parameter that must be a constant, as must every parameter that is not listed.
    """


# A term may call these elementwise functions without "np.".
_UFUNCS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")}
_UFUNCS |= {"sqrt": np.sqrt, "abs": np.absolute, "pow": np.power}
# These are the formula's own functions, and those whose usual version would mistreat some type.
_SPECIAL_FUNCTIONS = {
    "I": RowFunction(lambda value: value, "data"),
    "C": RowFunction(categorical, "data"),
    "exp10": RowFunction(partial(apply_ufunc, np.power, 10.0), "x"),
    "round": RowFunction(np.round, "number"),
    "sum": RowFunction(lambda values: reduce(partial(apply_ufunc, np.add), values), "*values"),
    "np.isin": RowFunction(is_in, "element"),
    "np.in1d": RowFunction(is_in, "ar1"),
    "np.where": RowFunction(choose, "condition x y"),
}
# These functions of NumPy's work row by row, although they are not ufuncs.
NUMPY_FUNCTIONS = {
    **dict.fromkeys(("round", "around", "ones_like", "zeros_like", "asarray", "array"), "a"),
    **dict.fromkeys(("digitize", "interp", "nan_to_num", "sinc", "fix", "i0", "real"), "x"),
    **dict.fromkeys(("float64", "float32", "double", "int64", "int32", "int_", "bool_"), "x"),
    **dict.fromkeys(("isposinf", "isneginf", "emath.sqrt", "emath.log"), "x"),
    "clip": "a a_min a_max - min max",
    "isclose": "a b",
    "full_like": "a fill_value",
    "busday_count": "begindates enddates",
    "select": "*condlist *choicelist default",
    "choose": "a *choices",
    "column_stack": "*tup",
    "searchsorted": "- v",
    "polyval": "- x",
    "take": "- indices",
    "emath.logn": "n x",
}
# Across several columns these stay within a row, if `axis` says so.
SUMMARIES = {"sum", "prod", "mean", "median", "std", "var", "min", "max", "argmin", "argmax"}
SUMMARIES |= {"any", "all", "amin", "amax", "ptp", "average", "count_nonzero", "linalg.norm"}
# These methods of pandas' stand for operators.
_OPERATOR_METHODS = {
    "add": np.add,
    "abs": np.absolute,
    "pow": np.power,
    "mod": np.remainder,
    "floordiv": np.floor_divide,
    **dict.fromkeys(("sub", "subtract"), np.subtract),
    **dict.fromkeys(("mul", "multiply"), np.multiply),
    **dict.fromkeys(("div", "divide", "truediv"), np.divide),
    "eq": np.equal,
    "lt": np.less,
    "le": np.less_equal,
    "ne": np.not_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
# These other methods of pandas' work row by row. Their parameters follow the column itself.
_METHODS = {
    **dict.fromkeys(("round", "astype", "map", "apply", "replace", "to_numpy", "copy"), ""),
    **dict.fromkeys(("isna", "isnull", "notna", "notnull"), ""),
    **dict.fromkeys(("where", "mask"), "cond other"),
    "clip": "lower upper",
    "between": "left right",
    "fillna": "value",
    "str.cat": "others",
}
_PANDAS_OPTION_LOCK = threading.RLock()
# Of pandas' methods for text and times, only these look at other rows.
_ACROSS_ROWS = ("str.get_dummies", "str.extractall", "str.repeat", "dt.freq")

# A constant, such as a contrast, may use these names as well as Python's built-ins.
CONSTANTS: dict[str, Any] = {
    **{key: TRANSFORMS[key] for key in ("contr", "Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **_UFUNCS,
    "exp10": partial(np.power, 10.0),
    "pow": pow,
    "abs": abs,
    "np": np,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
}
# Where a term calls one of these functions of R or Stata, the message says to write this instead.
REPLACEMENTS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character", "str"), "C(x)"),
    **dict.fromkeys(("as.numeric", "float"), "x.astype(float)"),
    **dict.fromkeys(("as.integer", "int"), "np.trunc(x)"),
    **dict.fromkeys(("ifelse", "cond", "if_else"), "np.where(x > 0, a, b)"),
    "ns": (
        "cr(x, knots=np.quantile(x, [0.25, 0.5, 0.75]), constraints='center') for the fit of "
        "ns(x, df = 4), with other coefficients"
    ),
    "rcs": (
        "cr(x, knots=np.quantile(x, [0.35, 0.65]), lower_bound=np.quantile(x, 0.05), "
        "upper_bound=np.quantile(x, 0.95), constraints='center') for the fit of rcs(x, 4), with "
        "other coefficients"
    ),
    **dict.fromkeys(
        ("s", "pspline"), "cr(x, df=4, constraints='center') for a spline without a penalty"
    ),
    **dict.fromkeys(("max", "pmax"), "np.maximum(x, 0) for the larger in each row"),
    **dict.fromkeys(("min", "pmin"), "np.minimum(x, 0) for the smaller in each row"),
    **dict.fromkeys(("cut", "pd.cut"), "C(np.digitize(x, [10, 20], right=True))"),
    **dict.fromkeys(("c", "inlist"), "a list, as in x in [1, 2]"),
    "relevel": "C(x, contr.treatment('base'))",
    "interaction": "C(a):C(b)",
    "inrange": "I(0 <= x <= 1)",
    "ln": "log(x)",
    "ceiling": "np.ceil(x)",
    "offset": (
        "it as a term x whose coefficient is held, by the option constraints='x = 1'; for an "
        "offset of survreg, divide the times by exp(x); in a linear model, write it into the "
        "outcome, as in I(y - x)"
    ),
    **dict.fromkeys(
        ("strata", "strat"),
        "the column as the option baseline_by of icreg, for a baseline in each stratum; in the "
        "other models, make it a term or give it as the option by",
    ),
    "Surv": "the times as arguments, and the covariates alone as the formula",
    "cluster": "the column as the option cluster",
}


def find_function(name: str, axis: object, of_list: bool) -> RowFunction | None:
    """Return the function called `name`, or None unless this call of it works row by row.

    `axis` is the call's argument of that name, and `of_list` says whether its first argument is a
    list of columns. They decide whether a summary such as `np.mean` stays within each row.
    """
    if name == "sum" and not of_list:
        return None
    if name in _SPECIAL_FUNCTIONS:
        return _SPECIAL_FUNCTIONS[name]
    if name in _UFUNCS:
        return _elementwise(_UFUNCS[name])
    root, _, path = name.partition(".")
    function = _look_up_in_numpy(path) if root == "np" else None
    if function is None:
        return None
    if isinstance(function, np.ufunc):
        # A ufunc with a signature, such as matmul, works on whole vectors.
        return None if function.signature or function.nout > 1 else _elementwise(function)
    call = partial(_call_on_arrays, function)
    if path in NUMPY_FUNCTIONS or re.fullmatch(r"(char|strings)\.\w+|polynomial\..+vander", path):
        return RowFunction(call, NUMPY_FUNCTIONS.get(path, "x"))
    if path == "stack" and of_list and axis == 1:
        return RowFunction(call, "*arrays")
    is_reduction = path.endswith(".reduce")
    if is_reduction and axis is None:
        axis = 0
    # A list of columns is columns × rows, and a matrix is rows × columns.
    axis_of_columns = 0 if of_list else 1
    if (is_reduction or path.removeprefix("nan") in SUMMARIES) and axis == axis_of_columns:
        return RowFunction(call, "*a" if of_list else "a")
    return None


def vectorized(function: Any) -> RowFunction:
    """Return the function that an `np.vectorize` wraps, to be called on each row by itself.

    `np.vectorize` itself would give every row the type of the first row's result.
    """

    def call(*values: Any) -> Any:
        """Call the wrapped function on each row's values."""
        return _call_on_arrays(np.frompyfunc(function.pyfunc, len(values), 1), *values)

    return RowFunction(call, "x1 x2 x3 x4")


def find_method(name: str, axis: object) -> RowFunction | None:
    """Return a method such as `clip` or `dt.floor`, or None unless it works row by row.

    The result takes the column as its first argument.
    """
    if name in _OPERATOR_METHODS:
        return _elementwise(_OPERATOR_METHODS[name])
    if name == "isin":
        return RowFunction(lambda value, values: is_in(value, values), "self")
    if name in SUMMARIES and axis == 1:
        return RowFunction(getattr(np, name), "self")
    if name in _METHODS or (name.startswith(("dt.", "str.")) and name not in _ACROSS_ROWS):
        return RowFunction(partial(_call_method, name), f"self {_METHODS.get(name, '')}")
    return None


def is_attribute(name: str) -> bool:
    """Return whether an attribute of a column, such as `dt.year`, may appear in a term."""
    return name in ("values", "cat.codes") or (name.startswith("dt.") and name not in _ACROSS_ROWS)


def attribute(name: str, value: Any) -> Any:
    """Return an attribute or method of a column, such as `dt.year`, as pandas gives it."""
    if name == "cat.codes" and not (is_levels(value) and value.cat.ordered):
        raise TypeError("the codes of text depend on other rows, so make the column an Enum")
    if name == "values" and is_levels(value):
        return value
    series = value if isinstance(value, pd.DataFrame) else pd.Series(value)
    return reduce(getattr, name.split("."), series)


def _look_up_in_numpy(path: str) -> Any:
    """Return the object at a dotted path in NumPy, such as "linalg.norm", or else None."""
    member: Any = np
    for name in path.split("."):
        member = getattr(member, name, None)
    return member


def _elementwise(function: np.ufunc) -> RowFunction:
    """Wrap a NumPy ufunc so that it follows the rules of arithmetic.py."""

    def call(*values: Any, **keywords: Any) -> Any:
        """Check the number of arguments, and apply the ufunc."""
        # NumPy would take one more for the place to write its result.
        if keywords or len(values) != function.nin:
            count = "one argument" if function.nin == 1 else "two arguments"
            other_base = ", so write log(x) / log(base)" if function is np.log else ""
            raise TypeError(f"{function.__name__} takes {count}{other_base}")
        return apply_ufunc(function, *values)

    return RowFunction(call, "x1 x2 x3")


def _call_on_arrays(function: Callable[..., Any], *values: Any, **keywords: Any) -> Any:
    """Call a function with plain arrays in place of categoricals, and with their rows aligned."""

    def plain(value: Any) -> Any:
        """Return a value, or each value in a list, without its levels."""
        return list(map(plain, value)) if isinstance(value, list) else without_levels(value)

    arguments = align_rows(map(plain, values))
    return function(*arguments, **{name: plain(value) for name, value in keywords.items()})


def _labels_in_type_of(given: Any, column: Any) -> Any:
    """Convert a label, a list of labels or the keys of a dict to the type of the column."""
    if isinstance(given, dict):
        return {in_type_of(old, column): new for old, new in given.items()}
    if isinstance(given, list):
        return [in_type_of(label, column) for label in given]
    return in_type_of(given, column)


@contextmanager
def _without_downcasting() -> Iterator[None]:
    """Within this block, make pandas 2 keep the type of a result, as later versions do.

    Otherwise `replace`, `fillna`, `where` and their like infer a narrower type, with a
    FutureWarning. The option belongs to the whole process, so it is changed under a lock.
    """
    if not pd.__version__.startswith("2."):
        yield
        return
    with _PANDAS_OPTION_LOCK, pd.option_context("future.no_silent_downcasting", True):
        yield


def _call_method(name: str, value: Any, /, *values: Any, **keywords: Any) -> Any:
    """Call a pandas method on the column `value`, so that no row's result depends on the others."""
    if name == "replace" and len(values) + len(keywords) == 1:
        # Before pandas 3, a value with nothing to replace it was filled from the row above.
        # So the only argument must be a mapping.
        replacements = dict(*values, *keywords.values())
        values = (replacements,)
        keywords = {}
    if is_levels(value):
        if name == "clip":
            raise TypeError("clip takes numbers or times, not text")
        if name == "between":
            return value.between(*_labels_in_type_of(list(values), value), **keywords)
        if name in ("replace", "map") and values:
            values = (_labels_in_type_of(values[0], value), *values[1:])
        if name == "map" and value.cat.ordered:
            renamed = value.map(*values, **{"na_action": None} | keywords)
            if is_levels(renamed) and renamed.cat.categories.inferred_type == "string":
                return renamed  # The new labels keep the order of the old.
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.dtype.kind in "mM"):
        return _call_on_arrays(getattr(value, name), *values, **keywords)
    # Given a function's name, `apply` would run it on the whole column.
    name = "map" if name == "apply" else name
    with _without_downcasting():
        return _call_on_arrays(attribute(name, without_levels(value)), *values, **keywords)
