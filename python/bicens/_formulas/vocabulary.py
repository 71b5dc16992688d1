"""The functions that are known to compute each row from that row alone.

Each has the parameters that may be given columns, in order: "-" is one that may not, and "*" marks
one that takes a list of columns. Every other argument must be a constant.
"""

import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bicens._formulas.arithmetic import (
    aligned,
    apply,
    choose,
    is_in,
    is_levels,
    spelled_like,
    without_levels,
)
from bicens._formulas.transforms import categorical


class RowFunction(NamedTuple):
    call: Callable[..., Any]
    parameters: str


_UFUNCS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")}
_UFUNCS |= {"sqrt": np.sqrt, "abs": np.absolute, "pow": np.power}
_OWN = {
    "I": RowFunction(lambda value: value, "data"),
    "C": RowFunction(categorical, "data"),
    "exp10": RowFunction(partial(apply, np.power, 10.0), "x"),
    "round": RowFunction(np.round, "number"),
    "sum": RowFunction(lambda values: reduce(partial(apply, np.add), values), "*values"),
    "np.isin": RowFunction(is_in, "element"),
    "np.in1d": RowFunction(is_in, "ar1"),
    "np.where": RowFunction(choose, "condition x y"),
}
_NUMPY = {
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
_SUMMARIES = {"sum", "prod", "mean", "median", "std", "var", "min", "max", "argmin", "argmax"}
_SUMMARIES |= {"any", "all", "amin", "amax", "ptp", "average", "count_nonzero", "linalg.norm"}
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
_METHODS = {
    **dict.fromkeys(("round", "astype", "map", "apply", "replace", "to_numpy", "copy"), ""),
    **dict.fromkeys(("isna", "isnull", "notna", "notnull"), ""),
    **dict.fromkeys(("where", "mask"), "cond other"),
    "clip": "lower upper",
    "between": "left right",
    "fillna": "value",
    "str.cat": "others",
}
# Of pandas' methods for text and times, only these look at other rows.
_ACROSS_ROWS = ("str.get_dummies", "str.extractall", "str.repeat", "dt.freq")

# What a constant, such as a contrast, may name beside Python's built-ins.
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
# What to write for the functions of R and Stata.
INSTEAD = {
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
    """`axis` is that argument of the call, and `of_list` whether its first is a list."""
    if name in _OWN:
        return _OWN[name] if of_list or name != "sum" else None
    if name in _UFUNCS:
        return _elementwise(_UFUNCS[name])
    root, _, path = name.partition(".")
    if root != "np" or (found := _in_numpy(path)) is None:
        return None
    if isinstance(found, np.ufunc):
        return None if found.signature or found.nout > 1 else _elementwise(found)
    if path in _NUMPY or re.fullmatch(r"(char|strings)\.\w+|polynomial\..+vander", path):
        return RowFunction(partial(_plainly, found), _NUMPY.get(path, "x"))
    if path == "stack" and of_list and axis == 1:
        return RowFunction(partial(_plainly, found), "*arrays")
    reduces = path.endswith(".reduce")
    if (reduces or path.removeprefix("nan") in _SUMMARIES) and (
        (0 if reduces and axis is None else axis) == (0 if of_list else 1)
    ):
        return RowFunction(partial(_plainly, found), "*a" if of_list else "a")
    return None


def vectorized(function: Any) -> RowFunction:
    """np.vectorize would give every row the type of the first row's result."""

    def call(*values: Any) -> Any:
        return _plainly(np.frompyfunc(function.pyfunc, len(values), 1), *values)

    return RowFunction(call, "x1 x2 x3 x4")


def find_method(name: str, axis: object) -> RowFunction | None:
    """A method, such as `clip` or `dt.floor`. Its first parameter is the column."""
    if name in _OPERATOR_METHODS:
        return _elementwise(_OPERATOR_METHODS[name])
    if name == "isin":
        return RowFunction(lambda value, values: is_in(value, values), "self")
    if name in _SUMMARIES and axis == 1:
        return RowFunction(getattr(np, name), "self")
    if name in _METHODS or (name.startswith(("dt.", "str.")) and name not in _ACROSS_ROWS):
        return RowFunction(partial(_call_method, name), f"self {_METHODS.get(name, '')}")
    return None


def is_attribute(name: str) -> bool:
    return name in ("values", "cat.codes") or (name.startswith("dt.") and name not in _ACROSS_ROWS)


def attribute(name: str, value: Any) -> Any:
    if name == "cat.codes" and not (is_levels(value) and value.cat.ordered):
        raise TypeError("the codes of text depend on other rows, so make the column an Enum")
    if name == "values" and is_levels(value):
        return value
    series = value if isinstance(value, pd.DataFrame) else pd.Series(value)
    return reduce(getattr, name.split("."), series)


def _in_numpy(path: str) -> Any:
    found: Any = np
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def _elementwise(function: np.ufunc) -> RowFunction:
    def call(*values: Any, **keywords: Any) -> Any:
        # NumPy would take one more for the place to write its result.
        if keywords or len(values) != function.nin:
            count = "one argument" if function.nin == 1 else "two arguments"
            other_base = ", so write log(x) / log(base)" * (function is np.log)
            raise TypeError(f"{function.__name__} takes {count}{other_base}")
        return apply(function, *values)

    return RowFunction(call, "x1 x2 x3")


def _plainly(function: Callable[..., Any], *values: Any, **keywords: Any) -> Any:
    def plain(value: Any) -> Any:
        return list(map(plain, value)) if isinstance(value, list) else without_levels(value)

    return function(*aligned(map(plain, values)), **{k: plain(v) for k, v in keywords.items()})


def _as_labels(given: Any, column: Any) -> Any:
    if isinstance(given, dict):
        return {spelled_like(old, column): new for old, new in given.items()}
    if isinstance(given, list):
        return [spelled_like(each, column) for each in given]
    return spelled_like(given, column)


def _call_method(name: str, value: Any, *values: Any, **keywords: Any) -> Any:
    if name == "replace" and len(values) + len(keywords) == 1:
        # Before pandas 3, a value with nothing to replace it was filled from the row above.
        values, keywords = (dict(*values, *keywords.values()),), {}
    if is_levels(value):
        if name == "clip":
            raise TypeError("clip takes numbers or times, not text")
        if name == "between":
            return value.between(*_as_labels(list(values), value), **keywords)
        if name in ("replace", "map") and values:
            values = (_as_labels(values[0], value), *values[1:])
        if name == "map" and value.cat.ordered:
            renamed = value.map(*values, **{"na_action": None} | keywords)
            if is_levels(renamed) and renamed.cat.categories.inferred_type == "string":
                return renamed  # The new labels keep the order of the old.
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.dtype.kind in "mM"):
        return _plainly(getattr(value, name), *values, **keywords)
    # Given a function's name, `apply` would run it on the whole column.
    name = "map" if name == "apply" else name
    return _plainly(attribute(name, without_levels(value)), *values, **keywords)
