"""How many events each coefficient rests on."""

import numpy as np

from bicens._arrays import Floats
from bicens._gmoph.fitted import Fitted

_BLOCK_ROWS = 8192


def effective_events(fitted: Fitted) -> Floats:
    """For a rare level, the events of its shock in it; for any term, the number as informative.

    Moving a coefficient by its standard error moves the log hazards by Δ, and E events make that
    1/√E. The likelihood is as far from quadratic as Σ|Δ|³ / ΣΔ² is large.
    """
    sample, layout = fitted.study.sample, fitted.layout
    determined = fitted.precision.directions.determined[: layout.n_coefficients]
    by_term = fitted.study.covariates.to_user_units @ determined
    # Minimum chi-square's information already allows for the scale of the weights.
    per_weight = sample.per_weight if fitted.chi_square is None else 1
    powers = np.zeros((2, layout.n_coefficients))
    with np.errstate(all="ignore"):
        by_term /= np.linalg.norm(by_term, axis=1, keepdims=True) * np.sqrt(per_weight)
        for at, matrix in zip(layout.coefficients, sample.matrices, strict=True):
            moves = by_term[at] @ determined[at].T
            for start in range(0, len(sample), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                sizes = np.abs(moves @ matrix[:, rows])
                squares = sizes * sizes
                powers[:, at] += np.array([squares, squares * sizes]) @ sample.design.weights[rows]
        events = (powers[0] / powers[1]) ** 2
    return np.where(np.diag(fitted.coefficients()[1]) > 0, events, np.inf)
