"""This module makes score tests of many added columns, each against the same fit.

A column shifts each member's linear predictor. So its score and information need only the rows'
first and second derivatives in that shift, and a block of columns takes a few matrix products.

A *member* is one time of a pair, or the only time, and a *unit* is the pair or the single time. A
column's *effective events* are, for the indicator of a small group, the events expected in it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_ndtr, stdtr

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing, warn
from bicens._inference.design_variance import total_variances
from bicens._margins.marginal_model import MarginalModel
from bicens._margins.scans.added_columns import open_source, read_blocks
from bicens._margins.scans.sources import Source
from bicens._runtime.blas import bounded_blas
from bicens._runtime.progress import Progress

# With fewer effective events a column is rare: far in its tail, its statistic is not χ².
RARE_EVENTS = 100
# A rare column whose score statistic exceeds this, at which p is 0.01, gets its p-value from a
# likelihood ratio instead. That is called refining it.
_REFINED_FROM = 6.63
# A column is collinear with the fit's terms if they leave less than this share of its information.
_COLLINEAR = 1e-9
# A larger share of missing values than this brings a warning.
_MANY_MISSING = 0.2
# A rare column whose p-value cannot be refined brings a warning if that is below this.
_SMALL_P = 1e-3


class _ColumnTests(NamedTuple):
    """_ColumnTests holds the parts of the score tests, each with a value for every column."""

    means: Floats
    """The weighted mean of the values that are not missing."""
    missing_shares: Floats
    """The weighted share of the values that are missing."""
    score: Floats
    """The derivative of the log-likelihood in the column's coefficient, at zero."""
    information: Floats
    """The efficient information, net of the fit's parameters, or NaN if none is left."""
    variance: Floats
    """The variance of the score, which is the information unless there is a design."""
    events: Floats
    """The effective number of events that bear on the column."""
    refined: Floats
    """The likelihood ratio of a rare column with a large statistic, and NaN for any other."""


def score_tests(
    fitted: MarginalModel, data: Any, columns: Sequence[Any] | None, ids: Any = None
) -> pl.DataFrame:
    """Return a table with the score test of each column of `data` as one more covariate.

    The statistic is score² / variance, and the estimate is score / information. `ids` is the
    user's `id=`.
    """
    fitted.check_regular("scan")
    source = open_source(data, columns, ids, fitted.reading)
    design = fitted.units.design
    with bounded_blas(), np.errstate(all="ignore"):
        tests = _test_columns(fitted, source)
        statistic = tests.score**2 / tests.variance
        tested_statistic = np.where(np.isnan(tests.refined), statistic, tests.refined)
        log_p = _log_p_values(tested_statistic, design.scheme.degrees)
        results = {
            "estimate": tests.score / tests.information,
            "std_error": np.sqrt(tests.variance) / tests.information,
            "statistic": statistic,
            "p_value": np.exp(log_p),
            "neg_log10_p": np.abs(log_p) / np.log(10),
        }
    _check_values(source, tests)
    is_rare = tests.events < RARE_EVENTS
    n_doubtful = np.count_nonzero(is_rare & (log_p < np.log(_SMALL_P)))
    if n_doubtful and not design.is_simple:
        warn(
            f"{n_doubtful:,} columns with p < {_SMALL_P} are marked rare. Under sampling weights "
            "or clusters such p-values can be far too small. Pool rare variants, or for pairs scan "
            "a copula fit, which refines them."
        )
    table = source.terms.hstack(pl.DataFrame(results, nan_to_null=True))
    return table.with_columns(rare=pl.when(pl.col("statistic").is_not_null()).then(is_rare))


def _test_columns(fitted: MarginalModel, source: Source) -> _ColumnTests:
    """Test all the columns of a source, a block at a time."""
    n_columns = len(source.names)
    parts = np.empty((len(_ColumnTests._fields), n_columns))
    progress = Progress("columns", n_columns)
    with progress:
        scanner = _Scanner(fitted)
        start = 0
        for block, is_missing in read_blocks(source):
            width = block.shape[1]
            parts[:, start : start + width] = scanner.test(block, is_missing)
            start += width
            progress.advance(width)
    return _ColumnTests(*parts)


def _log_p_values(statistic: Floats, degrees: float | None) -> Floats:
    """Return the log of each p-value, by χ²(1), or by F(1, degrees) in a survey."""
    lower = -np.sqrt(statistic)
    log_tail = log_ndtr(lower) if degrees is None else np.log(stdtr(degrees, lower))
    log_p: Floats = np.log(2) + log_tail
    return log_p


