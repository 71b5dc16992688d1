"""This module finds levels of a factor whose hidden part the refreshment sample does not show.

A factor is a categorical term, and its levels are its categories. The master is the censored or
truncated sample, and the hidden part is what its limits conceal, which only the clean refreshment
sample can show. A row's kind (`RowKind`) says which sample it is in and where it lies relative to
the limits, and a piece is a chunk of rows of one kind. Under truncation, "the region" is the part
of the population that the master sees, and a master row is exposed if truncation could have hidden
it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bicens._errors import DataError, listing
from bicens._formulas.building import CodingBuilder
from bicens._formulas.parsing import Factor
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, Regions, RowKind
from bicens._limited.source import Piece
from bicens._runtime.cautions import caution

# A message names at most this many levels.
_SHOWN = 5


class Levels:
    """Levels records the kinds of row in which each level of each categorical factor occurs."""

    def __init__(self, regions: Regions) -> None:
        """Start with no rows seen."""
        self._regions = regions
        self._kinds: dict[Factor, dict[Any, set[RowKind]]] = defaultdict(lambda: defaultdict(set))
        """The kinds of row that have each level, by factor and level."""
        self._exposed: dict[Factor, set[Any]] = defaultdict(set)
        """The levels of each factor that have master rows which are exposed to truncation."""

    def add(self, piece: Piece, builder: CodingBuilder, levels: Mapping[Factor, list[Any]]) -> None:
        """Record the `levels` that the builder of one formula has found in a piece."""
        for factor, values in levels.items():
            for level in values:
                self._kinds[factor][level].add(piece.kind)
        if not piece.kind.in_master:
            return
        is_exposed = self._regions.exposed(piece.rows)
        if not is_exposed.any():
            return
        if not is_exposed.all():
            unobserved = self._regions.unobserved_columns(piece.kind)
            levels = builder.see(piece.rows.take(is_exposed), unobserved)
        for factor, values in levels.items():
            self._exposed[factor].update(values)

    def check(self) -> None:
        """Refuse the levels that cannot be identified, and warn of those that may not be."""
        for factor in self._kinds:
            self._check_censored(factor)
            self._check_truncated(factor)
            self._check_spelling(factor)

    def _levels_where(
        self, factor: Factor, *, present: Sequence[RowKind], absent: Sequence[RowKind]
    ) -> list[Any]:
        """Return the levels that occur in some kind of row in `present`, and none in `absent`."""
        return sorted(
            level
            for level, kinds in self._kinds[factor].items()
            if not kinds.isdisjoint(present) and kinds.isdisjoint(absent)
        )

    def _check_censored(self, factor: Factor) -> None:
        """Refuse a level whose hidden master rows have no refreshment rows to stand for them.

        That is a censored or truncated level found in the master only, or a level with censored
        master rows but no refreshment row at or beyond the limit.
        """
        master_only = self._levels_where(factor, present=IN_MASTER, absent=IN_REFRESHMENT)
        is_censored = any(RowKind.CENSORED in self._kinds[factor][level] for level in master_only)
        if master_only and (self._regions.truncates or is_censored):
            raise DataError(
                f"{_name_levels(factor, master_only)} cannot be identified: found in the master "
                "sample only, with no refreshment row to show what the master hides. Check that "
                "both samples spell the levels alike; then merge levels, or drop all the rows of "
                "that level."
            )
        unrepresented = self._levels_where(
            factor, present=[RowKind.CENSORED], absent=[RowKind.BEYOND]
        )
        if unrepresented:
            raise DataError(
                f"{_name_levels(factor, unrepresented)} cannot be identified: censored in the "
                "master, with no refreshment row at or beyond the limit. Merge levels, or use a "
                "larger refreshment sample."
            )

    def _check_truncated(self, factor: Factor) -> None:
        """Refuse a level with exposed master rows but no refreshment row outside the region.

        If the truncating expression reads the factor's column, it may take in the whole level by
        design. That gives a warning, or nothing if the expression reads no other column.
        """
        regions = self._regions
        columns = set(factor.names)
        inside_only = self._levels_where(factor, present=IN_MASTER, absent=[RowKind.OUTSIDE])
        unrepresented = [level for level in inside_only if level in self._exposed[factor]]
        # A factor that is made from a truncated column has levels wholly inside the region.
        if not unrepresented or columns & {bounds.column for bounds in regions.box}:
            return
        levels = _name_levels(factor, unrepresented)
        cause = "no refreshment row of it lies outside the region, to show what the master lacks"
        remedy = "Merge levels, or use a larger refreshment sample."
        if regions.visible is None or columns.isdisjoint(regions.truncated_columns):
            raise DataError(
                f"{levels} cannot be identified: {cause}. {remedy} If no row of it "
                "can lie outside, say so: give its rows infinite limits, or name it in the region."
            )
        if not columns.issuperset(regions.truncated_columns):
            caution(
                f"{levels}: {cause}. Unless the region holds all of that level, its "
                f"coefficient is biased. {remedy}"
            )

    def _check_spelling(self, factor: Factor) -> None:
        """Warn of levels that occur in one sample only, which may be misspelt in the other."""
        levels_by_sample = {
            "master": self._levels_where(factor, present=IN_MASTER, absent=IN_REFRESHMENT)
        }
        # The master lacks some levels by design if the factor reads a column that limits it.
        if set(factor.names).isdisjoint(self._regions.columns):
            levels_by_sample["refreshment"] = self._levels_where(
                factor, present=IN_REFRESHMENT, absent=IN_MASTER
            )
        for sample, levels in levels_by_sample.items():
            if levels:
                caution(
                    f"{_name_levels(factor, levels)}: found in the {sample} sample only. "
                    "Check that both samples spell the levels alike."
                )


def _name_levels(factor: Factor, levels: Sequence[Any]) -> str:
    """Return the words that begin a message, such as "The levels 'a', 'b' of 'C(g)'"."""
    noun = "levels" if len(levels) > 1 else "level"
    return f"The {noun} {listing(levels, _SHOWN)} of {factor.text!r}"
