"""A user's functions of the coefficients, with their numerical derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._runtime.options import check_choice


class _Coefficients(Mapping[str, float]):
    """It notes which terms are read, since only those need derivatives."""

    def __init__(self, terms: Sequence[str], estimates: Floats) -> None:
        self.by_term = dict(zip(terms, estimates, strict=True))
        self.read: set[str] = set()

    def __getitem__(self, term: str) -> float:
        check_choice("term", term, self.by_term)
        self.read.add(term)
        return float(self.by_term[term])

    def __contains__(self, term: object) -> bool:
        return term in self.by_term

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_term)

    def __len__(self) -> int:
        return len(self.by_term)


def linearise(
    function: Callable[[Mapping[str, float]], Any],
    terms: Sequence[str],
    estimates: Floats,
    errors: Floats,
) -> tuple[tuple[str, ...], Floats, Floats]:
    """The names of the function's values, the values, and their derivatives in each term."""
    if not callable(function):
        raise DataError("combine takes a function, as in combine(lambda b: b['x'] / b['z']).")
    point = _Coefficients(terms, estimates)
    names, values = _evaluate(function, point)
    gradients = np.zeros((len(values), len(terms)))
    for at, term in enumerate(terms):
        if term in point.read and np.isfinite(centre := estimates[at]):
            step = np.fmax(1e-4 * errors[at], 1e-7 * abs(centre)) or 1e-7
            sides = []
            for moved in (centre + step, centre - step, centre):
                point.by_term[term] = moved
                sides.append(_evaluate(function, point)[1])
            gradients[:, at] = (sides[0] - sides[1]) / (2 * step)
        elif term in point.read:
            gradients[:, at] = np.nan
    return names, values, gradients


def _evaluate(
    function: Callable[[Mapping[str, float]], Any], point: _Coefficients
) -> tuple[tuple[str, ...], Floats]:
    advice = "Check that it is defined and smooth at the estimates."
    try:
        with np.errstate(all="ignore"):
            result = function(point)
    except ArithmeticError as error:
        raise DataError(f"The function given to combine failed: {error}. {advice}") from error
    values = np.atleast_1d(list(result.values()) if isinstance(result, Mapping) else result)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise DataError(
            "The function given to combine must return a number, or a list or dict of numbers, "
            f"not {result!r}."
        )
    if not np.isfinite(values).all():
        raise DataError(f"The function given to combine returns {result!r}. {advice}")
    if isinstance(result, Mapping):
        return tuple(map(str, result)), values.astype(np.float64)
    numbered = tuple(f"combination {at + 1}" for at in range(len(values)))
    return numbered if np.ndim(result) else ("combination",), values.astype(np.float64)
