"""This module tests proportionality, for all the terms together and for each alone.

A *change* is a direction in which the standardised coefficients might drift with time. Each model
supplies the test that there is no drift in given directions, and this module chooses them.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import polars as pl
from scipy import linalg

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel
from bicens._errors import DataError
from bicens._formulas.term_names import columns_by_term
from bicens._inference.hypothesis import HypothesisTest

# A coefficient is fixed by the constraints if they allow less of a unit change in it than this.
_FIXED = 1e-9
NULL = "the covariates' effects do not change with time"
# A function that takes directions, as coefficients × changes, and tests that the coefficients do
# not drift with time in any of them.
TestOfChanges: TypeAlias = Callable[[Floats], HypothesisTest]


@dataclass(frozen=True)
class ProportionalityTest(HypothesisTest):
    """A ProportionalityTest is the joint test that no effect changes with time, with each term's.

    Example:
        >>> bc.icreg(eyes, ("left", "right"), "x + z").test_proportionality().df
        2
    """

    _tests: Mapping[str, HypothesisTest | None] = field(repr=False, compare=False)
    """The test of each term alone, or None if the data leave nothing of it to test."""

    @property
    def by_term(self) -> pl.DataFrame:
        """Return the test of each term alone. All the columns of a factor are tested together.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").test_proportionality().by_term.columns
            ['term', 'statistic', 'df', 'p_value']
        """
        rows = [
            (term, None, None, None)
            if test is None
            else (term, test.statistic, test.df, test.p_value)
            for term, test in self._tests.items()
        ]
        schema = {"term": pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
        return pl.DataFrame(rows, schema=schema, orient="row")


def check_testable(fitted: DurationModel) -> None:
    """Refuse a fit that has no coefficient whose proportionality could be tested."""
    if not fitted.subspace.dimension:
        raise DataError("The fit has no free coefficient whose proportionality could be tested.")
    if (is_open := fitted.undetermined_terms).any():
        raise DataError(
            f"There is no estimate of {fitted.terms[int(is_open.argmax())]!r} to test, since the "
            "fit has no finite maximum. Fit the model without it."
        )
    fitted.check_regular("test of proportionality")


def proportionality_test(fitted: DurationModel, test_of: TestOfChanges) -> ProportionalityTest:
    """Test that no coefficient varies with time, jointly and then for each term alone.

    The joint test covers every direction that the fit's constraints leave free. Terms that they tie
    together are tested together. A term that they fix, or for which `test_of` raises a DataError,
    gets no test.
    """
    joint = test_of(fitted.subspace.basis)
    to_user_units = fitted.reading.to_user_units
    is_constrained = fitted.subspace.dimension < len(fitted.terms)
    # These columns are an orthonormal basis of the changes that the constraints allow.
    allowed = linalg.orth(to_user_units @ fitted.subspace.basis) if is_constrained else None
    tests: dict[str, HypothesisTest | None] = {}
    for term, columns in columns_by_term(fitted.terms).items():
        changes = np.eye(len(fitted.terms))[:, columns]
        if allowed is not None:
            # A change that breaks a constraint would test that constraint, so it is projected.
            projected = allowed @ allowed.T @ changes
            changes = projected[:, np.linalg.norm(projected, axis=0) > _FIXED]
            changes = linalg.orth(changes) if changes.size else changes
        standardised = np.linalg.solve(to_user_units, changes).astype(np.float64)
        tests[term] = None
        if standardised.size:
            with suppress(DataError):
                tests[term] = test_of(standardised / np.linalg.norm(standardised, axis=0))
    return ProportionalityTest(
        joint.statistic, joint.df, joint.p_value, joint.null, joint.method, tests
    )
