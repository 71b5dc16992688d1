"""This module tests whether the two samples come from one population, where both can see it.

The paper compares the samples by QQ plots, in its Figure 1. The formal test is an addition.

The paper is Devereux and Tripathi (2005). The master is the censored or truncated sample, and the
refreshment sample is the clean one. Exact rows are those of either sample that lie inside all the
limits. A piece is a chunk of rows from one sample and one side of the limits. A cut is the boundary
between two bins of a column.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError
from bicens._gmm.frequencies import Values, cut_points, percentiles, pool, sortable_values, tabulate
from bicens._gmm.plots import plot_quantiles
from bicens._inference.hypothesis import HypothesisTest, chi_square_test, with_survey_degrees
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreVariance, sandwich
from bicens._inference.whitening import whitener
from bicens._limited.regions import IN_REFRESHMENT, RowKind
from bicens._limited.source import Piece, Source, describe_type
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These are the kinds of row, one in each sample, that the master sees or would see exactly.
_EXACT = (RowKind.MASTER, RowKind.REFRESHMENT)
# More bins than this for a column would only cost the test power.
_MOST_BINS = 10
# The covariance of the bins is estimated from the clusters, so each cut needs this many of them.
_CLUSTERS_PER_CUT = 8
_NULL = "both samples have the same distribution where the master sees exact values"
_METHOD = "Chi-square test of homogeneity"


@dataclass(frozen=True)
class SamePopulationTest(HypothesisTest):
    """The joint test that the samples agree. It also has a test and a QQ plot for each column.

    Example:
        >>> master, refreshment = bc.simulate.census(5000, 1000)
        >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
        >>> fit.test_same_population().method
        'Chi-square test of homogeneity'
    """

    _tests: Mapping[str, HypothesisTest] = field(repr=False, compare=False)
    """The test of each column alone, and that of the share censored."""
    _quantiles: Mapping[str, Floats] = field(repr=False, compare=False)
    """The percentiles of each numeric column, 2 × 99: the master's, then the refreshment's."""

    @property
    def by_column(self) -> pl.DataFrame:
        """Return a test for each column alone, and for the share of rows at or beyond a limit.

        Example:
            >>> master, refreshment = bc.simulate.census(5000, 1000)
            >>> fit = bc.gmm(master, refreshment, "age ~ white", censored={"age": (None, "limit")})
            >>> fit.test_same_population().by_column["column"].to_list()
            ['age', 'white', '(share censored)']
        """
        rows = [
            (name, test.statistic, test.df, test.p_value)
            for name, test in self._tests.items()
            if test.df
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
    """Cut each column into bins, and test that no bin predicts which sample a row is from.

    This is a score test. It also asks whether lying in the censored region predicts the sample.
    Rows that the master would have truncated are left out.
    """
    source = source.only([kind for kind in RowKind if kind != RowKind.OUTSIDE])
    if not source.totals[list(_EXACT)].all():
        raise DataError("One sample has no row inside the limits, so they cannot be compared.")
    columns = _comparable_columns(source, columns)
    master, refreshment = (tabulate(source.only([kind]), columns) for kind in _EXACT)
    degrees = source.scheme.degrees
    # A survey counts as one cluster more than its degrees of freedom.
    n_clusters = source.n_clusters if degrees is None else int(degrees) + 1
    n_bins = _number_of_bins(n_clusters, len(columns))
    n_in_smaller_sample = source.counts[list(_EXACT)].min()
    cuts = {
        name: cut_points(pool([master[name], refreshment[name]]), n_bins, n_in_smaller_sample)
        for name in columns
    }
    scores, covariance = _scores(source, cuts)
    joint = _score_test(scores, covariance, np.ones(len(scores), dtype=bool))
    if not joint.df or joint.df >= (n_clusters or math.inf) - 1:
        raise DataError("There are too few rows, values or clusters to compare the samples.")
    joint = with_survey_degrees(joint, degrees)
    column_of_score = np.repeat([*columns, "(share censored)"], [*map(len, cuts.values()), 1])
    tests = {
        str(name): with_survey_degrees(
            _score_test(scores, covariance, column_of_score == name), degrees
        )
        for name in dict.fromkeys(column_of_score)
    }
    quantiles = {
        name: np.array([percentiles(master[name]), percentiles(refreshment[name])])
        for name in columns
        if cuts[name].dtype == np.float64
    }
    return SamePopulationTest(**vars(joint), _tests=tests, _quantiles=quantiles)


def _comparable_columns(source: Source, columns: Sequence[str]) -> list[str]:
    """Return the columns that can be sorted, and whose types in the two samples agree.

    A moment function is given every shared column, so the columns may be of any type.
    """
    master, refreshment = (next(iter(source.only([kind]))).rows.frame.schema for kind in _EXACT)
    comparable = []
    for name in columns:
        types_agree = describe_type(master[name]) == describe_type(refreshment[name])
        if types_agree and _can_sort(master[name]) and _can_sort(refreshment[name]):
            comparable.append(name)
    return comparable


def _can_sort(dtype: pl.DataType) -> bool:
    """Say whether values of a type can be read as numbers or as text."""
    return not (dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration))


def _number_of_bins(n_clusters: int | None, n_columns: int) -> int:
    """Return the most bins that a column may have, which is fewer where the clusters are few."""
    if n_clusters is None:
        return _MOST_BINS
    n_cuts = n_clusters // max(_CLUSTERS_PER_CUT * n_columns, 1)
    return max(2, min(_MOST_BINS, n_cuts + 1))


def _indicators(piece: Piece, cuts: Mapping[str, Values]) -> Matrix:
    """Return the 0/1 columns of a piece, rows × (2 + bins).

    The first marks exact rows, and the second those in the censored region. The others mark the bin
    of an exact row in each column, with the top bin left out.
    """
    n_rows = len(piece.rows)
    is_exact = piece.kind in _EXACT
    marked_rows: list[Ints] = [np.zeros(0, dtype=np.int64)]
    marked_bins: list[Ints] = [np.zeros(0, dtype=np.int64)]
    n_bins = 0
    for name, upper_ends in cuts.items():
        if is_exact:
            bins = np.searchsorted(upper_ends, sortable_values(piece.rows.frame[name]))
            below_top = np.flatnonzero(bins < len(upper_ends))
            marked_rows.append(below_top)
            marked_bins.append(n_bins + bins[below_top].astype(np.int64))
        n_bins += len(upper_ends)
    row_indices = np.concatenate(marked_rows)
    bin_indices = np.concatenate(marked_bins)
    in_bin = sparse.csr_array(
        (np.ones(len(row_indices)), (row_indices, bin_indices)), shape=(n_rows, n_bins)
    )
    in_region = np.tile([1.0, 0.0] if is_exact else [0.0, 1.0], (n_rows, 1))
    return Matrix(in_region, in_bin)


def _scores(source: Source, cuts: Mapping[str, Values]) -> tuple[Floats, Floats]:
    """Return the score of each bin and then of the censored region, and the scores' covariance.

    A score is Σ weight × (indicator − its mean) × (R − K), where R marks the refreshment sample and
    K is its share. For a bin, the sum and the mean are over the exact rows.
    """
    share = source.totals[list(IN_REFRESHMENT)].sum() / source.totals.sum()
    n_bins = sum(map(len, cuts.values()))
    totals = np.zeros(2 + n_bins)
    uncentred_scores = np.zeros(2 + n_bins)
    variance = ScoreVariance([2 + n_bins], source.scheme)
    for piece in source:
        indicators = _indicators(piece, cuts)
        residual = -share if piece.kind.in_master else 1 - share
        of_piece = indicators.total(piece.weights)
        totals += of_piece
        uncentred_scores += residual * of_piece
        # For independent rows the null fixes the variance of R, which makes this Pearson's test.
        residual_size = math.sqrt(share * (1 - share)) if source.is_simple else residual
        variance.add(piece.design, [(indicators, residual_size)])
    exact_total, censored_total = totals[:2]
    # Each row of this matrix combines the indicators into one that has a mean of zero.
    centring = np.zeros((n_bins + 1, 2 + n_bins))
    centring[:-1, 2:] = np.eye(n_bins)
    centring[:-1, 0] = -totals[2:] / exact_total
    centring[-1, :2] = np.array([-censored_total, exact_total]) / (exact_total + censored_total)
    return centring @ uncentred_scores, sandwich(centring, variance.result(corrected=False))


def _score_test(scores: Floats, covariance: Floats, chosen: Bools) -> HypothesisTest:
    """Refer s'V⁻s, for the `chosen` scores s, to the chi-square law on the rank of their V."""
    standardised = whitener(covariance[np.ix_(chosen, chosen)]) @ scores[chosen]
    return chi_square_test(float(standardised @ standardised), len(standardised), _NULL, _METHOD)
