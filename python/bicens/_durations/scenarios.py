"""This module gives the fitted rows as they would be if some columns were set to given values.

A *scenario* is a table of one row that holds those values. `adjusted` averages predictions under
it.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.new_rows import read_new_rows
from bicens._durations.reading import Reading
from bicens._durations.sample import Regressors
from bicens._errors import DataError, holding_warnings, listing
from bicens._formulas.coding import rows_to_predict
from bicens._frames.tables import as_frame, collect

MOST_SCENARIOS = 1000


def read_scenarios(reading: Reading, values: Mapping[str, Any] | None) -> list[pl.DataFrame]:
    """Return a one-row table for every combination of the values, with the last varying fastest."""
    if values is not None and not isinstance(values, Mapping):
        raise DataError(
            "Give the values to set as a dict by column, as in {'arm': ['control', 'treated']}, "
            f"and not {values!r}."
        )
    if not values:
        return [pl.DataFrame()]
    settable = [name for coding in reading.codings for name in coding.columns]
    settable = list(dict.fromkeys([*settable, *reading.stratifying_columns]))
    columns = []
    for name, given in values.items():
        if name not in settable:
            raise DataError(
                f"The model does not read a column {name!r}, so setting it would change nothing. "
                f"It reads: {listing(settable) or 'none'}."
            )
        is_single = isinstance(given, str) or not np.iterable(given)
        column = collect(as_frame({name: [given] if is_single else given}))
        if not column.height or column[name].has_nulls():
            raise DataError(f"Give one or more values for {name!r}, of which none is missing.")
        columns.append(column)
    n_scenarios = np.prod([float(column.height) for column in columns])
    if n_scenarios > MOST_SCENARIOS:
        raise DataError(
            f"These values make {n_scenarios:,.0f} combinations, and the limit is "
            f"{MOST_SCENARIOS:,}. Give fewer."
        )
    return [
        pl.DataFrame([column[row].to_series() for column, row in zip(columns, rows, strict=True)])
        for rows in product(*(range(column.height) for column in columns))
    ]


def with_values(
    reading: Reading, predictor: int, regressors: Regressors, rows: Ints, scenario: pl.DataFrame
) -> Regressors:
    """Return one predictor's regressors with the scenario's values in every row.

    `rows` says which of the margin's times the regressors belong to.
    """
    strata = regressors.strata
    if set(reading.stratifying_columns) & set(scenario.columns):
        strata = np.full(len(regressors), _stratum_of(reading, scenario))
    coding = reading.codings[predictor]
    affected = coding.only(lambda block: block.reads(scenario.columns))
    if not affected.blocks:
        return Regressors(regressors.covariates, strata)
    table = _table_to_code(reading, affected.columns, rows, scenario)
    with holding_warnings():
        complete, n_rows = rows_to_predict(table, affected.columns)
    if len(complete) < n_rows:
        raise DataError(
            f"The values {scenario.row(0, named=True)} leave some term without a value."
        )
    standardiser = reading.standardisers[predictor]
    terms = [coding.names.index(name) for name in affected.names]
    loadings = np.linalg.inv(standardiser.matrix)[terms]
    before = loadings @ regressors.covariates + standardiser.means[terms, None]
    changes: Floats = standardiser.matrix[:, terms] @ (affected.dense(complete).T - before)
    return Regressors(regressors.covariates + changes, strata)


def _table_to_code(
    reading: Reading, needed: list[str], rows: Ints, scenario: pl.DataFrame
) -> pl.DataFrame:
    """Return the table from which to recompute the terms that the scenario changes.

    If the scenario sets all the `needed` columns, that is its one row. Otherwise it is the fitted
    `rows` of the other needed columns, each joined to the scenario's values.
    """
    others = [name for name in needed if name not in scenario.columns]
    if not others:
        return scenario
    kept = reading.fitted_rows
    if kept is None or kept.interacting is None:
        raise DataError(
            f"A term combines {listing(scenario.columns)} with {listing(others)}, whose values "
            "this fit has not kept. Fit the model again with each of those columns as a term of "
            "its own, or set them too."
        )
    return kept.interacting.select(map(pl.selectors.by_name, others))[rows].join(
        scenario, how="cross"
    )


def _stratum_of(reading: Reading, scenario: pl.DataFrame) -> int:
    """Return the baseline that the scenario's values choose."""
    if not set(reading.stratifying_columns) <= set(scenario.columns):
        raise DataError(
            f"The baselines depend on {listing(reading.stratifying_columns)}. Set all of those "
            "columns, or none."
        )
    single = replace(reading, pair=None)
    regressors = read_new_rows(single, scenario, [False] * len(reading.codings)).regressors
    return int(regressors[0].strata[0])
