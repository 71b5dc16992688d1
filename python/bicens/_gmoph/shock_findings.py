"""This module tells the user where a fit met a boundary, and what it could not estimate.

A finding is a warning or a note for the summary. A piece is the interval between two consecutive
breaks. A rival is a lower local maximum of the likelihood, reached from other starting values.
"""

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

# The normal critical value of a 95% interval.
_Z = 1.96


def findings(
    fitted: FittedShocks, rivals: Sequence[Solution], max_iter: int, *, has_quantile_breaks: bool
) -> list[Finding]:
    """Return the warnings and notes of a fit.

    `rivals` are the lower maxima that other starts reached. `has_quantile_breaks` says that the
    breaks are the default quantiles, and not the user's or the data's own.
    """
    if not fitted.estimate.converged:
        return [no_convergence(fitted, max_iter, "fewer terms")]
    reports = []
    for shock in range(3):
        reports += _of_shock(fitted, shock, has_quantile_breaks)
    remedies = "merge rare levels, or leave it out of that shock"
    reports += few_events(fitted, fitted.event_rows(), remedies)
    return reports + _of_rivals(fitted, rivals)


def _of_rivals(fitted: FittedShocks, rivals: Sequence[Solution]) -> list[Finding]:
    """Report that the likelihood has several maxima, if it has.

    The report is a warning if some rival is within 1.96² / 2 of the best log-likelihood and yet has
    a coefficient outside the fit's 95% interval. Otherwise it is a note.
    """
    if not rivals:
        return []
    estimates, covariance = fitted.coefficients()
    to_user_units = fitted.reading.to_user_units
    errors = np.sqrt(np.diag(covariance))
    gaps = [(fitted.estimate.loglik - rival.loglik) * fitted.sample.per_weight for rival in rivals]
    text = (
        f"The likelihood has several maxima: different starts reached {len(rivals) + 1}. The fit "
        f"is the highest, by {gaps[0]:.2g} in log-likelihood."
    )
    for rival, gap in zip(rivals, gaps, strict=True):
        rival_estimates = to_user_units @ rival.parameters[: len(to_user_units)]
        outside = (np.abs(rival_estimates - estimates) > _Z * errors) & (errors > 0)
        if gap < _Z**2 / 2 and outside.any():
            terms = listing(np.compress(outside, fitted.terms).tolist(), MOST_NAMED)
            text += (
                f" One that fits about as well lies outside the 95% interval of {terms}, which is "
                f"therefore too narrow. Use {_lr_test_option()}, or give the shock 'both' fewer "
                "terms."
            )
            return [Finding(text, DataWarning)]
    return [Finding(text)]


def _lr_test_option() -> str:
    """Name the way to ask for a likelihood ratio test, for a message."""
    return either("lr_test", "--lr")


def _of_shock(fitted: FittedShocks, shock: int, has_quantile_breaks: bool) -> list[Finding]:
    """Report where one shock's hazard is zero, infinite or undetermined, and any separation."""
    name = SHOCKS[shock]
    pieces = fitted.layout.pieces
    positions = fitted.layout.coefficients[shock]
    terms = fitted.terms[positions]
    is_undetermined = fitted.undetermined_terms[positions]
    separated = np.compress(is_undetermined, terms).tolist()
    unknown = listing(separated, MOST_NAMED)
    if not fitted.parameters[fitted.layout.levels[shock]].any():
        text = f"The hazard of the shock {name!r} is estimated at zero throughout."
        if not unknown:
            return [Finding(text)]
        return [Finding(f"{text} There is then no estimate of {unknown}.", DataWarning)]

    def intervals(which: Bools) -> str:
        """List the marked pieces for a message. The text is empty if none is marked."""
        return listing(np.flatnonzero(which).tolist(), MOST_NAMED, pieces.name)

    reports = []
    increments = baseline_hazard(fitted, shock, pieces.spans, centred=True)[0]
    if zero := intervals(increments == 0):
        text = (
            f"The hazard of the shock {name!r} is estimated at zero in {zero}. It has no standard "
            "error there, and the other errors take it as known."
        )
        reports.append(Finding(text))
    if unknown:
        example = f"the shock {name!r} never or always strikes"
        return [*reports, separation(separated, example, "leave the term out of that shock")]
    # Among many small pieces such gaps are ordinary. Whatever rests on them is null.
    warning = None if has_quantile_breaks else DataWarning
    if unbounded := intervals(np.isinf(increments)):
        text = (
            f"The hazard of the shock {name!r} has no finite estimate in {unbounded}, because no "
            "duration at risk outlasted it. The coefficients and the earlier hazards stand."
        )
        reports.append(Finding(text, warning))
    if undetermined := intervals(np.isnan(increments)):
        text = (
            f"The data do not determine the hazard of the shock {name!r} in {undetermined}. "
            "Whatever rests on it is null, and the other estimates stand."
        )
        if not has_quantile_breaks:
            text += " Keep to breaks at which pairs were seen and both durations were at risk."
        reports.append(Finding(text, warning))
    return reports
