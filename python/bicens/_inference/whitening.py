"""Inverses of covariances that may be singular."""

import numpy as np

from bicens._arrays import Floats

_RANK_TOLERANCE = 1e-10


def whitener(covariance: Floats) -> Floats:
    """W, rank × size, with W · covariance · Wᵀ = I. The rank does not depend on units."""
    variances = np.diag(covariance)
    scale = np.where(variances > 0, 1 / np.sqrt(np.where(variances > 0, variances, 1)), 0)
    values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = values > _RANK_TOLERANCE
    whitening: Floats = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    return whitening


def generalised_inverse(covariance: Floats) -> tuple[Floats, int]:
    """A generalised inverse of a positive semi-definite matrix, and the matrix's rank."""
    whitening = whitener(covariance)
    return whitening.T @ whitening, len(whitening)
