"""This module compares a copula's coefficients with those of the margins fitted alone.

Under the right family both estimate the same thing, and under a wrong one only the margins alone
do. That is the idea of Hausman's (1978) test.

A coefficient's *move* is its estimate under the copula less its estimate under independence. A
member is *cut short* if it is censored at the very time of its partner's event.
"""

import numpy as np
from scipy.special import stdtr

from bicens._arrays import Bools, Floats, Ints
from bicens._copula.advice import coefficients_without_family, margins_alone
from bicens._copula.mle import is_perfect
from bicens._durations.prediction_times import AXES
from bicens._durations.sample import DurationSample
from bicens._errors import DataWarning, listing
from bicens._inference.sandwich import score_covariance
from bicens._likelihood.findings import Finding
from bicens._margins.fitted_margins import FittedMargins
from bicens._margins.likelihood import scores_along
from bicens._margins.mle import MarginEstimate

# The significance level of the test, which is divided among the terms. With 50 pairs the true level
# is about 1%.
_SIZE = 0.002
# A move by a smaller share of the coefficient changes no conclusion, so only the summary has it.
_MATERIAL = 0.25
# A message names at most this many terms.
_MOST_LISTED = 4
# This is what the exponential of a coefficient is called, under each link that has a name for it.
_RATIOS = {"ph": "hazard ratio", "po": "odds ratio"}
# A time counts as censored by its partner's event only if that happens in at least this many pairs.
_FEWEST_CUT_SHORT = 5
# It must also happen in this share of the pairs in which the time was at risk at that event.
_NEARLY_ALWAYS = 0.9


def margin_findings(margins: MarginEstimate, fitted: FittedMargins) -> list[Finding]:
    """Report coefficients that differ from those under independence, and censoring by a partner.

    `margins` is the fit of the same model under independence.
    """
    model = fitted.model
    units = fitted.units
    if model.family == "independent":
        return []
    is_cut_short = censored_by_partner(units)
    if all(is_cut_short):
        text = (
            "Follow-up nearly always stops at a pair's first event. Such data do not determine the "
            "dependence, so it and the margins rest on the model's form alone. Report the hazards "
            f"among pairs without an event, from {margins_alone(units, model.n_margins)}."
        )
        return [Finding(text, DataWarning)]
    moved = _moved_terms(margins, fitted)
    if any(is_cut_short) and fitted.reading.pair is None:
        # The two fits then estimate different things, so a move needs no test to matter.
        text = _describe_censoring(is_cut_short.index(True))
        if not len(moved):
            return [Finding(text)]
        return [Finding(f"{_describe_moves(margins, fitted, moved)} {text}", DataWarning)]
    if len(moved):
        moved = moved[_is_significant(margins, fitted, moved)]
    if not len(moved):
        return []
    before = _coefficients(margins, fitted)[moved]
    after = _coefficients(fitted.estimate, fitted)[moved]
    is_material = (np.abs(after - before) > _MATERIAL * np.abs(before)).any()
    return [Finding(_describe_moves(margins, fitted, moved), DataWarning if is_material else None)]


def censored_by_partner(units: DurationSample) -> list[bool]:
    """Say of each member whether its follow-up nearly always stops at its partner's event."""
    limits = units.limits
    counts = units.design.counts
    answers = []
    for member, partner in ((0, 1), (1, 0)):
        is_at_risk = limits.exact[partner] & (limits.left[member] >= limits.left[partner])
        is_same_time = limits.left[member] == limits.left[partner]
        n_cut_short = counts @ (is_at_risk & is_same_time & np.isposinf(limits.right[member]))
        n_followed_on = counts @ (is_at_risk & ~is_same_time)
        needed = max(_FEWEST_CUT_SHORT, _NEARLY_ALWAYS * (n_cut_short + n_followed_on))
        answers.append(bool(n_cut_short >= needed))
    return answers


def _moved_terms(margins: MarginEstimate, fitted: FittedMargins) -> Ints:
    """Return the positions of the terms whose move exceeds their standard error.

    There are none under delayed entry, or unless both fits have an ordinary maximum.
    """
    estimate = fitted.estimate
    is_regular = margins.converged and estimate.converged and not is_perfect(estimate)
    # Under delayed entry the margins alone are biased, since the partner too had to outlast it.
    if not is_regular or fitted.units.entry is not None:
        return np.empty(0, np.int64)
    coefficients, covariance = fitted.coefficients()
    errors = np.sqrt(np.diag(covariance))
    moves = coefficients - _coefficients(margins, fitted)
    gradients = fitted.term_gradients[:, : margins.model.size]
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    is_determined = ~margins.directions.leave_open(gradients / lengths)
    return np.flatnonzero(is_determined & (errors > 0) & (np.abs(moves) > errors))


def _is_significant(margins: MarginEstimate, fitted: FittedMargins, terms: Ints) -> Bools:
    """Say which of these terms differ significantly between the two fits.

    The variance of a move is that of the difference between each pair's influences on the two
    fits, under the design. Unlike Hausman's own, it does not need either fit to be efficient.
    """
    gradients = fitted.term_gradients[terms]

    def influences(fit: MarginEstimate) -> Floats:
        """Return each pair's influence on these terms in one fit, as pairs × terms."""
        directions = fit.directions.determined
        loadings = directions @ (gradients[:, : fit.model.size] @ directions).T
        return np.concatenate(list(scores_along(fit.model, fitted.units, fit.parameters, loadings)))

    differences = influences(fitted.estimate) - influences(margins)
    variances = np.diag(score_covariance([differences], fitted.units.design))
    moves = _coefficients(fitted.estimate, fitted) - _coefficients(margins, fitted)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.abs(moves[terms]) / np.sqrt(variances)
    p_values = 2 * stdtr(fitted.covariance.degrees, -statistics)
    return np.asarray(p_values < _SIZE / len(moves))


def _coefficients(fit: MarginEstimate, fitted: FittedMargins) -> Floats:
    """Return the coefficients of a fit to the same pairs, in the user's units."""
    return np.asarray(fitted.reading.to_user_units @ fit.parameters[: fit.model.n_coefficients])


def _describe_moves(margins: MarginEstimate, fitted: FittedMargins, moved: Ints) -> str:
    """Return the sentences that say how far the copula moved these terms, and what to do."""
    before = _coefficients(margins, fitted)
    after = _coefficients(fitted.estimate, fitted)
    ratio = _RATIOS.get(fitted.model.link)

    def describe(term: int) -> str:
        """Name one term with its two coefficients, and their ratios if the link has any."""
        text = f"{fitted.reading.terms[term]!r} from {before[term]:.3g} to {after[term]:.3g}"
        if ratio is None:
            return text
        with np.errstate(over="ignore"):
            return f"{text} ({ratio} {np.exp(before[term]):.3g} to {np.exp(after[term]):.3g})"

    return (
        "The copula moves coefficients far from those of the margins alone: "
        f"{listing(moved.tolist(), _MOST_LISTED, describe)}. So they lean on the "
        f"{fitted.model.family!r} family. {coefficients_without_family(fitted.model, fitted.units)}"
    )


def _describe_censoring(member: int) -> str:
    """Return the sentences that say what a margin means if the partner's event censors it."""
    censored = AXES[member]
    censoring = AXES[1 - member]
    return (
        f"The {censored} time is nearly always censored at the event of the {censoring}, as "
        "recurrence is at death. Its margin in a copula is that of a world without that event, and "
        "rests on the family. Fitted alone, it gives the hazard among those who have not had that "
        "event."
    )
