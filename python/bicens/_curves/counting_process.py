"""This module gives the variances along a whole curve of one right-censored time in one sweep.

A *step* is a number of distinct event times that have passed. For Kaplan and Meier's estimate, a
restricted mean, and Aalen and Johansen's estimate, the *influence* of row i is the derivative of
the value at step k in that row's weight. It is a sum of one or two terms of the form

    g(k) × [jumpᵢ × 1(leftᵢ ≤ k) − C(min(leftᵢ, k)) + C(min(enteredᵢ, k))].

Row i is at risk in the steps enteredᵢ < k ≤ leftᵢ. jumpᵢ is what its event contributes, C is the
compensator of a row that is at risk from the start, and g is a factor that all rows share.

The bracket is the row's event less what was expected of it while it was at risk. The whole
influence can be written as a · u(k), where the *coefficients* u(k) are the same for all rows, and
the *state* a changes only when the row enters and when it leaves. The same holds for a cluster,
whose state is the weighted sum of its rows' states. A sum of squared influences is thus a quadratic
form in u(k), whose matrix is a running sum. No table of rows × steps is ever needed.

The *points* are the steps at which the variance is wanted.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._curves.running_sums import covering_sums, sums_by_step
from bicens._curves.units import Units
from bicens._inference.design_variance import row_square_factors, variance_parts
from bicens._runtime.native import RankedSample

# A variance below this share of the terms that were summed for it is their rounding error.
_ROUNDING = 1e-14


class FollowUp(NamedTuple):
    """A FollowUp says that each row is at risk in the steps entered < k ≤ left."""

    entered: Ints | None
    """This is the step at which each row enters, or None if all are at risk from the start."""
    left: Ints
    """This is the step at which each row leaves, by its event or by censoring."""


class Term(NamedTuple):
    """A Term is one term of the rows' influence, in the formula of the module's description."""

    jumps: Floats
    """For each row, this is what its own event adds. It is 0 for a censored row."""
    expected: Floats
    """The compensator C at each step, for a row that has been at risk from the start."""
    multipliers: Floats
    """The factor g at each point of the curve, by which every row's bracket is multiplied."""


class _Stretches(NamedTuple):
    """A stretch is a run of steps, start ≤ k < stop, in which a row or cluster keeps one state."""

    start: Ints | None
    """This is each stretch's first step, or None if all begin at step 0."""
    stop: Ints | None
    """This is the step after each stretch's last, or None if all last to the end."""
    factors: Floats
    """For each stretch, this multiplies its squared influence in the variance."""
    states: list[Floats]
    """Each array is one entry of the state a, with a value for each stretch."""
    coefficients: list[Floats]
    """Each array is the matching entry of u, with a value for each point."""


def sweep_variances(
    sample: RankedSample,
    units: Units | None,
    follow_up: FollowUp,
    terms: Sequence[Term],
    steps: Ints,
) -> Floats:
    """Return the infinitesimal jackknife's variance at each of the steps, under the design.

    This is the design's variance of Σ weight × influence, where a row's influence is the sum of the
    `terms`. If `units` is None, the rows are independent and it is Σ count × (weight × influence)².
    """
    sweep = _Sweep(follow_up, terms, steps)
    if units is None:
        return sweep.sum_of_squares(sweep.row_stretches(sample.counts * sample.weights**2))
    design = units.design
    if design.groups is None and design.replicates is not None:
        assert design.scheme.scales is not None
        variances = np.zeros(len(steps))
        for scale, replicate in zip(design.scheme.scales, design.replicates, strict=True):
            weight_changes = units.totals(replicate - design.weights)
            variances += scale * sweep.total(weight_changes) ** 2
        return variances

    def design_stretches() -> Iterator[_Stretches]:
        """Yield the stretches of each sum of squares that makes up the design's variance."""
        squares = row_square_factors(design)
        if squares is not None:
            yield from sweep.row_stretches(units.totals(squares))
        for sign, pooling, factors in variance_parts(design.scheme):
            assert design.groups is not None
            groups = design.groups if pooling is None else pooling[design.groups]
            yield sweep.group_stretches(units.rows, design.weights, groups, sign * factors)

    return sweep.sum_of_squares(design_stretches())


