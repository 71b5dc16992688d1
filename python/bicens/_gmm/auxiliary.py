"""Moments without θ: those known to be zero, and those of `augment`."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing
from bicens._formulas.coding import Coding
from bicens._formulas.collinearity import independent_columns
from bicens._frames.rows import Rows
from bicens._frames.tables import Column
from bicens._inference.matrix import Matrix
from bicens._limited.matrices import MatrixBuilder, constant
from bicens._limited.regions import Regions, RowKind
from bicens._limited.source import Piece
from bicens._runtime.cautions import caution

KnownMoments: TypeAlias = Column | Sequence[Column] | Mapping[str, Column]


def name_known(known: KnownMoments | None) -> dict[str, Column]:
    """The expressions, by the name under which rows hold them and messages show them."""
    if known is None:
        return {}
    listed = list(known.values()) if isinstance(known, Mapping) else known
    if not isinstance(listed, list | tuple):
        listed = [listed]  # type: ignore[list-item]
    if not all(isinstance(column, str | pl.Expr) for column in listed):
        raise DataError(
            "known_moments takes polars expressions whose population mean is zero, "
            "such as [pl.col('white') - 0.88]."
        )
    names = known if isinstance(known, Mapping) else [_columns_of(column) for column in listed]
    return {
        f"known moment {position} ({name})": column
        for position, (name, column) in enumerate(zip(names, listed, strict=True))
    }


def _columns_of(column: Column) -> str:
    return column if isinstance(column, str) else ", ".join(dict.fromkeys(column.meta.root_names()))


class Known:
    """m(Z), which is weighted like g."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.sums = np.zeros((len(RowKind), len(names)))

    def add(self, piece: Piece) -> None:
        if self.names:
            self.sums[piece.kind] += self.of(piece).total(piece.weights)

    def of(self, piece: Piece) -> Matrix:
        columns = []
        for name in self.names:
            series = piece.rows.frame[name]
            values = piece.rows.numbers(
                series.cast(pl.Int8) if series.dtype == pl.Boolean else series
            )
            remedy = "It must be a number in every row that is not censored."
            piece.rows.refuse(~np.isfinite(values), f"The {name}", "is null or not finite", remedy)
            columns.append(values)
        return Matrix(np.column_stack(columns))


class Observed:
    """h(X), the columns that a censored row still shows, summed over the censored region B."""

    def __init__(self, builder: MatrixBuilder) -> None:
        self.builder = builder
        size = len(builder.names) + 1
        # Cross-products of (1, h), in the refreshment sample and in the master.
        self._grams = {it: np.zeros((size, size)) for it in (RowKind.BEYOND, RowKind.CENSORED)}

    @staticmethod
    def builder_of(
        codings: Sequence[Coding], censored: Sequence[str], pilot: Rows
    ) -> MatrixBuilder | None:
        blocks = {
            block.names: block
            for coding in codings
            for block in coding.blocks
            if block.parts and not block.reads(censored)
        }
        if not blocks:
            return None
        levels = {text: found for coding in codings for text, found in coding.levels.items()}
        return MatrixBuilder(
            Coding(tuple(blocks.values()), levels, codings[0].state), pilot, shift=True
        )

    def add(self, piece: Piece) -> None:
        if (gram := self._grams.get(piece.kind)) is not None:
            _add_gram(gram, self.builder, piece, piece.weights)

    @property
    def sums(self) -> Floats:
        sums = np.zeros((len(RowKind), len(self.builder.names)))
        for kind, gram in self._grams.items():
            sums[kind] = gram[0, 1:]
        return sums

    def informative(self) -> Bools:
        """The columns that, within B, the constant and earlier columns do not determine."""
        return independent_columns(self._pooled())[1:]

    def warn_of_blind_spots(self) -> None:
        if names := _unshown(self.builder, self._grams[RowKind.BEYOND], self._pooled()):
            caution(
                f"The refreshment rows at or beyond the limit do not identify {listing(names, 3)}: "
                "some group of censored master rows has no such row to stand for it. Those "
                "coefficients are biased; merge groups."
            )

    def _pooled(self) -> Floats:
        return self._grams[RowKind.BEYOND] + self._grams[RowKind.CENSORED]


class Truncated:
    """The groups that the master could lack rows of, and those that refreshment rows show."""

    def __init__(self, builder: MatrixBuilder, regions: Regions) -> None:
        self._builder, self._regions = builder, regions
        self._exposed, self._outside = np.zeros((2, len(builder.names) + 1, len(builder.names) + 1))

    def add(self, piece: Piece) -> None:
        if piece.kind == RowKind.OUTSIDE:
            _add_gram(self._outside, self._builder, piece, piece.weights)
        elif piece.kind.in_master:
            weights = piece.weights * self._regions.exposed(piece.rows)
            _add_gram(self._exposed, self._builder, piece, weights)

    def warn_of_blind_spots(self) -> None:
        if names := _unshown(self._builder, self._outside, self._exposed + self._outside):
            caution(
                f"The refreshment rows outside the region do not identify {listing(names, 3)}: "
                "some group has no such row to show what the master lacks of it. Those "
                "coefficients are biased; merge groups."
            )


def _add_gram(gram: Floats, builder: MatrixBuilder, piece: Piece, weights: Floats) -> None:
    """Add to the cross-products of (1, h)."""
    h, one = builder.of(piece), constant(piece, np.ones(1))
    gram[0, 0] += weights.sum()
    gram[1:, :1] += h.cross(one, weights)
    gram[0] = gram[:, 0]
    gram[1:, 1:] += h.cross(h, weights)


def _unshown(builder: MatrixBuilder, refreshed: Floats, pooled: Floats) -> list[str]:
    """Indicators, such as an interaction's, that mark rows which nothing stands for."""
    indicator = np.isclose(pooled[0], np.diag(pooled), rtol=1e-12, atol=0)
    among = np.ix_(indicator, indicator)
    lost = independent_columns(pooled[among]) & ~independent_columns(refreshed[among])
    names: list[str] = np.array(["Intercept", *builder.names])[indicator][lost].tolist()
    return names
