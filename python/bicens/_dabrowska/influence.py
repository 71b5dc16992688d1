"""Each row's influence on the estimate, which a design needs in order to sum them by cluster.

Let R(u, v) be the weight whose positions are at least u and v. Then log S(s, t) is a sum of
± log R(u, v) over the u ≤ s and v ≤ t that are 0, an event or just after one. A row's weight moves
each term that holds it by ± 1 / R, so its influence is a running sum of those, read at the lesser
of its own position and the point.
"""

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.joint_information import check_work
from bicens._curves.orthants import blocks
from bicens._curves.units import Units
from bicens._dabrowska.surface import Surface

# Rows × points: about a minute. Rows × second times in one sweep: 400 MB.
_MOST_WORK, _MOST_KEPT = 2e9, 50_000_000


def design_variances(surface: Surface, units: Units, points: Ints, is_cdf: Bools) -> Floats:
    """Those of the survival at finite points or, where `is_cdf`, of the cdf."""
    check_work(len(points), len(units.rows), _MOST_WORK)
    variances, lines = np.empty(len(points)), np.unique(points[:, 1])
    step = max(_MOST_KEPT // len(surface.positions), 1)
    for start in range(0, len(lines), step):
        (own,) = np.nonzero(np.isin(points[:, 1], lines[start : start + step]))
        variances[own] = _sweep(surface, units, points[own], is_cdf[own])
    return variances


def _sweep(surface: Surface, units: Units, points: Ints, is_cdf: Bools) -> Floats:
    weights = surface.sample.counts * surface.sample.weights
    (signs, firsts, stops), (across, seconds, tops) = (
        _levels(surface.positions[:, axis], points[:, axis]) for axis in (0, 1)
    )
    both, first, second = (
        surface.at(points * kept, "survival") for kept in ([1, 1], [1, 0], [0, 1])
    )
    lines, line_of = np.unique(np.append(tops, 0), return_inverse=True)
    reach = np.minimum(seconds[:, None], lines)
    # Rows × lines: the running sum where the row left the sweep.
    settled, running = np.zeros(reach.shape), np.zeros(len(across))
    order = np.argsort(firsts, kind="stable")
    leaving = np.split(order, np.searchsorted(firsts[order], np.arange(1, len(signs))))
    at_risk, left = np.bincount(seconds, weights, len(across)), np.bincount(seconds)
    variances, highest = np.empty(len(points)), int(seconds.max())
    wanted = set(stops.tolist())
    for level, (sign, rows) in enumerate(zip(signs, leaving, strict=True)):
        while highest >= 0 and not left[highest]:
            highest -= 1
        beyond = np.cumsum(at_risk[: highest + 1][::-1])[::-1]
        terms = sign * across[: highest + 1] / beyond
        # Each margin has its own terms in the whole weight, and there is none at (0, 0).
        terms[:1] *= 1 if level else 0
        running[: highest + 1] += np.cumsum(terms)
        if not level:
            on_second = running.copy()
        settled[rows] = running[reach[rows]]
        (here,) = np.nonzero(stops == level) if level in wanted else (stops[:0],)
        for part in blocks(len(here), len(units.rows)):
            at, stays = here[part], (firsts > level)[:, None]
            joint, alone = (
                np.where(stays, running[reach[:, line]], settled[:, line])
                for line in (line_of[at], line_of[-1:])
            )
            margins = first[at] * alone + second[at] * on_second[reach[:, line_of[at]]]
            variances[at] = units.variances(both[at] * joint - is_cdf[at] * margins)
        np.subtract.at(at_risk, seconds[rows], weights[rows])
        np.subtract.at(left, seconds[rows], 1)
    return variances


def _levels(positions: Ints, times: Ints) -> tuple[Floats, Ints, Ints]:
    """The signs of one axis's levels up to the last time, and the level of each row and time."""
    events = np.unique(positions[(positions % 2 == 0) & (positions <= times.max())])
    levels = np.append(0, np.column_stack([events, events + 1]))
    of_rows, of_times = (np.searchsorted(levels, it, "right") - 1 for it in (positions, times | 1))
    return np.where(np.arange(len(levels)) % 2, 1.0, -1.0), of_rows, of_times
