"""Groups of rows whose hidden part the refreshment sample does not show."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from bicens._errors import DataError, listing
from bicens._formulas.building import CodingBuilder
from bicens._formulas.parsing import Factor
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, Regions, RowKind
from bicens._limited.source import Piece
from bicens._runtime.cautions import caution

_SHOWN = 5


class Levels:
    """The kinds of row in which each level of each factor occurs."""

    def __init__(self, regions: Regions) -> None:
        self._regions = regions
        self._kinds: dict[Factor, dict[Any, set[RowKind]]] = defaultdict(lambda: defaultdict(set))
        self._exposed: dict[Factor, set[Any]] = defaultdict(set)

    def see(self, piece: Piece, builder: CodingBuilder) -> None:
        """Show the rows to the builder, and note the levels that it finds."""
        regions = self._regions
        unobserved = regions.censored_columns if piece.kind == RowKind.CENSORED else ()
        found = builder.see(piece.patterns.rows, unobserved)
        for factor, levels in found.items():
            for level in levels:
                self._kinds[factor][level].add(piece.kind)
        if piece.kind.in_master and (exposed := regions.exposed(piece.rows)).any():
            found = found if exposed.all() else builder.see(piece.rows.take(exposed), unobserved)
            for factor, levels in found.items():
                self._exposed[factor].update(levels)

    def check(self) -> None:
        for factor in self._kinds:
            self._check_censored(factor)
            self._check_truncated(factor)
            self._check_spelling(factor)

    def _where(
        self, factor: Factor, present: Sequence[RowKind], absent: Sequence[RowKind]
    ) -> list[Any]:
        return sorted(
            level
            for level, found in self._kinds[factor].items()
            if not found.isdisjoint(present) and found.isdisjoint(absent)
        )

    def _check_censored(self, factor: Factor) -> None:
        alone = self._where(factor, IN_MASTER, IN_REFRESHMENT)
        censored = any(RowKind.CENSORED in self._kinds[factor][level] for level in alone)
        if alone and (self._regions.truncates or censored):
            raise DataError(
                f"{_named(factor, alone)} cannot be identified: found in the master sample only, "
                "with no refreshment row to show what the master hides. Check that both samples "
                "spell the levels alike; then merge levels, or drop all the rows of that level."
            )
        if blind := self._where(factor, [RowKind.CENSORED], [RowKind.BEYOND]):
            raise DataError(
                f"{_named(factor, blind)} cannot be identified: censored in the master, with no "
                "refreshment row at or beyond the limit. Merge levels, or use a larger refreshment "
                "sample."
            )

    def _check_truncated(self, factor: Factor) -> None:
        regions, names = self._regions, set(factor.names)
        unseen = self._where(factor, IN_MASTER, [RowKind.OUTSIDE])
        blind = [level for level in unseen if level in self._exposed[factor]]
        # A factor that is made from a truncated column has levels wholly inside the region.
        if not blind or names & {bounds.column for bounds in regions.box}:
            return
        cause = "no refreshment row of it lies outside the region, to show what the master lacks"
        remedy = "Merge levels, or use a larger refreshment sample."
        if regions.visible is None or names.isdisjoint(regions.truncated_columns):
            raise DataError(
                f"{_named(factor, blind)} cannot be identified: {cause}. {remedy} If no row of it "
                "can lie outside, say so: give its rows infinite limits, or name it in the region."
            )
        if not names >= set(regions.truncated_columns):
            caution(
                f"{_named(factor, blind)}: {cause}. Unless the region holds all of that level, its "
                f"coefficient is biased. {remedy}"
            )

    def _check_spelling(self, factor: Factor) -> None:
        # The master lacks some levels by design if the factor reads a column that limits it.
        expected = not set(factor.names).isdisjoint(self._regions.columns)
        for levels, sample in (
            (self._where(factor, IN_MASTER, IN_REFRESHMENT), "master"),
            ([] if expected else self._where(factor, IN_REFRESHMENT, IN_MASTER), "refreshment"),
        ):
            if levels:
                caution(
                    f"{_named(factor, levels)}: found in the {sample} sample only. "
                    "Check that both samples spell the levels alike."
                )


def _named(factor: Factor, levels: Sequence[Any]) -> str:
    return f"The level{'s' * (len(levels) > 1)} {listing(levels, _SHOWN)} of {factor.text!r}"
