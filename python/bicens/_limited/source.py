"""This module reads the samples as validated pieces of rows, as many times as a fit needs them.

A sample in memory is split into pieces once. A LazyFrame is scanned again on every pass, one chunk
at a time, so it need never fit in memory.

The master is the censored or truncated sample, and the refreshment sample is the clean one that gmm
adds. A row's kind (`RowKind`) says which sample it is in and where it lies relative to the limits.
A piece is the rows of one kind within one chunk, and a pass is one reading of all the rows. A
design holds rows' weights, clusters, strata and replicate weights, and a roster numbers the
clusters and strata across all chunks.
"""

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
from bicens._limited.flags import flag_key, move_to_limits, read_flag
from bicens._limited.heaps import Heaps
from bicens._limited.patterns import Patterns, find_patterns
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, Regions, RowKind, flag_advice
from bicens._runtime import progress
from bicens._runtime.cautions import caution
from bicens._sample.chunks import chunks, select_inputs
from bicens._sample.design import Design
from bicens._sample.reading import Reader, Request
from bicens._sample.replicates import replicate_scale_warning
from bicens._sample.roster import Roster
from bicens._sample.scheme import Scheme

# Messages call the samples by these names. A sample of any other name is read as a master.
MASTER = "the master sample"
REFRESHMENT = "the refreshment sample"


@dataclass(frozen=True, eq=False)
class Piece:
    """A Piece is the rows of one kind within one chunk of a sample, with their design."""

    kind: RowKind
    rows: Rows
    design: Design
    covariates: Sequence[str] = ()
    """The columns that regressors and instruments read, whose values make a row's pattern."""
    memo: dict[object, Any] = field(default_factory=dict)
    """A cache of what was computed from the rows, such as matrices. It lasts with the piece."""

    @property
    def weights(self) -> Floats:
        """Return the weight of each row."""
        return self.design.weights

    @property
    def patterns(self) -> Patterns:
        """Return the rows' distinct combinations of covariates, which are found on first use."""
        if Patterns not in self.memo:
            self.memo[Patterns] = find_patterns(self.rows, self.covariates)
        patterns: Patterns = self.memo[Patterns]
        return patterns


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitedRequest(Request):
    """A LimitedRequest says what gmm or tobit reads: the model's columns, limits and flags."""

    covariates: Sequence[str]
    """The columns that regressors and instruments read."""
    regions: Regions
    flags: Mapping[str, Column] = field(default_factory=dict)
    """The flag of each censored column that has one. The refreshment sample needs no flags."""

    def __post_init__(self) -> None:
        """Add the columns that have limits to those that a row must not lack."""
        super().__post_init__()
        columns = list(dict.fromkeys([*self.columns, *self.regions.limited_columns]))
        object.__setattr__(self, "columns", columns)

    @property
    def inputs(self) -> dict[str, Column]:
        """Return the columns and expressions that are read from every sample, by their keys."""
        region_columns = {name: name for name in self.regions.columns}
        return super().inputs | region_columns | self.regions.inputs

    def inputs_of(self, sample: str) -> dict[str, Column]:
        """Return all that is read from one sample, which in a master includes the flags."""
        flags = {} if sample == REFRESHMENT else self.flags
        return self.inputs | {flag_key(column): flag for column, flag in flags.items()}

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """Replace each flagged value by its limit, and return the rows and the flag columns."""
        if rows.sample == REFRESHMENT:
            return rows, []
        flags = []
        for bounds in self.regions.censored:
            if bounds.column in self.flags:
                flag = read_flag(rows, bounds.column, self.flags[bounds.column])
                rows = move_to_limits(rows, bounds, flag)
                flags.append(flag)
        return rows, flags


