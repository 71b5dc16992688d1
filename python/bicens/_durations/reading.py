"""A regression records how it read its table, so that it can read new rows in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.fitted_rows import FittedRows
from bicens._durations.standardising import Standardiser, to_user_units
from bicens._formulas.coding import Coding
from bicens._frames.identifiers import PackedIds
from bicens._frames.tables import Column
from bicens._inference.restrictions import AffineSubspace, RestrictionsLike, parse_restrictions
from bicens._results.no_rows import NoRows
from bicens._times.scales import Scale


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A Reading says how the table became covariates and times, and which rows were used.

    A model has one or more *linear predictors*: one for each margin (the distribution of a single
    time), or for each shock (latent time) of the Marshall–Olkin model. Each has a name, a coding of
    its formula, and a standardiser. A *unit* is one time, or a pair of times, its *members*.
    """

    predictors: tuple[str, ...]
    """The name that prefixes each predictor's terms. It is empty if there is only one."""
    codings: tuple[Coding, ...]
    """How each predictor's formula turns a table into covariates."""
    standardisers: tuple[Standardiser, ...]
    """How each predictor's covariates are standardised for the solver."""
    axes: tuple[str, ...]
    """The name of each time."""
    scale: Scale
    """How the user's times, which may be dates or durations, map to numbers."""
    n_obs: float
    """The number of rows that were used, with frequency weights counted as repeats."""
    n_dropped: int
    """The number of rows that were left out."""
    dropped: Mapping[str, int]
    """The number of rows that were left out for a missing value, by column."""
    fitted_rows: FittedRows | None = None
    """What ties the units to the table's rows. A gmoph fit in format 1 or 2 has None."""
    pair: Column | None = None
    """The column that pairs the rows, if a row is one member of a pair."""
    baseline_by: Column | None = None
    """The column whose values each have a baseline, or the joined names of several such columns.

    It serves for messages. To read a table, use `baseline_columns`.
    """
    strata: pl.Series | None = None
    """The sorted values of `baseline_by`. Those of several columns are joined, as in "a, 1"."""
    crossed_columns: tuple[Column, ...] = ()
    """The columns of `baseline_by`, if there are several."""
    crossed_values: pl.DataFrame | None = None
    """The values of the `crossed_columns`, with a row for each of the `strata`."""
    positions: Ints | None = None
    """Each member's row of the table, or −1, as members × units. None if equal rows were merged."""
    n_rows: int | None = None
    """The number of rows in the table, where `positions` are known."""
    kinds: Mapping[str, float] = field(default_factory=dict)
    """The number of times of each kind, such as "exact", if they were counted."""
    identifiers: Mapping[str, int] | None = None
    """Checksums of the table's identifiers, by column. Fits stored without them have None."""
    ids: Mapping[str, PackedIds] | None = None
    """The ids of all the table's rows, by column, for scans. They are confidential data."""
    titles: tuple[str, ...] | None = None
    """The name of each time in figures. Fits stored without them have None."""

    @property
    def terms(self) -> tuple[str, ...]:
        """Return the names of all the coefficients, such as "x" or "first.x"."""
        return tuple(
            f"{predictor}.{name}" if predictor else name
            for predictor, coding in zip(self.predictors, self.codings, strict=True)
            for name in coding.names
        )

    @property
    def n_terms(self) -> tuple[int, ...]:
        """Return the number of coefficients in each predictor."""
        return tuple(len(coding.names) for coding in self.codings)

    @property
    def to_user_units(self) -> Floats:
        """Return the matrix that takes the standardised coefficients to the user's."""
        return to_user_units(self.standardisers)

    @property
    def n_baselines(self) -> int:
        """Return how many baselines each predictor has."""
        return 1 if self.strata is None else len(self.strata)

    @property
    def baseline_columns(self) -> tuple[Column, ...]:
        """Return the columns that together choose a row's baseline, of which there may be none."""
        if self.baseline_by is None:
            return ()
        return self.crossed_columns or (self.baseline_by,)

    @property
    def unit(self) -> str:
        """Return the unit that follows a time in a message: " days" for durations, or nothing."""
        return " days" if self.scale.dtype == pl.Duration else ""

    def describe_axes(self) -> str:
        """Return the words that say which time is the first of a pair, and which the second."""
        first, second = self.axes
        return f"first = {first}, second = {second}"

    def subspace(self, constraints: RestrictionsLike | None) -> AffineSubspace:
        """Return the standardised coefficients that satisfy the user's constraints, if any."""
        whole = AffineSubspace.whole(len(self.terms))
        if constraints is None:
            return whole
        return whole.under(parse_restrictions(constraints, self.terms), self.to_user_units)

    @property
    def stratifying_columns(self) -> list[str]:
        """Return the names of the table's columns on which a row's baseline depends."""
        names: list[str] = []
        for column in self.baseline_columns:
            names += [column] if isinstance(column, str) else column.meta.root_names()
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """Return the names of all the columns that a prediction reads."""
        in_terms = [name for coding in self.codings for name in coding.columns]
        return list(dict.fromkeys([*in_terms, *self.stratifying_columns]))

    @property
    def continuous_scale(self) -> Scale:
        """Return the scale for times that are computed, and so need not be whole numbers."""
        return self.scale if self.scale.dtype == pl.Duration else Scale()

    def without_rows(self) -> "Reading":
        """Return the record without what it holds of single rows: their numbers and their ids."""
        absent: Any = NoRows()
        return replace(self, fitted_rows=absent, positions=absent, identifiers=None, ids=None)
