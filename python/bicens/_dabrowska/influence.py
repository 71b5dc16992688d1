"""This module finds each row's influence on Dabrowska's estimate, for variances under a design.

A row's *influence* on an estimate is the derivative of the estimate in that row's weight. Times are
coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap
after it. A row's *position* on an axis is the even atom of its event, or the odd atom in which it
is censored. A *point* (s, t) has an atom on each axis, and S(s, t) is the joint survival there.

Let R(u, v) be the total weight of the rows whose positions are at least u and v. Then log S(s, t)
is a sum of ± log R(u, v) over the *levels* u ≤ s and v ≤ t. The levels of an axis are the atom 0,
each event's atom, and the atom just after each event. The derivative of such a term in a row's
weight is ± 1 / R(u, v) if the row counts in R(u, v), and otherwise 0. The row's influence on log S
is thus a running sum of ± 1 / R, up to the lesser of its position and the point on each axis.
"""

from typing import NamedTuple

import numpy as np

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.joint_information import check_work
from bicens._curves.orthants import blocks
from bicens._curves.units import Units
from bicens._dabrowska.surface import Surface

# This bounds rows × points, which then take about a minute.
_MOST_WORK = 2e9
# This bounds rows × distinct second times in one sweep, which then take 400 MB.
_MOST_KEPT = 50_000_000


class _Levels(NamedTuple):
    """The _Levels of one axis are the atoms at which log S has terms, numbered from 0."""

    signs: Floats
    """Each level's sign: +1 at an event, and −1 at 0 and just after an event."""
    of_rows: Ints
    """The last level at which each row is at risk."""
    of_points: Ints
    """The last level that counts in the estimate at each point."""


def design_variances(surface: Surface, units: Units, points: Ints, is_cdf: Bools) -> Floats:
    """Return the variance of the survival at each finite point or, where `is_cdf`, of the cdf."""
    check_work(len(points), len(units.rows), _MOST_WORK)
    variances = np.empty(len(points))
    second_times = np.unique(points[:, 1])
    times_per_sweep = max(_MOST_KEPT // len(surface.positions), 1)
    for start in range(0, len(second_times), times_per_sweep):
        swept_times = second_times[start : start + times_per_sweep]
        swept = np.flatnonzero(np.isin(points[:, 1], swept_times))
        variances[swept] = _sweep(surface, units, points[swept], is_cdf[swept])
    return variances


def _sweep(surface: Surface, units: Units, points: Ints, is_cdf: Bools) -> Floats:
    """Return the variances at some points, from one sweep over the levels of the first axis.

    A *line* is a level of the second axis at which some point lies. A row's influence on S is S
    times its influence on log S. For the cdf, its influences on both margins are subtracted.
    """
    weights = surface.sample.counts * surface.sample.weights
    first = _levels(surface.positions[:, 0], points[:, 0])
    second = _levels(surface.positions[:, 1], points[:, 1])
    joint_survival = surface.at(points, "survival")
    first_survival = surface.at(np.where([True, False], points, 0), "survival")
    second_survival = surface.at(np.where([False, True], points, 0), "survival")
    # The line at level 0 gives the first margin. Its place comes last in `line_of_point`.
    lines, line_of_point = np.unique(np.append(second.of_points, 0), return_inverse=True)
    margin_line = line_of_point[-1:]
    # For each row and line, this is the level of the second axis at which the sum is read.
    read_at = np.minimum(second.of_rows[:, None], lines)

    running_sums = np.zeros(len(second.signs))
    sums_on_leaving = np.zeros(read_at.shape)
    weight_at_level = np.bincount(second.of_rows, weights, len(second.signs))
    rows_at_level = np.bincount(second.of_rows)
    highest = int(second.of_rows.max())
    order = np.argsort(first.of_rows, kind="stable")
    level_starts = np.searchsorted(first.of_rows[order], np.arange(1, len(first.signs)))
    levels_with_points = set(first.of_points.tolist())
    variances = np.empty(len(points))

    def log_influences(is_at_risk: Bools, chosen_lines: Ints) -> Floats:
        """Return each row's influence on log S at the current level (rows × chosen lines)."""
        current = running_sums[read_at[:, chosen_lines]]
        return np.where(is_at_risk[:, None], current, sums_on_leaving[:, chosen_lines])

    for level, leaving in enumerate(np.split(order, level_starts)):
        while highest >= 0 and not rows_at_level[highest]:
            highest -= 1
        occupied = slice(highest + 1)
        at_risk = np.cumsum(weight_at_level[occupied][::-1])[::-1]
        terms = first.signs[level] * second.signs[occupied] / at_risk
        if level == 0:
            # Each margin has its own terms in the whole weight, and there is none at (0, 0).
            terms[:1] = 0.0
        running_sums[occupied] += np.cumsum(terms)
        if level == 0:
            second_margin_sums = running_sums.copy()
        sums_on_leaving[leaving] = running_sums[read_at[leaving]]
        if level in levels_with_points:
            on_level = np.flatnonzero(first.of_points == level)
            is_at_risk = first.of_rows > level
            for block in blocks(len(on_level), len(units.rows)):
                chosen = on_level[block]
                chosen_lines = line_of_point[chosen]
                on_joint = joint_survival[chosen] * log_influences(is_at_risk, chosen_lines)
                on_first = first_survival[chosen] * log_influences(is_at_risk, margin_line)
                on_second = second_survival[chosen] * second_margin_sums[read_at[:, chosen_lines]]
                on_margins = np.where(is_cdf[chosen], on_first + on_second, 0.0)
                variances[chosen] = units.variances(on_joint - on_margins)
        np.subtract.at(weight_at_level, second.of_rows[leaving], weights[leaving])
        np.subtract.at(rows_at_level, second.of_rows[leaving], 1)
    return variances


def _levels(positions: Ints, times: Ints) -> _Levels:
    """Return one axis's levels up to the last of the `times`, from the rows' positions on it."""
    events = np.unique(positions[(positions % 2 == 0) & (positions <= times.max())])
    levels = np.append(0, np.column_stack([events, events + 1]))
    return _Levels(
        signs=np.where(np.arange(len(levels)) % 2, 1.0, -1.0),
        of_rows=np.searchsorted(levels, positions, "right") - 1,
        of_points=np.searchsorted(levels, times | 1, "right") - 1,
    )
