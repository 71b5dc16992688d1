"""The samples as validated pieces, each within one stratum, that can be read again and again."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._frames.rows import Rows, drop_incomplete, report_dropped
from bicens._frames.tables import Column, Frame, check_column, label
from bicens._limited.flags import at_limits, flag_key, read_flag
from bicens._limited.heaps import Heaps
from bicens._limited.patterns import Patterns, find_patterns
from bicens._limited.regions import Regions, RowKind, flag_advice
from bicens._runtime import progress
from bicens._runtime.cautions import caution
from bicens._sample.chunks import chunks, narrow
from bicens._sample.design import cluster_codes
from bicens._sample.weights import WeightChoice, check_weight_type, check_weights, doubt_weights

MASTER, REFRESHMENT = "the master sample", "the refreshment sample"
_WEIGHTS, _CLUSTER = "(weights)", "(cluster)"


@dataclass(frozen=True, eq=False)
class Piece:
    stratum: RowKind
    rows: Rows
    weights: Floats
    covariates: Sequence[str] = ()
    memo: dict[object, Any] = field(default_factory=dict)
    """What was computed from the rows. It lasts as long as the piece: for a scan, one chunk."""

    @property
    def cells(self) -> Patterns:
        if Patterns not in self.memo:
            self.memo[Patterns] = find_patterns(self.rows, self.covariates)
        cells: Patterns = self.memo[Patterns]
        return cells


@dataclass(frozen=True, eq=False)
class Request:
    """What to read from each sample."""

    columns: Sequence[str]
    """Rows that lack one of these are left out."""
    covariates: Sequence[str]
    """Those of them that regressors and instruments read."""
    regions: Regions
    weights: Column | None
    weight_type: WeightChoice
    cluster: Column | None
    extras: Mapping[str, Column] = field(default_factory=dict)
    """More inputs by key, whose missing values are their reader's concern."""
    flags: Mapping[str, Column] = field(default_factory=dict)
    """By censored column, what marks its censored rows. The refreshment sample has none."""

    @property
    def complete(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.regions.limited_columns]))

    @property
    def inputs(self) -> dict[str, Column]:
        inputs: dict[str, Column] = {name: name for name in self.complete + self.regions.columns}
        optional = {_WEIGHTS: self.weights, _CLUSTER: self.cluster}
        given = {key: column for key, column in optional.items() if column is not None}
        for column in given.values():
            check_column(column)
        return inputs | self.regions.inputs | given | dict(self.extras)

    def inputs_of(self, sample: str) -> dict[str, Column]:
        flags = {} if sample == REFRESHMENT else self.flags
        return self.inputs | {flag_key(column): flag for column, flag in flags.items()}


