"""This module has the public class by which a user gives a model as its moment conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError

MomentFunction: TypeAlias = Callable[[pl.DataFrame, Floats], Any]


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments define any model by a function g(Z, θ) whose population mean is 0 at the true θ.

    Args:
        function: `function(frame, theta)` returns n × q moments, for a polars frame of n rows and
            a NumPy vector of parameters. The frame has the columns that both samples share, and
            only rows with exact values. Each row's moments must depend on that row alone.
        start: The parameters' starting values: a dict by name, or a list, which names them
            `theta0`, `theta1`, ….
        jacobian: `jacobian(frame, theta)` returns the n × q × p derivatives. By default they are
            found by central differences.

    Example:
        >>> def mean_and_variance(frame, theta):
        ...     deviation = frame["age"].to_numpy() - theta[0]
        ...     return np.column_stack([deviation, deviation**2 - theta[1]])
        >>> model = bc.Moments(mean_and_variance, {"mean": 20, "variance": 10})
        >>> master, refreshment = bc.simulate.census(5000, 1000)
        >>> fit = bc.gmm(master, refreshment, model, censored={"age": (None, "limit")})
        >>> round(fit.coef["mean"])
        21
    """

    function: MomentFunction
    start: Mapping[str, float] | Sequence[float] | Floats
    jacobian: MomentFunction | None = None

    def __post_init__(self) -> None:
        """Refuse functions that cannot be called, and a start that is not finite numbers."""
        if not callable(self.function) or not (self.jacobian is None or callable(self.jacobian)):
            raise DataError("Moments takes functions of (frame, theta), and starting values.")
        self._named_start()

    def _named_start(self) -> tuple[list[str], Floats]:
        """Return the names of the parameters and their starting values, or refuse the start."""
        start = self.start
        try:
            listed = list(start.values()) if isinstance(start, Mapping) else start
            values = np.atleast_1d(np.array(listed, dtype=float))
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise DataError(f"start must be a list or dict of finite numbers, not {start!r}.")
        if isinstance(start, Mapping):
            return [str(name) for name in start], values
        return [f"theta{position}" for position in range(len(values))], values
