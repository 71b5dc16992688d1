"""Compute the terms of the oldest stored fits, whose code formulaic evaluated as plain Python.

Such code is *unchecked*: row_wise.py never verified that it computes each row from that row alone.
The coefficients of such a fit belong to the columns that formulaic made of the code, in which a sum
of booleans, for example, is their `or`. So the fit must predict with those same columns.
"""

import builtins
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from bicens._errors import DataError, warn
from bicens._formulas.row_wise import State, translate

_FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "log1p": np.log1p}


def was_function(name: str) -> bool:
    """Return whether a name in unchecked code means a function, unless a column has that name."""
    return name not in ("hashed", "lag") and (name in _FUNCTIONS or hasattr(builtins, name))


def compute_as_fitted(text: str, columns: Mapping[str, Any], state: State) -> Any:
    """Have formulaic compute a term's code, and warn if a new fit would refuse the term."""
    try:
        translate(text)
    except DataError as error:
        warn(f"This stored fit has a term that a new fit would refuse. {error}")
    data = {name: pd.Series(values, copy=False) for name, values in columns.items()}
    scope = LayeredMapping(LayeredMapping(data, name="data"), _FUNCTIONS)
    return stateful_eval(text, scope, None, state, None)
