"""This module asks the Rust core for the log probability of what was seen of a time or a pair.

A time enters through two predictors. Its *level* is s + xβ at its first finite limit. Its *rise*
is what s gains up to the second limit or, for an exact time, the slope of s. A pair has a further
predictor for each parameter of its copula, which may differ from row to row.

The model is g(S(t | x)) = s(t) + xβ, with link g and baseline s. A time's *limits* are the ends of
the interval in which it was seen, and its *kind* says how it is censored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._likelihood.contributions import KernelTerms
from bicens._runtime.native import core

Link: TypeAlias = Literal["ph", "po", "probit"]
# What is known of each row's time, by the codes below.
Kinds: TypeAlias = NDArray[np.uint8]
UNKNOWN, AFTER, BEFORE, BETWEEN, EXACT = range(5)


class Family(NamedTuple):
    """A Family is a copula as the core knows it. Each parameter is 0 at independence."""

    core_name: str
    slots: tuple[int, ...]
    """Which of the core's two parameters are free. The other stays at 0."""
    is_bounded: bool = True
    """Whether independence is on the boundary, so that no parameter can be negative."""


FAMILIES = {
    "clayton": Family("bb1", (0,)),
    "frank": Family("frank", (0,), is_bounded=False),
    "gumbel": Family("bb1", (1,)),
    "joe": Family("joe", (0,)),
    "gaussian": Family("gaussian", (0,), is_bounded=False),
    "bb1": Family("bb1", (0, 1)),
    "independent": Family("independent", ()),
}


def level_of(member: int) -> str:
    """Return the name of the predictor that is a member's level."""
    return f"level {member}"


def rise_of(member: int) -> str:
    """Return the name of the predictor that is a member's rise."""
    return f"rise {member}"


def dependence_in(slot: int) -> str:
    """Return the name of the predictor that is one of the copula's two parameters."""
    return f"dependence {slot}"


@dataclass(frozen=True)
class MarginKernel:
    """A MarginKernel gives the log probability of each row's times, or their log density."""

    link: Link
    family: str
    kinds: Sequence[Kinds]
    """For each member, what is known of its time in each row."""

    def take(self, rows: Ints) -> "MarginKernel":
        """Return the kernel of some of the rows."""
        return replace(self, kinds=[kinds[rows] for kinds in self.kinds])

    def with_kind(self, member: int, kind: int) -> "MarginKernel":
        """Return the kernel in which one member's time is of this kind in every row."""
        kinds = list(self.kinds)
        kinds[member] = np.full(len(kinds[member]), kind, np.uint8)
        return replace(self, kinds=kinds)

    def __call__(self, predictors: Mapping[str, Floats]) -> KernelTerms:
        """Return each row's term, with its first and second derivatives in the predictors."""
        names = []
        times = []
        for member, kinds in enumerate(self.kinds):
            names += [level_of(member), rise_of(member)]
            times.append((kinds, predictors[level_of(member)], predictors[rise_of(member)]))
        dependence = []
        if len(times) == 2:
            independent = np.zeros(len(self.kinds[0]))
            names += [dependence_in(0), dependence_in(1)]
            dependence = [predictors.get(dependence_in(slot), independent) for slot in (0, 1)]
        family = FAMILIES[self.family].core_name
        with core() as runner:
            flat = _core.log_probabilities(self.link, family, times, dependence, runner)
        return _unpack(flat, names, predictors)


def _unpack(flat: Floats, names: Sequence[str], wanted: Mapping[str, Floats]) -> KernelTerms:
    """Split the Rust core's flat output into values, gradients and Hessians by predictor.

    `flat` holds, each for all rows, the values, the first derivatives in the order of `names`, and
    then the Hessian's lower triangle. Only derivatives in the `wanted` predictors are kept.
    """
    n_variables = len(names)
    n_second = n_variables * (n_variables + 1) // 2
    values, *derivatives = flat.reshape(1 + n_variables + n_second, -1)
    places = {name: place for place, name in enumerate(names) if name in wanted}

    def second_derivative(one: int, other: int) -> Floats:
        row = max(one, other)
        derivative: Floats = derivatives[n_variables + row * (row + 1) // 2 + min(one, other)]
        return derivative

    gradients = {name: derivatives[place] for name, place in places.items()}
    hessians = {
        name: {other: second_derivative(place, places[other]) for other in places}
        for name, place in places.items()
    }
    return KernelTerms(values, gradients, hessians)
