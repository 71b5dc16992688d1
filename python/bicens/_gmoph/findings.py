"""What a user must be told about a fit: where it met a boundary, and what it could not estimate."""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools
from bicens._errors import ConvergenceWarning, DataWarning, listing
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.mle import Solution
from bicens._gmoph.sample import SHOCKS
from bicens._likelihood.few_events import (
    Finding,
    Predictor,
    moves_by_one_error,
    warning_of_few_events,
)
from bicens._runtime.options import either, option

_SHOWN = 6
_Z = 1.96


def findings(
    fitted: FittedShocks, rivals: Sequence[Solution], *, own_breaks: bool
) -> list[Finding]:
    """`rivals` are lower maxima, and `own_breaks` says that gmoph put the breaks at quantiles."""
    if not fitted.solution.maximum.converged:
        return [_not_converged(fitted)]
    found = [each for shock in range(3) for each in _of_shock(fitted, shock, own_breaks)]
    return found + _of_few_events(fitted) + _of_rivals(fitted, rivals)


def _of_few_events(fitted: FittedShocks) -> list[Finding]:
    sample = fitted.study.sample
    covariates = fitted.study.covariates
    has_ended = np.isfinite(sample.rectangles.right).astype(np.int64)
    first, second = sample.by_row(has_ended).astype(np.float64)
    shocks = zip(covariates.codings, covariates.standardisers, sample.matrices, strict=True)
    predictors = [
        Predictor(*shock, sample.design, has_event)
        for shock, has_event in zip(shocks, (first, second, first * second), strict=True)
    ]
    # Minimum chi-square's information already allows for the scale of the weights.
    per_weight = sample.per_weight if fitted.chi_square is None else 1.0
    determined = fitted.covariance.directions.determined
    moves = moves_by_one_error(covariates.standardisers, determined, per_weight)
    moves[~(np.diag(fitted.coefficients()[1]) > 0)] = 0
    if (text := warning_of_few_events(predictors, covariates.terms, moves)) is None:
        return []
    advice = f"Test it with {_lr_test()}, merge rare levels, or leave it out of that shock."
    return [Finding(f"{text} {advice}", DataWarning)]


def _not_converged(fitted: FittedShocks) -> Finding:
    text = (
        f"The fit did not converge in {fitted.solution.maximum.n_iter} iterations, so its "
        f"estimates and errors cannot be trusted. Raise {option('max_iter')}, or use fewer terms."
    )
    matrix = fitted.study.covariates.to_user_units
    sizes = np.abs(matrix @ fitted.solution.full[: len(matrix)]) / np.linalg.norm(matrix, axis=1)
    if sizes.max(initial=0) > 5:
        term = fitted.study.covariates.terms[int(sizes.argmax())]
        text += f" The coefficient of {term!r} is very large, which points to separation."
    return Finding(text, ConvergenceWarning)


def _of_rivals(fitted: FittedShocks, rivals: Sequence[Solution]) -> list[Finding]:
    """A warning if the data cannot reject a maximum that some coefficient's interval leaves out."""
    if not rivals:
        return []
    estimates, covariance = fitted.coefficients()
    matrix, errors = fitted.study.covariates.to_user_units, np.sqrt(np.diag(covariance))
    gaps = [
        (fitted.solution.value - each.value) * fitted.study.sample.per_weight for each in rivals
    ]
    text = (
        f"The likelihood has several maxima: different starts reached {len(rivals) + 1}. The fit "
        f"is the highest, by {gaps[0]:.2g} in log-likelihood."
    )
    for rival, gap in zip(rivals, gaps, strict=True):
        other = matrix @ rival.full[: len(matrix)]
        outside = (np.abs(other - estimates) > _Z * errors) & (errors > 0)
        if gap < _Z**2 / 2 and outside.any():
            terms = listing(np.compress(outside, fitted.study.covariates.terms).tolist(), _SHOWN)
            text += (
                f" One that fits about as well lies outside the 95% interval of {terms}, which is "
                f"therefore too narrow. Use {_lr_test()}, or give the shock 'both' fewer terms."
            )
            return [Finding(text, DataWarning)]
    return [Finding(text)]


def _lr_test() -> str:
    return either("lr_test", "--lr")


def _of_shock(fitted: FittedShocks, shock: int, own_breaks: bool) -> list[Finding]:
    name, pieces, at = SHOCKS[shock], fitted.layout.pieces, fitted.layout.coefficients[shock]
    terms, open_terms = fitted.study.covariates.terms[at], fitted.undetermined_terms()[at]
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
    # Among many small pieces such gaps are ordinary. Whatever rests on them is null.
    warning = None if own_breaks else DataWarning
    if unbounded := intervals(np.isinf(increments)):
        text = (
            f"The hazard of the shock {name!r} has no finite estimate in {unbounded}, because no "
            "duration at risk outlasted it. The coefficients and the earlier hazards stand."
        )
        found.append(Finding(text, warning))
    if undetermined := intervals(np.isnan(increments)):
        text = (
            f"The data do not determine the hazard of the shock {name!r} in {undetermined}. "
            "Whatever rests on it is null, and the other estimates stand."
        )
        remedy = " Keep to breaks at which pairs were seen and both durations were at risk."
        found.append(Finding(text + remedy * (not own_breaks), warning))
    return found
