"""The censored normal likelihood, which is concave in Olsen's γ = β/σ and τ = 1/σ.

Truncation divides each row's likelihood by its chance of being seen, which is not concave.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erfcx, log_ndtr

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import independent_columns
from bicens._inference.design_errors import KeptDesign
from bicens._inference.effective_size import EffectiveCounts
from bicens._inference.least_squares import inverse_root
from bicens._inference.matrix import Matrix
from bicens._inference.newton import Derivatives, Maximum, maximise
from bicens._inference.replication import not_converged
from bicens._inference.sandwich import (
    ScoreColumns,
    ScoreVariance,
    VcovKind,
    likelihood_covariance,
    sandwich,
)
from bicens._inference.whitening import generalised_inverse
from bicens._inference.wild_bootstrap import ClusterInformation
from bicens._limited.linear import LinearModel
from bicens._limited.outcome import CensoredOutcome
from bicens._limited.regions import RowKind
from bicens._limited.regression import Regression
from bicens._limited.source import Piece, Source
from bicens._limited.support import add_influences

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class TobitSolution:
    estimates: Floats
    """The coefficients of the formula's columns, and then σ."""
    vcov: Floats
    loglik: float
    converged: bool
    n_iter: int
    counts: Floats | None
    """Of a sandwich: the effective number of clusters or rows behind each coefficient."""
    design: KeptDesign | None


@dataclass(frozen=True)
class _RowTerms:
    """A piece's log-likelihood as a function of e = τ r − x'γ, without the term in log τ."""

    piece: Piece
    x: Matrix
    value: Floats
    slope: Floats
    curvature: Floats
    in_tau: Floats
    slope_in_tau: Floats
    curvature_in_tau: Floats


def maximise_tobit(
    source: Source,
    regression: Regression,
    outcome: CensoredOutcome,
    kind: VcovKind,
    max_iter: int,
    truncation: CensoredOutcome | None = None,
) -> TobitSolution:
    likelihood = _NormalLikelihood(source, regression, outcome, truncation)
    basis = likelihood.basis
    top = likelihood.climb(np.r_[np.zeros(len(basis) - 1), 1], max_iter)
    olsen = basis @ top.point
    estimates, slopes = likelihood.natural(olsen)
    inverse, slopes = generalised_inverse(-top.derivatives.hessian)[0], slopes @ basis
    counts = EffectiveCounts(len(basis) - 1, source.n_clusters, realised=False)
    variance = ScoreVariance([len(basis) - 1, 1], source.scheme)
    information = ClusterInformation([len(basis) - 1, 1], source.scheme, realised=False)
    loadings = (slopes @ inverse @ basis.T)[:-1].T

    def meat() -> Floats:
        likelihood.add_scores(olsen, variance, information, counts, loadings[:-1])
        return sandwich(basis.T, variance.result())

    vcov = sandwich(slopes, likelihood_covariance(kind, inverse, meat))
    if source.scheme.scales is not None:
        plain = source.without_design()
        refit = partial(_refit, likelihood.on(plain), top.point, max_iter, plain)
        vcov = source.replicate_covariance(refit)
    return TobitSolution(
        estimates,
        vcov,
        top.derivatives.value,
        top.converged,
        top.n_iter,
        counts.result(np.diag(vcov)[:-1]) if kind == "sandwich" else None,
        KeptDesign.of(source.scheme, information.beside(variance, loadings)),
    )


def _refit(
    fitted: "_NormalLikelihood", start: Floats, max_iter: int, source: Source, weights: Floats
) -> Floats:
    top = fitted.on(source.reweighted(weights)).climb(start, max_iter)
    if not top.converged:
        raise not_converged()
    if not independent_columns(-top.derivatives.hessian).all():
        raise DataError("Its rows do not identify every term.")
    return fitted.natural(fitted.basis @ top.point)[0] - fitted.natural(fitted.basis @ start)[0]


