"""This module reads the regressors of new rows, for predictions and simulation.

*Regressors* are the standardised covariates and the baseline stratum of one linear predictor. A
model has a predictor for each *member* of a pair, or for each *shock* (latent time) of the
Marshall–Olkin model. The fit's `Reading` records how its formulas turn a table into covariates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._durations.pairing import labels_of, pair_up
from bicens._durations.reading import Reading
from bicens._durations.sample import Regressors
from bicens._errors import DataError, listing
from bicens._formulas.coding import rows_to_predict
from bicens._frames.kept_expressions import refuse_unless_row_wise
from bicens._frames.rows import all_rows
from bicens._frames.tables import Frame, column_names, refuse_rows, select


class NewRows(NamedTuple):
    """NewRows holds the rows of a new table, each as a unit of the model."""

    regressors: tuple[Regressors, ...]
    """The covariates and baselines of each member of a unit, or of each shock."""
    is_complete: Bools
    """Whether a row has every value that is needed. The others have covariates of zero."""


def read_new_rows(reading: Reading, frame: Frame, is_needed: Sequence[bool]) -> NewRows:
    """Return the regressors of each row of a new table, for every member or shock.

    `is_needed` says which members or shocks the prediction uses. The table may lack the covariates
    that only the others read.

    Where a row is one member of a pair, that row is the first member. The second is the other row
    of its pair, or a copy of the first if the data have no column of pairs.
    """
    if len(reading.codings) == len(is_needed):
        return _read_predictors(reading, frame, is_needed)
    (member,), is_complete = _read_predictors(reading, frame, [True])
    pairs = find_pairs(reading, frame) if is_needed[1] else None
    if pairs is None:
        return NewRows((member, member), is_complete)
    is_lone = np.zeros(len(member), bool)
    is_lone[pairs[0, pairs[1] < 0]] = True
    refuse_rows(
        is_lone,
        "The column of pairs",
        "has no partner, whose covariates the prediction needs",
        "Give both rows of each pair, or drop that column for partners that are alike.",
    )
    partners = np.empty(len(member), np.int64)
    partners[pairs] = pairs[::-1]
    return NewRows((member, member.take(partners)), is_complete & is_complete[partners])


def find_pairs(reading: Reading, frame: Frame) -> Ints | None:
    """Return the row numbers of each pair's members, as 2 × pairs, with −1 for a missing partner.

    The result is None if the table lacks the column that identifies the pairs.
    """
    pair = reading.pair
    assert pair is not None
    needed = pair.meta.root_names() if isinstance(pair, pl.Expr) else [pair]
    if not set(needed) <= set(column_names(frame)):
        return None
    labels = labels_of(select(frame, [pair])[0], pair)
    is_missing = labels.is_null().to_numpy()
    refuse_rows(is_missing, f"Column {labels.name!r}", "is null", "Give each row its pair.")
    return pair_up(labels, all_rows(frame, []))


def _read_predictors(reading: Reading, frame: Frame, is_needed: Sequence[bool]) -> NewRows:
    """Code and standardise the covariates of each linear predictor that is needed."""
    needed = [coding for coding, wanted in zip(reading.codings, is_needed, strict=True) if wanted]
    columns = dict.fromkeys(name for coding in needed for name in coding.columns)
    rows, n_rows = rows_to_predict(frame, columns)
    if not n_rows:
        raise DataError("The data have no rows. Give at least one, even without covariates.")
    has_covariates = np.zeros(n_rows, bool)
    has_covariates[rows.index] = True
    strata = _read_strata(reading, frame, n_rows)
    regressors = []
    for coding, standardiser, wanted in zip(
        reading.codings, reading.standardisers, is_needed, strict=True
    ):
        covariates = np.zeros((len(coding.names), n_rows))
        if wanted and len(rows):
            covariates[:, has_covariates] = standardiser.apply(coding.dense(rows).T)
        regressors.append(Regressors(covariates, strata))
    return NewRows(tuple(regressors), has_covariates)


def _read_strata(reading: Reading, frame: Frame, n_rows: int) -> Ints:
    """Return the number of each row's baseline, and refuse values that the fit did not have."""
    if reading.strata is None:
        return np.zeros(n_rows, np.int64)
    columns = reading.baseline_columns
    refuse_unless_row_wise(columns, "its baselines' strata")
    labels = list(map(labels_of, select(frame, columns), columns))
    if reading.crossed_values is None:
        known = reading.strata.to_list()
        given = labels[0].to_list()
        where = f"Column {labels[0].name!r}"
        cause = "has a value for which the fit has no baseline"
    else:
        known = reading.crossed_values.rows()
        given = list(zip(*(column.to_list() for column in labels), strict=True))
        where = f"Columns {listing([column.name for column in labels])}"
        cause = "has a combination of values for which the fit has no baseline"
    numbers = {value: number for number, value in enumerate(known)}
    strata = np.array([numbers.get(value, -1) for value in given])
    refuse_rows(strata < 0, where, cause, f"Use one of {listing(known)}.")
    return strata
