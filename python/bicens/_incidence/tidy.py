"""This module tabulates each cause's cumulative incidence, with standard errors and bounds.

The *bounds* of a quantity are its least and greatest values over all distributions that maximise
the likelihood. They are not confidence limits. Times are coded as integer *atoms*: atom 2k is an
axis's k-th distinct limit, and atom 2k + 1 is the open gap after it. A *step* is a number of
distinct event times that have passed.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import Estimand, Refit
from bicens._curves.risk import first_gap_in_risk_set
from bicens._curves.tables import Uncertainty, estimate_errors, results_table
from bicens._curves.tidy import (
    NOT_DETERMINED,
    TableOptions,
    has_no_width,
    is_at_an_end,
    point_table,
    probability_interval,
)
from bicens._errors import DataError
from bicens._incidence.aalen_johansen import AalenJohansen, has_closed_form
from bicens._incidence.causes import codes_of, with_cause_first
from bicens._incidence.refit import reweighted_incidence
from bicens._runtime.native import RankedSample
from bicens._runtime.options import option

_AT_AN_END = "the estimate is 0 or 1, where a normal interval does not apply"
_CANNOT_VARY = "the estimate cannot vary in this sample, which does not make it certain"
# This is the atom of the cause numbered 1, on the axis of causes.
_FIRST_CAUSE = 2


def incidence_tables(
    fitted: Distribution, codes: Sequence[int], n_causes: int, atoms: Ints, request: TableOptions
) -> list[pl.DataFrame]:
    """Return a table for each of the causes with these numbers, with a row for each time."""
    if request.inference == "likelihood" and fitted.sample.entry is not None:
        raise DataError(f"With delayed entry, use {option('inference', 'information')}.")
    if request.inference != "likelihood" and fitted.has_rows and has_closed_form(fitted):
        return _closed_form_tables(fitted, codes, atoms, request)
    points = np.column_stack([atoms, np.full(len(atoms), _FIRST_CAUSE)])
    return [
        point_table(with_cause_first(fitted, code, n_causes), points, request) for code in codes
    ]


def _closed_form_tables(
    fitted: Distribution, codes: Sequence[int], atoms: Ints, request: TableOptions
) -> list[pl.DataFrame]:
    """Return each cause's table from Aalen and Johansen's formula."""
    curve = AalenJohansen(fitted.sample)
    steps = curve.steps(atoms)
    end = _end_of_observation(fitted.sample, curve)
    last_known_step = curve.steps(np.array([end - 1]))[0]
    # From the end on, any part of the survivors may have ended by any one cause.
    unknown_mass = np.where(atoms >= end, curve.survival[last_known_step], 0.0)
    row_codes = codes_of(fitted, fitted.sample.rows)
    tables = []
    for code in codes:
        of_cause = row_codes == code
        incidence = curve.incidence(of_cause)
        estimate = incidence[steps]
        bounds = None
        if request.bounds:
            lower = incidence[np.minimum(steps, last_known_step)]
            bounds = (lower, lower + unknown_mass)
        if request.inference is None:
            tables.append(results_table(estimate, bounds=bounds))
            continue
        errors = _errors(fitted, curve, of_cause, incidence, steps, request)
        reasons = _withhold_misleading(errors, estimate, unknown_mass > 0)
        tables.append(results_table(estimate, errors, bounds, reasons))
    return tables


def _end_of_observation(sample: RankedSample, curve: AalenJohansen) -> int:
    """Return the first atom at which nobody is known to be at risk."""
    unwatched = first_gap_in_risk_set(sample)
    if unwatched is not None:
        return unwatched
    last_start = int(sample.rows[:, 0, 0].max())
    return last_start if curve.survival[-1] > 0 else last_start + 1


def _withhold_misleading(
    errors: Uncertainty, estimate: Floats, is_undetermined: Bools
) -> list[tuple[str, Bools]]:
    """Set misleading confidence limits to NaN in place, and return each reason with its rows.

    Limits are removed where they have no width, where the estimate is 0 or 1, and where the data do
    not determine it. In the last case the standard error is removed too.
    """
    reasons = [
        (_CANNOT_VARY, has_no_width(errors.conf_low, errors.conf_high)),
        (_AT_AN_END, is_at_an_end(estimate)),
        (NOT_DETERMINED, is_undetermined),
    ]
    for _, rows in reasons:
        errors.drop_limits(rows)
    errors.std_error[is_undetermined] = np.nan
    return reasons


def _errors(
    fitted: Distribution,
    curve: AalenJohansen,
    of_cause: Bools,
    incidence: Floats,
    steps: Ints,
    request: TableOptions,
) -> Uncertainty:
    """Return the standard errors and confidence limits of one cause's incidence at `steps`.

    `of_cause` marks that cause's events, and `incidence` is its estimate at every step.
    """
    # Times between the same two events share their errors, which are computed once.
    is_asked = np.zeros(len(incidence), dtype=np.bool_)
    is_asked[steps] = True
    distinct_steps = np.flatnonzero(is_asked)
    estimand = Estimand(
        fitted,
        incidence[distinct_steps],
        Refit(partial(reweighted_incidence, fitted.sample, of_cause, distinct_steps)),
        variances=lambda: curve.variances(of_cause, distinct_steps, fitted.units),
        interval=probability_interval,
    )
    errors = estimate_errors(estimand, request.inference, request.plan, request.level)
    places = (np.cumsum(is_asked) - 1)[steps]
    return Uncertainty(*(column[places] for column in errors))
