"""This module counts the events on which each coefficient rests, and warns where they are few.

A term's *effective events* are the number of events that a rare group would need for its log hazard
ratio to have as nearly quadratic a log-likelihood as the term's coefficient has. With few, Wald's
intervals and tests are unreliable. Throughout, Δ is the change in a row's linear predictor when the
coefficient rises by one standard error and the other coefficients follow by their regression on it.
Sums of Δ run over the rows, with their weights.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import block_slices
from bicens._durations.standardising import Standardiser
from bicens._errors import DataWarning, listing
from bicens._formulas.coding import Block, Coding
from bicens._likelihood.findings import MOST_NAMED, Finding
from bicens._runtime.options import either
from bicens._sample.design import Design

if TYPE_CHECKING:
    from bicens._durations.duration_model import DurationModel

# A term with fewer effective events than this gets a warning.
FEWEST_EVENTS = 5
# For a normal covariate, (Σ Δ² / Σ |Δ|³)² is this factor over the square of the median of |Δ|.
_MEDIAN_FACTOR = np.pi / 8 * 0.6745**2


class EventRows(NamedTuple):
    """The covariates, weights and event indicators of the rows that estimate a linear predictor."""

    coding: Coding
    standardiser: Standardiser
    covariates: Floats
    """The standardised covariates, as terms × rows."""
    design: Design
    has_event: Floats
    """1 for the rows in which this predictor's event may have been seen, and 0 for the others."""
    centred: Floats | None = None
    """The covariates less their means among the rows compared, if those are not all the rows."""

    @property
    def compared(self) -> Floats:
        """Return the differences in the covariates from which their effects are estimated."""
        return self.covariates if self.centred is None else self.centred

    def values(self, term: int) -> Floats:
        """Return a term's column in the user's units."""
        return self.standardiser.original(self.covariates, term)


def few_events(
    fitted: "DurationModel", predictors: Sequence[EventRows], remedies: str
) -> list[Finding]:
    """Return a warning that names the terms with under 5 effective events, or an empty list.

    The warning also counts the events in the sparse levels of those terms' factors.

    `predictors` are in the order of their coefficients. `remedies` ends the sentence that begins
    "Test it with lr_test, …".
    """
    responses = _responses_to_one_error(fitted)
    few: dict[str, float] = {}
    sparse_levels: list[str] = []
    for number, predictor in enumerate(predictors):
        own = fitted.coefficients_of(number)
        events = effective_events(predictor, responses[own, own])
        flagged = np.flatnonzero(events < FEWEST_EVENTS).tolist()
        few |= {fitted.terms[own][term]: events[term] for term in flagged}
        sparse_levels += _sparse_levels(predictor, flagged)
    if not few:
        return []
    named = listing(list(few), MOST_NAMED, lambda term: f"{term!r} ({few[term]:.1f})")
    sentences = [f"Too few effective events (under {FEWEST_EVENTS}) bear on {named}."]
    if sparse_levels:
        counts = listing(list(dict.fromkeys(sparse_levels)), MOST_NAMED, str)
        sentences.append(f"The events number {counts}.")
    sentences.append("Such a term's interval and p-value are rough.")
    sentences.append(f"Test it with {either('lr_test', '--lr')}, {remedies}.")
    return [Finding(" ".join(sentences), DataWarning)]


def _responses_to_one_error(fitted: "DurationModel") -> Floats:
    """Return the change in the standardised coefficients when a term rises by a standard error.

    Row j is Cov(βⱼ, standardised coefficients) / SE(βⱼ), for the coefficient βⱼ in the user's
    units. The result is terms × coefficients. The covariance is the inverse information, as if the
    units were independent. A term without a standard error has zeros.
    """
    to_user_units = fitted.reading.to_user_units
    directions = fitted.estimate.directions.determined[: len(to_user_units)]
    covariances = to_user_units @ (directions @ directions.T) / fitted.information_per_weight
    variances = np.einsum("ij,ij->i", covariances, to_user_units)
    errors = np.sqrt(np.where(fitted.varying_terms & (variances > 0), variances, np.inf))
    responses: Floats = covariances / errors[:, None]
    return responses


