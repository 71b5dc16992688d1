"""This module holds the form of a model of margins: its link, baselines, constraints and copula.

A *margin* is the distribution of one time alone, and a *member* is one time of a pair. S is
survival, g the link, and s the baseline.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Bools
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.parameters import DEPENDENCE, Block, ParameterLayout
from bicens._margins.baseline import Baseline
from bicens._margins.kernel import FAMILIES, Link
from bicens._results.storage import Stored


@dataclass(frozen=True)
class MarginModel(Stored):
    """A MarginModel says that g(S(t | x)) = s(t) + xβ in each margin, and which copula joins them.

    There is one margin for both members of a pair, or one for each. The parameters are each
    margin's coefficients, each of its baselines, and the dependence; `layout` finds them by name.
    """

    link: Link
    n_terms: tuple[int, ...]
    """The number of coefficients in each margin."""
    baselines: tuple[tuple[Baseline, ...], ...]
    """Each margin's baselines, with one for each stratum."""
    subspace: AffineSubspace
    """The coefficients that the constraints allow."""
    family: str = "independent"

    @classmethod
    def unconstrained(
        cls, link: Link, n_terms: Sequence[int], baselines: Sequence[Sequence[Baseline]]
    ) -> "MarginModel":
        """Return the model of independent times whose coefficients are all free."""
        whole = AffineSubspace.whole(sum(n_terms))
        return cls(link, tuple(n_terms), tuple(map(tuple, baselines)), whole)

    @cached_property
    def layout(self) -> ParameterLayout:
        """Return the places of the coefficients, the baselines and the dependence."""
        sizes = {Block("coefficients", margin): size for margin, size in enumerate(self.n_terms)}
        sizes |= {block: baseline.size for block, baseline in self.baselines_by_block.items()}
        sizes[DEPENDENCE] = len(FAMILIES[self.family].slots)
        return ParameterLayout(sizes)

    @property
    def baselines_by_block(self) -> dict[Block, Baseline]:
        """Return every baseline, under the name of its parameters."""
        return {
            Block("baseline", margin, stratum): baseline
            for margin, baselines in enumerate(self.baselines)
            for stratum, baseline in enumerate(baselines)
        }

    @property
    def n_margins(self) -> int:
        """Return the number of distinct margins."""
        return len(self.baselines)

    def margin_of(self, member: int) -> int:
        """Return the margin that describes one member of a pair."""
        return member % self.n_margins

    def members_of(self, margin: int, n_members: int) -> list[int]:
        """Return the members of a unit that have this margin."""
        return list(range(margin, n_members, self.n_margins))

    def joined_by(self, family: str) -> "MarginModel":
        """Return the same margins under another copula."""
        return replace(self, family=family)

    def with_baselines(self, changed: Mapping[Block, Baseline]) -> "MarginModel":
        """Return the model with some of its baselines replaced."""
        baselines = [list(of_margin) for of_margin in self.baselines]
        for block, baseline in changed.items():
            baselines[block.predictor][block.stratum] = baseline
        return replace(self, baselines=tuple(map(tuple, baselines)))

    @property
    def n_coefficients(self) -> int:
        """Return the number of coefficients in all margins."""
        return sum(self.n_terms)

    @property
    def dependence(self) -> slice:
        """Return where the copula's parameters lie."""
        return self.layout[DEPENDENCE]

    @property
    def size(self) -> int:
        """Return the number of all the parameters."""
        return self.layout.size

    @property
    def n_free(self) -> int:
        """Return the number of parameters that the constraints leave free."""
        return self.size - self.n_coefficients + self.subspace.dimension

    @property
    def non_negative(self) -> Bools:
        """Say which of the parameters cannot be negative."""
        is_bounded = np.zeros(self.size, bool)
        for block, baseline in self.baselines_by_block.items():
            is_bounded[self.layout[block]] = baseline.non_negative
        is_bounded[self.dependence] = FAMILIES[self.family].is_bounded
        return is_bounded
