"""Where a model's parameters lie, and the Rust core's terms of its likelihood.

The *full* parameters are all coefficients, then each margin's baselines, then the dependence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bicens import _core
from bicens._arrays import Bools, Floats
from bicens._inference.restrictions import AffineSubspace
from bicens._margins.spline import Spline
from bicens._margins.step_function import Steps
from bicens._runtime.native import core

Link: TypeAlias = Literal["ph", "po", "probit"]
Curve: TypeAlias = Spline | Steps
# AFTER + BEFORE is BETWEEN.
UNKNOWN, AFTER, BEFORE, BETWEEN, EXACT = range(5)
# Where the core puts each second derivative.
_TRIANGLE = [[max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for j in range(6)] for i in range(6)]


class Family(NamedTuple):
    """A copula as the core knows it. Each parameter is 0 at independence."""

    core_name: str
    slots: tuple[int, ...]
    """Which of the core's two parameters are free."""
    is_bounded: bool = True
    """Whether independence is on the boundary."""


FAMILIES = {
    "clayton": Family("bb1", (0,)),
    "frank": Family("frank", (0,), False),
    "gumbel": Family("bb1", (1,)),
    "joe": Family("joe", (0,)),
    "gaussian": Family("gaussian", (0,), False),
    "bb1": Family("bb1", (0, 1)),
    "independent": Family("independent", ()),
}


class LinearPredictors(NamedTuple):
    """One member's times: s + xβ at the first finite limit, and the rise or slope of s there."""

    kinds: NDArray[np.uint8]
    levels: Floats
    rises: Floats


class Terms(NamedTuple):
    """Each unit's log chance, and its derivatives in the levels, rises and dependence."""

    values: Floats
    gradients: list[Floats]
    hessians: list[list[Floats]]


@dataclass(frozen=True)
class Margin:
    coefficients: slice
    curves: tuple[Curve, ...]
    start: int
    """Where the first curve's parameters begin."""

    @property
    def spans(self) -> list[slice]:
        ends = accumulate((curve.size for curve in self.curves), initial=self.start)
        return [slice(*each) for each in pairwise(ends)]

    @property
    def levels(self) -> slice:
        return slice(self.start, self.start + sum(curve.size for curve in self.curves))


@dataclass(frozen=True)
class MarginModel:
    link: Link
    margins: tuple[Margin, ...]
    """One for both members of a pair, or one for each."""
    subspace: AffineSubspace
    family: str = "independent"

    @classmethod
    def of(
        cls, link: Link, widths: Sequence[int], curves: Sequence[Sequence[Curve]]
    ) -> "MarginModel":
        margins, start = [], sum(widths)
        for ends, own in zip(pairwise(accumulate(widths, initial=0)), curves, strict=True):
            margins.append(Margin(slice(*ends), tuple(own), start))
            start = margins[-1].levels.stop
        return cls(link, tuple(margins), AffineSubspace.whole(sum(widths)))

    def margin(self, member: int) -> Margin:
        return self.margins[member % len(self.margins)]

    def members_of(self, margin: int, n_members: int) -> list[int]:
        return list(range(margin, n_members, len(self.margins)))

    def joined_by(self, family: str) -> "MarginModel":
        return replace(self, family=family)

    @property
    def has_steps(self) -> bool:
        return isinstance(self.margins[0].curves[0], Steps)

    @property
    def n_coefficients(self) -> int:
        return self.margins[0].start

    @property
    def dependence(self) -> slice:
        start = self.margins[-1].levels.stop
        return slice(start, start + len(FAMILIES[self.family].slots))

    @property
    def size(self) -> int:
        return int(self.dependence.stop)

    @property
    def n_free(self) -> int:
        return self.size - self.n_coefficients + self.subspace.dimension

    @property
    def non_negative(self) -> Bools:
        """Among the free parameters, where the baselines are splines."""
        family = FAMILIES[self.family]
        curves = (it for margin in self.margins for it in margin.curves if isinstance(it, Spline))
        return np.concatenate(
            [
                np.zeros(self.subspace.dimension, bool),
                *(curve.non_negative for curve in curves),
                np.full(len(family.slots), family.is_bounded),
            ]
        )

    def terms(self, full: Floats, members: Sequence[LinearPredictors]) -> Terms:
        family, parameters = FAMILIES[self.family], np.zeros(2)
        parameters[list(family.slots)] = full[self.dependence]
        with core() as runner:
            found = _core.log_chances(
                self.link, (family.core_name, parameters.tolist()), members, runner
            )
        width = 2 if len(members) == 1 else 6
        lines = list(found.reshape((width + 1) * (width + 2) // 2, -1))
        used = [0, 1] if width == 2 else [0, 1, 2, 3, *(4 + slot for slot in family.slots)]
        hessians = [[lines[1 + width + _TRIANGLE[i][j]] for j in used] for i in used]
        return Terms(lines[0], [lines[1 + i] for i in used], hessians)
