"""This module gives the residuals of a regression on durations, aligned with the user's rows.

Under the model, a time's cumulative hazard H(T) since its entry is a unit exponential. So an
interval (l, r] says that this exponential lies in (a, b] = (H(l), H(r)], and the residuals are
expectations given that (Farrington 2000). On right-censored times they are the usual ones.

A *unit* is one time, a pair of times, or several equal rows merged into one. A *margin* is the
distribution of a single time.
"""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
from scipy.special import xlogy

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import DurationModel, HazardLimits
from bicens._durations.fitted_rows import FittedRows
from bicens._durations.prediction_times import time_column
from bicens._errors import DataError
from bicens._runtime.options import check_choice

ResidualKind: TypeAlias = Literal["martingale", "deviance", "cox_snell", "dfbeta", "schoenfeld"]
KINDS = ("martingale", "deviance", "cox_snell", "dfbeta", "schoenfeld")
# The column of event times has this name until it is known that no term is called "time".
_TIME = "(time)"


def residuals(fitted: DurationModel, kind: ResidualKind) -> pl.DataFrame:
    """Return one kind of residual, with the position of each row in the user's table."""
    check_choice("kind", kind, KINDS)
    rows = fitted.reading.fitted_rows
    table_rows = None if rows is None else rows.table_rows
    if rows is None or table_rows is None:
        raise DataError(
            "This fit does not know the rows of its table, because equal rows were merged as it "
            "was read from a LazyFrame, or an earlier release stored it. Fit it again on a "
            "DataFrame."
        )
    if kind == "dfbeta":
        columns = _dfbetas(fitted, rows)
    elif kind == "schoenfeld":
        columns = _schoenfeld_residuals(fitted)
    else:
        columns = _by_member(fitted)
    numbers = table_rows.ravel() if fitted.reading.pair is not None else table_rows[0]
    return _aligned(numbers.astype(np.int64), columns, fitted)


def _aligned(numbers: Ints, columns: Mapping[str, Floats], fitted: DurationModel) -> pl.DataFrame:
    """Return the columns as a table in the order of the user's rows, without absent members."""
    order = np.argsort(numbers)
    order = order[numbers[order] >= 0]
    key = "row" if "row" not in columns else "(row)"
    series = [pl.Series(key, numbers[order])]
    for name, values in columns.items():
        if name.endswith(_TIME):
            name = name.removesuffix(_TIME) + ("time" if "time" not in columns else _TIME)
            series.append(time_column(name, values[order], fitted.reading.continuous_scale))
        else:
            series.append(pl.Series(name, values[order], nan_to_null=True))
    return pl.DataFrame(series)


def _by_row(fitted: DurationModel, by_unit: Floats) -> Floats:
    """Expand the last axis from units to rows, repeating a merged unit's value for each row."""
    rows = fitted.reading.fitted_rows
    return by_unit if rows is None or rows.units is None else by_unit[..., rows.units]


def _prefix(fitted: DurationModel, predictor: int) -> str:
    """Return what precedes the names of one margin's or shock's columns."""
    name = fitted.reading.predictors[predictor]
    return f"{name}." if name else ""


def _by_member(fitted: DurationModel) -> dict[str, Floats]:
    """Return each linear predictor, and each margin's three residuals. An unseen time has NaN."""
    columns: dict[str, Floats] = {}
    for predictor, standardiser in enumerate(fitted.reading.standardisers):
        is_margin = predictor < fitted.n_margins
        times = fitted.marginal_sample(predictor) if is_margin else None
        regressors = fitted.regressors[predictor] if times is None else times.regressors[0]
        terms = fitted.coefficients_of(predictor)
        effects = fitted.parameters[terms] @ (regressors.covariates - standardiser.zero[:, None])
        if fitted.undetermined_terms[terms].any():
            effects[:] = np.nan
        own = {"linear_predictor": effects}
        if times is not None:
            own |= _residuals_of(fitted.hazard_limits(predictor, times))
            # The wide form gives covariates of zero to a member whose own are missing.
            is_absent = ~times.is_seen[0] & ~regressors.covariates.any(axis=0)
            effects[is_absent & (fitted.n_margins > 1)] = np.nan
            # A row that was censored at 0 is at risk of any events at 0, so it has residuals.
            has_time = times.is_seen[0] | (times.limits.left[0] == 0)
            for name in ("martingale", "deviance", "cox_snell"):
                own[name] = np.where(has_time, own[name], np.nan)
        prefix = _prefix(fitted, predictor)
        columns |= {prefix + name: _by_row(fitted, values) for name, values in own.items()}
    return columns


