"""The samples as validated pieces, each within one kind, that can be read again and again."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Frame, label
from bicens._inference.replication import Refit, replicate_covariance
from bicens._limited.flags import at_limits, flag_key, read_flag
from bicens._limited.heaps import Heaps
from bicens._limited.patterns import Patterns, find_patterns
from bicens._limited.regions import Regions, RowKind, flag_advice
from bicens._runtime import progress
from bicens._runtime.cautions import caution
from bicens._sample.chunks import chunks, narrow
from bicens._sample.design import Design
from bicens._sample.reading import Reader, Request
from bicens._sample.replicates import doubt_scale
from bicens._sample.roster import Roster
from bicens._sample.scheme import Scheme

MASTER, REFRESHMENT = "the master sample", "the refreshment sample"


@dataclass(frozen=True, eq=False)
class Piece:
    kind: RowKind
    rows: Rows
    design: Design
    covariates: Sequence[str] = ()
    memo: dict[object, Any] = field(default_factory=dict)
    """What was computed from the rows. It lasts as long as the piece: for a scan, one chunk."""

    @property
    def weights(self) -> Floats:
        return self.design.weights

    @property
    def patterns(self) -> Patterns:
        if Patterns not in self.memo:
            self.memo[Patterns] = find_patterns(self.rows, self.covariates)
        cells: Patterns = self.memo[Patterns]
        return cells


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitedRequest(Request):
    covariates: Sequence[str]
    """Those of the columns that regressors and instruments read."""
    regions: Regions
    flags: Mapping[str, Column] = field(default_factory=dict)
    """By censored column, what marks its censored rows. The refreshment sample has none."""

    def __post_init__(self) -> None:
        super().__post_init__()
        columns = list(dict.fromkeys([*self.columns, *self.regions.limited_columns]))
        object.__setattr__(self, "columns", columns)

    @property
    def inputs(self) -> dict[str, Column]:
        return super().inputs | {name: name for name in self.regions.columns} | self.regions.inputs

    def inputs_of(self, sample: str) -> dict[str, Column]:
        flags = {} if sample == REFRESHMENT else self.flags
        return self.inputs | {flag_key(column): flag for column, flag in flags.items()}

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        flags = []
        for limits in self.regions.censored if rows.sample != REFRESHMENT else ():
            if limits.column in self.flags:
                flags.append(read_flag(rows, limits.column, self.flags[limits.column]))
                rows = at_limits(rows, limits, flags[-1])
        return rows, flags


@dataclass(frozen=True, eq=False)
class Source:
    """Iterate over it for the pieces of the chosen kinds, sample by sample."""

    request: LimitedRequest
    frames: Mapping[str, pl.LazyFrame | tuple[Piece, ...]]
    totals: Floats
    """The sum of weights in each kind."""
    counts: Floats
    """The number of observations in each: frequency weights count, and sampling weights do not."""
    square_totals: Floats
    """The sum of the design's `squares` in each."""
    heaps: Sequence[Heaps]
    n_dropped: int
    roster: Roster | None
    kinds: Collection[RowKind] = tuple(RowKind)

    @classmethod
    def open(
        cls, samples: Mapping[str, Frame], request: LimitedRequest, *, in_memory: bool = False
    ) -> "Source":
        """Check every row, and count them. Replicates read them so often that they are held."""
        in_memory = in_memory or request.replicates is not None
        narrowed = {
            name: narrow(frame, request.inputs_of(name), name) for name, frame in samples.items()
        }
        _check_types(narrowed, request)
        reader, doubt = Reader(request), None
        totals, counts, squares = np.zeros((3, len(RowKind)))
        heaps = [Heaps(it, sign) for it in request.regions.censored for sign in (-1, 1)]
        held: dict[str, list[Piece]] = {}
        for name, frame in narrowed.items():
            for rows in reader.read(chunks(frame, name), name):
                progress.step()
                for piece in _split(rows, request, None):
                    totals[piece.kind] += piece.weights.sum()
                    counts[piece.kind] += piece.design.counts.sum()
                    squares[piece.kind] += piece.design.squares.sum()
                    if in_memory or isinstance(frame, pl.DataFrame):
                        held.setdefault(name, []).append(piece)
                for each in heaps if name != REFRESHMENT else ():
                    each.add(rows)
                doubt = doubt or request.doubt(rows)
        caution(doubt)
        # Clusters can be numbered only now that all their labels are known.
        roster = reader.roster()

        def numbered(piece: Piece) -> Piece:
            if roster is None:
                return piece
            # The design now holds the replicates.
            rows = replace(piece.rows, frame=piece.rows.frame.drop(request.replicate_inputs))
            return replace(piece, rows=rows, design=request.design(piece.rows, roster))

        frames = {
            name: tuple(map(numbered, held[name])) if name in held else frame.lazy()
            for name, frame in narrowed.items()
        }
        source = cls(request, frames, totals, counts, squares, heaps, reader.n_dropped, roster)
        if request.replicates is not None:
            caution(doubt_scale(source.replicates(), totals.sum()))
        return source

    def __iter__(self) -> Iterator[Piece]:
        for name, frame in self.frames.items():
            if any(kind.in_master == (name != REFRESHMENT) for kind in self.kinds):
                pieces = self._scan(frame, name) if isinstance(frame, pl.LazyFrame) else frame
                for piece in pieces:
                    if piece.kind in self.kinds:
                        progress.step()
                        yield piece

    @property
    def is_lazy(self) -> bool:
        return any(isinstance(frame, pl.LazyFrame) for frame in self.frames.values())

    @property
    def scheme(self) -> Scheme:
        return Scheme() if self.roster is None else self.roster.scheme

    @property
    def n_clusters(self) -> int | None:
        return self.scheme.n_clusters

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count as many times as their weights say."""
        return self.roster is None and not self.request.has_sampling_weights

    def effective_rows(self, kind: RowKind) -> float:
        """The kind's count, less what uneven sampling weights cost: Kish's formula."""
        return float(self.totals[kind] ** 2 / self.square_totals[kind])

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

    def only(self, kinds: Collection[RowKind]) -> "Source":
        kept = np.isin(list(RowKind), list(kinds))
        return replace(self, kinds=kinds, totals=self.totals * kept, counts=self.counts * kept)

    def replicates(self) -> list[Floats]:
        """Each piece's replicate weights."""
        return [weights for piece in self if (weights := piece.design.replicates) is not None]

    def reweighted(self, weights: Floats) -> "Source":
        """The same pieces as independent rows, with these weights end to end."""
        frames: dict[str, tuple[Piece, ...]] = {}
        totals, stop = np.zeros(len(RowKind)), 0
        for piece in self:
            own, rows = weights[stop : (stop := stop + len(piece.rows))], piece.rows
            totals[piece.kind] += own.sum()
            changed = replace(piece, design=Design(own))
            frames[rows.sample] = (*frames.get(rows.sample, ()), changed)
        return replace(self, frames=frames, totals=totals, roster=None)

    def without_design(self) -> "Source":
        """One that is light enough to send to a worker."""
        return self.reweighted(np.concatenate([piece.weights for piece in self]))

    def replicate_covariance(self, refit: Refit) -> Floats:
        assert self.scheme.scales is not None
        return replicate_covariance(refit, list(np.hstack(self.replicates())), self.scheme.scales)

    def forget(self) -> None:
        """Free the matrices that pieces in memory have kept."""
        for frame in self.frames.values():
            for piece in frame if isinstance(frame, tuple) else ():
                piece.memo.clear()

    def _scan(self, frame: pl.LazyFrame, sample: str) -> Iterator[Piece]:
        seen = np.zeros(len(RowKind))
        for rows in chunks(frame, sample):
            for piece in _split(self.request.usable(rows), self.request, self.roster):
                seen[piece.kind] += piece.weights.sum()
                yield piece
        own = [s for s in self.kinds if s.in_master == (sample != REFRESHMENT)]
        if not np.allclose(seen[own], self.totals[own], rtol=1e-10, atol=0):
            raise DataError(
                f"The rows of {sample} changed between two readings. Collect the LazyFrame first "
                "if it samples at random, or its file is being written."
            )


def _split(rows: Rows, request: LimitedRequest, roster: Roster | None) -> Iterator[Piece]:
    if not len(rows):
        return
    kinds = request.regions.kinds_of(rows, in_master=rows.sample != REFRESHMENT)
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        own = rows.take(kinds == kind)
        yield Piece(RowKind(kind), own, request.design(own, roster), request.covariates)


def _check_types(frames: Mapping[str, Frame], request: LimitedRequest) -> None:
    schemas = {sample: frame.collect_schema() for sample, frame in frames.items()}
    keys = {name: name for name in request.columns}
    keys |= {key: label(column) for key, column in request.label_inputs.items()}
    for key, name in keys.items():
        kinds = {sample: kind_of(schema[key]) for sample, schema in schemas.items()}
        if len(set(kinds.values()) - {"Null"}) > 1:
            found = " but ".join(f"{kind} in {sample}" for sample, kind in kinds.items())
            raise DataError(f"Column {name!r} holds {found}. Give it the same type in both.")


def kind_of(dtype: pl.DataType) -> str:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "numbers"
    return "text" if type(dtype) in (pl.String, pl.Categorical, pl.Enum) else str(dtype.base_type())
