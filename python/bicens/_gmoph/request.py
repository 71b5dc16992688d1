"""Which columns gmoph reads, and their digest from a LazyFrame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._formulas.parsing import Formula, parse_terms
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Column, collect, column_names, label
from bicens._gmoph.sample import SHOCKS
from bicens._sample.keys import By, key_columns
from bicens._sample.streaming import Naming, count_distinct, repeats_rows
from bicens._sample.weights import WeightChoice
from bicens._times.intervals import columns_of
from bicens._times.kinds import Time, TimeLike, as_time

_COUNTS = "(equal rows)"
# If nearly all rows differ, counting equal ones would cost more than it saves.
_MOSTLY_DISTINCT = 0.95


@dataclass(frozen=True, eq=False)
class PairRequest:
    times: tuple[Time, ...]
    formulas: list[Formula]
    """One for each shock."""
    weights: Column | None
    weight_type: WeightChoice
    cluster: Column | None
    counts: str | None = None
    """In a digest, the column that says how many of the user's rows each row stands for."""

    @classmethod
    def of(
        cls,
        times: Sequence[TimeLike],
        formula: str | Mapping[str, str],
        weights: Column | None,
        weight_type: WeightChoice,
        cluster: Column | None,
    ) -> "PairRequest":
        return cls(tuple(map(as_time, times)), _parse(formula), weights, weight_type, cluster)

    def covariates(self, available: Sequence[str]) -> list[str]:
        names = (name for formula in self.formulas for name in formula.columns(available))
        return list(dict.fromkeys(names))

    def inputs(self, available: Sequence[str]) -> list[Column | None]:
        limits = [column for time in self.times for column in columns_of(time)]
        return [*limits, *self.covariates(available), self.weights, self.cluster, self.counts]


def scan(
    frame: pl.LazyFrame, request: PairRequest, by: By | None
) -> tuple[pl.DataFrame, PairRequest, By | None, dict[str, Ints]]:
    """The needed columns, how to read and group them, and any new numbering of the rows."""
    naming = Naming(frame)
    # These go first, since formulas know them by name.
    for name in request.covariates(column_names(frame)):
        naming.name(name)
    columns = [] if by is None else key_columns(by)
    keys = [naming.name(column) for column in columns]
    request = replace(
        request,
        times=tuple(naming.name_time(time, keys) for time in request.times),
        weights=None if request.weights is None else naming.name(request.weights, keys),
        cluster=None if request.cluster is None else naming.name(request.cluster, keys),
    )
    if by is not None:
        by = [pl.col(key).alias(label(column)) for key, column in zip(keys, columns, strict=True)]
    query = naming.query()
    if not _is_worth_merging(query, request):
        return collect(query, streaming=True), request, by, {}
    table = count_distinct(query, numbered=True)
    assert table.first_rows is not None
    merged = table.frame.with_columns(pl.Series(_COUNTS, table.counts))
    return merged, replace(request, counts=_COUNTS), by, {THE_DATA: table.first_rows}


def _is_worth_merging(query: pl.LazyFrame, request: PairRequest) -> bool:
    # A transform such as bs() learns from every row.
    if any(factor.learns for formula in request.formulas for factor in formula.factors):
        return False
    return repeats_rows(query, _MOSTLY_DISTINCT)


def _parse(formula: str | Mapping[str, str]) -> list[Formula]:
    by_shock = formula if isinstance(formula, Mapping) else dict.fromkeys(SHOCKS, formula)
    if unknown := [key for key in by_shock if key not in SHOCKS]:
        raise DataError(
            f"formula has the key {unknown[0]!r}, but the shocks are 'first', 'second' and 'both'."
        )
    return [parse_terms(by_shock.get(shock, "1"), constant=False) for shock in SHOCKS]
