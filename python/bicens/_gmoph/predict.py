"""Predictions and simulated durations for rows of covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError, warn
from bicens._formulas.coding import rows_to_predict
from bicens._frames.tables import Data, as_frame, collect
from bicens._gmoph import probabilities
from bicens._gmoph.extrapolation import SLACK, check_times, last_events, warn_of_ties_after_the_data
from bicens._gmoph.fitted import FittedShocks
from bicens._gmoph.hazards import times_reaching
from bicens._gmoph.sample import ModelMatrices
from bicens._likelihood.predictions import (
    AXES,
    broadcast,
    given_limits,
    known_limits,
    read_times,
    survival_table,
    time_column,
)
from bicens._runtime.options import check_count
from bicens._times.scales import Scale

_BATCH = 100_000
_NEARLY_ALL = 0.99


def predict_survival(
    fitted: FittedShocks,
    data: Data,
    asked: tuple[Any, Any],
    given: Mapping[str, Any] | None,
    level: float,
) -> pl.DataFrame:
    if asked[0] is None and asked[1] is None:
        raise DataError("Give a time to outlast, as first=, second= or both, or of='together'.")
    reach, scale = fitted.covariance.critical_value(level), fitted.study.scale
    matrices, positions = _covariates(fitted, data)
    wanted = [*asked, *given_limits(given)]
    grid = broadcast([read_times(times, data, scale) for times in wanted], len(positions))
    rows = np.repeat(np.arange(len(positions)), grid.shape[1] // len(positions))
    times, known = (
        np.where(np.isnan(grid[:2]), -np.inf, grid[:2]),
        known_limits(grid[2:], any(fitted.layout.shaped)),
    )
    lacking = np.isnan(grid[:2][[each is not None for each in asked]]).any(axis=0)
    (usable,) = np.nonzero((positions[rows] >= 0) & ~lacking)

    estimates, errors = np.full((2, len(rows)), np.nan)
    for start in range(0, len(usable), _BATCH):
        at = usable[start : start + _BATCH]
        batch = tuple(matrix[:, positions[rows[at]]] for matrix in matrices)
        with np.errstate(all="ignore"):
            estimates[at], errors[at] = probabilities.survival(
                fitted, batch, times[:, at], known.take(at)
            )
    for axis in range(2):
        check_times(fitted, axis, grid[axis, usable], grid[2 + axis :: 2, usable])
    at_risk = (times > np.maximum(known.left, 0)).any(axis=0) & np.isinf(known.right).all(axis=0)
    if certain := int((at_risk & (estimates == 1)).sum()):
        warn(
            f"No event was placed early enough to bear on {certain:,} of the predictions, so each "
            "is 1 with an interval of no width. That overstates what is known: among n pairs, a "
            "chance of ending of up to 3/n can leave no event."
        )
    keys = [
        time_column(name, column, scale)
        for name, column, each in zip(AXES, grid, asked, strict=False)
        if each is not None
    ]
    return survival_table([pl.Series("row", rows), *keys], estimates, errors, usable, reach)


def predict_together(fitted: FittedShocks, data: Data, upto: Any, level: float) -> pl.DataFrame:
    reach = fitted.covariance.critical_value(level)
    horizon = np.array(np.inf) if upto is None else fitted.study.scale.to_numbers(upto)
    if horizon.ndim or not horizon > 0:
        raise DataError(f"upto must be one positive time, not {upto!r}.")
    matrices, positions = _covariates(fitted, data)
    (usable,) = np.nonzero(positions >= 0)
    estimates, errors = np.full((2, len(positions)), np.nan)
    with np.errstate(all="ignore"):
        estimates[usable], errors[usable] = probabilities.together(fitted, matrices, float(horizon))
        if horizon > (last := last_events(fitted).max()) * SLACK:
            within = probabilities.together(fitted, matrices, last)[0]
            if (within < _NEARLY_ALL * estimates[usable]).any():
                warn_of_ties_after_the_data(fitted, float(horizon))
    return survival_table(
        [pl.Series("row", np.arange(len(positions)))], estimates, errors, usable, reach
    )


def simulate(
    fitted: FittedShocks, data: Data, seed: int | np.random.Generator | None
) -> pl.DataFrame:
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_count("seed", seed, minimum=0)
    frame = collect(as_frame(data))
    matrices, positions = _covariates(fitted, frame)
    layout, full = fitted.layout, fitted.solution.full
    with np.errstate(all="ignore"):
        risks = layout.risks(full, matrices)
        targets = np.random.default_rng(seed).exponential(size=risks.shape) / risks
        shocks = [
            times_reaching(target, layout.pieces, full[baseline])
            for target, baseline in zip(targets, layout.baselines, strict=True)
        ]
    durations = np.full((2, len(positions)), np.nan)
    durations[:, positions >= 0] = np.minimum(shocks[:2], shocks[2])
    scale = fitted.study.scale if fitted.study.scale.dtype == pl.Duration else Scale()
    return frame.with_columns(
        time_column(name, times, scale)
        for name, times in zip(fitted.study.axes, durations, strict=True)
    )


def _covariates(fitted: FittedShocks, data: Data) -> tuple[ModelMatrices, Ints]:
    """The complete rows' covariates, and each row's position among them or else −1."""
    covariates = fitted.study.covariates
    rows, n_rows = rows_to_predict(data, covariates.columns)
    if not n_rows:
        raise DataError("The data have no rows. Give at least one, even without covariates.")
    positions = np.full(n_rows, -1)
    positions[rows.index] = np.arange(len(rows))
    if not len(rows):
        return tuple(np.zeros((width, 0)) for width in fitted.layout.n_terms), positions
    return covariates.matrices(rows), positions