class _Sweep:
    """A sweep holds the changes in the rows' states, and sums their influences at the points.

    A state has an entry for each term, whose coefficient is that term's g(k). The entry gains
    C(entered) when the row enters, and jump − C(left) when it leaves. One more entry is 1 while the
    row is at risk, and its coefficient is −Σ g(k) C(k) over the terms.
    """

    def __init__(self, follow_up: FollowUp, terms: Sequence[Term], steps: Ints) -> None:
        """Compute what entering and leaving add to each row's state, and the coefficients."""
        self._entered, self._left = follow_up
        self._steps = steps
        self._n_steps = len(terms[0].expected)
        self._multipliers = [term.multipliers for term in terms]
        self._at_risk_coefficient = np.zeros(len(steps))
        for term in terms:
            self._at_risk_coefficient -= term.multipliers * term.expected[steps]
        self._on_leaving = [term.jumps - term.expected[self._left] for term in terms]
        self._on_entering: list[Floats] = []
        if self._entered is not None:
            self._on_entering = [term.expected[self._entered] for term in terms]

    def row_stretches(self, factors: Floats) -> Iterator[_Stretches]:
        """Yield the stretches of independent rows: while they are at risk, and afterwards."""
        states = [np.ones(len(factors))]
        coefficients = [self._at_risk_coefficient]
        final_states = self._on_leaving
        if self._entered is not None:
            states += self._on_entering
            coefficients += self._multipliers
            changes = zip(self._on_entering, self._on_leaving, strict=True)
            final_states = [on_entering + on_leaving for on_entering, on_leaving in changes]
        yield _Stretches(self._entered, self._left, factors, states, coefficients)
        yield _Stretches(self._left, None, factors, final_states, self._multipliers)

    def group_stretches(
        self, rows: Ints, weights: Floats, groups: Ints, factors: Floats
    ) -> _Stretches:
        """Return the stretches of clusters or strata, which end whenever a member enters or leaves.

        For each member, `rows` has its row of the sample, `weights` its weight and `groups` its
        cluster or stratum. `factors` has a value for each cluster or stratum.
        """
        n_members = len(rows)
        entered = np.zeros(n_members, np.int64) if self._entered is None else self._entered[rows]
        change_steps = np.concatenate([entered, self._left[rows]])
        # These keys sort the changes by group, then by step. Each distinct key starts a stretch.
        keys = np.tile(groups.astype(np.int64), 2) * self._n_steps + change_steps
        keys, stretch_of_change = np.unique(keys, return_inverse=True)
        group, start = np.divmod(keys, self._n_steps)
        is_last_of_group = np.append(group[1:] != group[:-1], True)
        stop = np.where(is_last_of_group, self._n_steps, np.roll(start, -1))
        first_of_group = np.searchsorted(group, group)

        def accumulate(on_entering: Floats, on_leaving: Floats) -> Floats:
            """Return one entry of each stretch's state: the sum of its group's changes so far."""
            changes = np.concatenate([weights * on_entering, weights * on_leaving])
            running = np.append(0.0, np.cumsum(sums_by_step(stretch_of_change, changes, len(keys))))
            within_group: Floats = running[1:] - running[first_of_group]
            return within_group

        states = []
        for term, on_leaving in enumerate(self._on_leaving):
            if self._on_entering:
                on_entering = self._on_entering[term][rows]
            else:
                on_entering = np.zeros(n_members)
            states.append(accumulate(on_entering, on_leaving[rows]))
        weight_at_risk = accumulate(np.ones(n_members), -np.ones(n_members))
        states.append(weight_at_risk)
        coefficients = [*self._multipliers, self._at_risk_coefficient]
        return _Stretches(start, stop, factors[group], states, coefficients)

    def total(self, weights: Floats) -> Floats:
        """Return Σ weight × influence over the rows, at each point."""
        total = np.zeros(len(self._steps))
        for stretches in self.row_stretches(weights):
            for state, coefficient in zip(stretches.states, stretches.coefficients, strict=True):
                total += coefficient * self._sum_at_points(stretches, state)
        return total

    def sum_of_squares(self, all_stretches: Iterator[_Stretches]) -> Floats:
        """Return Σ factor × influence² at each point k, as u(k)ᵀ (Σ factor × a aᵀ) u(k)."""
        total = np.zeros(len(self._steps))
        magnitude = np.zeros(len(self._steps))
        for stretches in all_stretches:
            states = stretches.states
            coefficients = stretches.coefficients
            for first, second in combinations_with_replacement(range(len(states)), 2):
                product = self._sum_at_points(stretches, states[first] * states[second])
                product *= coefficients[first] * coefficients[second]
                total += product if first == second else 2 * product
                magnitude += np.abs(product)
        # Two-way clustering can give a negative variance. Its sign is reversed, as that of a
        # negative eigenvalue is in a covariance matrix.
        total = np.abs(total)
        return np.where(total > _ROUNDING * magnitude, total, 0.0)

    def _sum_at_points(self, stretches: _Stretches, values: Floats) -> Floats:
        """Return, for each point, Σ factor × value over the stretches that cover it."""
        weighted = stretches.factors * values
        by_step = covering_sums(stretches.start, stretches.stop, weighted, self._n_steps)
        return by_step[self._steps]
