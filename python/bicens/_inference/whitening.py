"""These functions whiten and invert covariance matrices that may be singular."""

import numpy as np

from bicens._arrays import Floats

# An eigenvalue of a correlation matrix below this is taken as zero.
_RANK_TOLERANCE = 1e-10


def whitener(covariance: Floats) -> Floats:
    """Return a matrix W (rank × variables) with W × covariance × Wᵀ = I.

    So W x has uncorrelated entries of unit variance, and ‖W x‖² is the Wald statistic of x. The
    rank is that of the correlation matrix, so it does not depend on the variables' units.
    """
    variances = np.diag(covariance)
    varies = variances > 0
    scale = np.zeros(len(variances))
    scale[varies] = 1 / np.sqrt(variances[varies])
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = eigenvalues > _RANK_TOLERANCE
    whitening: Floats = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale
    return whitening


def generalised_inverse(covariance: Floats) -> tuple[Floats, int]:
    """Return a generalised inverse of a positive semi-definite matrix, and the matrix's rank.

    The inverse is WᵀW, where W is the matrix's `whitener`.
    """
    whitening = whitener(covariance)
    return whitening.T @ whitening, len(whitening)