def effective_events(predictor: EventRows, responses: Floats) -> Floats:
    """Return the effective number of events of each of a linear predictor's terms.

    It is (Σ Δ² / Σ |Δ|³)², which for the indicator of a rare level is about the number of events in
    that level. `responses` is the predictor's block of `_responses_to_one_error`.

    A few far values of a skewed covariate make this number small too, though the usual interval
    then covers well. So a term that seems to have few events is judged again in a way that ignores
    far values: an indicator by the part of Δ that the indicators explain, and any other term by the
    median of |Δ|.
    """
    events = _events_by_moments(predictor, responses)
    doubted = np.flatnonzero(events < FEWEST_EVENTS)
    if not len(doubted):
        return events
    n_values = np.array([len(np.unique(predictor.values(term))) for term in range(len(events))])
    is_indicator = n_values <= 2
    # The regression of Δ on the indicators keeps what differs between levels, and nothing else.
    indicators = np.linalg.qr(np.linalg.inv(predictor.standardiser.matrix)[is_indicator].T)[0]
    between_levels = _events_by_moments(predictor, responses[doubted] @ indicators @ indicators.T)
    for term, second_opinion in zip(doubted.tolist(), between_levels, strict=True):
        if not is_indicator[term]:
            second_opinion = _events_by_median(predictor, term, responses[term])
        if second_opinion >= FEWEST_EVENTS:
            events[term] = second_opinion
    return events


def _events_by_moments(predictor: EventRows, responses: Floats) -> Floats:
    """Return (Σ Δ² / Σ |Δ|³)² for each row of `responses`, or ∞ where every Δ is zero.

    A row of `responses` is a change in the coefficients, and Δ is its product with the covariates.
    """
    weights = predictor.design.weights
    squares = np.zeros(len(responses))
    cubes = np.zeros(len(responses))
    for rows in block_slices(len(weights)):
        sizes = np.abs(responses @ predictor.compared[:, rows])
        powers = sizes * sizes
        squares += powers @ weights[rows]
        powers *= sizes
        cubes += powers @ weights[rows]
    ratios: Floats = np.divide(squares, cubes, out=np.full(len(cubes), np.inf), where=cubes > 0)
    return ratios**2


def _events_by_median(predictor: EventRows, term: int, response: Floats) -> float:
    """Return the effective events from the median |Δ|, which a few far values do not move.

    The median is among the rows that lack the term's commonest value.
    """
    weights = predictor.design.weights
    codes = np.unique(predictor.values(term), return_inverse=True)[1]
    is_uncommon = codes != np.bincount(codes, weights).argmax()
    changes = response @ predictor.compared
    sizes = np.abs(changes - _median(changes, weights))
    typical = _median(sizes[is_uncommon], weights[is_uncommon])
    return _MEDIAN_FACTOR / typical**2 if typical > 0 else np.inf


def _median(values: Floats, weights: Floats) -> float:
    """Return the weighted median."""
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return float(values[order[middle]])


def _sparse_levels(predictor: EventRows, flagged: list[int]) -> Iterator[str]:
    """Yield a phrase such as "3 in the level 'a' of 'stage'" for each level with under 10 events.

    Only the factors and indicators that have a column among the `flagged` terms are examined.
    """
    terms = range(0)
    for block in predictor.coding.blocks:
        terms = range(terms.stop, terms.stop + len(block.names))
        if len(block.parts) != 1 or not set(flagged).intersection(terms):
            continue
        names, codes = _levels_of_rows(predictor, block, terms)
        if not names:
            continue
        events = np.bincount(codes, predictor.design.counts * predictor.has_event, len(names))
        for level in np.argsort(events, kind="stable").tolist():
            if events[level] < 2 * FEWEST_EVENTS:
                yield f"{events[level]:.3g} {names[level]}"


def _levels_of_rows(predictor: EventRows, block: Block, terms: range) -> tuple[list[str], Ints]:
    """Return words for the levels of a factor or an indicator, and each row's level.

    A term with more than two values has no levels, and so no words.
    """
    (part,) = block.parts
    columns = np.array([predictor.values(term) for term in terms]).T
    patterns, codes = np.unique(columns, axis=0, return_inverse=True)
    if part.contrasts is None:
        values: list[float] = patterns[:, 0].tolist() if patterns.shape == (2, 1) else []
        return [f"where {block.names[0]!r} is {value:g}" for value in values], codes.ravel()
    contrasts = part.contrasts.toarray() * block.scale
    levels = predictor.coding.levels[part.factor.text]
    names = []
    for pattern in patterns:
        level = int(np.abs(contrasts - pattern).sum(axis=1).argmin())
        kind = "level" if contrasts[level].any() else "reference level"
        names.append(f"in the {kind} {levels[level]!r} of {part.factor.text!r}")
    return names, codes.ravel()
