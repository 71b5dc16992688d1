"""The log-likelihood of the units: the chance of what was seen, given that they entered."""

from collections.abc import Iterator

import numpy as np

from bicens._arrays import Floats
from bicens._inference.newton import Derivatives
from bicens._margins.design_matrices import DesignMatrices
from bicens._margins.model import MarginModel
from bicens._margins.sample import MarginSample
from bicens._margins.spline import Basis

BLOCK_UNITS = 16_384
_BLOCK_CELLS = 2_000_000


def signed_parts(model: MarginModel, units: MarginSample) -> list[tuple[int, DesignMatrices]]:
    """A unit's log-likelihood is the sum of these log chances, each with its sign."""
    seen = [(1, DesignMatrices(model, units.members, units.limits))]
    if units.entry is None:
        return seen
    return [*seen, (-1, DesignMatrices(model, units.members, units.truncation_region))]


def blocks(units: MarginSample) -> Iterator[MarginSample]:
    return (units.take(slice(at, at + BLOCK_UNITS)) for at in range(0, len(units), BLOCK_UNITS))


class MarginLikelihood:
    def __init__(self, model: MarginModel, units: MarginSample) -> None:
        self._blocks = [(it.design.weights, signed_parts(model, it)) for it in blocks(units)]

    def derivatives(self, full: Floats) -> Derivatives:
        value, gradient, hessian = 0.0, np.zeros(len(full)), np.zeros((len(full), len(full)))
        for weights, parts in self._blocks:
            for sign, matrices in parts:
                terms = matrices.terms(full)
                value += sign * float(weights @ terms.values)
                if not np.isfinite(value):
                    return Derivatives(-np.inf, gradient, hessian)
                matrices.accumulate(terms, sign * weights, gradient, hessian)
        return Derivatives(value, gradient, hessian)


def scores(model: MarginModel, units: MarginSample, full: Floats) -> Basis:
    """Unweighted, as units × parameters."""
    seen, *entered = (
        matrices.log_probabilities(full)[1] for _, matrices in signed_parts(model, units)
    )
    return seen - entered[0] if entered else seen


def scores_along(
    model: MarginModel, units: MarginSample, full: Floats, directions: Floats
) -> Iterator[Floats]:
    """Yield the units' unweighted scores along the columns of `directions`, in dense blocks."""
    height = max(_BLOCK_CELLS // max(directions.shape[1], 1), 1)
    for block in blocks(units):
        projected = scores(model, block, full) @ directions
        if isinstance(projected, np.ndarray):
            yield projected
            continue
        for start in range(0, len(block), height):
            yield projected[start : start + height].toarray()
