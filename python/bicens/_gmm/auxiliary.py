"""This module has the moments that do not involve θ, which add precision through the weights.

Known moments m(Z) are the paper's Example 4.5. The augmenting moments h(X) 1[B] (R − K) are an
addition: within the censored region B, both samples have the same mean of the uncensored h(X).

Z is a row, θ the model's parameters and g(Z, θ) its moments. A known moment m(Z) has a population
mean of zero. h(X) is the terms that read no censored column, and B the region at or beyond a
censoring limit. R is 1 in the refreshment (clean) sample and 0 in the master (the censored or
truncated one), and K is the refreshment sample's share of the rows in B.

A row's kind (`RowKind`) says which sample it is in and where it lies relative to the limits. A
piece is a chunk of rows of one kind. Under truncation, "the region" is the part of the population
that the master sees, and a master row is exposed if truncation could have hidden it.
"""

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


def name_known_moments(known: KnownMoments | None) -> dict[str, Column]:
    """Return the user's known moments by the names that rows and messages give them."""
    if known is None:
        return {}
    columns = list(known.values()) if isinstance(known, Mapping) else known
    if not isinstance(columns, list | tuple):
        columns = [columns]  # type: ignore[list-item]
    if not all(isinstance(column, str | pl.Expr) for column in columns):
        raise DataError(
            "known_moments takes polars expressions whose population mean is zero, "
            "such as [pl.col('white') - 0.88]."
        )
    labels = known if isinstance(known, Mapping) else [_default_label(column) for column in columns]
    return {
        f"known moment {position} ({label})": column
        for position, (label, column) in enumerate(zip(labels, columns, strict=True))
    }


def _default_label(column: Column) -> str:
    """Label a known moment that has no name by the columns that it reads."""
    return column if isinstance(column, str) else ", ".join(dict.fromkeys(column.meta.root_names()))


def covariate_builder(
    codings: Sequence[Coding], hidden: Sequence[str], pilot: Rows
) -> MatrixBuilder | None:
    """Return a builder of h(X): the codings' terms that read none of the `hidden` columns.

    The constant is left out, and a repeated term is taken once. Without such terms, return None.
    """
    blocks = {
        block.names: block
        for coding in codings
        for block in coding.blocks
        if block.parts and not block.reads(hidden)
    }
    if not blocks:
        return None
    levels = {factor: values for coding in codings for factor, values in coding.levels.items()}
    coding = Coding(tuple(blocks.values()), levels, codings[0].state)
    return MatrixBuilder(coding, pilot, shift=True)


class KnownSums:
    """KnownSums holds the weighted sums of the known moments m(Z), within each kind of row.

    The sums are kept apart because each kind is later multiplied by its reweighting factor.
    """

    def __init__(self, names: Sequence[str]) -> None:
        """Start with no rows. The rows hold each moment in a column of its name."""
        self.names = list(names)
        self.sums = np.zeros((len(RowKind), len(names)))
        """Σ weight × m within each kind of row, kinds × known moments."""

    def add(self, piece: Piece) -> None:
        """Add the rows of a piece to the sums of their kind."""
        if self.names:
            self.sums[piece.kind] += self.of(piece).total(piece.weights)

    def of(self, piece: Piece) -> Matrix:
        """Return m in a piece, rows × known moments, and refuse a value that is not finite."""
        columns = []
        for name in self.names:
            series = piece.rows.frame[name]
            if series.dtype == pl.Boolean:
                series = series.cast(pl.Int8)
            values = piece.rows.numbers(series)
            remedy = "It must be a number in every row that is not censored."
            piece.rows.refuse(~np.isfinite(values), f"The {name}", "is null or not finite", remedy)
            columns.append(values)
        return Matrix(np.column_stack(columns))


