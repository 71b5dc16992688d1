"""From the labels of clusters and strata to their codes and the sample's Scheme."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError, listing
from bicens._frames.numbers import warn_of_like_labels
from bicens._frames.tables import Column, check_column, label
from bicens._runtime.options import either, option
from bicens._sample.scheme import Scheme

STRATA, CLUSTER, CROSSING = "(strata)", "(cluster)", "(second cluster)"
_SIZE = "(size)"
_MOST_MERGERS = 20


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Two clusterings for `cluster=`: rows may be dependent if they share either.

    Example:
        >>> master, _ = bc.simulate.census(2000, 0)
        >>> both = bc.TwoWay("state", "cohort")
        >>> fit = bc.tobit(master, "age ~ white", censored=(None, "limit"), cluster=both)
        >>> "two-way" in fit.summary()
        True
    """

    first: Column
    second: Column

    def __post_init__(self) -> None:
        check_column(self.first)
        check_column(self.second)


Clustering: TypeAlias = Column | TwoWay


_LABELLED = {STRATA: "strata", CLUSTER: "clusters", CROSSING: "clusters"}


def read_labels(frame: pl.DataFrame, columns: Mapping[str, Column]) -> pl.DataFrame:
    """The columns of these keys, in types that sort alike in every chunk."""
    labels = []
    for key, column in columns.items():
        series = frame[key]
        if series.dtype.is_nested() or series.dtype == pl.Object:
            raise DataError(
                f"Column {label(column)!r} holds {series.dtype} values, which cannot label "
                f"{_LABELLED.get(key, 'rows')}. Use numbers or text."
            )
        is_coded = type(series.dtype) in (pl.Categorical, pl.Enum, pl.Boolean)
        labels.append(series.cast(pl.String) if is_coded else series)
    return pl.DataFrame(labels)


class Tally:
    """The distinct rows of labels, and how many units have each, built up chunk by chunk."""

    def __init__(self) -> None:
        self._table: pl.DataFrame | None = None

    def add(self, labels: pl.DataFrame, counts: Floats) -> None:
        if not labels.width:
            return
        chunk = labels.with_columns(pl.Series(_SIZE, counts))
        parts = [chunk] if self._table is None else [self._table, chunk]
        self._table = pl.concat(parts, how="vertical_relaxed").group_by(labels.columns).sum()

    def result(self) -> tuple[pl.DataFrame, Floats]:
        """In order, without those that lack a label."""
        assert self._table is not None
        table = self._table.fill_nan(None).drop_nulls().filter(pl.col(_SIZE) > 0)
        table = table.sort(table.columns[:-1])
        return table.drop(_SIZE), table[_SIZE].to_numpy()


@dataclass(frozen=True, eq=False)
class Roster:
    """A sample's scheme, and the labels behind its codes."""

    scheme: Scheme
    levels: tuple[pl.Series, ...] = ()
    """Each column's distinct labels, sorted, under its key."""
    cells: Ints | None = None
    """The combinations of them that occur, sorted. A cluster's label is read within its stratum."""

    @classmethod
    def of(cls, tally: Tally, columns: Mapping[str, Column], *, is_survey: bool) -> "Roster":
        labels, counts = tally.result()
        levels = tuple(series.unique().sort() for series in labels)
        for level in levels:
            warn_of_like_labels(level.alias(label(columns[level.name])))
        codes = [_places(level, labels[level.name]) for level in levels]
        occupied = tuple((label(column), 0) for key, column in columns.items() if key != STRATA)
        scheme = Scheme(labels.height if occupied else None, occupied=occupied)
        if CROSSING in columns:
            scheme = replace(scheme, crossed=(codes[0], codes[1]))
        elif CLUSTER not in columns:
            scheme = replace(scheme, stratum_sizes=counts)
        elif is_survey:
            strata = codes[0] if STRATA in columns else 0 * codes[0]
            sizes = np.bincount(strata).astype(np.float64)
            scheme = replace(scheme, cluster_strata=strata, stratum_sizes=sizes)
        if STRATA in columns:
            assert scheme.stratum_sizes is not None
            reused = CLUSTER in columns and len(levels[1]) < labels.height
            _refuse_lonely(levels[0], scheme.stratum_sizes, columns, labels_recur=reused)
        return cls(scheme, levels, _combined(levels, codes))

    def codes(self, labels: pl.DataFrame) -> Ints:
        """Each row's cluster, or else its stratum."""
        assert self.cells is not None
        places = [_places(level, labels[level.name]) for level in self.levels]
        cells = _combined(self.levels, places)
        return cells if len(places) == 1 else np.searchsorted(self.cells, cells).astype(np.int64)

    def among(self, tally: Tally) -> "Roster":
        """That of the subpopulation whose rows were tallied."""
        labels, counts = tally.result()
        if not all(labels[it.name].cast(it.dtype).is_in(it.implode()).all() for it in self.levels):
            raise DataError(
                "The clusters or strata of this group are not those of the whole table, since an "
                "expression computes them from several rows. Add them to the data as columns."
            )
        return replace(self, scheme=self.scheme.among(self.codes(labels), counts))


def _places(level: pl.Series, labels: pl.Series) -> Ints:
    return level.search_sorted(labels.cast(level.dtype)).to_numpy().astype(np.int64)


def _combined(levels: tuple[pl.Series, ...], places: list[Ints]) -> Ints:
    return places[0] if len(places) == 1 else places[0] * len(levels[1]) + places[1]


def _refuse_lonely(
    strata: pl.Series, sizes: Floats, columns: Mapping[str, Column], *, labels_recur: bool
) -> None:
    lonely, others = np.flatnonzero(sizes < 2), np.flatnonzero(sizes >= 2)
    if not len(lonely):
        return
    name, unit = label(columns[STRATA]), "cluster" if CLUSTER in columns else "row"
    texts = strata.cast(pl.String)
    # Clusters of the same label would become one where their strata do.
    apart = ""
    if labels_recur:
        both = f"[{name!r}, {label(columns[CLUSTER])!r}]"
        apart = f", cluster=pl.concat_str({both}, separator='/')"
    if len(others) and len(lonely) <= _MOST_MERGERS:
        nearest = others[np.abs(others - lonely[:, None]).argmin(axis=1)]
        mergers = dict(zip(texts.gather(lonely), texts.gather(nearest), strict=True))
        flags = (f"--merge-strata={shlex.quote(f'{old}={new}')}" for old, new in mergers.items())
        merged = f"strata=pl.col({name!r}).cast(pl.String).replace({mergers}){apart}"
        remedy = f"Merge each with a similar stratum, as in {either(merged, ' '.join(flags))}"
    else:
        pooled = either(f"strata=None{apart}", "--merge-strata=all")
        remedy = (
            f"Check {option('strata')}. To pool them all, which errs on the safe side: {pooled}"
        )
    raise DataError(
        f"Column {name!r} has a single {unit} in {'strata' if len(lonely) > 1 else 'stratum'} "
        f"{listing(strata.gather(lonely).to_list(), 5)}, so the variance there cannot be "
        "estimated. If the table was filtered, give all of it, with a weight of 0 outside the "
        f"subpopulation. {remedy}"
    )