@dataclass(frozen=True, eq=False)
class Source:
    """A Source holds the samples of a fit. Each iteration over it is one pass over their pieces."""

    request: LimitedRequest
    frames: Mapping[str, pl.LazyFrame | tuple[Piece, ...]]
    """Each sample by its name: a query to scan, or the pieces that are held in memory."""
    totals: Floats
    """The sum of the weights in each kind of row."""
    counts: Floats
    """The number of observations in each kind. Frequency weights count, sampling weights do not."""
    square_totals: Floats
    """The sum in each kind of w² for sampling weights w, or of w for frequency weights."""
    heaps: Sequence[Heaps]
    """The master's values that fall short of each censoring limit."""
    n_dropped: int
    """The number of rows that were left out for missing values."""
    roster: Roster | None
    """The clusters and strata of all the samples. It is None if the rows are independent."""
    kinds: Collection[RowKind] = tuple(RowKind)
    """The kinds of row whose pieces an iteration yields."""

    @classmethod
    def open(
        cls, samples: Mapping[str, Frame], request: LimitedRequest, *, in_memory: bool = False
    ) -> "Source":
        """Make the first pass over the samples, which checks every row and counts each kind.

        The pieces of a DataFrame are held. Those of a LazyFrame are held only if `in_memory` asks
        for it, or if there are replicate weights, each of which needs passes of its own.
        A limit that reduces the master to one number is replaced by that number in the request.
        """
        master = next((frame for name, frame in samples.items() if name != REFRESHMENT), None)
        if master is not None:
            request = replace(request, regions=request.regions.frozen(master))
        in_memory = in_memory or request.replicates is not None
        narrowed = {
            name: select_inputs(frame, request.inputs_of(name), name)
            for name, frame in samples.items()
        }
        _check_types(narrowed, request)
        reader = Reader(request)
        weights_warning = None
        totals = np.zeros(len(RowKind))
        counts = np.zeros(len(RowKind))
        squares = np.zeros(len(RowKind))
        heaps = [Heaps(bounds, sign) for bounds in request.regions.censored for sign in (-1, 1)]
        held: dict[str, list[Piece]] = {}
        for name, frame in narrowed.items():
            for rows in reader.read(chunks(frame, name), name):
                progress.step()
                for piece in _split_by_kind(rows, request, None):
                    totals[piece.kind] += piece.weights.sum()
                    counts[piece.kind] += piece.design.counts.sum()
                    squares[piece.kind] += piece.design.squares.sum()
                    if in_memory or isinstance(frame, pl.DataFrame):
                        held.setdefault(name, []).append(piece)
                if name != REFRESHMENT:
                    for heaps_at_limit in heaps:
                        heaps_at_limit.add(rows)
                weights_warning = weights_warning or request.doubt(rows)
        caution(weights_warning)
        # Clusters can be numbered only once all their labels are known.
        roster = reader.roster()
        frames: dict[str, pl.LazyFrame | tuple[Piece, ...]] = {}
        for name, frame in narrowed.items():
            if name in held:
                frames[name] = tuple(_with_design(piece, request, roster) for piece in held[name])
            else:
                frames[name] = frame.lazy()
        source = cls(request, frames, totals, counts, squares, heaps, reader.n_dropped, roster)
        if request.replicates is not None:
            caution(replicate_scale_warning(source.replicates(), totals.sum()))
        return source

    def __iter__(self) -> Iterator[Piece]:
        """Yield the pieces of the chosen kinds, one sample after another."""
        for name, frame in self.frames.items():
            if not self._kinds_in(name):
                continue
            pieces = self._scan(frame, name) if isinstance(frame, pl.LazyFrame) else frame
            for piece in pieces:
                if piece.kind in self.kinds:
                    progress.step()
                    yield piece

    @property
    def is_lazy(self) -> bool:
        """Say whether a pass over the rows has to scan a LazyFrame."""
        return any(isinstance(frame, pl.LazyFrame) for frame in self.frames.values())

    @property
    def scheme(self) -> Scheme:
        """Return the clusters, strata and replicates of all the samples together."""
        return Scheme() if self.roster is None else self.roster.scheme

    @property
    def n_clusters(self) -> int | None:
        """Return the number of clusters, or None if the rows are not clustered."""
        return self.scheme.n_clusters

    @property
    def is_simple(self) -> bool:
        """Say whether the rows are independent and count as many times as their weights say."""
        return self.roster is None and not self.request.has_sampling_weights

    def effective_rows(self, kind: RowKind) -> float:
        """Return Kish's effective number of rows of a kind, (Σ w)² / Σ w² for sampling weights."""
        return float(self.totals[kind] ** 2 / self.square_totals[kind])

    def check_limits(self, unreached: str | None = None) -> None:
        """Warn of censoring limits that seem to miss the censored values.

        The signs are a heap of values short of a limit, or limits that censor no row. For the
        second, a caller who knows more may give its own warning as `unreached`.
        """
        findings = [heaps.finding() for heaps in self.heaps]
        for finding in findings:
            caution(finding)
        if any(findings) or self.totals[RowKind.CENSORED]:
            return
        if unreached is None and any(heaps.may_miss_rows for heaps in self.heaps):
            limits = self.request.regions.describe()["Censored"]
            unreached = f"No row is at its limit ({limits}), so none is censored. {flag_advice()}"
        caution(unreached)

    def only(self, kinds: Collection[RowKind]) -> "Source":
        """Return a source that yields only these kinds of row, and counts the others as zero."""
        is_kept = np.isin(list(RowKind), list(kinds))
        totals = np.where(is_kept, self.totals, 0)
        counts = np.where(is_kept, self.counts, 0)
        return replace(self, kinds=kinds, totals=totals, counts=counts)

    def replicates(self) -> list[Floats]:
        """Return the replicate weights of each piece, replicates × rows."""
        return [piece.design.replicates for piece in self if piece.design.replicates is not None]

    def reweighted(self, weights: Floats) -> "Source":
        """Return a source of the same rows, taken as independent, with new weights.

        `weights` has one entry for each row, in the order in which iteration yields the rows.
        """
        frames: dict[str, tuple[Piece, ...]] = {}
        totals = np.zeros(len(RowKind))
        start = 0
        for piece in self:
            stop = start + len(piece.rows)
            piece_weights = weights[start:stop]
            totals[piece.kind] += piece_weights.sum()
            reweighted = replace(piece, design=Design(piece_weights))
            sample = piece.rows.sample
            frames[sample] = (*frames.get(sample, ()), reweighted)
            start = stop
        return replace(self, frames=frames, totals=totals, roster=None)

    def without_design(self) -> "Source":
        """Return the same rows and weights with no design, light enough to send to a worker."""
        return self.reweighted(np.concatenate([piece.weights for piece in self]))

    def replicate_covariance(self, refit: Refit) -> Floats:
        """Return the covariance of an estimate, from a `refit` under each replicate's weights."""
        assert self.scheme.scales is not None
        return replicate_covariance(refit, list(np.hstack(self.replicates())), self.scheme.scales)

    def clear_caches(self) -> None:
        """Free the matrices that the pieces in memory have kept."""
        for frame in self.frames.values():
            if isinstance(frame, tuple):
                for piece in frame:
                    piece.memo.clear()

    def _kinds_in(self, sample: str) -> list[RowKind]:
        """Return those of the chosen kinds of row that can occur in a sample."""
        possible = IN_REFRESHMENT if sample == REFRESHMENT else IN_MASTER
        return [kind for kind in self.kinds if kind in possible]

    def _scan(self, frame: pl.LazyFrame, sample: str) -> Iterator[Piece]:
        """Yield the pieces of a LazyFrame, and refuse it if its rows are not the first pass's."""
        totals = np.zeros(len(RowKind))
        for rows in chunks(frame, sample):
            for piece in _split_by_kind(self.request.usable(rows), self.request, self.roster):
                totals[piece.kind] += piece.weights.sum()
                yield piece
        kinds = self._kinds_in(sample)
        if not np.allclose(totals[kinds], self.totals[kinds], rtol=1e-10, atol=0):
            raise DataError(
                f"The rows of {sample} changed between two readings. Collect the LazyFrame first "
                "if it samples at random, or its file is being written."
            )


