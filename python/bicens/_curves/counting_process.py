"""Variances of a whole curve of one right-censored time, in one sweep over its steps.

A *step* is a number of distinct event times that have passed. For Kaplan and Meier's estimate, a
restricted mean, and Aalen and Johansen's estimate, a unit of weight in row i moves the value at
step k by a sum of one or two terms of the form

    g(k) × [jumpᵢ × 1(leftᵢ ≤ k) − C(min(leftᵢ, k)) + C(min(enteredᵢ, k))].

The bracket is the row's event less what was expected of it while it was at risk. It can be written
as a · u(k), where the *coefficients* u(k) are the same for all rows, and the *state* a changes only
when the row enters and when it leaves. The same holds for a cluster, whose state is the weighted
sum of its rows'. A sum of squared influences is thus a quadratic form in u(k), whose matrix is a
running sum. No table of rows × steps is ever needed.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.running_sums import covering_sums, tally
from bicens._curves.units import Units
from bicens._inference.design_variance import own_squares, variance_parts
from bicens._runtime.native import RankedSample

# A variance below this share of the terms that were summed for it is their rounding error.
_ROUNDING = 1e-14


class FollowUp(NamedTuple):
    """Each row is at risk in the steps after `entered`, up to and including `left`."""

    entered: Ints | None
    """None where every row is at risk from the start."""
    left: Ints


class Term(NamedTuple):
    """One term of the influence. The module's description has the formula."""

    jumps: Floats
    """What each row's own event adds. It is 0 for a censored row."""
    expected: Floats
    """C at each step: what is expected of a row that has been at risk from the start."""
    multipliers: Floats
    """g at each of the points at which the variance is wanted."""


class _Stretches(NamedTuple):
    """Runs of steps, start ≤ k < stop, over each of which a row or cluster keeps one state."""

    start: Ints | None
    stop: Ints | None
    factors: Floats
    """The factor of each one's squared influence in the variance."""
    states: list[Floats]
    coefficients: list[Floats]
    """For each of the states, its coefficient at each point."""


def sweep_variances(
    sample: RankedSample,
    units: Units | None,
    follow_up: FollowUp,
    terms: Sequence[Term],
    steps: Ints,
) -> Floats:
    """Return the infinitesimal jackknife's variance at each of the steps, under the design."""
    sweep = _Sweep(follow_up, terms, steps)
    if units is None:
        return sweep.sum_of_squares(sweep.of_rows(sample.counts * sample.weights**2))
    design = units.design
    if design.groups is None and design.replicates is not None:
        assert design.scheme.scales is not None
        variances = np.zeros(len(steps))
        for scale, weights in zip(design.scheme.scales, design.replicates, strict=True):
            variances += scale * sweep.total(units.totals(weights - design.weights)) ** 2
        return variances

    def stretches() -> Iterator[_Stretches]:
        if (squares := own_squares(design)) is not None:
            yield from sweep.of_rows(units.totals(squares))
        for sign, pooling, factors in variance_parts(design.scheme):
            assert design.groups is not None
            groups = design.groups if pooling is None else pooling[design.groups]
            yield sweep.of_groups(units.rows, design.weights, groups, sign * factors)

    return sweep.sum_of_squares(stretches())


class _Sweep:
    """The states of the rows. A state has an entry for each term, and last the weight at risk."""

    def __init__(self, follow_up: FollowUp, terms: Sequence[Term], steps: Ints) -> None:
        self._entered, self._left = follow_up
        self._steps = steps
        self._n_steps = len(terms[0].expected)
        self._multipliers = [term.multipliers for term in terms]
        self._while_at_risk = np.zeros(len(steps))
        for term in terms:
            self._while_at_risk -= term.multipliers * term.expected[steps]
        self._on_leaving = [term.jumps - term.expected[self._left] for term in terms]
        self._on_entering: list[Floats] = []
        if self._entered is not None:
            self._on_entering = [term.expected[self._entered] for term in terms]

    def of_rows(self, factors: Floats) -> Iterator[_Stretches]:
        """Yield the stretches of independent rows: while they are at risk, and afterwards."""
        states = [np.ones(len(factors)), *self._on_entering]
        coefficients = [self._while_at_risk, *self._multipliers][: len(states)]
        yield _Stretches(self._entered, self._left, factors, states, coefficients)
        final = self._on_leaving
        if self._entered is not None:
            final = [one + other for one, other in zip(self._on_entering, final, strict=True)]
        yield _Stretches(self._left, None, factors, final, self._multipliers)

    def of_groups(self, rows: Ints, weights: Floats, groups: Ints, factors: Floats) -> _Stretches:
        """Return the stretches of clusters or strata, from the sample's `rows` that they hold."""
        entered = np.zeros(len(rows), np.int64) if self._entered is None else self._entered[rows]
        moments = np.concatenate([entered, self._left[rows]])
        keys = np.tile(groups.astype(np.int64), 2) * self._n_steps + moments
        keys, place = np.unique(keys, return_inverse=True)
        group, start = np.divmod(keys, self._n_steps)
        is_last = np.append(group[1:] != group[:-1], True)
        stop = np.where(is_last, self._n_steps, np.roll(start, -1))
        first_of_group = np.searchsorted(group, group)

        def state(on_entering: Floats, on_leaving: Floats) -> Floats:
            changes = np.concatenate([weights * on_entering, weights * on_leaving])
            running = np.append(0.0, np.cumsum(tally(place, changes, len(keys))))
            own: Floats = running[1:] - running[first_of_group]
            return own

        states = []
        for at, on_leaving in enumerate(self._on_leaving):
            on_entering = self._on_entering[at][rows] if self._on_entering else np.zeros(len(rows))
            states.append(state(on_entering, on_leaving[rows]))
        states.append(state(np.ones(len(rows)), -np.ones(len(rows))))
        coefficients = [*self._multipliers, self._while_at_risk]
        return _Stretches(start, stop, factors[group], states, coefficients)

    def total(self, weights: Floats) -> Floats:
        """Return Σ weight × influence at each point."""
        total = np.zeros(len(self._steps))
        for stretches in self.of_rows(weights):
            for state, coefficient in zip(stretches.states, stretches.coefficients, strict=True):
                total += coefficient * self._at_points(stretches, state)
        return total

    def sum_of_squares(self, all_stretches: Iterator[_Stretches]) -> Floats:
        """Return Σ factor × influence² at each point."""
        total = np.zeros(len(self._steps))
        magnitude = np.zeros(len(self._steps))
        for stretches in all_stretches:
            states, coefficients = stretches.states, stretches.coefficients
            for one, other in combinations_with_replacement(range(len(states)), 2):
                part = self._at_points(stretches, states[one] * states[other])
                part *= coefficients[one] * coefficients[other]
                total += part if one == other else 2 * part
                magnitude += np.abs(part)
        # Two clusterings can give a negative variance, which is turned round as in a matrix.
        total = np.abs(total)
        return np.where(total > _ROUNDING * magnitude, total, 0.0)

    def _at_points(self, stretches: _Stretches, values: Floats) -> Floats:
        weighted = stretches.factors * values
        return covering_sums(stretches.start, stretches.stop, weighted, self._n_steps)[self._steps]
