"""This module tests a model of margins, and looks for what is at fault when the tests reject it.

A *margin* is the distribution of one time alone. A *unit* is one time, or a pair of *members*.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations import proportionality
from bicens._durations.proportionality import ProportionalityTest
from bicens._durations.sample import quantiles
from bicens._errors import DataError, listing
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins.marginal_model import MarginalModel

# A term is named if its own p-value, times the number of those tried, is below this.
_AT_FAULT = 0.01
# Interactions are tried only in a model with at most this many terms, since their number grows with
# the square of the terms'.
_MOST_CROSSED = 12
# The advice names at most this many terms.
MOST_NAMED = 3
# The test of fit has one cut point in time for every this many events, up to two or three.
_EVENTS_FOR_A_CUT = 40


def proportionality_test(fitted: MarginalModel) -> ProportionalityTest:
    """Test that no free coefficient changes with time, on the scale of the link."""
    proportionality.check_testable(fitted)
    every = np.eye(len(fitted.terms))
    covariates = [
        every[fitted.coefficients_of(member)].T @ regressors.covariates
        for member, regressors in enumerate(fitted.regressors)
    ]
    method = "Score test for effects that drift with time"
    test_of = fitted.added_terms_test(covariates, proportionality.NULL, method, drift=True)
    return proportionality.proportionality_test(fitted, test_of)


def goodness_of_fit(fitted: MarginalModel) -> HypothesisTest:
    """Compare the events that the data imply with those that the model expects, in a few cells.

    A pair's cells divide the plane of both times. A single time's periods are crossed with thirds
    of the linear predictor.
    """
    fitted.check_regular("test of fit")
    n_members = fitted.units.n_members
    edges = [_period_edges(fitted, member % fitted.n_margins) for member in range(n_members)]
    if n_members == 1:
        null = "the model gives the distribution of the time"
        return fitted.cell_test(edges, _risk_groups(fitted), null)
    null = "the model gives the joint distribution of the times"
    return fitted.cell_test(edges, np.ones((len(fitted.units), 1)), null)


def _period_edges(fitted: MarginalModel, margin: int) -> Floats:
    """Return the times, from −∞ to ∞, that cut a margin's time into a few periods with events."""
    times = fitted.marginal_sample(margin)
    per_weight = fitted.per_weight
    n_events = times.design.weights @ np.isfinite(times.limits.right[0]) * per_weight
    share_ended = n_events / (times.size * per_weight)
    most_cuts = 3 if fitted.n_margins == 1 else 2
    n_cuts = int(np.clip(n_events / _EVENTS_FOR_A_CUT, 1, most_cuts))
    cuts = np.arange(1, n_cuts + 1)
    # Where few have ended, the events are shared among the other cells and survivors fill the last.
    shares_of_events = np.minimum(cuts / (n_cuts + 1) / share_ended, cuts / (n_cuts + 0.3))
    inner_edges = quantiles(*times.event_limits(), shares_of_events)
    return np.unique(np.append(inner_edges, [-np.inf, np.inf]))


def _risk_groups(fitted: MarginalModel) -> Floats:
    """Return indicators of the thirds of a single time's linear predictor, as units × groups."""
    weights = fitted.design.weights
    effects = fitted.parameters[fitted.coefficients_of(0)] @ fitted.regressors[0].covariates
    # Rounding makes equal covariates fall on the same side of a cut.
    risks = np.round(effects, 9)
    order = np.argsort(risks)
    cuts = quantiles(risks[order], np.cumsum(weights[order]) / weights.sum(), np.array([1, 2]) / 3)
    second_highest = risks[risks < risks.max()].max(initial=risks.min())
    cuts = np.unique(cuts.clip(max=second_highest))
    return np.eye(len(cuts) + 1)[np.searchsorted(cuts, risks)]


def drifting_terms(test: ProportionalityTest) -> list[str]:
    """Return the terms whose effects change with time, in order of their p-values.

    They are those significant at 1% after Bonferroni's correction, or else the most significant.
    """
    by_term = test.by_term.drop_nulls().sort("p_value", -pl.col("statistic"))
    significant = by_term.filter(pl.col("p_value") * by_term.height < _AT_FAULT)
    return significant["term"].to_list() or by_term["term"].head(1).to_list()


def faults_of_formula(fitted: MarginalModel) -> list[str]:
    """Return advice on the squares and interactions of terms that score tests find missing."""
    faults = []
    columns = zip(fitted.terms, _term_columns(fitted), strict=True)
    squares = ((term, column**2) for term, column in columns)
    if curved := _significant(_test_each(fitted, squares)):
        faults.append(
            f"The effect of {listing(curved, MOST_NAMED)} is not linear: transform it, or add its "
            "square or a spline in it."
        )
    if len(fitted.terms) > _MOST_CROSSED:
        return faults
    pairs = combinations(zip(fitted.terms, _term_columns(fitted), strict=True), 2)
    products = (
        (f"{term!r} with {other!r}", column * other_column)
        for (term, column), (other, other_column) in pairs
    )
    if crossed := _significant(_test_each(fitted, products)):
        faults.append(f"Add the interaction of {listing(crossed, MOST_NAMED, str)}.")
    return faults


def _term_columns(fitted: MarginalModel) -> Iterator[Floats]:
    """Yield each term's centred values as members × units, with 0 in another margin's members."""
    for loadings in np.linalg.inv(fitted.reading.to_user_units).T:
        unit_loadings = loadings / np.linalg.norm(loadings)
        by_member = [
            unit_loadings[fitted.coefficients_of(member)] @ regressors.covariates
            for member, regressors in enumerate(fitted.regressors)
        ]
        yield np.array(by_member)


def _test_each(
    fitted: MarginalModel, candidates: Iterator[tuple[str, Floats]]
) -> dict[str, HypothesisTest]:
    """Score-test adding each candidate column alone, and return the tests, largest first.

    A column that the model holds already is left out.
    """
    null = "the added term has no effect"
    tests = {}
    for name, column in candidates:
        with suppress(DataError):
            covariates = list(column[:, None])
            test_of = fitted.added_terms_test(covariates, null, "Score test", drift=False)
            tests[name] = test_of(np.eye(1))
    return dict(sorted(tests.items(), key=lambda item: -item[1].statistic))


def _significant(tests: dict[str, HypothesisTest]) -> list[str]:
    """Return the names of the tests that reject after Bonferroni's correction."""
    return [name for name, test in tests.items() if test.p_value * len(tests) < _AT_FAULT]