def _split_by_kind(rows: Rows, request: LimitedRequest, roster: Roster | None) -> Iterator[Piece]:
    """Yield a piece for each kind of row that occurs in a chunk."""
    if not len(rows):
        return
    kinds = request.regions.kinds_of(rows, in_master=rows.sample != REFRESHMENT)
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        of_kind = rows.take(kinds == kind)
        yield Piece(RowKind(kind), of_kind, request.design(of_kind, roster), request.covariates)


def _with_design(piece: Piece, request: LimitedRequest, roster: Roster | None) -> Piece:
    """Add clusters, strata and replicates to a piece of the first pass, which has only weights."""
    if roster is None:
        return piece
    design = request.design(piece.rows, roster)
    # The design holds the replicate weights, so the rows need not keep a second copy.
    rows = replace(piece.rows, frame=piece.rows.frame.drop(request.replicate_inputs))
    return replace(piece, rows=rows, design=design)


def _check_types(frames: Mapping[str, Frame], request: LimitedRequest) -> None:
    """Refuse a column whose types in the samples differ, as numbers and text do."""
    schemas = {sample: frame.collect_schema() for sample, frame in frames.items()}
    names = {name: name for name in request.columns}
    names |= {key: label(column) for key, column in request.label_inputs.items()}
    for key, name in names.items():
        types = {sample: describe_type(schema[key]) for sample, schema in schemas.items()}
        if len(set(types.values()) - {"Null"}) > 1:
            holdings = " but ".join(f"{held} in {sample}" for sample, held in types.items())
            raise DataError(f"Column {name!r} holds {holdings}. Give it the same type in both.")


def describe_type(dtype: pl.DataType) -> str:
    """Return "numbers", "text" or the type's own name. Types that share a word can be compared."""
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "numbers"
    return "text" if type(dtype) in (pl.String, pl.Categorical, pl.Enum) else str(dtype.base_type())
