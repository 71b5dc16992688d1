"""This module finds the new rows that have a level which a regression never saw.

A fit refuses a whole table for one such row. Only after that refusal are the rows sought, so that
rows without such a level cost nothing. The values of `baseline_by` count as levels too.

A *level* is a category of a factor. A `Coding` records how a formula turned the table into
covariates, with the levels that it saw, and a `Part` is one factor within it. A `Reading` records
which columns a regression on durations read, among them those of its pairs and of its baselines'
strata.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Bools
from bicens._errors import DataError, listing
from bicens._formulas.coding import Coding, Part
from bicens._formulas.factors import Labels, codes_in, evaluate
from bicens._frames.kept_expressions import is_row_wise
from bicens._frames.rows import Rows, all_rows, drop_incomplete
from bicens._frames.tables import Column, label, select, similar_columns
from bicens._results.regression import RegressionFit
from bicens._sample.roster import read_labels


class Unseen(NamedTuple):
    """Unseen marks the rows in which one factor has a level that the fit never saw."""

    marked: Bools
    factor: str
    level: Any
    """The level in the first of those rows."""


def find_unseen(fit: RegressionFit, frame: pl.DataFrame, refusal: DataError) -> Unseen | None:
    """Return the rows with a new level of the factor that the fit's refusal names, if any.

    Other factors are passed over, since the prediction may not need them.
    """
    for coding in fit._codings():
        for part in _categorical_parts(coding):
            if str(refusal).startswith(f"Term {part.factor.text!r}"):
                unseen = _unseen_in_factor(coding, part, frame)
                if unseen is not None:
                    return unseen
    reading = _reading_of(fit)
    if reading is None or reading.strata is None:
        return None
    names = listing([label(column) for column in reading.baseline_columns])
    if not str(refusal).startswith((f"Column {names}", f"Columns {names}")):
        return None
    return _unseen_baselines(reading, frame)


def with_partners(fit: RegressionFit, frame: pl.DataFrame, marked: Bools) -> Bools:
    """Mark also the partners of the marked rows, where a row is one member of a pair."""
    reading = _reading_of(fit)
    if reading is None or reading.pair is None or not marked.any():
        return marked
    try:
        pairs = _labels(frame, reading.pair)
    except DataError:
        # Without the column of pairs, no row has a partner.
        return marked
    marked_pairs = {pairs[row] for row in np.flatnonzero(marked)}
    return np.array([pair in marked_pairs for pair in pairs])


def find_lone_rows(fit: RegressionFit, frame: pl.DataFrame) -> Bools:
    """Mark the rows that are the only member of their pair. The table must identify the pairs."""
    pairs = _labels(frame, _reading_of(fit).pair)
    sizes = Counter(pairs)
    return np.array([sizes[pair] == 1 for pair in pairs])


def pairs_by_position(fit: RegressionFit) -> bool:
    """Say whether leaving out one row could pair the others anew, as with row number // 2."""
    reading = _reading_of(fit)
    return reading is not None and reading.pair is not None and not is_row_wise(reading.pair)


def without_levels(fit: Any, frame: pl.DataFrame) -> tuple[RegressionFit, pl.DataFrame]:
    """Return copies of a fit and of new rows for which `predict` cannot meet an unseen level.

    The rows' covariates become null, and the fit ignores its strata and its column of pairs. The
    predictions serve only as a template, with the right rows and times, for rows that are to get
    null.
    """
    columns = {name for coding in fit._codings() for name in coding.columns}
    present = {match for name in columns for match in similar_columns(name, frame.columns)}
    blank = frame.with_columns(frame[name].clear(frame.height) for name in present)
    reading = _reading_of(fit)
    if reading is None:
        return fit, blank
    pair = None if reading.pair is None else "(no column of pairs)"
    plain_reading = replace(reading, baseline_by=None, strata=None, pair=pair)
    return replace(fit, _fitted=replace(fit._fitted, reading=plain_reading)), blank


def _reading_of(fit: RegressionFit) -> Any:
    """Return the `Reading` of a regression on durations, and None for any other regression."""
    return getattr(getattr(fit, "_fitted", None), "reading", None)


def _labels(frame: pl.DataFrame, column: Column) -> list[Any]:
    """Return a column of labels as Python values, in the form in which a fit keeps them."""
    (values,) = select(frame, [column])
    return read_labels(values.to_frame(), {values.name: column}).to_series().to_list()


def _categorical_parts(coding: Coding) -> Iterator[Part]:
    """Yield each part of a coding that is a categorical factor."""
    for block in coding.blocks:
        yield from (part for part in block.parts if part.contrasts is not None)


def _unseen_in_factor(coding: Coding, part: Part, frame: pl.DataFrame) -> Unseen | None:
    """Return the rows in which one factor has a level that the coding lacks, if there are any."""
    factor = part.factor
    rows = drop_incomplete(all_rows(frame, part.columns))
    labels = evaluate(factor, rows, coding.state, as_levels=not factor.is_code)
    if not isinstance(labels, Labels):
        return None
    fitted_levels = coding.levels[factor.text]
    is_new = np.array([_is_new(level, fitted_levels, part, rows) for level in labels.levels])
    has_new_level = is_new[labels.codes]
    if not has_new_level.any():
        return None
    marked = np.zeros(frame.height, bool)
    marked[rows.index[has_new_level]] = True
    return Unseen(marked, factor.text, labels.levels[labels.codes[has_new_level.argmax()]])


def _is_new(level: Any, fitted_levels: Sequence[Any], part: Part, rows: Rows) -> bool:
    """Say whether the fit would refuse this level, by its own rule for matching levels."""
    try:
        codes_in(fitted_levels, Labels(np.zeros(1, np.int64), [level]), part.factor, rows)
    except DataError:
        return True
    return False


def _unseen_baselines(reading: Any, frame: pl.DataFrame) -> Unseen | None:
    """Return the rows whose values of `baseline_by` have no baseline, if there are any."""
    labels = [_labels(frame, column) for column in reading.baseline_columns]
    if reading.crossed_values is None:
        known = set(reading.strata.to_list())
        strata = labels[0]
    else:
        known = set(reading.crossed_values.rows())
        strata = list(zip(*labels, strict=True))
    marked = np.array([stratum not in known for stratum in strata])
    if not marked.any():
        return None
    return Unseen(marked, label(reading.baseline_by), strata[int(marked.argmax())])
