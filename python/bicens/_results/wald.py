"""The Wald statistic measures how far estimates lie from satisfying linear restrictions.

The restrictions are Rβ = r, where β holds the coefficients, R is `restrictions.matrix`
(restrictions × terms) and r is `restrictions.values`.
"""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, chi_square_test
from bicens._inference.restrictions import Restrictions
from bicens._inference.whitening import whitener

# A restriction counts as having no variance if its variance is below this share of the largest that
# its terms' standard errors allow. So little can be left by rounding alone.
_ROUNDING = 1e-13


def discrepancies(restrictions: Restrictions, estimates: Floats) -> Floats:
    """Return Rβ − r, by which the estimates miss each restriction.

    An estimate that no restriction involves is ignored, and so may be NaN.
    """
    used = restrictions.used
    return restrictions.matrix[:, used] @ estimates[used] - restrictions.values


def large_sample_wald_test(
    restrictions: Restrictions, terms: Sequence[str], estimates: Floats, vcov: Floats
) -> HypothesisTest:
    """Test Rβ = r by (Rβ − r)′ (RVR′)⁻¹ (Rβ − r), with a p-value from the χ² law.

    V is `vcov`, as terms × terms. It is an error if a term has no variance or RVR′ is singular.
    """
    used = restrictions.used
    errors = np.sqrt(np.maximum(np.diag(vcov), 0))
    lacks_error = used & np.isnan(errors)
    if lacks_error.any():
        raise DataError(
            f"Term {terms[int(lacks_error.argmax())]!r} has no standard error, so a Wald "
            "test cannot use it. The fit's summary says why."
        )
    matrix = restrictions.matrix[:, used]
    covariance = matrix @ vcov[np.ix_(used, used)] @ matrix.T
    largest_variances = (np.abs(matrix) @ errors[used]) ** 2
    varies = np.diag(covariance) > _ROUNDING * largest_variances
    whitening = whitener(np.where(np.outer(varies, varies), covariance, 0.0))
    if len(whitening) < len(matrix):
        raise DataError(
            f"The restrictions {restrictions.text!r} cannot be tested: some combination of them "
            "has no variance, because the fit's constraints fix it or there are too few clusters. "
            "Test fewer restrictions."
        )
    statistic = float(np.sum((whitening @ discrepancies(restrictions, estimates)) ** 2))
    return chi_square_test(statistic, len(matrix), restrictions.text, "Wald test")