def _check_values(source: Source, tests: _ColumnTests) -> None:
    """Refuse a column with an infinite value, and warn of those with many missing values."""
    is_infinite = ~np.isfinite(tests.means)
    if is_infinite.any():
        raise DataError(
            f"Column {source.names[int(is_infinite.argmax())]!r} holds an infinite value. Make it "
            "null, and it takes the mean."
        )
    # A column that is wholly missing has no test, which its nulls already show.
    has_many = (tests.missing_shares > _MANY_MISSING) & (tests.missing_shares < 1 - 1e-9)
    if has_many.any():
        names = listing(source.names.filter(has_many).to_list(), 5)
        message = f"Over a fifth of the values are missing in {names}, and took the mean."
        warn(f"{message} {source.advice_on_missing}".rstrip())


class _Scanner:
    """A _Scanner holds a fit's weighted derivatives in a shift, summed by the rows of its table."""

    def __init__(self, fitted: MarginalModel) -> None:
        units = fitted.units
        positions = fitted.reading.positions
        n_rows = fitted.reading.n_rows
        assert positions is not None and n_rows is not None
        shifts = fitted.shifts()
        weights = units.design.weights
        self._shifts = shifts
        self._design = units.design
        self._is_simple = units.design.is_simple
        self._per_weight = units.per_weight
        # An absent partner is given row 0, to which it adds only zeros.
        self._rows = positions.clip(0)
        # The product of this matrix with its transpose is the inverse of the fit's information.
        self._directions = fitted.estimate.directions.determined

        def sum_by_row(of_members: Sequence[Any] | NDArray[Any]) -> Any:
            """Add each member's weighted values, which are by unit, into the rows of the table."""
            column_starts = np.arange(len(units) + 1)
            sums = []
            for rows, values in zip(self._rows, of_members, strict=True):
                to_rows = sparse.csc_array((weights, rows, column_starts), (n_rows, len(units)))
                sums.append(to_rows @ values)
            return sum(sums[1:], sums[0])

        self._slopes = sum_by_row(shifts.slopes)
        self._crosses = sum_by_row(shifts.crosses).T
        self._curvatures = sum_by_row(shifts.curvatures.diagonal().T)
        row_weights = sum_by_row(units.is_seen.astype(float))
        self._shares = row_weights / row_weights.sum()
        self._unused_rows = np.flatnonzero(row_weights == 0)
        is_paired = len(positions) > 1
        self._pair_curvatures = 2 * weights * shifts.curvatures[0, -1] if is_paired else None

    def test(self, block: Floats, is_missing: Bools | None) -> _ColumnTests:
        """Test each column of a block, which is the table's rows × columns and is overwritten.

        For a centred column z, the score is Σ slope × z. Its information is Σ curvature × z², plus
        the terms between a pair's members, less what the fit's parameters and risk sets explain.
        """
        means, missing_shares = self._centre(block, is_missing)
        score = self._slopes @ block
        explained = self._directions.T @ (self._crosses @ block)
        squares = block * block
        gross_information = self._curvatures @ squares
        deviations = np.sqrt(self._shares @ squares)
        information = gross_information - (explained * explained).sum(axis=0)
        information -= self._shifts.taken_by_risk_sets(block, self._rows)
        if self._pair_curvatures is not None:
            products = block.take(self._rows[0], axis=0)
            products *= block.take(self._rows[1], axis=0)
            information += self._pair_curvatures @ products
        varies = deviations > 1e-12 * np.abs(means)
        is_testable = varies & (information > _COLLINEAR * gross_information)
        information[~is_testable] = np.nan
        # For the indicator of a small group, this is the number of events expected in the group.
        fourth_powers = np.square(squares, out=squares)
        fourth_moment = self._curvatures @ fourth_powers
        events = information * gross_information / fourth_moment * self._per_weight
        variance = information
        refined = np.full(len(score), np.nan)
        if self._is_simple:
            is_large = score**2 > _REFINED_FROM * variance
            rare = np.flatnonzero((events < RARE_EVENTS) & is_large)
            if rare.size:
                scales = deviations[rare]
                refined[rare] = self._shifts.likelihood_ratios(
                    block[:, rare][self._rows] / scales,
                    self._directions @ explained[:, rare] / scales,
                    score[rare] / scales,
                    information[rare] / scales**2,
                )
        else:
            changes = self._directions @ explained
            residuals = self._shifts.residuals(block.take(self._rows, axis=0), changes)
            variance = np.where(is_testable, total_variances(self._design, residuals), np.nan)
        return _ColumnTests(means, missing_shares, score, information, variance, events, refined)

    def _centre(self, block: Floats, is_missing: Bools | None) -> tuple[Floats, Floats]:
        """Centre each column in place, and return its weighted mean and its missing share.

        A missing value ends at zero, as if it had been the mean.
        """
        block[self._unused_rows] = 0
        missing_shares = np.zeros(block.shape[1])
        if is_missing is not None:
            missing_shares = self._shares @ is_missing
        means = self._shares @ block / np.maximum(1 - missing_shares, 1e-12)
        block -= means
        if is_missing is not None:
            np.putmask(block, is_missing, 0)
        return means, missing_shares
