"""This module writes the summary of Dabrowska's estimate.

A `Surface` is the estimate of the joint survival. Its second differences, the masses at pairs of
event times, can be negative. The *negative mass* is the absolute value of the sum of those that
are.
"""

import polars as pl

from bicens._curves.diagnostics import censoring_counts
from bicens._curves.marginal import Marginal
from bicens._curves.units import design_facts
from bicens._dabrowska.surface import Surface
from bicens._results.fit import as_count
from bicens._results.summary import Summary, format_value, summarise
from bicens._runtime.options import either, option

# The negative mass visits every pair of event times. With more pairs than this, it would keep a
# summary waiting for over a few seconds.
_MOST_CELLS_UNASKED = 500_000_000
_NEGATIVE_MASS = (
    "The estimate has negative masses, so it need not fall everywhere. On continuous times their "
    "sum does not shrink as the sample grows. They offset positive masses close by, so survival is "
    "still consistent, but differences over small cells are not probabilities."
)


def statistics(surface: Surface) -> dict[str, float | None]:
    """Return the numbers of distinct rows and of pairs with both events, and the negative mass.

    The negative mass is None where there are too many event times to compute it quickly.
    """
    counts = surface.sample.counts
    has_both_events = (surface.positions % 2 == 0).all(axis=1)
    n_cells = len(surface.event_times(0)) * len(surface.event_times(1))
    return {
        "n_distinct": len(counts),
        "n_both_events": as_count(counts @ has_both_events),
        "negative_mass": surface.negative_mass if n_cells <= _MOST_CELLS_UNASKED else None,
    }


def summary(surface: Surface, n_obs: float) -> Summary:
    """Summarise the numbers of events, each margin's median, and the negative mass."""
    fit_statistics = statistics(surface)
    negative_mass = fit_statistics["negative_mass"]
    if negative_mass is None:
        negative_mass_text = "not computed at this size; the fit's `negative_mass` does so"
    else:
        negative_mass_text = f"{negative_mass:.4g}"
    facts: dict[str, object] = {
        "Observations": n_obs,
        "Distinct rows": fit_statistics["n_distinct"],
        "Both events seen": fit_statistics["n_both_events"],
        "Negative mass": negative_mass_text,
    }
    facts |= design_facts(surface.weight_type, surface.units)
    kinds = pl.concat(map(censoring_counts, surface.margins))
    medians = pl.Series("median", [_median(Marginal(margin, 0)) for margin in surface.margins])
    table = kinds.drop("interval", "left-censored").with_columns(medians)
    notes = [] if negative_mass == 0 else [_NEGATIVE_MASS]
    if kinds["missing"].sum():
        notes.append("A missing time counts as censored at the start.")
    if surface.doubt:
        notes.append(surface.doubt)
    notes.append(
        f"For confidence intervals, give {option('inference', 'information')}"
        f"{either(' to tidy()', '')}. For covariates, use copula or icreg."
    )
    return summarise("Dabrowska's estimate of joint survival", facts, {"Margins": table}, notes)


def _median(marginal: Marginal) -> str:
    """Return the median as text, or say that the curve does not reach it."""
    median = marginal.quantile(0.5)
    return "not reached" if median is None or median == float("inf") else format_value(median)
