"""Warn where fits that are shown together measure a factor's terms against different base levels.

The fits are those of the groups of `by=`, or the columns of a `table`. Both are called groups here.
A *factor* is a categorical covariate, and its *base* is its reference level. A `Coding`
records the levels and contrasts that one group's fit used.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bicens._errors import listing, warn
from bicens._formulas.coding import Coding

# A warning lists at most this many levels, groups or bases.
_SHOWN = 4


class _CodedFactor(NamedTuple):
    """A _CodedFactor says how one group coded a categorical factor."""

    levels: tuple[Any, ...]
    base: tuple[Any, ...]
    """The reference level under treatment contrasts, and all the levels under any others."""


def warn_of_base_levels(codings: Mapping[Hashable, Sequence[Coding]], noun: str = "group") -> None:
    """Warn of each factor whose base level is not the same in all the groups.

    `codings` maps each group's values of `by`, or its heading in a table, to the codings of its
    formulas. `noun` is what the warning calls a group.
    """
    factors: dict[str, dict[Hashable, _CodedFactor]] = {}
    # Groups with the same levels share their blocks, so a large batch has few to look at.
    factors_of_blocks: dict[int, list[tuple[str, _CodedFactor]]] = {}
    for key, group_codings in codings.items():
        for coding in group_codings:
            if id(coding.blocks) not in factors_of_blocks:
                factors_of_blocks[id(coding.blocks)] = list(_contrasted_factors(coding))
            for text, factor in factors_of_blocks[id(coding.blocks)]:
                factors.setdefault(text, {})[key] = factor
    for text, by_group in factors.items():
        if len({factor.base for factor in by_group.values()}) > 1:
            warn(_describe_bases(text, by_group, noun))


def _contrasted_factors(coding: Coding) -> Iterator[tuple[str, _CodedFactor]]:
    """Yield the text, levels and base of each categorical factor that is coded by contrasts.

    A factor with a column for every level has no base, and is skipped.
    """
    for block in coding.blocks:
        for part in block.parts:
            if part.contrasts is None or part.contrasts.shape[0] == part.contrasts.shape[1]:
                continue
            levels = coding.levels[part.factor.text]
            matrix = part.contrasts
            is_treatment = matrix.count_nonzero() == matrix.shape[1]
            is_base = np.asarray(abs(matrix).sum(axis=1)).ravel() == 0
            base = (levels[int(is_base.argmax())],) if is_treatment else levels
            yield part.factor.text, _CodedFactor(levels, base)


def _describe_bases(text: str, by_group: Mapping[Hashable, _CodedFactor], noun: str) -> str:
    """Return a warning that lists which groups use which base, and says how to make them agree."""
    groups: dict[tuple[Any, ...], list[Hashable]] = {}
    for key, factor in by_group.items():
        groups.setdefault(factor.base, []).append(key)
    uses = []
    for base, keys in groups.items():
        nouns = f"{noun}s" if len(keys) > 1 else noun
        uses.append(f"{listing(base, _SHOWN)} in {nouns} {listing(keys, _SHOWN)}")
    first, *others = (factor.levels for factor in by_group.values())
    shared = [level for level in first if all(level in levels for levels in others)]
    column = text
    if text.startswith("C("):
        arguments = text.removeprefix("C(").removesuffix(")")
        column = arguments.split(",")[0]
    remedy = f"No level is in every {noun}: merge levels, or compare them by their predictions."
    if shared:
        remedy = (
            f"To measure all against one level, write C({column}, contr.treatment({shared[0]!r})) "
            "in the formula."
        )
    cause = f"some {noun}s lack a level"
    if all(len(levels) == len(shared) for levels in (first, *others)):
        cause = "their levels are in different orders"
    return (
        f"The terms of {text!r} do not mean the same in every {noun}, because {cause}. "
        f"They are measured against {'; '.join(uses[:_SHOWN])}. {remedy}"
    )
