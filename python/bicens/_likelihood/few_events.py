"""What a fit has to say of itself, and how many events each coefficient rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._errors import listing
from bicens._formulas.coding import Block, Coding
from bicens._likelihood.standardising import Standardiser, to_user_units
from bicens._sample.design import Design

FEWEST_EVENTS = 5
_BLOCK_ROWS = 8192
_SHOWN = 6
# For a normal covariate, (Σ Δ² / Σ |Δ|³)² is this factor over the square of the median of |Δ|.
_OF_MEDIAN = np.pi / 8 * 0.6745**2


@dataclass(frozen=True)
class Finding:
    text: str
    warning: type[Warning] | None = None
    """None for what is ordinary, which goes into the summary alone."""


class Predictor(NamedTuple):
    """The rows behind one linear predictor: that of a margin, or of a shock."""

    coding: Coding
    standardiser: Standardiser
    covariates: Floats
    """Standardised, as terms × rows."""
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
        """Return a term's column in the user's units, rounded so that equal values are equal."""
        line = np.linalg.inv(self.standardiser.matrix)[term]
        spread = np.linalg.norm(line)
        rounded = np.round(line / spread @ self.covariates, 6)
        values: Floats = rounded * spread + self.standardiser.means[term]
        return values


def warning_of_few_events(
    predictors: Sequence[Predictor], terms: Sequence[str], moves: Floats
) -> str | None:
    """Name the terms on which too few events bear, and the levels that lack them, if any.

    Args:
        predictors: In the order of their coefficients.
        terms: The names of all their coefficients.
        moves: The covariance of the standardised coefficients with each term, over that term's
            standard error, as terms × coefficients. A term without an error has zeros.
    """
    few: dict[str, float] = {}
    causes: list[str] = []
    stop = 0
    for predictor in predictors:
        own = slice(stop, stop := stop + len(predictor.covariates))
        events = effective_events(predictor, moves[own, own])
        flagged = np.flatnonzero(events < FEWEST_EVENTS).tolist()
        few |= {terms[own.start + term]: events[term] for term in flagged}
        causes += _sparse_levels(predictor, flagged)
    if not few:
        return None
    named = listing(list(few), _SHOWN, lambda term: f"{term!r} ({few[term]:.1f})")
    text = f"Too few effective events (under {FEWEST_EVENTS}) bear on {named}."
    if causes:
        text += f" The events number {listing(list(dict.fromkeys(causes)), _SHOWN, str)}."
    return f"{text} Such a term's interval and p-value are rough."


def moves_by_one_error(
    standardisers: Sequence[Standardiser], determined: Floats, per_weight: float
) -> Floats:
    """Return how the standardised coefficients follow when each term moves by its standard error.

    `determined` are directions whose information is 1, and `per_weight` is how many independent
    rows a unit of weight is worth. The result is terms × coefficients.
    """
    matrix = to_user_units(standardisers)
    of_coefficients = determined[: len(matrix)]
    covariances = matrix @ (of_coefficients @ of_coefficients.T) / per_weight
    variances = np.einsum("ij,ij->i", covariances, matrix)
    moves: Floats = covariances / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
    return moves


def effective_events(predictor: Predictor, moves: Floats) -> Floats:
    """Return for a rare level the events in it, and for any term the number as informative.

    Moving a coefficient by its standard error moves the rows' log hazards by Δ, and E events make
    that 1/√E. The likelihood is as far from quadratic as Σ |Δ|³ / Σ Δ² is large. A few far values
    of a skewed covariate make it large too, though the usual interval then covers well. So a term
    that seems to have few events is judged again without them.
    """
    events = _events_by_moments(predictor, moves)
    if not len(doubted := np.flatnonzero(events < FEWEST_EVENTS)):
        return events
    is_indicator = np.array([len(np.unique(predictor.values(it))) <= 2 for it in range(len(moves))])
    # The regression of Δ on the indicators keeps what differs between levels, and nothing else.
    indicators = np.linalg.qr(np.linalg.inv(predictor.standardiser.matrix)[is_indicator].T)[0]
    between_levels = _events_by_moments(predictor, moves[doubted] @ indicators @ indicators.T)
    for term, of_levels in zip(doubted.tolist(), between_levels, strict=True):
        again = of_levels if is_indicator[term] else _events_by_median(predictor, term, moves[term])
        if again >= FEWEST_EVENTS:
            events[term] = again
    return events


def _events_by_moments(predictor: Predictor, moves: Floats) -> Floats:
    """Return (Σ Δ² / Σ |Δ|³)² for each line of `moves`, or ∞ where it moves nothing."""
    weights = predictor.design.weights
    squares = np.zeros(len(moves))
    cubes = np.zeros(len(moves))
    for start in range(0, len(weights), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        sizes = np.abs(moves @ predictor.compared[:, rows])
        powers = sizes * sizes
        squares += powers @ weights[rows]
        powers *= sizes
        cubes += powers @ weights[rows]
    ratios: Floats = np.divide(squares, cubes, out=np.full(len(moves), np.inf), where=cubes > 0)
    return ratios**2


def _events_by_median(predictor: Predictor, term: int, move: Floats) -> float:
    """Return the same from the median |Δ|, among the rows that lack the term's commonest value."""
    weights = predictor.design.weights
    codes = np.unique(predictor.values(term), return_inverse=True)[1]
    differs = codes != np.bincount(codes, weights).argmax()
    changes = move @ predictor.compared
    sizes = np.abs(changes - _median(changes, weights))
    typical = _median(sizes[differs], weights[differs])
    return _OF_MEDIAN / typical**2 if typical > 0 else np.inf


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


def _sparse_levels(predictor: Predictor, flagged: list[int]) -> Iterator[str]:
    """Yield, in words, the events of each level that has few, in the flagged terms' factors."""
    stop = 0
    for block in predictor.coding.blocks:
        terms = range(stop, stop := stop + len(block.names))
        if len(block.parts) != 1 or not set(flagged).intersection(terms):
            continue
        names, codes = _levels_of_rows(predictor, block, terms)
        if not names:
            continue
        events = np.bincount(codes, predictor.design.counts * predictor.has_event, len(names))
        for level in np.argsort(events, kind="stable").tolist():
            if events[level] < 2 * FEWEST_EVENTS:
                yield f"{events[level]:.3g} {names[level]}"


def _levels_of_rows(predictor: Predictor, block: Block, terms: range) -> tuple[list[str], Ints]:
    """Return the names of a factor's or an indicator's levels, and each row's. Others have none."""
    (part,) = block.parts
    columns = np.array([predictor.values(term) for term in terms]).T
    patterns, codes = np.unique(columns, axis=0, return_inverse=True)
    if part.contrasts is None:
        if patterns.shape != (2, 1):
            return [], codes.ravel()
        values = np.round(patterns[:, 0], 5) + 0.0
        return [f"where {block.names[0]!r} is {value:g}" for value in values], codes.ravel()
    contrasts = part.contrasts.toarray() * block.scale
    levels = predictor.coding.levels[part.factor.text]
    names = []
    for pattern in patterns:
        level = int(np.abs(contrasts - pattern).sum(axis=1).argmin())
        kind = "level" if contrasts[level].any() else "reference level"
        names.append(f"in the {kind} {levels[level]!r} of {part.factor.text!r}")
    return names, codes.ravel()
