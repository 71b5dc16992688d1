"""The rules by which every estimator takes rows from a table.

A row of weight zero is absent, whatever else it holds. A row that lacks a covariate or its cluster
is left out, and counted. A missing time is an interval like any other.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.rows import Rows, drop_incomplete, report_dropped
from bicens._frames.tables import Column, check_column, label
from bicens._runtime.options import check_choice
from bicens._sample.design import Design, check_clusters
from bicens._sample.weights import MANY_ROWS, WEIGHT_TYPES, WeightChoice, doubt_weights
from bicens._times.intervals import Intervals
from bicens._times.kinds import Time

WEIGHTS, CLUSTER, COUNTS = "(weights)", "(cluster)", "(equal rows)"
# Within these, squared weights stay finite.
_SMALLEST_TOTAL, _LARGEST_WEIGHT = 1e-100, 1e100


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What an estimator reads from a table."""

    times: tuple[Time, ...] = ()
    columns: Sequence[str] = ()
    """Rows that lack one of these are left out."""
    extras: Mapping[str, Column] = field(default_factory=dict)
    """More inputs by key, whose missing values are the estimator's concern."""
    weights: Column | None = None
    weight_type: WeightChoice = None
    cluster: Column | None = None
    counts: str | None = None
    """Where equal rows were merged, the column that says how many each row stands for."""

    def __post_init__(self) -> None:
        if self.weight_type is not None:
            check_choice("weight_type", self.weight_type, WEIGHT_TYPES)

    @property
    def inputs(self) -> dict[str, Column]:
        """All but the times, by the keys under which the methods below expect them."""
        optional = {WEIGHTS: self.weights, CLUSTER: self.cluster, COUNTS: self.counts}
        given = {key: column for key, column in optional.items() if column is not None}
        for column in given.values():
            check_column(column)
        return {name: name for name in self.columns} | given | dict(self.extras)

    @property
    def has_sampling_weights(self) -> bool:
        return self.weights is not None and self.weight_type == "sampling"

    def usable(self, rows: Rows) -> Rows:
        if self.weights is not None:
            weights = rows.numbers(rows.frame[WEIGHTS].alias(label(self.weights)))
            rows = replace(rows, weights=weights)
            if not ((weights > 0) & (weights <= _LARGEST_WEIGHT)).all():
                where = f"Column {label(self.weights)!r} of weights"
                remedy = "Weights must be finite and at least 0; a weight of 0 leaves the row out."
                rows.refuse(~np.isfinite(weights), where, "is null or not finite", remedy)
                rows.refuse(weights < 0, where, "is negative", remedy)
                rows.refuse(weights > _LARGEST_WEIGHT, where, "is too large", "Rescale them.")
                rows = rows.take(weights > 0)
        rows, needed = self.amended(rows)
        if self.cluster is not None:
            needed.append(self.labels(rows))
        return drop_incomplete(rows, self.columns, also=needed, counts=self._counts(rows))

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """For an estimator to change the rows, and name more values that they must not lack."""
        return rows, []

    def checked(self, time: Intervals) -> Intervals:
        """For an estimator to refuse the times that it cannot take."""
        return time

    def design(self, rows: Rows, clusters: pl.Series | None) -> Design:
        """Of usable rows. `clusters` are the whole sample's labels, sorted."""
        codes = None
        if clusters is not None:
            found = clusters.search_sorted(self.labels(rows).cast(clusters.dtype))
            codes = found.to_numpy().astype(np.int64)
        design = Design.of(len(rows), rows.weights, self.weight_type, codes)
        if (counts := self._counts(rows)) is not None:
            return replace(design, counts=design.counts * counts)
        return design

    def doubt(self, rows: Rows, times: Sequence[Intervals] = ()) -> str | None:
        """Why the weights look like a survey's, if they count rows only by default."""
        if self.weights is None or self.weight_type is not None:
            return None
        table = None
        if len(rows) >= MANY_ROWS:
            ends = [pl.Series(side) for time in times for side in (time.left, time.right)]
            values = [*ends, *(rows.frame[name] for name in self.columns)]
            table = pl.DataFrame({str(place): series for place, series in enumerate(values)})
        return doubt_weights(rows.weights, None, label(self.weights), table)

    def labels(self, rows: Rows) -> pl.Series:
        """Those of the rows' clusters."""
        assert self.cluster is not None
        labels = rows.frame[CLUSTER].alias(label(self.cluster))
        if labels.dtype.is_nested() or labels.dtype == pl.Object:
            raise DataError(
                f"Column {labels.name!r} holds {labels.dtype} values, which cannot label clusters. "
                "Use numbers or text."
            )
        is_coded = labels.dtype in (pl.Categorical, pl.Enum, pl.Boolean)
        return labels.cast(pl.String) if is_coded else labels

    def _counts(self, rows: Rows) -> Floats | None:
        return None if self.counts is None else rows.frame[COUNTS].to_numpy()


class Reader:
    """Takes the usable rows of one or more samples, chunk by chunk, and checks them as a whole."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._labels: pl.Series | None = None
        self._total = 0.0
        self.n_dropped = 0

    def read(self, chunks: Iterable[Rows], sample: str) -> Iterator[Rows]:
        request = self._request
        dropped: Counter[str] = Counter()
        n_dropped = n_kept = 0
        for chunk in chunks:
            rows = request.usable(chunk)
            dropped.update(rows.dropped)
            n_dropped += rows.n_dropped
            counts, weights = request._counts(rows), rows.weights
            n_kept += len(rows) if counts is None else int(counts.sum())
            self._total += len(rows) if weights is None else weights.sum()
            if request.cluster is not None:
                parts = [
                    it.to_frame() for it in (self._labels, request.labels(rows)) if it is not None
                ]
                self._labels = pl.concat(parts, how="vertical_relaxed").to_series().unique()
            if len(rows):
                yield rows
        report_dropped(dropped, n_dropped, n_kept, sample)
        self.n_dropped += n_dropped
        if request.weights is None:
            if not n_kept:
                raise DataError(f"There is no row in {sample}. Check the filter that made it.")
            return
        where = f"Column {label(request.weights)!r} of weights"
        if not n_kept:
            raise DataError(
                f"{where}: no row has a positive weight in {sample}. Check that it is the "
                "right column."
            )
        if self._total < _SMALLEST_TOTAL:
            raise DataError(
                f"{where}: their sum is {self._total:.3g}, too small to square. Rescale them."
            )

    def clusters(self) -> pl.Series | None:
        """The labels of all that has been read, sorted."""
        if self._labels is None:
            return None
        check_clusters(self._labels)
        return self._labels.sort()