@dataclass(frozen=True, eq=False)
class Source:
    """Iterate over it for the pieces of the chosen strata, sample by sample."""

    request: Request
    frames: Mapping[str, pl.LazyFrame | tuple[Piece, ...]]
    totals: Floats
    """The sum of weights in each stratum."""
    counts: Floats
    """The number of observations in each: frequency weights count, and sampling weights do not."""
    sizes: Floats
    """The number of rows in each."""
    square_totals: Floats
    """The sum of squared weights in each."""
    heaps: Sequence[Heaps]
    n_dropped: int
    clusters: pl.Series | None
    """The labels, sorted."""
    strata: Collection[RowKind] = tuple(RowKind)

    @classmethod
    def open(
        cls, samples: Mapping[str, Frame], request: Request, *, in_memory: bool = False
    ) -> "Source":
        """Check every row, and count them."""
        check_weight_type(request.weight_type)
        narrowed = {
            name: narrow(frame, request.inputs_of(name), name) for name, frame in samples.items()
        }
        _check_types(narrowed, request)
        tally = _Tally(request)
        frames: dict[str, pl.LazyFrame | tuple[Piece, ...]] = {}
        for name, frame in narrowed.items():
            pieces = tally.read(frame, name)
            if isinstance(frame, pl.LazyFrame) and not in_memory:
                deque(pieces, maxlen=0)
                frames[name] = frame
            else:
                frames[name] = tuple(pieces)
        caution(tally.doubt)
        return cls(
            request,
            frames,
            tally.totals,
            tally.sizes if request.weight_type == "sampling" else tally.totals,
            tally.sizes,
            tally.square_totals,
            tally.heaps,
            tally.n_dropped,
            tally.clusters(),
        )

    def __iter__(self) -> Iterator[Piece]:
        for name, frame in self.frames.items():
            if any(stratum.in_master == (name != REFRESHMENT) for stratum in self.strata):
                pieces = self._scan(frame, name) if isinstance(frame, pl.LazyFrame) else frame
                for piece in pieces:
                    if piece.stratum in self.strata:
                        progress.step()
                        yield piece

    @property
    def is_lazy(self) -> bool:
        return any(isinstance(frame, pl.LazyFrame) for frame in self.frames.values())

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else len(self.clusters)

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count as many times as their weights say."""
        return self.clusters is None and not self._samples_weights

    def effective_rows(self, stratum: RowKind) -> float:
        """The stratum's count, less what uneven sampling weights cost: Kish's formula."""
        if not self._samples_weights:
            return float(self.counts[stratum])
        return float(self.totals[stratum] ** 2 / self.square_totals[stratum])

    def check_limits(self, unreached: str | None = None) -> None:
        """Caution against limits that miss the censored values.

        `unreached` is a better reason to doubt limits that censor no row, if there is one.
        """
        findings = [finding for heaps in self.heaps if (finding := heaps.finding())]
        for finding in findings:
            caution(finding)
        if findings or self.totals[RowKind.CENSORED]:
            return
        if unreached is None and any(heaps.may_miss_rows for heaps in self.heaps):
            limits = self.request.regions.describe()["Censored"]
            unreached = f"No row is at its limit ({limits}), so none is censored. {flag_advice()}"
        caution(unreached)

    def only(self, strata: Collection[RowKind]) -> "Source":
        kept = np.isin(list(RowKind), list(strata))
        return replace(self, strata=strata, totals=self.totals * kept, counts=self.counts * kept)

    def forget(self) -> None:
        """Free the matrices that pieces in memory have kept."""
        for frame in self.frames.values():
            for piece in frame if isinstance(frame, tuple) else ():
                piece.memo.clear()

    def squares(self, piece: Piece) -> Floats:
        """A row's factor in the variance of a sum: w for w repeats, w² for a sampling weight."""
        return piece.weights**2 if self._samples_weights else piece.weights

    def cluster_codes(self, piece: Piece) -> Ints:
        assert self.clusters is not None
        labels = _labels(piece).cast(self.clusters.dtype)
        return self.clusters.search_sorted(labels).to_numpy().astype(np.int64)

    @property
    def _samples_weights(self) -> bool:
        return self.request.weights is not None and self.request.weight_type == "sampling"

    def _scan(self, frame: pl.LazyFrame, sample: str) -> Iterator[Piece]:
        seen = np.zeros(len(RowKind))
        for rows in chunks(frame, sample):
            for piece in _split(_usable(rows, self.request), self.request):
                seen[piece.stratum] += piece.weights.sum()
                yield piece
        own = [s for s in self.strata if s.in_master == (sample != REFRESHMENT)]
        if not np.allclose(seen[own], self.totals[own], rtol=1e-10, atol=0):
            raise DataError(
                f"The rows of {sample} changed between two readings. Collect the LazyFrame first "
                "if it samples at random, or its file is being written."
            )


