"""This module draws exact times from any fitted model of durations, for rows of covariates."""

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._durations.duration_model import DurationModel
from bicens._durations.new_rows import find_pairs, read_new_rows
from bicens._durations.prediction_times import time_column
from bicens._durations.sample import Regressors, take_units
from bicens._errors import DataError
from bicens._frames.tables import Data, as_frame, collect
from bicens._runtime.options import check_count


def simulate(
    fitted: DurationModel, data: Data, seed: int | np.random.Generator | None
) -> pl.DataFrame:
    """Return the data with a column of drawn times for each axis; null in an incomplete row."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_count("seed", seed, minimum=0)
    frame = collect(as_frame(data))
    reading = fitted.reading
    random = np.random.default_rng(seed)
    regressors, is_complete = read_new_rows(reading, frame, [True] * len(reading.codings))
    if reading.pair is None:
        times = np.full((len(reading.axes), len(is_complete)), np.nan)
        complete = take_units(regressors, np.flatnonzero(is_complete))
        if is_complete.any():
            times[:, is_complete] = fitted.draw_times(complete, random)
    else:
        times = _draw_members(fitted, frame, regressors[0], random)
        times[:, ~is_complete] = np.nan
    columns = zip(reading.axes, times, strict=True)
    return frame.with_columns(
        time_column(name, drawn, reading.continuous_scale) for name, drawn in columns
    )


def _draw_members(
    fitted: DurationModel, frame: pl.DataFrame, rows: Regressors, random: np.random.Generator
) -> Floats:
    """Draw the times of pairs whose members are rows of the table. The result is 1 × rows."""
    pairs = find_pairs(fitted.reading, frame)
    if pairs is None:
        raise DataError(
            "Simulating pairs needs the column that the fit's pair= names, and a row for each "
            "member."
        )
    drawn = fitted.draw_times([rows.take(pairs[0]), rows.take(pairs[1])], random)
    times = np.full((1, len(rows)), np.nan)
    has_row = pairs >= 0
    times[0, pairs[has_row]] = drawn[has_row]
    return times
