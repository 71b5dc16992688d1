"""Terms of fits that were stored before the rule of row_wise.py.

Their coefficients belong to the columns that formulaic made of the code, such as `or` for a sum of
booleans. So they predict with those columns still.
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
    """Whether the name stood for a function where the data had no such column."""
    return name not in ("hashed", "lag") and (name in _FUNCTIONS or hasattr(builtins, name))


def compute_as_fitted(text: str, columns: Mapping[str, Any], state: State) -> Any:
    try:
        translate(text)
    except DataError as error:
        warn(f"This stored fit has a term that a new fit would refuse. {error}")
    data = {name: pd.Series(values, copy=False) for name, values in columns.items()}
    scope = LayeredMapping(LayeredMapping(data, name="data"), _FUNCTIONS)
    return stateful_eval(text, scope, None, state, None)
