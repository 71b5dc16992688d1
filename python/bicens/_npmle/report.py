"""This module writes the summary of a nonparametric MLE.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. A *maximiser* is any distribution that attains the maximum of the likelihood. A fit that was
saved without its rows reads its totals from `fitted.kept`.
"""

from typing import Any

import polars as pl

from bicens._curves.diagnostics import (
    cautions,
    censoring_counts,
    finely_spread_axis,
    starts_at_zero,
)
from bicens._curves.distribution import Distribution
from bicens._curves.units import design_facts
from bicens._errors import DataError
from bicens._results.summary import Summary, summarise
from bicens._runtime.options import either, option

_CONVENTIONS = {"right": "(left, right]", "left": "[left, right)", "both": "[left, right]"}
_UNIQUE = "yes"
_NOT_UNIQUE = "no: other masses fit as well"
# A summary lists at most this many masses, so that it fits on a screen.
_REGIONS_SHOWN = 10
# The check of uniqueness visits every maximal intersection. With more distinct rows than this, it
# would keep a summary waiting for over a few seconds.
_MOST_ROWS_CHECKED = 100_000


def summary(fitted: Distribution, n_obs: float, masses: pl.DataFrame) -> Summary:
    """Summarise the solver's result, the kinds of censoring and the largest masses."""
    estimate = fitted.estimate
    settings = fitted.settings
    if fitted.has_rows:
        uniqueness = _uniqueness(fitted)
        design = design_facts(fitted.weight_type, fitted.units)
        censoring = censoring_counts(fitted)
        # After a caution, no interval is to be trusted until it has been dealt with.
        notes = _notes(fitted) + (_cautions(fitted) or [_next_step(fitted)])
    else:
        uniqueness = fitted.kept.uniqueness
        design = fitted.kept.design
        censoring = fitted.kept.censoring
        notes = fitted.kept.notes
    facts = {
        "Observations": n_obs,
        "Distinct rows": n_distinct(fitted),
        "Intervals": _conventions(fitted),
        "Log-likelihood": estimate.loglik,
        "Solver": f"{settings.method} on {settings.support} support, {estimate.n_iter} iterations",
        "Converged": fitted.converged,
        "Optimality gap": f"{estimate.gap:.1e} (tolerance {settings.tol:g})",
        "Regions with mass": masses.height,
        "Masses unique": uniqueness,
    }
    facts |= design
    caption = "Masses"
    if masses.height > _REGIONS_SHOWN:
        caption = f"The {_REGIONS_SHOWN} largest masses"
        masses = masses.sort("mass", descending=True, maintain_order=True).head(_REGIONS_SHOWN)
    tables = {"Observations by kind": censoring, caption: masses}
    return summarise("Nonparametric maximum likelihood", facts, tables, notes)


def n_distinct(fitted: Distribution) -> int:
    """Return the number of distinct rows that were fitted."""
    return len(fitted.sample.rows) if fitted.has_rows else int(fitted.kept.n_distinct)


def facts_to_keep(fitted: Distribution) -> dict[str, Any]:
    """Return all that `summary` and `glance` take from the rows, for a fit that will lack them."""
    uniqueness = _uniqueness(fitted)
    facts: dict[str, Any] = {
        "n_distinct": n_distinct(fitted),
        "uniqueness": uniqueness,
        "design": design_facts(fitted.weight_type, fitted.units),
        "censoring": censoring_counts(fitted),
        "notes": _notes(fitted) + _cautions(fitted),
    }
    if uniqueness in (_UNIQUE, _NOT_UNIQUE):
        facts["is_unique"] = uniqueness == _UNIQUE
    return facts


def _conventions(fitted: Distribution) -> str:
    """Say which ends of the intervals are closed: once, or for each axis if the axes differ."""
    brackets = {axis.name: _CONVENTIONS[axis.closed] for axis in fitted.axes}
    if len(set(brackets.values())) == 1:
        described = brackets[fitted.axes[0].name]
    else:
        described = ", ".join(f"{name} {bracket}" for name, bracket in brackets.items())
    return f"{described}; equal limits are exact"


def _uniqueness(fitted: Distribution) -> str:
    """Say in words whether the masses are unique, or why that was not checked."""
    if len(fitted.axes) > 1 and len(fitted.sample.rows) > _MOST_ROWS_CHECKED:
        return "not checked at this size; the fit's `unique` does so"
    try:
        return _UNIQUE if fitted.is_unique else _NOT_UNIQUE
    except DataError:
        return "not known: there are too many regions to check"


def _notes(fitted: Distribution) -> list[str]:
    """Return the notes beneath the summary that say how to read the fit."""
    notes = [
        "The data do not say where mass lies inside a region: estimates count it at the upper "
        "corner, and the bounds give the range over every maximiser."
    ]
    if any(starts_at_zero(fitted, position) for position in range(len(fitted.axes))):
        notes.append("Where all times are positive, a left limit of 0 is counted as an open end.")
    if fitted.sample.entry is not None:
        notes.append(
            "With delayed entry, the estimate is conditional on outliving the first entry."
        )
    if fitted.doubt:
        notes.append(fitted.doubt)
    return notes


def _cautions(fitted: Distribution) -> list[str]:
    """Return the messages of the warnings that the fit gave."""
    return [message for message, _ in cautions(fitted)]


def _next_step(fitted: Distribution) -> str:
    """Return advice on which intervals suit this fit, and on which regression to use."""
    advice = f"For confidence intervals, give {option('inference', 'likelihood')}"
    advice += either(" to tidy()", "")
    if finely_spread_axis(fitted):
        advice += ": the censoring times are too finely spread for standard errors"
    else:
        advice += f", or {option('inference', 'information')} for standard errors too"
    regressions = "icreg" if len(fitted.axes) == 1 else "copula or icreg"
    return f"{advice}. For covariates, use {regressions}."
