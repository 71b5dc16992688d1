"""This module sums a log-likelihood's contributions, and differentiates it by the chain rule.

    log-likelihood = Σ weight[unit] × factor × kernel(predictors)

A *predictor* is a number for each row that is linear in the parameters. A *kernel* turns a row's
predictors into a log probability, and knows only its derivatives in those. A *unit* is what was
sampled, such as a person or a pair. So a model is written as kernels, and this module does the
matrix algebra for all of them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._inference.newton import Derivatives

# A dense or a CSR array. SciPy's stubs cannot follow arithmetic on their union.
AnyMatrix: TypeAlias = Any


class Predictor(NamedTuple):
    """A linear predictor is, for each row, a row of `matrix` times some of the parameters."""

    name: str
    matrix: AnyMatrix
    """The design matrix, as rows × columns."""
    columns: Ints
    """The position of each column's parameter among all the parameters."""


class KernelTerms(NamedTuple):
    """A kernel's value in each row, with its derivatives in the predictors, by their names."""

    values: Floats
    gradients: Mapping[str, Floats]
    hessians: Mapping[str, Mapping[str, Floats]]


Kernel: TypeAlias = Callable[[Mapping[str, Floats]], KernelTerms]


@dataclass(frozen=True)
class Contribution:
    """A Contribution is one part of a log-likelihood: factor × kernel(predictors) in each row."""

    predictors: Sequence[Predictor]
    kernel: Kernel
    n_parameters: int
    factor: float | Floats = 1.0
    """The multiple of each row's term, such as −1 for the probability of having entered."""
    units: Ints | None = None
    """The unit to which each row belongs. If None, each row is the unit of its own number."""
    has_sparse_gradients: bool = False
    """Whether gradients are sparse matrices, as each row involves only a few of many parameters."""

    def __len__(self) -> int:
        return int(self.predictors[0].matrix.shape[0])

    def predictor_values(self, parameters: Floats) -> dict[str, Floats]:
        """Return each predictor's value in every row, by its name."""
        return {
            name: np.asarray(matrix @ parameters[columns])
            for name, matrix, columns in self.predictors
        }

    def terms(self, parameters: Floats) -> KernelTerms:
        """Return the kernel's value and derivatives in each row, not multiplied by `factor`."""
        return self.kernel(self.predictor_values(parameters))

    def row_weights(self, unit_weights: Floats) -> Floats:
        """Return the weight of each row's term in the log-likelihood."""
        weights = unit_weights if self.units is None else unit_weights[self.units]
        return self.factor * weights

    def to_parameters(self, derivatives: Mapping[str, Floats]) -> AnyMatrix:
        """Turn each row's derivatives in the predictors into those in the parameters.

        The result is rows × parameters: the sum over the predictors of derivative × matrix.
        """
        shape = (len(self), self.n_parameters)
        if not self.has_sparse_gradients:
            dense = np.zeros(shape, order="F")
            for name, matrix, columns in self.predictors:
                dense[:, columns] += as_dense(scale_rows(matrix, derivatives[name]))
            return dense
        total: AnyMatrix = sparse.csr_array(shape)
        for name, matrix, columns in self.predictors:
            part = sparse.csr_array(scale_rows(matrix, derivatives[name]))
            total += sparse.csr_array((part.data, columns[part.indices], part.indptr), shape=shape)
        return total

    def log_probabilities(self, parameters: Floats) -> tuple[Floats, AnyMatrix]:
        """Return each row's kernel, and its gradient as rows × parameters.

        A row that is impossible gets −∞ and a gradient of zero.
        """
        terms = self.terms(parameters)
        is_possible = np.isfinite(terms.values)
        gradients = {
            name: np.where(is_possible, gradient, 0) for name, gradient in terms.gradients.items()
        }
        return np.where(is_possible, terms.values, -np.inf), self.to_parameters(gradients)

    def unit_scores(self, parameters: Floats, n_units: int) -> AnyMatrix:
        """Return this contribution to each unit's unweighted score, as units × parameters."""
        gradients = self.log_probabilities(parameters)[1]
        factors = np.full(len(self), self.factor)
        if self.units is None:
            return gradients if (factors == 1).all() else scale_rows(gradients, factors)
        places = (self.units, np.arange(len(self)))
        return sparse.csr_array((factors, places), shape=(n_units, len(self))) @ gradients

    def add_derivatives(
        self, terms: KernelTerms, weights: Floats, gradient: Floats, hessian: Floats
    ) -> None:
        """Add the derivatives of Σ weight × term in the parameters to a gradient and a Hessian."""
        for place, (name, matrix, columns) in enumerate(self.predictors):
            gradient[columns] += matrix.T @ (terms.gradients[name] * weights)
            for other in self.predictors[: place + 1]:
                second_derivatives = terms.hessians[name][other.name] * weights
                block = as_dense(matrix.T @ scale_rows(other.matrix, second_derivatives))
                hessian[columns[:, None], other.columns] += block
                if other.name != name:
                    hessian[other.columns[:, None], columns] += block.T


class WeightedContributions(NamedTuple):
    """The contributions of some units, with those units' weights."""

    weights: Floats
    contributions: Sequence[Contribution]


def log_likelihood(blocks: Iterable[WeightedContributions], parameters: Floats) -> Derivatives:
    """Return the log-likelihood of all the blocks of units, with its gradient and Hessian.

    The value is −∞ as soon as one row is impossible, and the derivatives then mean nothing.
    """
    value = 0.0
    gradient = np.zeros(len(parameters))
    hessian = np.zeros((len(parameters), len(parameters)))
    for unit_weights, contributions in blocks:
        for contribution in contributions:
            weights = contribution.row_weights(unit_weights)
            terms = contribution.terms(parameters)
            value += float(weights @ terms.values)
            if not np.isfinite(value):
                return Derivatives(-np.inf, gradient, hessian)
            contribution.add_derivatives(terms, weights, gradient, hessian)
    return Derivatives(value, gradient, hessian)


def unit_scores(
    contributions: Sequence[Contribution], parameters: Floats, n_units: int
) -> AnyMatrix:
    """Return the gradient of each unit's unweighted log-likelihood, as units × parameters."""
    first, *others = (part.unit_scores(parameters, n_units) for part in contributions)
    return sum(others, first)


def scale_rows(matrix: AnyMatrix, factors: Floats) -> AnyMatrix:
    """Multiply each row of a dense or sparse matrix by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def as_dense(matrix: AnyMatrix) -> Floats:
    """Return a dense or sparse matrix as an ordinary array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
