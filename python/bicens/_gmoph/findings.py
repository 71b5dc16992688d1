"""What a user must be told about a fit: where it met a boundary, and what it could not estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Bools
from bicens._errors import ConvergenceWarning, DataWarning, listing
from bicens._gmoph.fitted import Fitted
from bicens._gmoph.sample import SHOCKS

_SHOWN = 6


@dataclass(frozen=True)
class Finding:
    text: str
    warning: type[Warning] | None = None
    """None for what is ordinary, which goes into the summary alone."""


def findings(fitted: Fitted) -> list[Finding]:
    if not fitted.solution.maximum.converged:
        return [_not_converged(fitted)]
    open_terms = fitted.undetermined_terms()
    return [
        finding
        for shock, at in enumerate(fitted.layout.coefficients)
        for finding in _of_shock(fitted, shock, fitted.study.covariates.terms[at], open_terms[at])
    ]


def _not_converged(fitted: Fitted) -> Finding:
    text = (
        f"The fit did not converge in {fitted.solution.maximum.n_iter} iterations, so its "
        "estimates and errors cannot be trusted. Raise max_iter, or use fewer breaks or terms."
    )
    matrix = fitted.study.covariates.to_user_units
    sizes = np.abs(matrix @ fitted.solution.full[: len(matrix)]) / np.linalg.norm(matrix, axis=1)
    if sizes.max(initial=0) > 5:
        term = fitted.study.covariates.terms[int(sizes.argmax())]
        text += f" The coefficient of {term!r} is very large, which points to separation."
    return Finding(text, ConvergenceWarning)


def _of_shock(fitted: Fitted, shock: int, terms: Sequence[str], open_terms: Bools) -> list[Finding]:
    name, pieces = SHOCKS[shock], fitted.layout.pieces
    unknown = listing([term for term, bad in zip(terms, open_terms, strict=True) if bad], _SHOWN)
    if fitted.is_absent(shock):
        text = f"The hazard of the shock {name!r} is estimated at zero throughout."
        if not unknown:
            return [Finding(text)]
        return [Finding(f"{text} There is then no estimate of {unknown}.", DataWarning)]

    def intervals(which: Bools) -> str:
        return listing(np.flatnonzero(which).tolist(), _SHOWN, pieces.name)

    found, increments = [], fitted.hazard(shock, pieces.spans, centred=True)[0]
    if zero := intervals(increments == 0):
        text = (
            f"The hazard of the shock {name!r} is estimated at zero in {zero}. It has no standard "
            "error there, and the other errors take it as known."
        )
        found.append(Finding(text))
    if unknown:
        text = (
            f"Separation: the data give no finite estimate of {unknown}. The likelihood does not "
            f"fall as it grows without bound, as when the shock {name!r} never or always strikes "
            "at some values of a covariate. Merge levels, or leave the term out of that shock."
        )
        return [*found, Finding(text, ConvergenceWarning)]
    if unbounded := intervals(np.isinf(increments)):
        text = (
            f"The hazard of the shock {name!r} has no finite estimate in {unbounded}, because no "
            "duration at risk outlasted it. Leave out the last breaks."
        )
        found.append(Finding(text, DataWarning))
    if undetermined := intervals(np.isnan(increments)):
        text = (
            f"The data do not determine the hazard of the shock {name!r} in {undetermined}. "
            "Use fewer breaks, at times when pairs were seen, or a simpler baseline."
        )
        found.append(Finding(text, DataWarning))
    return found
