"""Compares a copula's coefficients with those of the margins alone, as in Hausman's test.

Under the right family both estimate the same thing. Under a wrong one only the margins alone do.
"""

import numpy as np
from scipy.special import stdtr

from bicens._arrays import Bools, Floats, Ints
from bicens._copula.advice import coefficients_without_family, margins_alone
from bicens._copula.mle import is_perfect
from bicens._errors import DataWarning, listing
from bicens._inference.sandwich import score_covariance
from bicens._likelihood.few_events import Finding
from bicens._likelihood.predictions import AXES
from bicens._margins.fitted import FittedMargins
from bicens._margins.likelihood import scores_along
from bicens._margins.mle import MarginEstimate
from bicens._margins.sample import MarginSample

# The size of the test, which is shared among the terms. With 50 pairs the true size is about 1%.
_SIZE = 0.002
# A move by a smaller share of the coefficient changes no conclusion, so only the summary has it.
_MATERIAL = 0.25
_MOST_LISTED = 4
_RATIOS = {"ph": "hazard ratio", "po": "odds ratio"}
# A time counts as censored by its partner's event if that happens in so many pairs, and in this
# share of those where it could.
_FEWEST_CUT_SHORT, _NEARLY_ALWAYS = 5, 0.9


def margin_findings(margins: MarginEstimate, solved: FittedMargins) -> list[Finding]:
    """Report the coefficients that the copula has moved, and a time that the other censors.

    `margins` is the fit of the same model under independence.
    """
    model, units = solved.model, solved.units
    if model.family == "independent":
        return []
    is_cut_short = censored_by_partner(units)
    if all(is_cut_short):
        text = (
            "Follow-up nearly always stops at a pair's first event. Such data do not determine the "
            "dependence, so it and the margins rest on the model's form alone. Report the hazards "
            f"among pairs without an event, from {margins_alone(units, len(model.margins))}."
        )
        return [Finding(text, DataWarning)]
    moved = _moved_terms(margins, solved)
    if any(is_cut_short) and solved.reading.pair is None:
        # The two fits then estimate different things, so a move needs no test to matter.
        text = _of_censored_time(is_cut_short.index(True))
        if not len(moved):
            return [Finding(text)]
        return [Finding(f"{_of_moves(margins, solved, moved)} {text}", DataWarning)]
    if len(moved):
        moved = moved[_is_beyond_chance(margins, solved, moved)]
    if not len(moved):
        return []
    before = _coefficients(margins, solved)[moved]
    after = _coefficients(solved.estimate, solved)[moved]
    is_material = (np.abs(after - before) > _MATERIAL * np.abs(before)).any()
    return [Finding(_of_moves(margins, solved, moved), DataWarning if is_material else None)]


def censored_by_partner(units: MarginSample) -> list[bool]:
    """Say of each member whether its follow-up nearly always stops at its partner's event."""
    limits, counts = units.limits, units.design.counts
    answers = []
    for own, other in ((0, 1), (1, 0)):
        is_at_risk = limits.exact[other] & (limits.left[own] >= limits.left[other])
        is_level = limits.left[own] == limits.left[other]
        n_cut_short = counts @ (is_at_risk & is_level & np.isposinf(limits.right[own]))
        n_followed_on = counts @ (is_at_risk & ~is_level)
        needed = max(_FEWEST_CUT_SHORT, _NEARLY_ALWAYS * (n_cut_short + n_followed_on))
        answers.append(bool(n_cut_short >= needed))
    return answers


def _moved_terms(margins: MarginEstimate, solved: FittedMargins) -> Ints:
    """Find the terms that the copula moves by more than their standard error."""
    estimate = solved.estimate
    is_regular = margins.converged and estimate.converged and not is_perfect(estimate)
    # Under delayed entry the margins alone are biased, since the partner too had to outlast it.
    if not is_regular or solved.units.entry is not None:
        return np.empty(0, np.int64)
    coefficients, covariance = solved.coefficients()
    errors = np.sqrt(np.diag(covariance))
    moves = coefficients - _coefficients(margins, solved)
    gradients = solved.term_gradients[:, : margins.model.size]
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    is_determined = ~margins.directions.leave_open(gradients / lengths)
    return np.flatnonzero(is_determined & (errors > 0) & (np.abs(moves) > errors))


def _is_beyond_chance(margins: MarginEstimate, solved: FittedMargins, terms: Ints) -> Bools:
    """Test that each of these terms has the same limit in both fits.

    The variance of a move is that of the difference between each pair's influences on the two
    fits, under the design. Unlike Hausman's own, it does not need either fit to be efficient.
    """
    gradients = solved.term_gradients[terms]

    def influences(fit: MarginEstimate) -> Floats:
        directions = fit.directions.determined
        loadings = directions @ (gradients[:, : fit.model.size] @ directions).T
        return np.concatenate(list(scores_along(fit.model, solved.units, fit.full, loadings)))

    differences = influences(solved.estimate) - influences(margins)
    variances = np.diag(score_covariance([differences], solved.units.design))
    moves = _coefficients(solved.estimate, solved) - _coefficients(margins, solved)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.abs(moves[terms]) / np.sqrt(variances)
    p_values = 2 * stdtr(solved.covariance.degrees, -statistics)
    return np.asarray(p_values < _SIZE / len(moves))


def _coefficients(fit: MarginEstimate, solved: FittedMargins) -> Floats:
    """Return the coefficients of a fit to the same pairs, in the user's units."""
    return np.asarray(solved.reading.to_user_units @ fit.full[: fit.model.n_coefficients])


def _of_moves(margins: MarginEstimate, solved: FittedMargins, moved: Ints) -> str:
    before = _coefficients(margins, solved)
    after = _coefficients(solved.estimate, solved)
    ratio = _RATIOS.get(solved.model.link)

    def describe(term: int) -> str:
        text = f"{solved.reading.terms[term]!r} from {before[term]:.3g} to {after[term]:.3g}"
        if ratio is None:
            return text
        with np.errstate(over="ignore"):
            return f"{text} ({ratio} {np.exp(before[term]):.3g} to {np.exp(after[term]):.3g})"

    return (
        "The copula moves coefficients far from those of the margins alone: "
        f"{listing(moved.tolist(), _MOST_LISTED, describe)}. So they lean on the "
        f"{solved.model.family!r} family. {coefficients_without_family(solved.model, solved.units)}"
    )


def _of_censored_time(member: int) -> str:
    own, other = AXES[member], AXES[1 - member]
    return (
        f"The {own} time is nearly always censored at the event of the {other}, as recurrence is "
        "at death. Its margin in a copula is that of a world without that event, and rests on the "
        "family. Fitted alone, it gives the hazard among those who have not had that event."
    )
