"""What a fit has to say of itself, and how many events each coefficient rests on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats

FEWEST_EVENTS = 5
_BLOCK_ROWS = 8192


def effective_events(
    to_user_units: Floats,
    determined: Floats,
    parts: Iterable[tuple[slice, Floats]],
    weights: Floats,
) -> Floats:
    """For a rare level, the events in it; for any term, the number as informative.

    Moving a coefficient by its standard error moves the log hazards by Δ, and E events make that
    1/√E. The likelihood is as far from quadratic as Σ|Δ|³ / ΣΔ² is large.

    Each of the `parts` is some coefficients, with their covariates as terms × rows.
    """
    determined = determined[: len(to_user_units)]
    by_term, powers = to_user_units @ determined, np.zeros((2, len(determined)))
    with np.errstate(all="ignore"):
        by_term /= np.linalg.norm(by_term, axis=1, keepdims=True)
        for at, matrix in parts:
            moves = by_term[at] @ determined[at].T
            for start in range(0, len(weights), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                sizes = np.abs(moves @ matrix[:, rows])
                squares = sizes * sizes
                powers[:, at] += np.array([squares, squares * sizes]) @ weights[rows]
        events: Floats = (powers[0] / powers[1]) ** 2
    return events


@dataclass(frozen=True)
class Finding:
    text: str
    warning: type[Warning] | None = None
    """None for what is ordinary, which goes into the summary alone."""
