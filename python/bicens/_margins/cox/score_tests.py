"""This module tests a Cox model against terms x g(t), whose effects change with time.

Here x is a covariate and g a function of time. The values of g are called *importances*, and there
is one for each *slot*, which is an event time in a stratum.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicens._arrays import Floats
from bicens._durations.proportionality import TestOfChanges
from bicens._durations.residual_tests import CELL_TEST, LEAST_EXPECTED, sandwich_test, testable_axes
from bicens._durations.sample import Regressors
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.sandwich import column_spans
from bicens._inference.whitening import whitener
from bicens._margins.cox.likelihood import CoxLikelihood, CoxTerms
from bicens._margins.cox.risk_sets import EventTimes
from bicens._runtime.native import core

if TYPE_CHECKING:
    from bicens._margins.cox.fitted_cox import FittedCox

# Below this share of its second moment, a term's information is rounding.
_NO_INFORMATION = 1e-9


class TimedTerms(NamedTuple):
    """Some covariates (terms × rows), each times one function of time (a value for each slot)."""

    covariates: Floats
    importances: Floats


def added_terms_test(
    fitted: "FittedCox", covariates: Floats, null: str, method: str, *, drift: bool
) -> TestOfChanges:
    """Return a function that score-tests adding combinations of `covariates` (terms × rows).

    With `drift`, their products with time are tested instead.

    Time is then measured by the pooled Kaplan–Meier curve, as in Grambsch and Therneau (1994).
    """
    importances = _kaplan_meier(fitted) if drift else np.ones(len(fitted.likelihood.slots.times))
    return _ScoreTests(fitted, [TimedTerms(covariates, importances)], null, method).test


def cell_test(fitted: "FittedCox", edges: Floats, groups: Floats, null: str) -> HypothesisTest:
    """Compare observed and expected events in periods of time, for groups of rows.

    This is Schoenfeld's (1980) test: the score test of an indicator for each such cell. `groups`
    holds indicators, as rows × groups.
    """
    periods = np.searchsorted(edges[1:], fitted.likelihood.slots.times)
    cells = []
    for period in np.unique(periods):
        importances = (periods == period).astype(np.float64)
        expected = (fitted.design.weights * _terms_under(fitted, importances).expected) @ groups
        is_tested = expected * fitted.per_weight >= LEAST_EXPECTED
        cells.append(TimedTerms(groups.T[is_tested], importances))
    n_cells = sum(len(cell.covariates) for cell in cells)
    return _ScoreTests(fitted, cells, null, CELL_TEST).test(np.eye(n_cells))


def _kaplan_meier(fitted: "FittedCox") -> Floats:
    """Return the pooled survival just before each slot's time, less its mean at the events."""
    units = fitted.units
    pooled = EventTimes.of(replace(units, regressors=(Regressors.unstratified(fitted.covariates),)))
    terms = CoxTerms(CoxLikelihood(pooled, units.design, "breslow"), np.zeros(len(units)))
    with core() as runner:
        cumulative_hazard = terms.native.baseline_hazard(runner)[1]
    survival = np.cumprod(1 - np.diff(cumulative_hazard, prepend=0))
    slots = fitted.likelihood.slots
    before = survival[np.maximum(np.searchsorted(pooled.times, slots.times) - 1, 0)]
    mean = np.average(before[slots.exits], weights=units.design.weights * slots.has_event)
    centred: Floats = before - mean
    return centred


def _terms_under(fitted: "FittedCox", importances: Floats) -> CoxTerms:
    """Evaluate the fitted partial likelihood's scores and information with g = `importances`."""
    return CoxTerms(fitted.likelihood, fitted.parameters @ fitted.covariates, importances)


class _ScoreTests:
    """This class holds the scores and information of added terms, and tests their combinations."""

    def __init__(
        self, fitted: "FittedCox", added: Sequence[TimedTerms], null: str, method: str
    ) -> None:
        self._fitted = fitted
        self._null = null
        self._method = method
        self._added = [(_terms_under(fitted, part.importances), part.covariates) for part in added]
        self._information, self._second_moments = _information(fitted, added)
        # The coefficients are measured along their determined directions, whose information is I.
        self._estimated = fitted.estimate.directions.determined.T @ fitted.covariates
        self._with_coefficients = np.vstack(
            [terms.information(covariates, self._estimated) for terms, covariates in self._added]
        )
        self._score = np.concatenate([terms.score(covariates) for terms, covariates in self._added])

    @cached_property
    def _net_residuals(self) -> Floats:
        """Return the added terms' efficient score residuals, as terms × rows.

        They are the score residuals less their projection on those of the fitted coefficients.
        """
        residuals = [terms.score_residuals(covariates) for terms, covariates in self._added]
        taken = self._fitted.row_terms.score_residuals(self._with_coefficients @ self._estimated)
        return np.vstack(residuals) - taken

    def test(self, combinations: Floats) -> HypothesisTest:
        """Test that some combinations of the terms (terms × combinations) have no effect."""
        variances = np.diag(combinations.T @ self._information @ combinations)
        has_information = variances > _NO_INFORMATION * (self._second_moments @ combinations**2)
        combinations = combinations[:, has_information]
        whitening = whitener(combinations.T @ self._information @ combinations) @ combinations.T
        explained = whitening @ self._with_coefficients
        variance_left = np.eye(len(whitening)) - explained @ explained.T
        axes = testable_axes(variance_left)
        design = self._fitted.design
        if not design.is_simple:
            residuals = self._net_residuals.T @ (whitening.T @ axes)
            return sandwich_test(residuals, design, self._null, self._method)
        distance = whitener(axes.T @ variance_left @ axes) @ axes.T @ whitening @ self._score
        return chi_square_test(float(distance @ distance), len(distance), self._null, self._method)


def _information(fitted: "FittedCox", added: Sequence[TimedTerms]) -> tuple[Floats, Floats]:
    """Return the information of the added terms, and each one's second moment about zero."""
    spans = column_spans([len(part.covariates) for part in added])
    size = spans[-1].stop
    information = np.zeros((size, size))
    second_moments = np.zeros(size)
    for one, other in combinations_with_replacement(range(len(added)), 2):
        terms = _terms_under(fitted, added[one].importances * added[other].importances)
        block = terms.information(added[one].covariates, added[other].covariates)
        information[spans[one], spans[other]] = block
        information[spans[other], spans[one]] = block.T
        if one == other:
            squares = added[one].covariates ** 2
            second_moments[spans[one]] = squares @ (terms.weights * terms.expected)
    return information, second_moments
