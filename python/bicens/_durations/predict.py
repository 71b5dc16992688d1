"""This module predicts survival, hazards, quantiles and means from any model of durations.

A *unit* is one time or a pair of times, and an *axis* is the position of a time in its unit.
`known` holds, for each unit and axis, the interval in which the time is known to lie, and every
prediction is conditional on it. A quantile's *share* is its probability, such as 0.5 for the
median.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._durations.duration_model import DurationModel, LogEstimates, Quantity
from bicens._durations.means import predict_means, warn_of_wide_steps
from bicens._durations.new_rows import read_new_rows
from bicens._durations.prediction_tables import (
    hazard_table,
    probability_table,
    time_table,
    warn_of_no_width,
    warn_of_single_step,
)
from bicens._durations.prediction_times import (
    AXES,
    GivenLimits,
    broadcast,
    given_limits,
    known_rectangles,
    read_times,
    time_column,
)
from bicens._durations.reading import Reading
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import Regressors, block_slices, take_units
from bicens._errors import DataError, listing
from bicens._frames.tables import Data, Frame, as_frame
from bicens._runtime.options import check_choice, keyword
from bicens._times.scales import Scale

QUANTITIES = ("survival", "hazard", "quantile", "mean")
# The number of arrays that `_Batch.predict` returns for each quantity.
_N_RESULTS = {"survival": 2, "hazard": 2, "quantile": 4, "mean": 6}
# The confidence limits of a survival probability S are S^k and S^(1/k). If k exceeds this, they are
# in effect 0 and 1.
_VAGUE_POWER = 1e9


def predict_pair(
    fitted: DurationModel,
    data: Data | None,
    first: Any,
    second: Any,
    given: Mapping[str, Any] | None,
    of: Quantity,
    upto: Any,
    level: float,
) -> pl.DataFrame:
    """Check the arguments that every model of a pair takes, and return the predictions."""
    if second is None:
        first = default_points(first, of, upto, "as first=, second= or both")
    elif upto is not None:
        raise DataError("The second member's mean is up to the time in second=. Leave out upto=.")
    if of != "survival" and first is not None and second is not None:
        raise DataError(
            f"A {of} is one member's. Give first= or second=, and the other's fate in given=."
        )
    asked = dict(zip(AXES, (first, second), strict=True))
    return predict(fitted, data, asked, given_limits(given), of, level)


def default_points(asked: Any, of: Quantity, upto: Any, how: str) -> Any:
    """Return the times, shares or horizons to predict at. `how` says how times are to be given."""
    check_choice("of", of, QUANTITIES)
    if upto is not None and (of != "mean" or asked is not None):
        raise DataError(
            f"{keyword('upto')} is the horizon of a mean. It goes with of='mean', and no other "
            "time."
        )
    if asked is not None:
        return asked
    if of == "mean":
        return np.inf if upto is None else upto
    if of == "quantile":
        return 0.5
    raise DataError(f"Give a time to predict at, {how}.")


def predict(
    fitted: DurationModel,
    data: Data | None,
    asked: Mapping[str, Any],
    given: Sequence[GivenLimits],
    of: Quantity,
    level: float,
) -> pl.DataFrame:
    """Return a table with a prediction for each row of the data and each time that is asked for.

    Args:
        fitted: The model.
        data: The covariates, and any columns of times. None stands for one row without any.
        asked: For each axis, the name of its column in the result and its times, or None. For
            quantiles these are the shares that have ended, and for means the horizons.
        given: For each axis, the limits within which its time is known to lie.
        of: The quantity to predict.
        level: The confidence level.
    """
    check_choice("of", of, QUANTITIES)
    critical = fitted.covariance.critical_value(level)
    frame = table_to_predict(fitted.reading, data)
    scale = fitted.reading.scale
    asked_scale = Scale() if of == "quantile" else scale
    is_asked = [times is not None for times in asked.values()]
    is_given = [any(limit is not None for limit in limits) for limits in given]
    is_needed = fitted.regressors_needed(np.logical_or(is_asked, is_given).tolist())
    regressors, is_complete = read_new_rows(fitted.reading, frame, is_needed)

    arguments = [read_times(times, frame, asked_scale) for times in asked.values()]
    for side in (0, 1):
        arguments += [read_times(limits[side], frame, scale) for limits in given]
    points, left, right = np.split(broadcast(arguments, len(is_complete)), 3)
    known = known_rectangles(left, right, allows_zero=fitted.allows_events_at_zero)
    rows = np.repeat(np.arange(len(is_complete)), len(known) // len(is_complete))
    (usable,) = np.nonzero(is_complete[rows] & ~np.isnan(points[is_asked]).any(axis=0))

    keys = [pl.Series("row", rows)]
    for name, column, has_column in zip(asked, points, is_asked, strict=True):
        if has_column:
            keys.append(time_column("share" if of == "quantile" else name, column, asked_scale))
    points = np.where(np.isnan(points), -np.inf, points)
    axis = is_asked.index(True)
    if of == "quantile":
        _check_shares(points[axis, usable])
    if of in ("quantile", "mean") and np.isfinite(known.right[axis]).any():
        raise DataError(
            f"A {of} can be given that its own time exceeds a limit, as in (5, None), but not that "
            "it has ended. Leave out the right limit."
        )

    results = np.full((_N_RESULTS[of], len(rows)), np.nan)
    for block in block_slices(len(usable)):
        some = usable[block]
        batch = _Batch(fitted, take_units(regressors, rows[some]), known.take(some), axis)
        with np.errstate(all="ignore"):
            results[:, some] = batch.predict(of, points[:, some], critical)

    if of in ("quantile", "mean"):
        points[axis] = results[0] if of == "quantile" else results[-1]
    # Only the strata say where the data end, and the covariates would be costly to repeat.
    strata = [Regressors(part.covariates[:0], part.strata) for part in regressors]
    is_unknown = fitted.check_extrapolation(
        take_units(strata, rows[usable]), points[:, usable], known.take(usable), of
    )
    results[:, usable[is_unknown]] = np.nan

    if of == "quantile":
        warn_of_single_step((results[2] == results[3]) & ~_is_at_known_time(results[0], known))
        return time_table(keys, results, len(usable), scale, "survival does not fall so far")
    if of == "mean":
        warn_of_no_width((results[1] == 0) & _is_in_doubt(points, known), fitted.certainty_cause)
        warn_of_wide_steps(results[0], results[4], results[1])
        cause = "the mean is infinite or nearly so, its horizon is beyond the follow-up"
        return time_table(keys, results[:4], len(usable), fitted.reading.continuous_scale, cause)
    estimates, log_errors = results
    if of == "hazard":
        has_no_width = (estimates == 0) | ((log_errors == 0) & (estimates > 0))
        warn_of_no_width(has_no_width, fitted.certainty_cause)
        return hazard_table(keys, estimates, log_errors, len(usable), critical)
    is_certain = np.isin(estimates, (0, 1)) | (log_errors == 0)
    warn_of_no_width(is_certain & _is_in_doubt(points, known), fitted.certainty_cause)
    return probability_table(keys, estimates, log_errors, len(usable), critical)


@dataclass(frozen=True)
class _Batch:
    """A batch of predictions has a unit for each, and what is known of that unit's times."""

    fitted: DurationModel
    regressors: Sequence[Regressors]
    known: Rectangles
    axis: int
    """The axis whose hazard, quantile or mean is meant."""

    def predict(self, of: Quantity, points: Floats, critical: float) -> list[Floats]:
        """Return the predictions of one quantity, as a list of arrays with a value for each unit.

        Survival and hazards give the estimates and the standard errors of their logs. Quantiles and
        means give the estimates, standard errors, and lower and upper confidence limits, and means
        add the other fields of `Means`. `critical` is the intervals' critical value.

        `points` is axes × predictions, with −∞ on an axis of which nothing is asked.
        """
        if of == "quantile":
            return self.quantiles(points[self.axis], critical)
        if of == "mean":
            horizons = points[self.axis]
            return list(
                predict_means(
                    self.fitted, self.regressors, self.axis, self.known, horizons, critical
                )
            )
        logs, errors = self.survival(points) if of == "survival" else self.hazard(points[self.axis])
        return [np.exp(logs), errors]

    def survival(self, times: Floats) -> LogEstimates:
        """Return log P(T > times | known) and its standard error, or ∞ if not identified."""
        event, is_possible = self.known.outlasting(times)
        logs, errors = self.fitted.log_conditional_probability(self.regressors, event, self.known)
        logs = np.where(is_possible, np.minimum(logs, 0), -np.inf)
        return LogEstimates(logs, _infinite_if_unknown(errors))

    def hazard(self, times: Floats) -> LogEstimates:
        """Return the log hazard at the times and its standard error, or ∞ if not identified."""
        usable_times = np.where(self._is_at_risk(times), times, 1.0)
        errors = self.fitted.log_hazard_errors(self.regressors, self.axis, usable_times, self.known)
        return LogEstimates(self._log_hazard(times), _infinite_if_unknown(errors))

    def quantiles(self, shares: Floats, critical: float) -> list[Floats]:
        """Return the quantiles, their standard errors, and their lower and upper confidence limits.

        A confidence interval is formed for survival at the quantile, on the log(−log) scale, and
        the limits are the times at which the fitted curve falls to its two ends. The standard error
        is that of log survival at the quantile, divided by the hazard there.
        """

        def reaching(logs: Floats) -> Floats:
            return self.fitted.times_reaching(self.regressors, self.axis, self.known, logs)

        wanted_logs = np.log1p(-shares)
        times = reaching(wanted_logs)
        is_found = np.isfinite(times)
        points = np.full(self.known.left.shape, -np.inf)
        points[self.axis] = np.where(is_found, times, 1.0)
        logs, log_errors = self.survival(points)
        errors = log_errors / np.exp(self._log_hazard(points[self.axis]))

        powers = np.exp(critical * log_errors / -logs)
        lower = np.minimum(reaching(wanted_logs / powers), times)
        upper = np.maximum(reaching(wanted_logs * powers), times)
        # Where survival may be anything from 0 to 1, so may the quantile be any time.
        is_vague = powers > _VAGUE_POWER
        lower = np.where(is_vague, np.maximum(self.known.left[self.axis], 0), lower)
        upper = np.where(is_vague, np.inf, upper)
        return [np.where(is_found, column, np.nan) for column in (times, errors, lower, upper)]

    def _is_at_risk(self, times: Floats) -> Bools:
        """Say which times are positive and strictly inside the unit's `known` interval."""
        earliest = np.maximum(self.known.left[self.axis], 0)
        is_at_risk: Bools = (times > earliest) & (times < self.known.right[self.axis])
        return is_at_risk

    def _log_hazard(self, times: Floats) -> Floats:
        """Return the log hazard at the times, or NaN where the unit is not at risk."""
        is_at_risk = self._is_at_risk(times)
        usable_times = np.where(is_at_risk, times, 1.0)
        logs = self.fitted.log_hazard(self.regressors, self.axis, usable_times, self.known)
        return np.where(is_at_risk, logs, np.nan)


