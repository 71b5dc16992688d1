"""This is Tobin's (1958) censored normal likelihood, in Olsen's (1978) γ = β/σ and τ = 1/σ.

With e = τ y − x′γ, an exact row contributes log τ + log φ(e). A row at its lower limit contributes
log Φ(e), and one at its upper limit log Φ(−e). That sum is concave. Truncation divides each row's
likelihood by its probability of being seen, and the sum then need not be.

y is the outcome, x the regressors, and φ and Φ the standard normal density and distribution
function. An exact row is an uncensored one, and a piece is a chunk of rows that are all exact or
all censored. A name such as `in_e` means a derivative with respect to e.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erfcx, log_ndtr

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.collinearity import independent_columns
from bicens._inference.least_squares import inverse_cholesky
from bicens._inference.matrix import Matrix
from bicens._inference.newton import Derivatives
from bicens._likelihood.fitted_model import ScoreBlock
from bicens._limited.linear import LinearModel
from bicens._limited.regions import RowKind
from bicens._limited.regression import Regression
from bicens._limited.source import Piece, Source
from bicens._tobit.outcome import CensoredOutcome

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class _RowTerms(NamedTuple):
    """_RowTerms holds each row's log-likelihood, less any log τ, and its derivatives.

    A derivative in e holds τ fixed, and one in τ holds x′γ fixed.
    """

    value: Floats
    in_e: Floats
    in_e_twice: Floats
    in_tau: Floats
    in_e_and_tau: Floats
    in_tau_twice: Floats


class NormalLikelihood:
    """NormalLikelihood is the tobit log-likelihood of a source of rows, which it reads in pieces.

    The outcome is measured from its least-squares fit, so γ starts at zero. The *parameters* are
    (γ, τ) in units that make their curvatures about equal: (γ, τ) = `scaling` × parameters.
    """

    def __init__(
        self,
        source: Source,
        regression: Regression,
        outcome: CensoredOutcome,
        truncation: CensoredOutcome | None = None,
    ) -> None:
        """Fit least squares to all the rows, and refuse data that cannot identify the model."""
        self.source = source
        self._regression = regression
        self._outcome = outcome
        self._truncation = truncation
        model = LinearModel([regression])
        for piece in source:
            model.add(piece)
        self._least_squares = model.first_step(np.ones(len(RowKind))).theta
        (products,) = model.products
        _refuse_separation(products.xx[RowKind.MASTER], regression)
        sum_of_squares = sum(piece.weights @ self._residuals(piece) ** 2 for piece in source)
        if sum_of_squares <= 1e-24 * products.yy.sum():
            raise DataError(
                "The regressors fit the outcome exactly, so there is no error to model. "
                "Check that none of them is computed from it."
            )
        total = source.totals.sum()
        of_gamma = inverse_cholesky(products.xx.sum(axis=0) / total).T
        self.scaling: Floats = block_diag(of_gamma, np.sqrt(total / sum_of_squares))

    def on(self, source: Source) -> "NormalLikelihood":
        """Return the likelihood of other rows or weights, in the same parameters."""
        other = copy(self)
        other.source = source
        return other

    def derivatives(self, parameters: Floats) -> Derivatives:
        """Return the log-likelihood, with its gradient and Hessian in the parameters."""
        olsen = self.scaling @ parameters
        tau = olsen[-1]
        exact_weight = self.source.totals[RowKind.MASTER]
        value = exact_weight * np.log(tau)
        gradient = np.zeros(len(olsen))
        gradient[-1] = exact_weight / tau
        hessian = np.diag(-gradient / tau)
        for piece, x, terms in self._row_terms(olsen):
            weights = piece.weights
            value += weights @ terms.value
            gradient[:-1] -= x.total(weights * terms.in_e)
            gradient[-1] += weights @ terms.in_tau
            hessian[:-1, :-1] += x.cross(x, weights * terms.in_e_twice)
            hessian[-1, :-1] -= x.total(weights * terms.in_e_and_tau)
            hessian[-1, -1] += weights @ terms.in_tau_twice
        hessian[:, -1] = hessian[-1]
        scaled_hessian = self.scaling.T @ hessian @ self.scaling
        return Derivatives(float(value), gradient @ self.scaling, scaled_hessian)

    def score_blocks(self, parameters: Floats) -> Iterator[ScoreBlock]:
        """Yield each piece's scores in γ and in τ, both as observed and at their typical size.

        The typical score in γ is x times the square root of minus the second derivative in e. It
        stands in for the observed score where an expected size is needed, as in degrees of freedom.
        """
        olsen = self.scaling @ parameters
        for piece, x, terms in self._row_terms(olsen):
            of_log_tau = 1 / olsen[-1] if piece.kind == RowKind.MASTER else 0.0
            in_tau = (Matrix((terms.in_tau + of_log_tau)[:, None]), 1.0)
            typical_sizes = np.sqrt(np.maximum(-terms.in_e_twice, 0))
            yield ScoreBlock(piece.design, [(x, -terms.in_e), in_tau], [(x, typical_sizes), in_tau])

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the formula's β followed by σ, and their derivatives in the parameters."""
        olsen = self.scaling @ parameters
        gamma = olsen[:-1]
        sigma = 1 / olsen[-1]
        x = self._regression.x
        beta = x.restore(self._least_squares + gamma * sigma, self._regression.y.shift[0])
        of_beta = x.restore(np.column_stack([sigma * np.eye(len(gamma)), -gamma * sigma**2]))
        of_sigma = np.append(np.zeros(len(gamma)), -(sigma**2))
        return np.append(beta, sigma), np.vstack([of_beta, of_sigma]) @ self.scaling

    def homogeneous(self, matrix: Floats, values: Floats) -> Floats:
        """Return the matrix M for which M × parameters = 0 says that matrix × β = values.

        Multiplied by τ, such restrictions are linear in (γ, τ), so the likelihood stays concave.
        """
        x = self._regression.x
        least_squares = x.restore(self._least_squares, self._regression.y.shift[0])
        of_gamma = matrix @ x.restore(np.eye(len(least_squares)))
        restrictions: Floats = np.column_stack([of_gamma, matrix @ least_squares - values])
        return restrictions @ self.scaling

    def _residuals(self, piece: Piece) -> Floats:
        """Return a piece's outcome less its least-squares fit."""
        regression = self._regression
        return regression.outcome(piece) - regression.x.of(piece) @ self._least_squares

    def _row_terms(self, olsen: Floats) -> Iterator[tuple[Piece, Matrix, _RowTerms]]:
        """Yield each piece with its regressors and its rows' terms at (γ, τ)."""
        gamma = olsen[:-1]
        tau = olsen[-1]
        for piece in self.source:
            x = self._regression.x.of(piece)
            residuals = self._residuals(piece)
            index = x @ gamma
            value, in_e, in_e_twice = self._censored_terms(piece, tau * residuals - index)
            in_e_and_tau = in_e_twice * residuals
            terms = _RowTerms(
                value, in_e, in_e_twice, in_e * residuals, in_e_and_tau, in_e_and_tau * residuals
            )
            if self._truncation is not None:
                if self._truncation not in piece.memo:
                    piece.memo[self._truncation] = self._truncation.limits(piece.rows)
                fitted = self._regression.y.shift[0] + x @ self._least_squares
                limits = np.array(piece.memo[self._truncation]) - fitted
                terms = _RowTerms(*map(np.add, terms, _truncation_terms(limits, index, tau)))
            yield piece, x, terms

    def _censored_terms(self, piece: Piece, e: Floats) -> tuple[Floats, Floats, Floats]:
        """Return log φ(e) for exact rows and log Φ(±e) for censored ones, with two derivatives."""
        # Finding the sides also checks that the outcome is monotone, so exact rows need it too.
        if self._outcome not in piece.memo:
            piece.memo[self._outcome] = self._outcome.sides(piece.rows)
        if piece.kind == RowKind.MASTER:
            return log_density(e), -e, -np.ones(len(e))
        sides = piece.memo[self._outcome]
        z = -sides * e
        inverse_mills_ratio = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
        second_derivative = -inverse_mills_ratio * (z + inverse_mills_ratio)
        return log_ndtr(z), -sides * inverse_mills_ratio, second_derivative


