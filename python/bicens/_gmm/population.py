"""Whether the two samples come from one population, where both can see it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._frames.numbers import read_numbers
from bicens._gmm.plots import plot_quantiles
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, under_design
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance, sandwich
from bicens._inference.whitening import whitener
from bicens._limited.regions import IN_REFRESHMENT, RowKind
from bicens._limited.source import Piece, Source, kind_of
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values: TypeAlias = NDArray[Any]
# Values, and the weight of each.
Frequencies: TypeAlias = tuple[Values, Floats]

_EXACT = (RowKind.MASTER, RowKind.REFRESHMENT)
_MOST_BINS = 10
_LEAST_EXPECTED = 10
# Beyond this many in a sample, a column's neighbouring numbers are pooled, to bound the memory.
_MOST_VALUES = 200_000
_SHARES = np.arange(1, 100) / 100
_NULL = "both samples have the same distribution where the master sees exact values"
_METHOD = "Chi-square test of homogeneity"


@dataclass(frozen=True)
class SamePopulationTest(HypothesisTest):
    """The joint test, with a test and a QQ plot for each column.

    Example:
        >>> master, refreshment = bc.simulate.census(5000, 1000)
        >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
        >>> fit.test_same_population().method
        'Chi-square test of homogeneity'
    """

    _tests: Mapping[str, HypothesisTest] = field(repr=False, compare=False)
    _quantiles: Mapping[str, Floats] = field(repr=False, compare=False)

    @property
    def by_column(self) -> pl.DataFrame:
        """A test for each column alone, and for the share of rows at or beyond a limit.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
            >>> fit.test_same_population().by_column["column"].to_list()
            ['age', 'white', '(share censored)']
        """
        rows = [
            (name, it.statistic, it.df, it.p_value) for name, it in self._tests.items() if it.df
        ]
        return pl.DataFrame(rows, schema=["column", "statistic", "df", "p_value"], orient="row")

    def plot(self, ax: "Axes | None" = None, column: str | None = None) -> "Axes":
        """Draw one sample's percentiles against the other's, by default of the limited column.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ 1", censored={"age": (None, "limit")})
            >>> ax = fit.test_same_population().plot()
        """
        if not self._quantiles:
            raise DataError("A QQ plot needs a numeric column, and the model reads none.")
        column = next(iter(self._quantiles)) if column is None else column
        check_choice("column", column, self._quantiles)
        return plot_quantiles(self._quantiles[column], column, ax)


def same_population(source: Source, columns: Sequence[str]) -> SamePopulationTest:
    """Bin each column, and test that no bin tells which sample a row is from."""
    source = source.only([kind for kind in RowKind if kind != RowKind.OUTSIDE])
    if not source.totals[list(_EXACT)].all():
        raise DataError("One sample has no row inside the limits, so they cannot be compared.")
    schemas = [next(iter(source.only([kind]))).rows.frame.schema for kind in _EXACT]
    columns = [name for name in columns if _can_compare(*(schema[name] for schema in schemas))]
    samples = [_frequencies(source.only([kind]), columns) for kind in _EXACT]
    smaller = source.counts[list(_EXACT)].min()
    # The variance of each bin must be estimated from the clusters, so they need to be many more.
    degrees = source.scheme.degrees
    units = source.n_clusters if degrees is None else int(degrees) + 1
    most = _MOST_BINS if units is None else 1 + units // (8 * len(columns) or 1)
    bins = max(2, min(_MOST_BINS, most))
    cuts = {name: _cuts(_pooled([it[name] for it in samples]), bins, smaller) for name in columns}
    sums, variance = _differences(source, cuts)
    owners = np.repeat([*columns, "(share censored)"], [*map(len, cuts.values()), 1])
    tests = {str(name): _test(sums, variance, owners == name) for name in dict.fromkeys(owners)}
    joint = _test(sums, variance, np.ones(len(sums), dtype=bool))
    if not joint.df or joint.df >= (units or math.inf) - 1:
        raise DataError("There are too few rows, values or clusters to compare the samples.")
    joint = under_design(joint, degrees)
    tests = {name: under_design(test, degrees) for name, test in tests.items()}
    quantiles = {
        name: np.array([_quantiles(it[name]) for it in samples])
        for name in columns
        if cuts[name].dtype == np.float64
    }
    return SamePopulationTest(**vars(joint), _tests=tests, _quantiles=quantiles)


def _can_compare(one: pl.DataType, other: pl.DataType) -> bool:
    """A moment function is given every shared column, whatever its type."""
    odd = any(it.is_nested() or it in (pl.Object, pl.Binary, pl.Duration) for it in (one, other))
    return not odd and kind_of(one) == kind_of(other)


def _comparable(series: pl.Series) -> Values:
    """Numbers, or text that sorts alike in both samples. A missing value comes first."""
    if series.dtype.is_numeric() or series.dtype == pl.Boolean:
        values = read_numbers(series.cast(pl.Int8) if series.dtype == pl.Boolean else series)
        return np.where(np.isnan(values), -np.inf, values + 0.0)  # adding 0 turns −0 into 0
    return series.cast(pl.String).fill_null("").to_numpy().astype(str)


def _frequencies(source: Source, columns: Sequence[str]) -> dict[str, Frequencies]:
    """Each column's distinct values in order.

    Of too many numbers, those that differ only in their last bits count as the largest of them.
    As few bits are ignored as will do, so the result does not depend on the order of the rows.
    """
    found: dict[str, list[Frequencies]] = {name: [] for name in columns}
    least = dict.fromkeys(columns, 1)  # the lowest bit that tells two numbers apart
    for piece, name in ((piece, name) for piece in source for name in columns):
        values, weights = _comparable(piece.rows.frame[name]), piece.weights
        order = np.argsort(values) if np.ptp(weights) else None
        own = (np.sort(values), weights) if order is None else (values[order], weights[order])
        values, weights = _pooled([*found[name], own])
        if values.dtype == np.float64:
            changes = values[1:].view(np.uint64) ^ values[:-1].view(np.uint64)
            while np.count_nonzero(differs := changes >= np.uint64(least[name])) >= _MOST_VALUES:
                least[name] *= 16
            values, weights = _joined(values, weights, differs)
        found[name] = [(values, weights)]
    return {name: own for name, (own,) in found.items()}


def _pooled(parts: Sequence[Frequencies]) -> Frequencies:
    """Of parts that are each in order, which a stable sort merges in one pass."""
    values, weights = parts[0]
    if len(parts) > 1:
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(values, kind="stable")
        values, weights = values[order], weights[order]
    return _joined(values, weights, values[1:] != values[:-1])


def _joined(values: Values, weights: Floats, differs: Bools) -> Frequencies:
    """Each run of values as its last. `differs` tells which values end a run."""
    starts = np.flatnonzero(np.append(True, differs))
    return values[np.append(differs, True)], np.add.reduceat(weights, starts)


def _quantiles(frequencies: Frequencies) -> Floats:
    values, weights = frequencies
    return values[np.searchsorted(np.cumsum(weights) / weights.sum(), _SHARES - 1e-12)]


def _cuts(frequencies: Frequencies, bins: int, n_rows: float) -> Values:
    """The last value of each bin but the top one. Each expects several of `n_rows` rows."""
    values, sums = frequencies[0], np.cumsum(frequencies[1])
    shares = sums / sums[-1]
    nearest = [int(np.abs(shares - part / bins).round(12).argmin()) for part in range(1, bins)]
    candidates = range(len(values)) if len(values) <= bins else sorted(set(nearest))
    cuts, below, least = [], 0.0, _LEAST_EXPECTED / n_rows
    for at in candidates:
        if min(shares[at] - below, 1 - shares[at]) >= least:
            cuts.append(at)
            below = shares[at]
    return values[cuts]


def _indicators(piece: Piece, cuts: Mapping[str, Values]) -> Matrix:
    """Whether the row is exact, whether it is in the censored region, and its bins if exact."""
    size, exact = len(piece.rows), piece.kind in _EXACT
    starts = np.cumsum([0, *map(len, cuts.values())])
    rows: list[Ints] = [np.zeros(0, dtype=np.int64)]
    bins = rows.copy()
    for start, (name, own) in zip(starts, cuts.items() if exact else (), strict=False):
        codes = np.searchsorted(own, _comparable(piece.rows.frame[name]))
        rows.append(np.flatnonzero(codes < len(own)))
        bins.append(start + codes[rows[-1]].astype(np.int64))
    position = np.concatenate(rows), np.concatenate(bins)
    ones = sparse.csr_array((np.ones(len(position[0])), position), shape=(size, starts[-1]))
    return Matrix(np.tile([float(exact), float(not exact)], (size, 1)), ones)


def _differences(source: Source, cuts: Mapping[str, Values]) -> tuple[Floats, Floats]:
    """Σ weight × (indicator − its mean) × (R − K) for the bins and then B, and its variance."""
    share = source.totals[list(IN_REFRESHMENT)].sum() / source.totals.sum()
    width = 2 + sum(map(len, cuts.values()))
    (totals, sums), variance = np.zeros((2, width)), ScoreVariance([width], source.scheme)
    for piece in source:
        indicators, residual = _indicators(piece, cuts), (not piece.kind.in_master) - share
        total = indicators.total(piece.weights)
        totals, sums = totals + total, sums + residual * total
        # For independent rows the null fixes the variance of R, which makes this Pearson's test.
        spread = math.sqrt(share * (1 - share)) if source.is_simple else residual
        variance.add(piece.design, [(indicators, spread)])
    centring = np.zeros((width - 1, width))
    centring[:-1, 2:], centring[:-1, 0] = np.eye(width - 2), -totals[2:] / totals[0]
    centring[-1, :2] = np.array([-totals[1], totals[0]]) / totals[:2].sum()
    return centring @ sums, sandwich(centring, variance.result(corrected=False))


def _test(sums: Floats, variance: Floats, chosen: Bools) -> HypothesisTest:
    distance = whitener(variance[np.ix_(chosen, chosen)]) @ sums[chosen]
    return chi_square_test(float(distance @ distance), len(distance), _NULL, _METHOD)
