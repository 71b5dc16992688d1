"""Score tests of many added columns, each against the same fit.

A column shifts each member's level. So its score and information need only the rows' first and
second derivatives in that shift, and a block of columns is a few matrix products.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_ndtr, stdtr

from bicens._arrays import Bools, Floats
from bicens._errors import DataError, listing, warn
from bicens._inference.design_variance import total_variances
from bicens._margins.marginal_model import MarginalModel
from bicens._margins.scans.added_columns import AddedColumns
from bicens._runtime.blas import bounded_blas
from bicens._runtime.progress import Progress

# With fewer effective events a column is rare: far in its tail, the score's law is not χ².
RARE_EVENTS = 100
# A rare column's p-value is refined from this statistic on, at which p is 0.01.
_REFINED = 6.63
_COLLINEAR, _MOSTLY_MISSING, _SMALL = 1e-9, 0.2, 1e-3


def score_tests(
    fitted: MarginalModel, data: Any, columns: Sequence[Any] | None, ids: Any = None
) -> pl.DataFrame:
    fitted.check_regular("scan")
    added, design = AddedColumns(data, columns, fitted.reading), fitted.units.design
    found, done = np.empty((7, len(added.names))), 0
    progress = Progress("columns", len(added.names))
    with bounded_blas(), progress, np.errstate(all="ignore"):
        scanner = _Scanner(fitted)
        for block, missing in added.blocks():
            found[:, done : (done := done + block.shape[1])] = scanner.test(block, missing)
            progress.advance(block.shape[1])
        means, lacking, score, information, variance, events, refined = found
        statistic, is_rare = score**2 / variance, events < RARE_EVENTS
        root, degrees = (
            -np.sqrt(np.where(np.isnan(refined), statistic, refined)),
            design.scheme.degrees,
        )
        logs = np.log(2) + (log_ndtr(root) if degrees is None else np.log(stdtr(degrees, root)))
        table = {
            "estimate": score / information,
            "std_error": np.sqrt(variance) / information,
            "statistic": statistic,
            "p_value": np.exp(logs),
            "neg_log10_p": np.abs(logs) / np.log(10),
        }
    _check_values(added.names, means, lacking)
    if not design.is_simple and (count := int((is_rare & (logs < np.log(_SMALL))).sum())):
        warn(
            f"{count:,} columns with p < {_SMALL} are marked rare. Under sampling weights or "
            "clusters such p-values can be far too small. Pool rare variants, or for pairs scan a "
            "copula fit, which refines them."
        )
    tests = pl.DataFrame({"term": added.names} | table, nan_to_null=True)
    return tests.with_columns(rare=pl.when(pl.col("statistic").is_not_null()).then(is_rare))


def _check_values(names: pl.Series, means: Floats, lacking: Floats) -> None:
    if (infinite := ~np.isfinite(means)).any():
        raise DataError(
            f"Column {names[int(infinite.argmax())]!r} holds an infinite value. Make it null, and "
            "it takes the mean."
        )
    if doubted := names.filter((lacking > _MOSTLY_MISSING) & (lacking < 1 - 1e-9)).to_list():
        warn(
            f"Over a fifth of the values are missing in {listing(doubted, 5)}, and took the mean. "
            "In an int8 matrix every negative value is missing: code genotypes as 0, 1 and 2."
        )


class _Scanner:
    """The weighted derivatives in a shift, laid out by the rows of the table."""

    def __init__(self, fitted: MarginalModel) -> None:
        units, positions = fitted.units, fitted.reading.positions
        assert positions is not None
        self._shifts = shifts = fitted.shifts()
        self._design, self._is_simple = units.design, units.design.is_simple
        self._per_weight, self._rows = units.per_weight, positions.clip(0)
        self._directions, weights = fitted.estimate.directions.determined, units.design.weights

        def by_row(values: Sequence[Any] | NDArray[Any]) -> Any:
            shape, places = (fitted.reading.n_rows or 0, len(units)), np.arange(len(units) + 1)
            members = zip(self._rows, values, strict=True)
            sums = [sparse.csc_array((weights, at, places), shape=shape) @ it for at, it in members]
            return sum(sums[1:], sums[0])

        self._slope, self._cross = by_row(shifts.slopes), by_row(shifts.crosses).T
        shares = by_row(units.is_seen.astype(float))
        self._shares, self._unused = shares / shares.sum(), np.flatnonzero(shares == 0)
        self._bend = by_row(shifts.curvatures.diagonal().T)
        self._mixed = 2 * weights * shifts.curvatures[0, -1] if len(positions) > 1 else None

    def test(self, block: Floats, missing: Bools | None) -> list[Floats]:
        """For each column: its mean and missing share; its score, with the information and the
        variance of that; its effective events; and a refined statistic, or NaN."""
        means, lacking = self._centre(block, missing)
        score, explained = self._slope @ block, self._directions.T @ (self._cross @ block)
        powers = block * block
        own, spread = self._bend @ powers, np.sqrt(self._shares @ powers)
        information = own - (explained * explained).sum(axis=0)
        information -= self._shifts.taken_by_risk_sets(block, self._rows)
        if self._mixed is not None:
            products = block.take(self._rows[0], axis=0)
            products *= block.take(self._rows[1], axis=0)
            information += self._mixed @ products
        varies = (spread > 1e-12 * np.abs(means)) & (information > _COLLINEAR * own)
        information[~varies] = np.nan
        # For a level's indicator, this is the number of events expected in it.
        events = information * own / (self._bend @ np.square(powers, out=powers)) * self._per_weight
        variance, refined = information, np.full(len(score), np.nan)
        if not self._is_simple:
            changes = self._directions @ explained
            residuals = self._shifts.residuals(block.take(self._rows, axis=0), changes)
            variance = np.where(varies, total_variances(self._design, residuals), np.nan)
        elif (at := np.flatnonzero((events < RARE_EVENTS) & (score**2 > _REFINED * variance))).size:
            unit = spread[at]
            refined[at] = self._shifts.likelihood_ratios(
                block[:, at][self._rows] / unit,
                self._directions @ explained[:, at] / unit,
                score[at] / unit,
                information[at] / unit**2,
            )
        return [means, lacking, score, information, variance, events, refined]

    def _centre(self, block: Floats, missing: Bools | None) -> tuple[Floats, Floats]:
        """In place, with a missing value at the mean."""
        block[self._unused] = 0
        lacking = np.zeros(block.shape[1]) if missing is None else self._shares @ missing
        means = self._shares @ block / np.maximum(1 - lacking, 1e-12)
        block -= means
        if missing is not None:
            np.putmask(block, missing, 0)
        return means, lacking
