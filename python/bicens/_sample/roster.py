"""Turn the labels of clusters and strata into integer codes and the sample's Scheme.

A *label* is the user's value for a cluster or a stratum, and a *unit* is one sampled individual. A
`Scheme` holds the numbers of clusters and strata, and the degrees of freedom. A *roster* adds the
lookup from labels to codes, so that every chunk or group of rows is coded alike.
"""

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

# These are the internal names of the columns of labels, and of the number of units with each.
STRATA = "(strata)"
CLUSTER = "(cluster)"
CROSSING = "(second cluster)"
_SIZE = "(size)"
# A message spells out how to merge up to this many strata, and beyond that suggests pooling all.
_MOST_MERGERS = 20


@dataclass(frozen=True, eq=False)
class TwoWay:
    """A TwoWay gives `cluster=` two clusterings. Rows may be dependent if they share either.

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


# A message says that each column labels these.
_LABELLED = {STRATA: "strata", CLUSTER: "clusters", CROSSING: "clusters"}


def read_labels(frame: pl.DataFrame, columns: Mapping[str, Column]) -> pl.DataFrame:
    """Return the columns of labels, in types that sort alike in every chunk.

    `columns` maps each column's name in `frame` to the user's column, which a message names.
    """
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


class LabelCounts:
    """LabelCounts counts the units that have each combination of labels, chunk by chunk."""

    def __init__(self) -> None:
        self._table: pl.DataFrame | None = None

    def add(self, labels: pl.DataFrame, counts: Floats) -> None:
        """Add a chunk's rows of labels, each of which stands for `counts` units."""
        if not labels.width:
            return
        chunk = labels.with_columns(pl.Series(_SIZE, counts))
        parts = [chunk] if self._table is None else [self._table, chunk]
        self._table = pl.concat(parts, how="vertical_relaxed").group_by(labels.columns).sum()

    def result(self) -> tuple[pl.DataFrame, Floats]:
        """Return the distinct rows of labels in sorted order, and the number of units with each.

        A row that lacks a label, or has no units, is left out.
        """
        assert self._table is not None
        table = self._table.fill_nan(None).drop_nulls().filter(pl.col(_SIZE) > 0)
        table = table.sort(table.columns[:-1])
        return table.drop(_SIZE), table[_SIZE].to_numpy()


@dataclass(frozen=True, eq=False)
class Roster:
    """A Roster holds a sample's scheme, and the labels for which its integer codes stand."""

    scheme: Scheme
    levels: tuple[pl.Series, ...] = ()
    """The sorted distinct labels of each column, in a Series with the column's internal name."""
    cells: Ints | None = None
    """The sorted numbers of the combinations of labels that occur.

    Each combination is a cluster, so one label in two strata names two clusters.
    """

    @classmethod
    def of(
        cls, label_counts: LabelCounts, columns: Mapping[str, Column], *, is_survey: bool
    ) -> "Roster":
        """Build the roster from the counts of a whole sample's labels.

        `columns` maps each internal name to the user's column. With `is_survey`, clusters without
        strata form a single stratum. A stratum with only one cluster or row is refused.
        """
        labels, counts = label_counts.result()
        levels = tuple(series.unique().sort() for series in labels)
        for distinct in levels:
            warn_of_like_labels(distinct.alias(label(columns[distinct.name])))
        codes = [_positions_in(distinct, labels[distinct.name]) for distinct in levels]
        # `among` counts the occupied clusters later, once the fitted rows are known.
        occupied = tuple((label(column), 0) for key, column in columns.items() if key != STRATA)
        scheme = Scheme(labels.height if occupied else None, occupied=occupied)
        if CROSSING in columns:
            scheme = replace(scheme, crossed=(codes[0], codes[1]))
        elif CLUSTER not in columns:
            scheme = replace(scheme, stratum_sizes=counts)
        elif is_survey:
            strata = codes[0] if STRATA in columns else np.zeros_like(codes[0])
            sizes = np.bincount(strata).astype(np.float64)
            scheme = replace(scheme, cluster_strata=strata, stratum_sizes=sizes)
        if STRATA in columns:
            assert scheme.stratum_sizes is not None
            reused = CLUSTER in columns and len(levels[1]) < labels.height
            _refuse_singleton_strata(levels[0], scheme.stratum_sizes, columns, labels_recur=reused)
        return cls(scheme, levels, _cell_numbers(levels, codes))

    def codes(self, labels: pl.DataFrame) -> Ints:
        """Return the code of each row's cluster, or else of its stratum, from the rows' labels."""
        assert self.cells is not None
        positions = [_positions_in(distinct, labels[distinct.name]) for distinct in self.levels]
        cells = _cell_numbers(self.levels, positions)
        if len(positions) == 1:
            return cells
        return np.searchsorted(self.cells, cells).astype(np.int64)

    def among(self, label_counts: LabelCounts) -> "Roster":
        """Return this roster with the degrees of freedom of a subpopulation.

        `label_counts` has the labels of the subpopulation's rows. A label that the whole sample
        lacks is refused.
        """
        labels, counts = label_counts.result()
        for distinct in self.levels:
            is_known = labels[distinct.name].cast(distinct.dtype).is_in(distinct.implode())
            if not is_known.all():
                raise DataError(
                    "The clusters or strata of this group are not those of the whole table, since "
                    "an expression computes them from several rows. Add them to the data as "
                    "columns."
                )
        return replace(self, scheme=self.scheme.among(self.codes(labels), counts))


