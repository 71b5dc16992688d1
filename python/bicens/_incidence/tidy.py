"""Each cause's incidence at some times, with errors and bounds."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.diagnostics import warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.resampling import table_limits
from bicens._curves.reweighting import reweight
from bicens._curves.risk import first_unwatched_atom, is_right_censored
from bicens._curves.tidy import (
    NOT_DETERMINED,
    TableOptions,
    has_no_width,
    is_at_an_end,
    logit_interval,
    point_table,
)
from bicens._curves.units import critical_value
from bicens._errors import DataError
from bicens._incidence.aalen_johansen import AalenJohansen
from bicens._incidence.causes import codes_of, with_cause_first
from bicens._runtime.native import RankedSample
from bicens._runtime.options import option

_AT_AN_END = "the estimate is 0 or 1, where a normal interval does not apply"
_CANNOT_VARY = "the estimate cannot vary in this sample, which does not make it certain"


def has_closed_form(fitted: Distribution) -> bool:
    """Whether the estimate is Aalen and Johansen's."""
    return is_right_censored(fitted.axes[0], fitted.sample.rows[:, 0])


def incidence_tables(
    fitted: Distribution, codes: Sequence[int], n_causes: int, atoms: Ints, request: TableOptions
) -> list[pl.DataFrame]:
    """Return a table for each of the causes with these numbers, with a row for each time."""
    if request.inference == "likelihood" and fitted.sample.entry is not None:
        raise DataError(f"With delayed entry, use {option('inference', 'information')}.")
    if request.inference == "likelihood" or not has_closed_form(fitted):
        points = np.column_stack([atoms, np.full(len(atoms), 2)])
        return [
            point_table(with_cause_first(fitted, code, n_causes), points, request) for code in codes
        ]
    curve = AalenJohansen(fitted.sample)
    steps = curve.steps(atoms)
    end = _end_of_observation(fitted.sample, curve)
    last_known = curve.steps(np.array([end - 1]))[0]
    # From there on, any part of the survivors may have ended by any one cause.
    unknown = curve.survival[last_known] * (atoms >= end)
    row_codes = codes_of(fitted, fitted.sample.rows)
    tables = []
    for code in codes:
        of_cause = row_codes == code
        incidence = curve.incidence(of_cause)
        table = pl.DataFrame({"estimate": incidence[steps]})
        if request.inference is not None:
            errors = _errors(fitted, curve, of_cause, steps, incidence[steps], request)
            errors, reasons = _withhold(errors, incidence[steps], unknown > 0)
            columns = dict(zip(("std_error", "conf_low", "conf_high"), errors, strict=True))
            table = table.hstack(pl.DataFrame(columns, nan_to_null=True))
        if request.bounds:
            lower = incidence[np.minimum(steps, last_known)]
            table = table.with_columns(lower_bound=lower, upper_bound=lower + unknown)
        tables.append(table if request.inference is None else table.with_columns(reasons))
    return tables


def _end_of_observation(sample: RankedSample, curve: AalenJohansen) -> int:
    """Return the first atom at which nobody is watched."""
    if (unwatched := first_unwatched_atom(sample)) is not None:
        return unwatched
    last = int(sample.rows[:, 0, 0].max())
    return last if curve.survival[-1] > 0 else last + 1


def _withhold(errors: Floats, estimate: Floats, is_open: Bools) -> tuple[Floats, pl.Series]:
    """Blank the errors and limits that would mislead, and return the reason for each row."""
    reasons = pl.Series("reason", [None, _CANNOT_VARY, _AT_AN_END, NOT_DETERMINED], pl.String)
    which = np.zeros(len(estimate), dtype=np.uint32)
    which[has_no_width(errors[1], errors[2])] = 1
    which[is_at_an_end(estimate)] = 2
    which[is_open] = 3
    errors[1:, np.flatnonzero(which)] = np.nan
    errors[0, is_open] = np.nan
    return errors, reasons.gather(which)


def _errors(
    fitted: Distribution,
    curve: AalenJohansen,
    of_cause: Bools,
    steps: Ints,
    estimate: Floats,
    request: TableOptions,
) -> Floats:
    """Return the standard errors, the lower limits and the upper limits, as three rows."""
    warn_of_weights(fitted)
    sample, units = fitted.sample, fitted.units
    if request.inference == "information":
        error = np.sqrt(curve.variances(of_cause, steps, units))
    else:
        distinct, first, place = np.unique(steps, return_index=True, return_inverse=True)
        compute = partial(_recounted, sample, of_cause, distinct)
        plan, level = request.plan, request.level
        result = reweight(sample, units, estimate[first], compute, np.asarray, plan, level)
        if request.inference == "bootstrap":
            return np.vstack([result.std_error, table_limits(result)])[:, place]
        error = np.asarray(result.std_error)[place]
    reach = critical_value(units, request.level) * error
    return np.vstack([error, logit_interval(estimate, reach)])


def _recounted(sample: RankedSample, of_cause: Bools, steps: Ints, counts: Floats) -> Floats:
    """Return replicates × steps of the incidence, from replicates × rows of counts."""
    curves = (AalenJohansen(sample, own * sample.weights) for own in counts)
    return np.array([curve.incidence(of_cause)[steps] for curve in curves])
