"""This module words the findings that any likelihood can meet: no convergence, and separation.

A *finding* is something that a user must be told about a fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._errors import ConvergenceWarning, listing
from bicens._likelihood.fitted_model import FittedModel
from bicens._runtime.options import option

# A message names at most this many terms.
MOST_NAMED = 6
# A standardised coefficient beyond this is probably on its way to infinity.
_VERY_LARGE = 5.0


@dataclass(frozen=True)
class Finding:
    """A Finding is something that a fit says of itself, in its summary and perhaps in a warning."""

    text: str
    warning: type[Warning] | None = None
    """The kind of warning to give. What is ordinary has None, and goes into the summary alone."""


def no_convergence(fitted: FittedModel, max_iter: int, simpler: str, advice: str = "") -> Finding:
    """Report that the solver stopped short of a maximum, with the likely cause and the remedy.

    `simpler` names a smaller model, as in "fewer terms", and `advice` is any further sentence.
    """
    n_iter = fitted.estimate.n_iter
    sentences = [
        f"The fit did not converge in {n_iter} iterations, so its estimates and errors cannot be "
        "trusted."
    ]
    if n_iter < max_iter:
        sentences.append(f"No step raises the likelihood, so more would not help. Use {simpler}.")
    else:
        sentences.append(f"Raise {option('max_iter')}, or use {simpler}.")
    if advice:
        sentences.append(advice)
    gradients = fitted.term_gradients
    sizes = np.abs(gradients @ fitted.parameters) / np.linalg.norm(gradients, axis=1)
    if sizes.max(initial=0) > _VERY_LARGE:
        term = fitted.terms[int(sizes.argmax())]
        sentences.append(f"The coefficient of {term!r} is very large, which points to separation.")
    return Finding(" ".join(sentences), ConvergenceWarning)


def separation(terms: Sequence[str], example: str, remedy: str) -> Finding:
    """Report terms whose coefficients run off to infinity (Albert and Anderson 1984).

    `example` completes "as when …", and `remedy` completes "Merge levels, or …".
    """
    text = (
        f"Separation: the data give no finite estimate of {listing(list(terms), MOST_NAMED)}. The "
        f"likelihood does not fall as it grows without bound, as when {example} at some values of "
        f"a covariate. Merge levels, or {remedy}."
    )
    return Finding(text, ConvergenceWarning)