def _residuals_of(limits: HazardLimits) -> dict[str, Floats]:
    """Return the martingale, deviance and Cox–Snell residuals of times with these limits.

    The Cox–Snell residual of an event is E[H | a < H ≤ b], and that of a censored time is a. The
    martingale residual is the event's indicator less that.
    """
    cox_snell = np.where(limits.has_event, expected_hazards(limits), limits.lower)
    martingale: Floats = limits.has_event - cox_snell
    deviance = np.sign(martingale) * np.sqrt(np.maximum(_deviances(limits), 0))
    return {"martingale": martingale, "deviance": deviance, "cox_snell": cox_snell}


def expected_hazards(limits: HazardLimits) -> Floats:
    """Return the mean of a unit exponential within (a, b], which is a + 1 − w / (eʷ − 1).

    Here w is the width b − a.
    """
    with np.errstate(all="ignore"):
        widths = limits.upper - limits.lower
        ratios = np.where(np.isinf(widths), 0, widths / np.expm1(widths))
    return limits.lower + 1 - np.where(widths > 0, ratios, 1)


def _deviances(limits: HazardLimits) -> Floats:
    """Return each time's deviance: twice the log-likelihood gained by the best rescaling of H.

    The saturated model multiplies the cumulative hazard H by a factor c that is free for each time.

    An interval has the log-likelihood log(e^(−ca) − e^(−cb)), which is highest at
    c = log(b / a) / (b − a). An exact time has log c − ca, and a censored one −ca.
    """
    lower = limits.lower
    with np.errstate(all="ignore"):
        widths = limits.upper - lower
        at_fit = -lower + np.log(-np.expm1(-widths))
        best_multiples = np.log1p(widths / lower) / widths
        at_best = -best_multiples * lower + np.log(widths / limits.upper)
        of_intervals = np.where(lower > 0, at_best, 0) - at_fit
        of_exact = lower - 1 - xlogy(1, lower)
    of_events = np.where(widths > 0, of_intervals, of_exact)
    gains: Floats = np.where(limits.has_event & np.isfinite(widths), of_events, lower)
    return 2 * gains


def _dfbetas(fitted: DurationModel, rows: FittedRows) -> dict[str, Floats]:
    """Return for each term how much it falls when a row is left out, by one Newton step.

    Both members of a pair get the value of leaving out the whole pair.
    """
    fitted.check_influences("dfbeta")
    influences = _by_row(fitted, fitted.influences(fitted.term_gradients).T)
    weights = fitted.design.weights if rows.units is None else rows.weights
    if weights is not None:
        influences = influences * weights
    influences[fitted.undetermined_terms] = np.nan
    if fitted.reading.pair is not None:
        influences = np.tile(influences, 2)
    return dict(zip(fitted.terms, influences, strict=True))


def _schoenfeld_residuals(fitted: DurationModel) -> dict[str, Floats]:
    """Return each event's time, and its covariates less their mean among those then at risk.

    The time of an interval is its middle. A time without an event has NaN throughout.
    """
    columns = {}
    for margin in range(fitted.n_margins):
        times = fitted.marginal_sample(margin)
        left = times.limits.left[0].clip(0)
        right = times.limits.right[0]
        has_event = np.isfinite(right)
        standardised = fitted.schoenfeld_residuals(margin, times)
        in_user_units = np.linalg.solve(fitted.reading.standardisers[margin].matrix, standardised)
        # Step baselines hold an exact time as an interval that is one float wide.
        middles = np.where(np.nextafter(left, np.inf) >= right, right, (left + right) / 2)
        names = [_prefix(fitted, margin) + _TIME, *fitted.terms[fitted.coefficients_of(margin)]]
        for name, values in zip(names, [middles, *in_user_units], strict=True):
            columns[name] = np.where(has_event, values, np.nan)
    return columns
