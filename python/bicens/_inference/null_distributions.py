"""These functions give the p-values of likelihood ratios that do not follow a chi-square law.

That happens when the hypotheses involve inequalities, and under survey weights or clusters.

A likelihood ratio here is the test statistic: twice the difference of two log-likelihoods. A
contrast is a linear combination of the parameters, and the orthant is the set where every contrast
is at least 0. A draw is one simulated vector of contrasts.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, referred_to_f
from bicens._inference.whitening import whitener

# A test may have this many inequalities, since a draw costs about the cube of their number.
MOST_INEQUALITIES = 300
# The number of draws is this budget divided by the cube of the number of inequalities.
_SIMULATION_BUDGET = 4e9
# The fewest draws, whatever the budget gives, which bounds the simulation's error.
_FEWEST_DRAWS = 400
# The most draws, whatever the budget gives, which keeps small tests quick.
_MOST_DRAWS = 2000
# Simulating the statistic itself is noisier than simulating a mixture's weights, so it takes this
# many times the draws.
_ROBUST_DRAWS_FACTOR = 3
# With at most this number of inequalities, all draws are projected together, since projecting them
# one by one would spend most of its time in Python's calls.
_MOST_BATCHED_INEQUALITIES = 16
# Pivoting can cycle, so the draws that this many rounds leave unsolved are projected one by one.
_PIVOTING_ROUNDS = 8


def check_inequalities(count: int) -> None:
    """Raise a DataError if a test has too many inequalities for its law to be simulated."""
    if count > MOST_INEQUALITIES:
        raise DataError(
            f"The test has {count} inequalities, and the limit is {MOST_INEQUALITIES}. "
            "Fit the model with fewer breaks, or test one shock at a time."
        )


def chi_bar_p_value(
    statistic: float,
    covariance: Floats,
    robust: Floats | None,
    *,
    null_is_orthant: bool,
    degrees: float | None = None,
) -> float:
    """Return the p-value of a likelihood ratio whose hypotheses say that contrasts are at least 0.

    In large samples the ratio is a squared distance, in the metric of the information. Draw the
    contrasts from their normal law about 0, and project them on the orthant where all are at least
    0. Against a null of 0, the ratio is the squared length of that projection. If the orthant is
    the null, the ratio is the squared distance to it.

    When the information gives the true covariance, either law is a chi-bar-square: a mixture
    Σ wₖ χ²ₖ (Silvapulle and Sen 2005). Then only the weights are simulated, and otherwise the ratio
    itself is. The draws have a fixed seed, so that a test always gives the same answer.

    Args:
        statistic: Twice the log of the likelihood ratio.
        covariance: The contrasts' covariance by the inverse information (contrasts × contrasts).
        robust: Their covariance under the design, or None if that is the same.
        null_is_orthant: Whether the null is that all contrasts are at least 0, against any values.
            Otherwise the null is that all are 0, against values of at least 0.
        degrees: The degrees of freedom of `robust`, in a survey.
    """
    if statistic <= 0:
        return 1.0
    n_contrasts = len(covariance)
    whitening = _square_whitener(covariance)
    n_draws = int(np.clip(_SIMULATION_BUDGET / n_contrasts**3, _FEWEST_DRAWS, _MOST_DRAWS))
    if robust is not None:
        n_draws *= _ROBUST_DRAWS_FACTOR
    # The draws are whitened contrasts. Each comes with its negative, which lessens the noise.
    normals = np.random.default_rng(0).standard_normal((n_draws, n_contrasts))
    draws = np.concatenate([normals, -normals])

    if robust is None:
        # A draw's component of the mixture is set by how many contrasts its projection leaves free.
        n_positive = np.count_nonzero(_nearest_in_orthant(whitening, draws), axis=1)
        component_dfs = n_contrasts - n_positive if null_is_orthant else n_positive
        tails = chdtrc(component_dfs[component_dfs > 0], statistic)
        return float(tails.sum() / len(draws))

    eigenvalues, eigenvectors = np.linalg.eigh(whitening @ robust @ whitening.T)
    draws = (draws * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    projections = _nearest_in_orthant(whitening, draws) @ whitening.T
    departures = draws - projections if null_is_orthant else projections
    simulated = (departures**2).sum(axis=1)
    if degrees is not None:
        # Dividing by χ² / degrees allows for the noise in the covariance, as an F law does.
        simulated *= degrees / np.random.default_rng(1).chisquare(degrees, len(simulated))
    n_as_large = int(np.count_nonzero(simulated >= statistic))
    return (1 + n_as_large) / (1 + len(simulated))


def rao_scott_corrected(
    test: HypothesisTest,
    information: Floats,
    variance: Floats,
    null: Floats,
    alternative: Floats,
    degrees: float | None = None,
) -> HypothesisTest:
    """Correct the p-value of a likelihood ratio for the design (Rao and Scott 1984).

    The ratio has the law of Σ λ χ²₁. The design effects λ are the eigenvalues of (P₁ − P₀) V, where
    V is the score's variance, and P is the inverse information within a model. Matching two moments
    gives a multiple of a chi-square on d = (Σ λ)² / Σ λ² degrees of freedom. If V has ν degrees of
    freedom, ratio / Σ λ is referred to F(d, d ν) instead (Thomas and Rao 1987).

    Args:
        test: The likelihood ratio test, as if the rows were independent.
        information: The information of the weighted likelihood (parameters × parameters).
        variance: The variance V of the score under the design, of the same shape.
        null: The directions in which the null model's parameters can move, as columns.
        alternative: The same for the larger model.
        degrees: The degrees of freedom ν. None or infinity gives the chi-square law.
    """

    def inverse_information_within(directions: Floats) -> Floats:
        """Return P = T (Tᵀ I T)⁻ Tᵀ for the information I and a model's directions T."""
        root = whitener(directions.T @ information @ directions) @ directions.T
        return root.T @ root

    tested = inverse_information_within(alternative) - inverse_information_within(null)
    effects = tested @ variance
    # Traces give Σ λ and Σ λ² without the eigenvalues themselves.
    sum_of_effects = float(np.trace(effects))
    sum_of_squares = float((effects * effects.T).sum())
    test = replace(test, method=f"{test.method} (Rao-Scott)")
    if test.statistic <= 0 or sum_of_effects <= 0:
        return replace(test, p_value=1.0)
    matched_df = sum_of_effects**2 / sum_of_squares
    if degrees is not None and np.isfinite(degrees):
        ratio = test.statistic / sum_of_effects
        return referred_to_f(test, ratio, matched_df, matched_df * degrees)
    scaled_statistic = test.statistic * sum_of_effects / sum_of_squares
    return replace(test, p_value=float(chdtrc(matched_df, scaled_statistic)))


