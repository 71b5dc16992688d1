"""Predictions and simulated durations for rows of covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.hazards import times_reaching
from bicens._durations.rectangles import Rectangles
from bicens._errors import DataError, warn
from bicens._formulas.coding import rows_to_predict
from bicens._frames.tables import Data, as_frame, collect, select
from bicens._gmoph import probabilities
from bicens._gmoph.fitted import Fitted
from bicens._gmoph.reach import SLACK, check_times, last_events, warn_of_ties_after_the_data
from bicens._gmoph.sample import ModelMatrices
from bicens._runtime.options import check_count
from bicens._times.scales import Scale

MOST_PREDICTIONS = 20_000_000
_AXES = ("first", "second")
_BATCH = 100_000
_NEARLY_ALL = 0.99


def predict_survival(
    fitted: Fitted,
    data: Data,
    asked: tuple[Any, Any],
    given: Mapping[str, Any] | None,
    level: float,
) -> pl.DataFrame:
    if asked[0] is None and asked[1] is None:
        raise DataError("Give a time to outlast, as first=, second= or both, or of='together'.")
    reach, scale = fitted.precision.reach(level), fitted.study.scale
    matrices, positions = _covariates(fitted, data)
    wanted = [*asked, *_given_limits(given)]
    grid = _broadcast([_read_times(times, data, scale) for times in wanted], len(positions))
    rows = np.repeat(np.arange(len(positions)), grid.shape[1] // len(positions))
    times, known = np.where(np.isnan(grid[:2]), -np.inf, grid[:2]), _known(grid[2:], fitted)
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
        _time_column(name, column, scale)
        for name, column, each in zip(_AXES, grid, asked, strict=False)
        if each is not None
    ]
    return _table([pl.Series("row", rows), *keys], estimates, errors, usable, reach)


def predict_together(fitted: Fitted, data: Data, upto: Any, level: float) -> pl.DataFrame:
    reach = fitted.precision.reach(level)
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
    return _table([pl.Series("row", np.arange(len(positions)))], estimates, errors, usable, reach)


def simulate(fitted: Fitted, data: Data, seed: int | np.random.Generator | None) -> pl.DataFrame:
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
        _time_column(name, times, scale)
        for name, times in zip(fitted.study.axes, durations, strict=True)
    )


def _covariates(fitted: Fitted, data: Data) -> tuple[ModelMatrices, Ints]:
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


def _given_limits(given: Mapping[str, Any] | None) -> list[Any]:
    """The left limits of the two durations, and then the right ones."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        key in _AXES and isinstance(value, tuple | list) and len(value) == 2
        for key, value in given.items()
    ):
        raise DataError(
            "given must map 'first' or 'second' to (left, right) limits, as in "
            f"{{'second': (5, None)}} for a second duration known to exceed 5, not {given!r}."
        )
    return [given.get(axis, (None, None))[side] for side in (0, 1) for axis in _AXES]


def _read_times(times: Any, data: Data, scale: Scale) -> Floats:
    """A column as rows × 1, and anything else as 1 × times."""
    if times is None:
        return np.full((1, 1), np.nan)
    if isinstance(times, str | pl.Expr):
        numbers = scale.to_numbers(select(as_frame(data), [times])[0])[:, None]
    else:
        numbers = scale.to_numbers(times).reshape(1, -1)
    if (negative := (numbers < 0) & np.isfinite(numbers)).any():
        raise DataError(f"Durations start at 0, so there is no time {numbers[negative][0]:g}.")
    return numbers


def _broadcast(times: list[Floats], n_rows: int) -> Floats:
    lengths = {each.shape[1] for each in times} - {1}
    if len(lengths) > 1 or 0 in lengths:
        raise DataError(
            f"Lists of times are paired, so they need one positive length, not {sorted(lengths)}."
        )
    shape = (n_rows, max(lengths, default=1))
    if shape[0] * shape[1] > MOST_PREDICTIONS:
        raise DataError(
            f"{shape[0]:,} rows at {shape[1]:,} times make more than {MOST_PREDICTIONS:,} "
            "predictions. For one time in each row, name a column."
        )
    return np.array([np.broadcast_to(each, shape).ravel() for each in times])


def _known(limits: Floats, fitted: Fitted) -> Rectangles:
    left = np.where(np.isnan(limits[:2]), -np.inf, limits[:2])
    right = np.where(np.isnan(limits[2:]), np.inf, limits[2:])
    at_zero = (right == 0) & ((left < 0) | any(fitted.layout.shaped))
    if (empty := (left > right) | (left == np.inf) | (right < 0) | at_zero).any():
        raise DataError(
            f"given has the limits ({left[empty][0]:g}, {right[empty][0]:g}], between which no "
            "duration can end. Put the earlier first, with None for an open end."
        )
    return Rectangles(left, right)


def _time_column(name: str, times: Floats, scale: Scale) -> pl.Series:
    series = scale.to_series(name, times)
    return series.fill_nan(None) if scale.is_float else series


def _table(
    keys: list[pl.Series], estimates: Floats, log_errors: Floats, usable: Ints, reach: float
) -> pl.DataFrame:
    """Intervals are symmetric in log(−log p), and so stay between 0 and 1."""
    # A chance that is as good as zero stays so along a direction that the data leave open.
    log_errors = np.where(estimates < 1e-10, np.nan, log_errors)
    estimates = np.where(np.isinf(log_errors), np.nan, estimates)
    if unknown := int(np.isnan(estimates[usable]).sum()):
        warn(
            f"Null for {unknown:,} of the predictions: they rest on what the data do not "
            "determine, or on a condition that the fit holds impossible."
        )
    with np.errstate(all="ignore"):
        power = np.exp(reach * log_errors / -np.log(estimates))
        power = np.where(estimates < 1, power, 1)
        columns = {
            "estimate": estimates,
            "std_error": estimates * log_errors,
            "conf_low": estimates**power,
            "conf_high": estimates ** (1 / power),
        }
    return pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True))
