"""What a user must be told about a fit: where it met a boundary, and what it could not estimate."""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools
from bicens._durations.few_events import few_events
from bicens._errors import DataWarning, listing
from bicens._gmoph.fitted_shocks import FittedShocks
from bicens._gmoph.mle import Solution
from bicens._gmoph.sample import SHOCKS
from bicens._gmoph.shock_table import baseline_hazard
from bicens._likelihood.findings import MOST_NAMED, Finding, no_convergence, separation
from bicens._runtime.options import either

_Z = 1.96


def findings(
    fitted: FittedShocks, rivals: Sequence[Solution], max_iter: int, *, own_breaks: bool
) -> list[Finding]:
    """Return the warnings and notes of a fit.

    `rivals` are lower maxima, and `own_breaks` says that gmoph put the breaks at quantiles.
    """
    if not fitted.estimate.converged:
        return [no_convergence(fitted, max_iter, "fewer terms")]
    found = [finding for shock in range(3) for finding in _of_shock(fitted, shock, own_breaks)]
    remedies = "merge rare levels, or leave it out of that shock"
    return found + few_events(fitted, fitted.event_rows(), remedies) + _of_rivals(fitted, rivals)


def _of_rivals(fitted: FittedShocks, rivals: Sequence[Solution]) -> list[Finding]:
    """A warning if the data cannot reject a maximum that some coefficient's interval leaves out."""
    if not rivals:
        return []
    estimates, covariance = fitted.coefficients()
    matrix, errors = fitted.reading.to_user_units, np.sqrt(np.diag(covariance))
    gaps = [(fitted.estimate.loglik - each.loglik) * fitted.sample.per_weight for each in rivals]
    text = (
        f"The likelihood has several maxima: different starts reached {len(rivals) + 1}. The fit "
        f"is the highest, by {gaps[0]:.2g} in log-likelihood."
    )
    for rival, gap in zip(rivals, gaps, strict=True):
        other = matrix @ rival.parameters[: len(matrix)]
        outside = (np.abs(other - estimates) > _Z * errors) & (errors > 0)
        if gap < _Z**2 / 2 and outside.any():
            terms = listing(np.compress(outside, fitted.terms).tolist(), MOST_NAMED)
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
    terms, open_terms = fitted.terms[at], fitted.undetermined_terms[at]
    unknown = listing(
        [term for term, bad in zip(terms, open_terms, strict=True) if bad], MOST_NAMED
    )
    if not fitted.parameters[fitted.layout.levels[shock]].any():
        text = f"The hazard of the shock {name!r} is estimated at zero throughout."
        if not unknown:
            return [Finding(text)]
        return [Finding(f"{text} There is then no estimate of {unknown}.", DataWarning)]

    def intervals(which: Bools) -> str:
        return listing(np.flatnonzero(which).tolist(), MOST_NAMED, pieces.name)

    found, increments = [], baseline_hazard(fitted, shock, pieces.spans, centred=True)[0]
    if zero := intervals(increments == 0):
        text = (
            f"The hazard of the shock {name!r} is estimated at zero in {zero}. It has no standard "
            "error there, and the other errors take it as known."
        )
        found.append(Finding(text))
    if unknown:
        example = f"the shock {name!r} never or always strikes"
        separated = np.compress(open_terms, terms).tolist()
        return [*found, separation(separated, example, "leave the term out of that shock")]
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