def _nearest_in_orthant(whitening: Floats, targets: Floats) -> Floats:
    """Return, for each target z, the x ≥ 0 that minimises ‖W x − z‖, where W is `whitening`.

    The targets and the result are draws × contrasts. Small problems are solved together by block
    principal pivoting: guess which entries of x are positive, solve for those with the others at
    zero, and reverse every guess that proves wrong.
    """
    n_contrasts = len(whitening)
    gram = whitening.T @ whitening
    right_sides = targets @ whitening
    nearest = np.zeros_like(right_sides)
    pending = np.arange(len(targets))
    positive = right_sides > 0
    n_rounds = _PIVOTING_ROUNDS if n_contrasts <= _MOST_BATCHED_INEQUALITIES else 0
    for _ in range(n_rounds):
        # An entry that is guessed to be zero gets the equation 1 × x = 0.
        both_positive = positive[:, None] & positive[:, :, None]
        systems = np.where(both_positive, gram, np.eye(n_contrasts))
        sides = np.where(positive, right_sides[pending], 0.0)
        solutions = np.linalg.solve(systems, sides[..., None])[..., 0]
        nearest[pending] = solutions
        # A zero is wrong if raising that entry would bring W x closer to the target.
        would_rise = right_sides[pending] > solutions @ gram
        wrong = np.where(positive, solutions < 0, would_rise)
        unsolved = wrong.any(axis=1)
        pending = pending[unsolved]
        positive = np.where(wrong, ~positive, positive)[unsolved]
    for draw in pending:
        nearest[draw] = nnls(whitening, targets[draw], maxiter=100 * n_contrasts)[0]
    return nearest


def _square_whitener(covariance: Floats) -> Floats:
    """Return a square matrix W with W × covariance × Wᵀ = I.

    Unlike `whitener`, it keeps the directions that have almost no variance, by giving them some.
    """
    errors = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / errors / errors[:, None])
    whitening: Floats = (eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-12))).T / errors
    return whitening
