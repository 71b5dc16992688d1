"""One cause's incidence at some times, with errors and bounds."""

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.diagnostics import warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.joint_information import check_work
from bicens._curves.orthants import blocks
from bicens._curves.resampling import check_size, from_replicates, resolve_seed
from bicens._curves.risk import first_unwatched_atom, is_right_censored
from bicens._curves.tidy import NOT_DETERMINED, TableOptions, logit_interval, point_table
from bicens._curves.units import critical_value, sample_variances
from bicens._curves.weightings import weightings
from bicens._errors import DataError
from bicens._incidence.aalen_johansen import AalenJohansen
from bicens._incidence.causes import codes_of
from bicens._runtime.options import option

_AT_AN_END = "the estimate is 0 or 1, where a normal interval does not apply"
# Rows × times: about a minute.
_MOST_WORK = 1e9


def has_closed_form(fitted: Distribution) -> bool:
    return is_right_censored(fitted.axes[0], fitted.sample.rows[:, 0])


def incidence_table(fitted: Distribution, atoms: Ints, request: TableOptions) -> pl.DataFrame:
    """Of the cause that is numbered 1."""
    if request.inference == "likelihood" and fitted.sample.entry is not None:
        raise DataError(f"With delayed entry, use {option('inference', 'information')}.")
    if request.inference == "likelihood" or not has_closed_form(fitted):
        return point_table(fitted, np.column_stack([atoms, np.full(len(atoms), 2)]), request)
    curve, of_cause = AalenJohansen(fitted.sample), codes_of(fitted, fitted.sample.rows) == 1
    steps, incidence = curve.steps(atoms), curve.incidence(of_cause)
    # From where nobody is watched, any part of the survivors may have ended by this cause.
    unwatched = first_unwatched_atom(fitted.sample)
    end = int(fitted.sample.rows[:, 0, 0].max()) if unwatched is None else unwatched
    if unwatched is None and not curve.survival[-1]:
        end = int(atoms.max(initial=0)) + 1
    known = curve.steps(np.minimum(atoms, end - 1))
    estimate, lower = incidence[steps], incidence[known]
    upper = lower + curve.survival[known] * (atoms >= end)
    columns, reasons = {"estimate": estimate}, []
    if request.inference is not None:
        warn_of_weights(fitted)
        distinct, place = np.unique(steps, return_inverse=True)
        errors = _errors(fitted, curve, of_cause, distinct, request)[:, place]
        at_an_end, is_open = np.minimum(estimate, 1 - estimate) < 1e-12, lower < upper
        errors[1:, at_an_end], errors[:, is_open] = np.nan, np.nan
        columns |= zip(("std_error", "conf_low", "conf_high"), errors, strict=True)
        why = pl.Series("reason", [None, _AT_AN_END, NOT_DETERMINED], dtype=pl.String)
        reasons = [why.gather(np.where(is_open, 2, at_an_end))]
    if request.bounds:
        columns |= {"lower_bound": lower, "upper_bound": upper}
    return pl.DataFrame(columns, nan_to_null=True).with_columns(reasons)


def _errors(
    fitted: Distribution, curve: AalenJohansen, of_cause: Bools, steps: Ints, request: TableOptions
) -> Floats:
    sample, units, estimate = fitted.sample, fitted.units, curve.incidence(of_cause)[steps]
    if request.inference == "information":
        n_rows = len(sample.rows if units is None else units.rows)
        check_work(len(steps), n_rows, _MOST_WORK)
        error = np.empty(len(steps))
        for part in blocks(len(steps), n_rows):
            influences = curve.influences(of_cause, steps[part])
            error[part] = np.sqrt(sample_variances(sample, units, influences))
    else:
        seed = resolve_seed(request.plan.seed)
        chosen = weightings(sample, units, request.plan.kind, request.plan.n_boot, seed)
        check_size(estimate, chosen.size)
        refits = [
            AalenJohansen(sample, chosen.counts([it])[0] * sample.weights).incidence(of_cause)[
                steps
            ]
            for it in range(chosen.size)
        ]
        result = from_replicates(estimate, refits, request.level, seed, units, chosen.scales)
        error = np.asarray(result.std_error)
        if request.inference == "bootstrap":
            return np.vstack([error, result.conf_low, result.conf_high])
    return np.vstack(
        [error, logit_interval(estimate, critical_value(units, request.level) * error)]
    )