class CensoredCovariates:
    """CensoredCovariates gathers h(X), the terms that censored rows still show, over the region B.

    Its sums make the augmenting moments. They also reveal any group of censored master rows for
    which no refreshment row stands.
    """

    def __init__(self, builder: MatrixBuilder) -> None:
        """Start with no rows, given the builder of h."""
        self.builder = builder
        size = len(builder.names) + 1
        self._cross_products = {
            kind: np.zeros((size, size)) for kind in (RowKind.BEYOND, RowKind.CENSORED)
        }
        """Σ weight × (1, h)(1, h)' within B, in the refreshment sample and in the master."""

    def add(self, piece: Piece) -> None:
        """Add the rows of a piece, if they lie in B."""
        if piece.kind in self._cross_products:
            _add_cross_products(
                self._cross_products[piece.kind], self.builder, piece, piece.weights
            )

    @property
    def sums(self) -> Floats:
        """Return Σ weight × h, kinds × columns of h. It is zero in the kinds outside B."""
        sums = np.zeros((len(RowKind), len(self.builder.names)))
        for kind, cross_products in self._cross_products.items():
            sums[kind] = cross_products[0, 1:]
        return sums

    def informative(self) -> Bools:
        """Say which columns of h are not, within B, combinations of 1 and the earlier columns."""
        return independent_columns(self._pooled())[1:]

    def warn_of_unrepresented_groups(self) -> None:
        """Warn of groups of censored master rows that have no refreshment row in B."""
        in_refreshment = self._cross_products[RowKind.BEYOND]
        if names := _unrepresented_groups(self.builder, in_refreshment, self._pooled()):
            caution(
                f"The refreshment rows at or beyond the limit do not identify {listing(names, 3)}: "
                "some group of censored master rows has no such row to stand for it. Those "
                "coefficients are biased; merge groups."
            )

    def _pooled(self) -> Floats:
        """Return the cross-products of (1, h) within B, in both samples together."""
        return self._cross_products[RowKind.BEYOND] + self._cross_products[RowKind.CENSORED]


class TruncatedCovariates:
    """TruncatedCovariates looks for groups whose truncated part no refreshment row shows.

    It compares the covariates h(X) of the master rows that are exposed to truncation with those of
    the refreshment rows outside the region. It adds no moments.
    """

    def __init__(self, builder: MatrixBuilder, regions: Regions) -> None:
        """Start with no rows, given the builder of h."""
        self._builder = builder
        self._regions = regions
        size = len(builder.names) + 1
        self._exposed = np.zeros((size, size))
        """Σ weight × (1, h)(1, h)' in the master rows that are exposed to truncation."""
        self._outside = np.zeros((size, size))
        """Σ weight × (1, h)(1, h)' in the refreshment rows outside the region."""

    def add(self, piece: Piece) -> None:
        """Add the rows of a piece that lie outside the region, or are exposed master rows."""
        if piece.kind == RowKind.OUTSIDE:
            _add_cross_products(self._outside, self._builder, piece, piece.weights)
        elif piece.kind.in_master:
            weights = np.where(self._regions.exposed(piece.rows), piece.weights, 0)
            _add_cross_products(self._exposed, self._builder, piece, weights)

    def warn_of_unrepresented_groups(self) -> None:
        """Warn of groups of exposed master rows that have no refreshment row outside the region."""
        pooled = self._exposed + self._outside
        if names := _unrepresented_groups(self._builder, self._outside, pooled):
            caution(
                f"The refreshment rows outside the region do not identify {listing(names, 3)}: "
                "some group has no such row to show what the master lacks of it. Those "
                "coefficients are biased; merge groups."
            )


def _add_cross_products(
    total: Floats, builder: MatrixBuilder, piece: Piece, weights: Floats
) -> None:
    """Add a piece's Σ weight × (1, h)(1, h)' to `total`, in place."""
    h = builder.of(piece)
    ones = constant(piece, np.ones(1))
    total[0, 0] += weights.sum()
    total[1:, :1] += h.cross(ones, weights)
    total[0] = total[:, 0]
    total[1:, 1:] += h.cross(h, weights)


def _unrepresented_groups(builder: MatrixBuilder, refreshment: Floats, pooled: Floats) -> list[str]:
    """Return the names of the 0/1 columns of h that mark a group with no refreshment row.

    Such a column is linearly independent of the earlier 0/1 columns in the two samples pooled, but
    not in the refreshment sample alone. It may mark a cell of an interaction. `refreshment` and
    `pooled` are Σ weight × (1, h)(1, h)' in the refreshment sample and in both together.
    """
    # An indicator equals its square, so its sum is its sum of squares.
    is_indicator = np.isclose(pooled[0], np.diag(pooled), rtol=1e-12, atol=0)
    indicators = np.ix_(is_indicator, is_indicator)
    identified_by_both = independent_columns(pooled[indicators])
    identified_by_refreshment = independent_columns(refreshment[indicators])
    names = np.array(["Intercept", *builder.names])[is_indicator]
    unrepresented: list[str] = names[identified_by_both & ~identified_by_refreshment].tolist()
    return unrepresented
