"""The delta method needs the derivatives of a user's function, which are found numerically."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._runtime.options import check_choice

# The step of a central difference is this share of the coefficient's standard error. Over so short
# a step, any function that suits the delta method is nearly linear.
_STEP_IN_ERRORS = 1e-4
# A step is at least this share of the coefficient itself, so that rounding does not swallow it.
_SMALLEST_STEP = 1e-7


class _Coefficients(Mapping[str, float]):
    """This mapping gives the user's function the coefficients, and records which ones it reads.

    Only the terms that were read need derivatives.
    """

    def __init__(self, terms: Sequence[str], estimates: Floats) -> None:
        self.by_term = dict(zip(terms, estimates, strict=True))
        self.terms_read: set[str] = set()

    def __getitem__(self, term: str) -> float:
        """Return a term's coefficient, and record that it was read."""
        check_choice("term", term, self.by_term)
        self.terms_read.add(term)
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
    """Evaluate a function of the coefficients at the estimates, and find its gradient there.

    Each derivative is the central difference (f(b + h) − f(b − h)) / 2h. `estimates` and their
    standard `errors` have an entry for each term.

    Returns:
        The names of the function's values, the values, and their derivatives (values × terms).
        A derivative is NaN if the function reads a term that has no finite estimate.
    """
    if not callable(function):
        raise DataError("combine takes a function, as in combine(lambda b: b['x'] / b['z']).")
    coefficients = _Coefficients(terms, estimates)
    names, values = _evaluate(function, coefficients)

    def values_with(term: str, coefficient: float) -> Floats:
        """Set one term's coefficient, and return the function's values."""
        coefficients.by_term[term] = coefficient
        return _evaluate(function, coefficients)[1]

    gradients = np.zeros((len(values), len(terms)))
    for column, term in enumerate(terms):
        if term not in coefficients.terms_read:
            continue
        estimate = estimates[column]
        if not np.isfinite(estimate):
            gradients[:, column] = np.nan
            continue
        step = np.fmax(_STEP_IN_ERRORS * errors[column], _SMALLEST_STEP * abs(estimate))
        if step == 0:
            step = _SMALLEST_STEP
        above = values_with(term, estimate + step)
        below = values_with(term, estimate - step)
        coefficients.by_term[term] = estimate
        gradients[:, column] = (above - below) / (2 * step)
    return names, values, gradients


def _evaluate(
    function: Callable[[Mapping[str, float]], Any], coefficients: _Coefficients
) -> tuple[tuple[str, ...], Floats]:
    """Call the user's function, check that it gives finite numbers, and return names and values."""
    advice = "Check that it is defined and smooth at the estimates."
    try:
        with np.errstate(all="ignore"):
            result = function(coefficients)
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
        names = tuple(map(str, result))
    elif np.ndim(result) == 0:
        names = ("combination",)
    else:
        names = tuple(f"combination {number}" for number in range(1, len(values) + 1))
    return names, values.astype(np.float64)
