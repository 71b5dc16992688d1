"""The tests of a fitted model, and the search for what is at fault when they reject it."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError, listing
from bicens._inference.hypothesis import HypothesisTest
from bicens._margins import residual_tests
from bicens._margins.baseline_cautions import free_baseline
from bicens._margins.baseline_misfit import baseline_test
from bicens._margins.cox import score_tests
from bicens._margins.cox.fitted import FittedCox
from bicens._margins.fitted import FittedMargins
from bicens._margins.fitted_model import FittedModel
from bicens._margins.report import LINEAR_BASELINES
from bicens._runtime.options import option

# A term is named if its own p-value, times the number of those tried, is below this.
_NAMED = 0.01
# Products are tried among so many terms at most, since their number grows with its square.
_MOST_CROSSED = 12
_SHOWN = 3
_DRIFT_NULL = "the covariates' effects do not change with time"
_DRIFT_METHOD = "Score test for effects that drift with time"


def proportionality_test(fitted: FittedModel) -> HypothesisTest:
    """Test that no free coefficient changes with time, on the scale of the link."""
    if not fitted.subspace.dimension:
        raise DataError("The fit has no free coefficient whose proportionality could be tested.")
    fitted.check_regular("test of proportionality")
    basis = fitted.subspace.basis
    covariates = [
        basis[fitted.coefficients_of(place)].T @ member.covariates
        for place, member in enumerate(fitted.units.members)
    ]
    return _added_terms_test(fitted, covariates, drift=True)


def goodness_of_fit(fitted: FittedModel) -> HypothesisTest:
    """Compare the events that the data imply with those that the model expects, in a few cells."""
    fitted.check_regular("test of fit")
    null = "the model gives the distribution of the time"
    if len(fitted.units.members) > 1:
        null = "the model gives the joint distribution of the times"
    method = "Chi-square test on cell residuals"
    if isinstance(fitted, FittedCox):
        return score_tests.goodness_of_fit(fitted, null, method)
    assert isinstance(fitted, FittedMargins)
    return residual_tests.goodness_of_fit(fitted, null, method)


def drifting_terms(fitted: FittedModel) -> list[str]:
    """Return the terms whose effects change with time, the plainest first. There is always one."""
    candidates = zip(fitted.reading.terms, _term_columns(fitted), strict=True)
    found = _tests_of(fitted, candidates, drift=True)
    return _significant(found) or list(found)[:1]


def fault_of_baseline(fitted: FittedModel, form: str) -> list[str]:
    """Return a sentence with its remedy if a smooth baseline has the wrong shape, or else none."""
    if not isinstance(fitted, FittedMargins):
        return []
    try:
        test = baseline_test(fitted.estimate, fitted.units)
    except DataError:
        return []
    if test.p_value >= _NAMED:
        return []
    if form == "linear":
        name = LINEAR_BASELINES[fitted.link]
        remedy = f"Use {option('baseline', 'spline')}, which is flexible."
    else:
        name = "spline"
        remedy = (
            f"Leave {option('df')} out, or raise it. {free_baseline(fitted.estimate, fitted.units)}"
        )
    return [f"The {name} baseline has the wrong shape (p = {test.p_value:.2g}). {remedy}"]


def faults_of_formula(fitted: FittedModel) -> list[str]:
    """Return a sentence for the squares that the model lacks, and one for the products."""
    terms = fitted.reading.terms
    faults = []
    columns = zip(terms, _term_columns(fitted), strict=True)
    squares = ((term, column**2) for term, column in columns)
    if curved := _significant(_tests_of(fitted, squares, drift=False)):
        faults.append(
            f"The effect of {listing(curved, _SHOWN)} is not linear: transform it, or add its "
            "square or a spline in it."
        )
    if len(terms) > _MOST_CROSSED:
        return faults
    pairs = combinations(zip(terms, _term_columns(fitted), strict=True), 2)
    products = ((f"{one!r} with {other!r}", a * b) for (one, a), (other, b) in pairs)
    if crossed := _significant(_tests_of(fitted, products, drift=False)):
        faults.append(f"Add the interaction of {listing(crossed, _SHOWN, str)}.")
    return faults


def _term_columns(fitted: FittedModel) -> Iterator[Floats]:
    """Yield each term's centred values as members × units, with 0 in another margin's members."""
    from_standardised = np.linalg.inv(fitted.reading.to_user_units).T
    members = list(enumerate(fitted.units.members))
    for line in from_standardised:
        unit_line = line / np.linalg.norm(line)
        yield np.array(
            [unit_line[fitted.coefficients_of(at)] @ it.covariates for at, it in members]
        )


def _tests_of(
    fitted: FittedModel, candidates: Iterator[tuple[str, Floats]], *, drift: bool
) -> dict[str, HypothesisTest]:
    """Test each candidate alone. Those that the model holds already are left out."""
    tests = {}
    for name, column in candidates:
        with suppress(DataError):
            tests[name] = _added_terms_test(fitted, list(column[:, None]), drift=drift)
    return dict(sorted(tests.items(), key=lambda item: -item[1].statistic))


def _significant(tests: dict[str, HypothesisTest]) -> list[str]:
    return [name for name, test in tests.items() if test.p_value * len(tests) < _NAMED]


def _added_terms_test(
    fitted: FittedModel, covariates: list[Floats], *, drift: bool
) -> HypothesisTest:
    """Test further covariates, which are terms × units for each member."""
    null = _DRIFT_NULL if drift else "the added terms have no effect"
    method = _DRIFT_METHOD if drift else "Score test"
    if isinstance(fitted, FittedCox):
        return score_tests.added_terms_test(fitted, covariates[0], null, method, drift=drift)
    assert isinstance(fitted, FittedMargins)
    return residual_tests.added_terms_test(fitted, covariates, null, method, drift=drift)