def _positions_in(distinct: pl.Series, labels: pl.Series) -> Ints:
    """Return each label's position among the sorted `distinct` labels."""
    return distinct.search_sorted(labels.cast(distinct.dtype)).to_numpy().astype(np.int64)


def _cell_numbers(levels: tuple[pl.Series, ...], positions: list[Ints]) -> Ints:
    """Return one number for each row's combination of labels in one or two columns.

    The numbers sort as the combinations do, and may have gaps.
    """
    return positions[0] if len(positions) == 1 else positions[0] * len(levels[1]) + positions[1]


def _refuse_singleton_strata(
    strata: pl.Series, sizes: Floats, columns: Mapping[str, Column], *, labels_recur: bool
) -> None:
    """Refuse strata with a single cluster or row, and say how to merge them with their neighbours.

    `strata` and `sizes` give each stratum's label and size. `labels_recur` says whether some label
    of a cluster occurs in several strata.
    """
    singletons = np.flatnonzero(sizes < 2)
    others = np.flatnonzero(sizes >= 2)
    if not len(singletons):
        return
    name = label(columns[STRATA])
    unit = "cluster" if CLUSTER in columns else "row"
    texts = strata.cast(pl.String)
    # Clusters of the same label would become one where their strata do.
    keep_apart = ""
    if labels_recur:
        both = f"[{name!r}, {label(columns[CLUSTER])!r}]"
        keep_apart = f", cluster=pl.concat_str({both}, separator='/')"
    if len(others) and len(singletons) <= _MOST_MERGERS:
        nearest = others[np.abs(others - singletons[:, None]).argmin(axis=1)]
        mergers = dict(zip(texts.gather(singletons), texts.gather(nearest), strict=True))
        flags = (f"--merge-strata={shlex.quote(f'{old}={new}')}" for old, new in mergers.items())
        merged = f"strata=pl.col({name!r}).cast(pl.String).replace({mergers}){keep_apart}"
        remedy = f"Merge each with a similar stratum, as in {either(merged, ' '.join(flags))}"
    else:
        pooled = either(f"strata=None{keep_apart}", "--merge-strata=all")
        remedy = (
            f"Check {option('strata')}. To pool them all, which errs on the safe side: {pooled}"
        )
    noun = "strata" if len(singletons) > 1 else "stratum"
    raise DataError(
        f"Column {name!r} has a single {unit} in {noun} "
        f"{listing(strata.gather(singletons).to_list(), 5)}, so the variance there cannot be "
        "estimated. If the table was filtered, give all of it, with a weight of 0 outside the "
        f"subpopulation. {remedy}"
    )