def table_to_predict(reading: Reading, data: Data | None) -> Frame:
    """Return the user's table, or one of a single row if the model reads no column."""
    if data is not None and not (isinstance(data, Mapping) and not data):
        return as_frame(data)
    if reading.columns:
        raise DataError(
            f"A prediction needs a table with the values of {listing(reading.columns)}. For the "
            "average over the fitted rows, use adjusted()."
        )
    return pl.DataFrame({"(anyone)": [0]})


def _infinite_if_unknown(errors: Floats) -> Floats:
    """Replace NaN by ∞, which marks a prediction that the data do not determine."""
    return np.where(np.isnan(errors), np.inf, errors)


def _is_in_doubt(times: Floats, known: Rectangles) -> Bools:
    """Say for which predictions `known` alone does not make P(T > times | known) 0 or 1."""
    is_after_start = (times > np.maximum(known.left, 0)).any(axis=0)
    is_before_end = (times < known.right).all(axis=0)
    return np.asarray(is_after_start & is_before_end)


def _is_at_known_time(times: Floats, known: Rectangles) -> Bools:
    """Say where a time is the partner's exact one, at which a common shock makes a true jump."""
    return np.asarray((known.exact & (known.left == times)).any(axis=0))


def _check_shares(shares: Floats) -> None:
    """Refuse quantiles at shares that are not between 0 and 1."""
    is_impossible = (shares <= 0) | (shares >= 1)
    if is_impossible.any():
        raise DataError(
            "With of='quantile', ask for shares between 0 and 1, such as 0.5 for the median, and "
            f"not {shares[is_impossible][0]:g}."
        )