class _Tally:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._labels: pl.Series | None = None
        self.totals, self.sizes, self.square_totals = np.zeros((3, len(RowKind)))
        self.heaps = [Heaps(it, sign) for it in request.regions.censored for sign in (-1, 1)]
        self.doubt: str | None = None
        self.n_dropped = 0

    def read(self, frame: Frame, sample: str) -> Iterator[Piece]:
        dropped: Counter[str] = Counter()
        n_dropped = n_kept = 0
        for chunk in chunks(frame, sample):
            progress.step()
            rows = _usable(chunk, self._request)
            dropped.update(rows.dropped)
            n_dropped, n_kept = n_dropped + rows.n_dropped, n_kept + len(rows)
            for piece in _split(rows, self._request):
                self._count(piece)
                yield piece
            self._inspect(rows)
        report_dropped(dropped, n_dropped, n_kept, sample)
        if not n_kept:
            weighted = "" if self._request.weights is None else " with a positive weight"
            raise DataError(
                f"There is no row{weighted} in {sample}. Check the filter that made it."
            )
        if self.totals.sum() < 1e-100:
            raise DataError(
                "The weights are too small to square. Multiply them by a common factor."
            )
        self.n_dropped += n_dropped

    def clusters(self) -> pl.Series | None:
        if self._labels is None or self._request.cluster is None:
            return None
        cluster_codes(self._labels.alias(label(self._request.cluster)))
        return self._labels.sort()

    def _inspect(self, rows: Rows) -> None:
        request = self._request
        for heaps in self.heaps if len(rows) and rows.sample != REFRESHMENT else ():
            heaps.add(rows)
        if request.weights is not None and request.weight_type is None and not self.doubt:
            weights, values = _weights(rows, request.weights), rows.frame.select(request.complete)
            self.doubt = doubt_weights(weights, None, label(request.weights), values)

    def _count(self, piece: Piece) -> None:
        self.totals[piece.stratum] += piece.weights.sum()
        self.sizes[piece.stratum] += len(piece.rows)
        self.square_totals[piece.stratum] += piece.weights @ piece.weights
        if self._request.cluster is not None:
            parts = [part.to_frame() for part in (self._labels, _labels(piece)) if part is not None]
            self._labels = pl.concat(parts, how="vertical_relaxed").to_series().unique()


def _labels(piece: Piece) -> pl.Series:
    labels = piece.rows.frame[_CLUSTER]
    return (
        labels.cast(pl.String) if labels.dtype in (pl.Categorical, pl.Enum, pl.Boolean) else labels
    )


def _weights(rows: Rows, column: Column | None) -> Floats:
    if column is None:
        return np.ones(len(rows))
    return rows.numbers(rows.frame[_WEIGHTS].alias(label(column)))


def _usable(rows: Rows, request: Request) -> Rows:
    if request.weights is not None:
        weights, where = _weights(rows, request.weights), f"Column {label(request.weights)!r}"
        check_weights(weights, where, rows.refuse)
        rows.refuse(weights > 1e100, where, "is too large", "Divide them by a common factor.")
        rows = rows.take(weights > 0)
    also = [] if request.cluster is None else [rows.frame[_CLUSTER].alias(label(request.cluster))]
    for bounds in request.regions.censored if rows.sample != REFRESHMENT else ():
        if bounds.column in request.flags:
            also.append(read_flag(rows, bounds.column, request.flags[bounds.column]))
            rows = at_limits(rows, bounds, also[-1])
    return drop_incomplete(rows, request.complete, also=also)


def _split(rows: Rows, request: Request) -> Iterator[Piece]:
    if not len(rows):
        return
    strata = request.regions.strata(rows, in_master=rows.sample != REFRESHMENT)
    for stratum in np.flatnonzero(np.bincount(strata)).tolist():
        own = rows.take(strata == stratum)
        yield Piece(RowKind(stratum), own, _weights(own, request.weights), request.covariates)


def _check_types(frames: Mapping[str, Frame], request: Request) -> None:
    schemas = {sample: frame.collect_schema() for sample, frame in frames.items()}
    keys = {name: name for name in request.complete}
    if request.cluster is not None:
        keys[_CLUSTER] = label(request.cluster)
    for key, name in keys.items():
        kinds = {sample: kind_of(schema[key]) for sample, schema in schemas.items()}
        if len(set(kinds.values()) - {"Null"}) > 1:
            found = " but ".join(f"{kind} in {sample}" for sample, kind in kinds.items())
            raise DataError(f"Column {name!r} holds {found}. Give it the same type in both.")


def kind_of(dtype: pl.DataType) -> str:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "numbers"
    return "text" if dtype in (pl.String, pl.Categorical, pl.Enum) else str(dtype.base_type())
