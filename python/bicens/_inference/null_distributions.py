"""The laws of likelihood ratios under inequality restrictions, survey weights and clusters."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.hypothesis import HypothesisTest, referred_to_f
from bicens._inference.whitening import whitener

# A draw costs about the cube of this.
MOST_INEQUALITIES = 300
_MOST_BATCHED, _PIVOTS = 16, 8


def check_inequalities(count: int) -> None:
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
    """The tail of a likelihood ratio that is a squared distance to, or within, an orthant.

    `covariance` is that of the contrasts by the inverse information, and `robust` their true one
    if it differs, on a survey's `degrees` of freedom. The null is that the contrasts are all at
    least 0, or else all equal to 0 against that. Draws have a fixed seed, so that a test always
    gives the same answer.
    """
    if statistic <= 0:
        return 1.0
    size = len(covariance)
    metric = _inverse_root(covariance)
    n_draws = int(np.clip(4e9 / size**3, 400, 2000))
    half = np.random.default_rng(0).standard_normal((n_draws * (1 if robust is None else 3), size))
    draws = np.concatenate([half, -half])
    if robust is not None:
        values, vectors = np.linalg.eigh(metric @ robust @ metric.T)
        draws = draws * np.sqrt(np.maximum(values, 0)) @ vectors.T
    nearest = _nearest_in_orthant(metric, draws)
    if robust is None:
        # The law is a mixture of chi-squares, so only its weights need be simulated.
        positive = np.count_nonzero(nearest, axis=1)
        dfs = size - positive if null_is_orthant else positive
        return float(chdtrc(dfs[dfs > 0], statistic).sum() / len(dfs))
    projected = nearest @ metric.T
    simulated = (((draws - projected) if null_is_orthant else projected) ** 2).sum(axis=1)
    if degrees is not None:
        simulated *= degrees / np.random.default_rng(1).chisquare(degrees, len(simulated))
    return (1 + int(np.count_nonzero(simulated >= statistic))) / (1 + len(simulated))


def rao_scott_corrected(
    test: HypothesisTest,
    information: Floats,
    variance: Floats,
    null: Floats,
    alternative: Floats,
    degrees: float | None = None,
) -> HypothesisTest:
    """Refer a likelihood ratio to Σ λ χ²₁ with two moments matched (Rao and Scott 1984).

    `variance` is the score's, and the columns of `null` and `alternative` span the two models.
    If that variance has finite `degrees` of freedom, the law is Thomas and Rao's F.
    """

    def projector(tangents: Floats) -> Floats:
        half = whitener(tangents.T @ information @ tangents) @ tangents.T
        return half.T @ half

    effects = (projector(alternative) - projector(null)) @ variance
    total, squares = float(np.trace(effects)), float((effects * effects.T).sum())
    test = replace(test, method=f"{test.method} (Rao-Scott)")
    if test.statistic <= 0 or total <= 0:
        return replace(test, p_value=1.0)
    shape = total**2 / squares
    if degrees is not None and np.isfinite(degrees):
        return referred_to_f(test, test.statistic / total, shape, shape * degrees)
    return replace(test, p_value=float(chdtrc(shape, test.statistic * total / squares)))


def _nearest_in_orthant(metric: Floats, targets: Floats) -> Floats:
    """For each target, the x ≥ 0 that brings metric × x closest to it."""
    gram, pulls, size = metric.T @ metric, targets @ metric, len(metric)
    nearest, pending, positive = np.zeros_like(pulls), np.arange(len(pulls)), pulls > 0
    # Small problems would spend their time in calls, so first swap wrong guesses in all at once.
    for _ in range(_PIVOTS if size <= _MOST_BATCHED else 0):
        systems = np.where(positive[:, None] & positive[:, :, None], gram, np.eye(size))
        guess = np.linalg.solve(systems, (pulls[pending] * positive)[..., None])[..., 0]
        wrong = np.where(positive, guess < 0, pulls[pending] > guess @ gram)
        nearest[pending], unsolved = guess, wrong.any(axis=1)
        pending, positive = pending[unsolved], (positive ^ wrong)[unsolved]
    for at in pending:
        nearest[at] = nnls(metric, targets[at], maxiter=100 * size)[0]
    return nearest


def _inverse_root(covariance: Floats) -> Floats:
    """A square whitening matrix, even where the covariance is nearly singular."""
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    root: Floats = (vectors / np.sqrt(np.maximum(values, 1e-12))).T / spread
    return root
