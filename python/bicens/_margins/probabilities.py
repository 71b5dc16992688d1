"""Conditional chances under a fit, and the times at which survival falls to a level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bicens._arrays import Floats
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.design_matrices import DesignMatrices
from bicens._margins.mle import MarginEstimate
from bicens._margins.model import AFTER, EXACT, UNKNOWN, LinearPredictors
from bicens._margins.sample import Member
from bicens._margins.spline import Basis, find_roots

# Beyond this level every link's survival is 0 or 1.
_WIDEST = 100.0
_ROUNDING = 1e-13


def log_ratio(
    estimate: MarginEstimate, members: Sequence[Member], event: Rectangles, known: Rectangles
) -> tuple[Floats, Basis]:
    """log P(event) − log P(known), with its gradient. NaN where what is known is impossible."""
    top, bottom = (
        DesignMatrices(estimate.model, members, it).log_probabilities(estimate.full)
        for it in (event, known)
    )
    with np.errstate(invalid="ignore"):
        return top[0] - bottom[0], top[1] - bottom[1]


def log_survival(
    estimate: MarginEstimate, margin: int, member: Member, times: Floats
) -> tuple[Floats, Basis]:
    """That of one margin alone, with its gradient."""
    limits = Rectangles(times[None], np.full((1, len(times)), np.inf))
    return DesignMatrices(estimate.model, [member], limits, margin).log_probabilities(estimate.full)


def log_hazard(
    estimate: MarginEstimate,
    members: Sequence[Member],
    place: int,
    times: Floats,
    known: Rectangles,
) -> tuple[Floats, Basis]:
    """Return the log of one member's density over its chance of being at risk, and the gradient."""
    event = _with_limits(known, place, times, times)
    at_risk = _with_limits(known, place, times, known.right[place])
    return log_ratio(estimate, members, event, at_risk)


def _with_limits(known: Rectangles, member: int, left: Floats, right: Floats) -> Rectangles:
    lefts, rights = known.left.copy(), known.right.copy()
    lefts[member], rights[member] = left, right
    return replace(known, left=lefts, right=rights)


def times_reaching(
    estimate: MarginEstimate, members: Sequence[Member], place: int, known: Rectangles, logs: Floats
) -> Floats:
    """The first times at which one member's log survival, given what is known, falls to `logs`."""
    placed = DesignMatrices(estimate.model, members, known).placed(estimate.full)
    levels = _levels_reaching(estimate, placed, place, logs)
    times = _times_at(estimate, members[place], place, levels)
    return np.where(times < known.left[place], known.left[place], times)


def draw_times(
    estimate: MarginEstimate, members: Sequence[Member], random: np.random.Generator
) -> Floats:
    """Members × units. The second is drawn given the first."""
    count = len(members[0].strata)
    unknown = LinearPredictors(np.full(count, UNKNOWN, np.uint8), np.zeros(count), np.ones(count))
    placed, times = [unknown] * len(members), []
    for place, member in enumerate(members):
        levels = _levels_reaching(estimate, placed, place, -random.exponential(size=count))
        placed[place] = LinearPredictors(np.full(count, EXACT, np.uint8), levels, unknown.rises)
        times.append(_times_at(estimate, member, place, levels))
    return np.array(times)


def _levels_reaching(
    estimate: MarginEstimate, known: list[LinearPredictors], place: int, logs: Floats
) -> Floats:
    model, full, placed = estimate.model, estimate.full, list(known)
    target, kinds = model.terms(full, known).values, np.full(len(logs), AFTER, np.uint8)

    def excess(levels: Floats) -> tuple[Floats, Floats]:
        """On the complementary log-log scale, where it is nearly a line."""
        placed[place] = LinearPredictors(kinds, levels, known[place].rises)
        terms = model.terms(full, placed)
        given = np.minimum(terms.values - target, -1e-300)
        # Where the chance is 1 up to rounding its slope is noise, and NaN makes the search bisect.
        is_rounding = given > -_ROUNDING * (1 + np.abs(target))
        slopes = np.where(is_rounding, np.nan, terms.gradients[2 * place] / given)
        return np.log(given / logs), slopes

    levels = find_roots(excess, -_WIDEST, _WIDEST, len(logs))
    return np.where(np.isfinite(target + logs), levels, np.nan)


def _times_at(estimate: MarginEstimate, member: Member, place: int, levels: Floats) -> Floats:
    margin, full = estimate.model.margin(place), estimate.full
    values, times = levels - full[margin.coefficients] @ member.covariates, np.empty(len(levels))
    for code in np.unique(member.strata).tolist():
        own = member.strata == code
        times[own] = margin.curves[code].first_reaching(values[own], full[margin.spans[code]])
    return np.where(np.isnan(levels), np.nan, times)