class _NormalLikelihood:
    """The outcome is measured as r, its least-squares residual, so γ starts at zero."""

    def __init__(
        self,
        source: Source,
        regression: Regression,
        outcome: CensoredOutcome,
        truncation: CensoredOutcome | None = None,
    ) -> None:
        self._truncation = truncation
        self._source, self._regression, self._outcome = source, regression, outcome
        model, total = LinearModel([regression]), source.totals.sum()
        for piece in source:
            model.add(piece)
        first = model.first_step(np.ones(len(RowKind)))
        (products,) = model.products
        _refuse_separation(products.xx[RowKind.MASTER], regression)
        self._offset = first.theta
        squares = sum(piece.weights @ self._residuals(piece) ** 2 for piece in source)
        if squares <= 1e-24 * products.yy.sum():
            raise DataError(
                "The regressors fit the outcome exactly, so there is no error to model. "
                "Check that none of them is computed from it."
            )
        self.basis: Floats = block_diag(
            inverse_root(products.xx.sum(axis=0) / total).T, np.sqrt(total / squares)
        )
        """Its columns are directions of about equal curvature."""

    def on(self, source: Source) -> "_NormalLikelihood":
        """That of other rows, in the same parameters."""
        other = copy(self)
        other._source = source
        return other

    def climb(self, start: Floats, max_iter: int) -> Maximum:
        """In the coordinates of `basis`."""
        basis, size = self.basis, self._source.totals.sum()

        def objective(point: Floats) -> Derivatives:
            found = self.derivatives(basis @ point)
            return Derivatives(found.value, found.gradient @ basis, basis.T @ found.hessian @ basis)

        return maximise(objective, start, size=size, tol=1e-18, max_iter=max_iter)

    def derivatives(self, olsen: Floats) -> Derivatives:
        tau, exact = olsen[-1], self._source.totals[RowKind.MASTER]
        value, gradient = exact * np.log(tau), np.r_[np.zeros(len(olsen) - 1), exact / tau]
        hessian = np.diag(-gradient / tau)
        for terms in self._row_terms(olsen):
            weights, x = terms.piece.weights, terms.x
            slope, curvature = weights * terms.slope, weights * terms.curvature
            value += weights @ terms.value
            gradient += np.r_[-x.total(slope), weights @ terms.in_tau]
            hessian[:-1, :-1] += x.cross(x, curvature)
            mixed = -x.total(weights * terms.slope_in_tau)
            hessian[-1] += np.r_[mixed, weights @ terms.curvature_in_tau]
        hessian[:, -1] = hessian[-1]
        return Derivatives(float(value), gradient, hessian)

    def add_scores(
        self,
        olsen: Floats,
        variance: ScoreVariance,
        information: ClusterInformation,
        counts: EffectiveCounts,
        loadings: Floats,
    ) -> None:
        """`loadings` turn the score in γ into changes in β."""
        for terms in self._row_terms(olsen):
            in_tau = terms.in_tau + (terms.piece.kind == RowKind.MASTER) / olsen[-1]
            scores: list[ScoreColumns] = [(terms.x, -terms.slope), (Matrix(in_tau[:, None]), 1.0)]
            variance.add(terms.piece.design, scores)
            sizes = np.sqrt(np.maximum(-terms.curvature, 0))
            information.add(terms.piece.design, [(terms.x, sizes), scores[1]])
            add_influences(counts, terms.piece, [(terms.x, loadings)], sizes)

    def natural(self, olsen: Floats) -> tuple[Floats, Floats]:
        """(β, σ), and its derivative in (γ, τ)."""
        gamma, sigma = olsen[:-1], 1 / olsen[-1]
        x, shift = self._regression.x, self._regression.y.shift[0]
        beta = x.restore(self._offset + gamma * sigma, shift)
        slopes = x.restore(np.column_stack([sigma * np.eye(len(gamma)), -gamma * sigma**2]))
        return np.r_[beta, sigma], np.vstack([slopes, np.r_[0 * gamma, -(sigma**2)]])

    def _residuals(self, piece: Piece) -> Floats:
        regression = self._regression
        return regression.outcome(piece) - regression.x.of(piece) @ self._offset

    def _row_terms(self, olsen: Floats) -> Iterator[_RowTerms]:
        for piece in self._source:
            x, r = self._regression.x.of(piece), self._residuals(piece)
            e = olsen[-1] * r - x @ olsen[:-1]
            if self._outcome not in piece.memo:
                piece.memo[self._outcome] = self._outcome.sides(piece.rows)
            if piece.kind == RowKind.MASTER:
                value, slope, curvature = log_density(e), -e, -np.ones(len(e))
            else:
                side = piece.memo[self._outcome]
                z = -side * e
                hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
                value, slope, curvature = log_ndtr(z), -side * hazard, -hazard * (z + hazard)
            terms = [value, slope, curvature, slope * r, curvature * r, curvature * r**2]
            if self._truncation is not None:
                if self._truncation not in piece.memo:
                    piece.memo[self._truncation] = self._truncation.limits(piece.rows)
                centre = self._regression.y.shift[0] + x @ self._offset
                ends = np.array(piece.memo[self._truncation]) - centre
                terms = list(terms + _truncation_terms(ends, x @ olsen[:-1], olsen[-1]))
            yield _RowTerms(piece, x, *terms)


def _truncation_terms(ends: Floats, index: Floats, tau: float) -> Floats:
    """Minus the log chance of lying between two residuals, with derivatives as in `_RowTerms`."""
    z = tau * ends - index
    log_inside = log_between(z[0], z[1])
    slopes = np.exp(log_density(z) - log_inside) * [[1], [-1]]
    # An open end has a slope of zero.
    z, ends = np.where(np.isinf(ends), 0.0, [z, ends])
    slope, in_tau, bends = slopes.sum(axis=0), (slopes * ends).sum(axis=0), slopes * z
    seconds = [
        product - (bends * ends**power).sum(axis=0)
        for power, product in enumerate((slope**2, slope * in_tau, in_tau**2))
    ]
    return np.array([-log_inside, slope, seconds[0], in_tau, *seconds[1:]])


def log_between(a: Floats, b: Floats) -> Floats:
    """log(Φ(b) − Φ(a)), worked in the lower tail, where it keeps its digits."""
    low, high = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    between: Floats = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    return between


def log_density(z: Floats) -> Floats:
    density: Floats = -(z**2) / 2 - LOG_ROOT_TWO_PI
    return density


def _refuse_separation(exact: Floats, regression: Regression) -> None:
    keep = independent_columns(exact)
    if not keep.all():
        raise DataError(
            f"The uncensored rows do not identify {regression.x.names[int((~keep).argmax())]!r}: "
            "among them it is constant or a combination of other terms, as when every row of a "
            "level is censored. Merge levels, or leave the term out."
        )