def _truncation_terms(limits: Floats, index: Floats, tau: float) -> _RowTerms:
    """Return −log(Φ(τ b − x′γ) − Φ(τ a − x′γ)) and its derivatives.

    `limits` has the rows' lower limits a, and then their upper limits b, as residuals.
    """
    z = tau * limits - index
    log_inside = log_between(z[0], z[1])
    slopes = np.exp(log_density(z) - log_inside) * [[1], [-1]]
    # An open end has a slope of zero, which its infinite limit must not turn into NaN.
    z, limits = np.where(np.isinf(limits), 0.0, [z, limits])
    in_e = slopes.sum(axis=0)
    in_tau = (slopes * limits).sum(axis=0)
    curvatures = slopes * z
    return _RowTerms(
        value=-log_inside,
        in_e=in_e,
        in_e_twice=in_e**2 - curvatures.sum(axis=0),
        in_tau=in_tau,
        in_e_and_tau=in_e * in_tau - (curvatures * limits).sum(axis=0),
        in_tau_twice=in_tau**2 - (curvatures * limits**2).sum(axis=0),
    )


def log_between(a: Floats, b: Floats) -> Floats:
    """Return log(Φ(b) − Φ(a)). It is worked out in the lower tail, where it keeps its digits."""
    low = np.where(a > 0, -b, a)
    high = np.where(a > 0, -a, b)
    between: Floats = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    return between


def log_density(z: Floats) -> Floats:
    """Return the log of the standard normal density."""
    density: Floats = -(z**2) / 2 - _LOG_ROOT_TWO_PI
    return density


def _refuse_separation(exact_products: Floats, regression: Regression) -> None:
    """Refuse terms that are collinear among the uncensored rows, whose X′X is given."""
    is_identified = independent_columns(exact_products)
    if not is_identified.all():
        term = regression.x.names[int((~is_identified).argmax())]
        raise DataError(
            f"The uncensored rows do not identify {term!r}: among them it is constant or a "
            "combination of other terms, as when every row of a level is censored. Merge levels, "
            "or leave the term out."
        )
