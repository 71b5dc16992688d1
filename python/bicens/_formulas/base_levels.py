"""Notices a term whose name means different contrasts in the groups of a batch."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bicens._errors import listing, warn
from bicens._formulas.coding import Coding

_SHOWN = 4


class _CodedFactor(NamedTuple):
    """How one group coded a factor."""

    levels: tuple[Any, ...]
    base: tuple[Any, ...]
    """The levels against which its terms are measured: one, or all under other contrasts."""


def warn_of_base_levels(codings: Mapping[Hashable, Sequence[Coding]]) -> None:
    """Warn of each factor whose base level is not the same in all the groups with these keys."""
    factors: dict[str, dict[Hashable, _CodedFactor]] = {}
    # Groups with the same levels share their blocks, so a large batch has few to look at.
    known: dict[int, list[tuple[str, _CodedFactor]]] = {}
    for key, own in codings.items():
        for coding in own:
            if id(coding.blocks) not in known:
                known[id(coding.blocks)] = list(_factors(coding))
            for text, factor in known[id(coding.blocks)]:
                factors.setdefault(text, {})[key] = factor
    for text, by_group in factors.items():
        if len({factor.base for factor in by_group.values()}) > 1:
            warn(_warning(text, by_group))


def _factors(coding: Coding) -> Iterator[tuple[str, _CodedFactor]]:
    """Yield the factors that are coded by contrasts. One with a column for each level has none."""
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


def _warning(text: str, by_group: Mapping[Hashable, _CodedFactor]) -> str:
    groups: dict[tuple[Any, ...], list[Hashable]] = {}
    for key, factor in by_group.items():
        groups.setdefault(factor.base, []).append(key)
    uses = [
        f"{listing(base, _SHOWN)} in group{'s' * (len(keys) > 1)} {listing(keys, _SHOWN)}"
        for base, keys in groups.items()
    ]
    first, *others = (factor.levels for factor in by_group.values())
    shared = [level for level in first if all(level in levels for levels in others)]
    column = text.removeprefix("C(").removesuffix(")").split(",")[0] if text[:2] == "C(" else text
    remedy = "No level is in every group: merge levels, or compare the groups by their predictions."
    if shared:
        remedy = (
            f"To measure all against one level, write C({column}, contr.treatment({shared[0]!r})) "
            "in the formula."
        )
    return (
        f"The terms of {text!r} do not mean the same in every group, because some groups lack a "
        f"level. They are measured against {'; '.join(uses[:_SHOWN])}. {remedy}"
    )
