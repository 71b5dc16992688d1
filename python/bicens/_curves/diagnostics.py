"""These checks read the pattern of censoring, and warn where a fit cannot be trusted.

An *axis* is one time variable of the fit, and `position` is its index. Times are coded as integer
*atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after it. A
*span* (start, end) is the interval of the atoms start ≤ atom < end. The sample's rows are spans, as
rows × axes × 2. Censoring times are *finely spread* if there are so many distinct ones that the
estimate converges more slowly than √n.
"""

import numpy as np
import polars as pl

from bicens._arrays import Bools
from bicens._curves.axes import CAUSE
from bicens._curves.distribution import Distribution
from bicens._curves.risk import first_gap_in_risk_set, is_right_censored
from bicens._errors import ConvergenceWarning, DataWarning, warn
from bicens._runtime.native import Spans
from bicens._runtime.options import either, option

# Times with at most this many values count as discrete, whatever the size of the sample.
_FEW_VALUES = 40
# Fewer half-censored observations than this bring no warning that the estimate is inconsistent.
_MANY_HALF_CENSORED = 20
# In a life table, at least this share of the events' intervals hold no other row's left limit.
_LIFE_TABLE_SHARE = 0.9
# On an axis whose first finite limit is 0, this is the atom of the times just after 0.
ATOM_AFTER_ZERO = 3


def is_exact(rows: Spans) -> Bools:
    """Say whether each span is an exact time. The last dimension of `rows` is (start, end)."""
    start = rows[..., 0]
    end = rows[..., 1]
    exact: Bools = (start % 2 == 0) & (end - start == 1)
    return exact


def starts_at_zero(fitted: Distribution, position: int) -> bool:
    """Say whether a left limit of 0 means no limit, because no time is known to be 0 or less."""
    axis = fitted.axes[position]
    ends = fitted.sample.rows[:, position, 1]
    return bool(axis.scale.has_zero and axis.values[1] == 0 and ends.min() > ATOM_AFTER_ZERO)


def censoring_counts(fitted: Distribution) -> pl.DataFrame:
    """Count the exact, censored and missing observations, in a table with a row for each axis."""
    counts = fitted.sample.counts
    table = []
    for position, axis in enumerate(fitted.axes):
        spans = fitted.sample.rows[:, position]
        exact = is_exact(spans)
        # The limit number 0 is −∞, and the limit number 1 is the first finite one.
        last_open_limit = 1 if starts_at_zero(fitted, position) else 0
        open_left = spans[:, 0] // 2 <= last_open_limit
        open_right = axis.times_at(spans[:, 1]) == np.inf
        kinds = {
            "exact": exact,
            "interval": ~exact & ~open_left & ~open_right,
            "left-censored": open_left & ~open_right,
            "right-censored": ~open_left & open_right,
            "missing": open_left & open_right,
        }
        totals = {kind: counts @ is_of_kind for kind, is_of_kind in kinds.items()}
        table.append({"axis": axis.name} | totals)
    return pl.DataFrame(table)


def cautions(fitted: Distribution) -> list[tuple[str, type[Warning]]]:
    """Return the message and category of each warning that every user of this fit should see."""
    candidates = [
        (_convergence_message(fitted), ConvergenceWarning),
        (_inconsistency_message(fitted), DataWarning),
        (_empty_risk_set_message(fitted), DataWarning),
    ]
    return [(message, category) for message, category in candidates if message]


def finely_spread_axis(fitted: Distribution) -> str | None:
    """Name the first axis with too many censoring times for a normal limit at the rate √n, if any.

    That limit needs many observations at each censoring time, which fails once their number
    outgrows the cube root of n.
    """
    rows = fitted.sample.rows
    counts = fitted.sample.counts
    exact = is_exact(rows)
    if len(fitted.axes) == 1:
        # On one axis, a fair share of exact times restores the rate.
        has_exact_times = counts @ exact[:, 0] >= counts.sum() / 10
        if has_exact_times or is_right_censored(fitted.axes[0], rows[:, 0]):
            return None
    has_one_time = all(axis.name == CAUSE for axis in fitted.axes[1:])
    if has_one_time and _is_life_table(fitted):
        return None
    most_inspections = max(_FEW_VALUES, 3 * counts.sum() ** (1 / 3))
    for position, axis in enumerate(fitted.axes):
        censored_spans = rows[~exact[:, position], position]
        limits = axis.values[np.unique(censored_spans // 2)]
        if np.isfinite(limits).sum() > most_inspections:
            return axis.name
    return None


def _is_life_table(fitted: Distribution) -> bool:
    """Say whether the first time is grouped into periods, as in a life table.

    That is so if nearly all events lie in intervals inside which no other row's left limit falls.
    Such events are as good as exact.
    """
    spans = fitted.sample.rows[:, 0]
    counts = fitted.sample.counts
    has_event = fitted.axes[0].times_at(spans[:, 1]) < np.inf
    starts = np.unique(spans[:, 0])
    # A row that starts inside an event's interval leaves the order of the two unknown.
    n_starts_held = np.diff(np.searchsorted(starts, spans), axis=1)[:, 0]
    is_in_one_period = has_event & (n_starts_held == 1)
    return bool(counts @ is_in_one_period >= _LIFE_TABLE_SHARE * (counts @ has_event))


def warn_if_finely_spread(fitted: Distribution, method: str) -> None:
    """Warn that the named method of inference is not valid, if the rate is slower than √n."""
    axis_name = finely_spread_axis(fitted)
    if not axis_name:
        return
    subsample_size = round(fitted.sample.counts.sum() ** (2 / 3))
    subsampling = f"; for another statistic, bootstrap() with m={subsample_size}"
    if fitted.units:
        # The m-out-of-n bootstrap needs independent rows.
        subsampling = ""
    warn(
        f"The censoring times of {axis_name!r} are finely spread, so the estimate converges more "
        f"slowly than √n and {method} is not valid. Use {option('inference', 'likelihood')}"
        + either(f" in tidy() or quantiles(){subsampling}.", ".")
    )


def _convergence_message(fitted: Distribution) -> str | None:
    """Return why the solver stopped short and what to change, or None if it converged."""
    if fitted.converged:
        return None
    settings = fitted.settings
    stopped = (
        f"The solver stopped after {fitted.estimate.n_iter:,} iterations with an optimality gap "
        f"of {fitted.estimate.gap:.2g}, above {option('tol', settings.tol)}."
    )
    if fitted.estimate.n_iter < settings.max_iter:
        return f"{stopped} On these data, rounding allows no smaller gap. Raise {option('tol')}."
    remedy = "" if settings.method == "newton" else f", or use {option('method', 'newton')}"
    return f"{stopped} Raise {option('max_iter')}{remedy}."


def _inconsistency_message(fitted: Distribution) -> str | None:
    """Return a warning if half-censored rows make the joint estimate inconsistent, or else None.

    A half-censored row is exact on one axis and censored on another, so it is a line. On a
    continuous scale no wholly exact row falls on that line to show where its mass belongs.
    """
    if len(fitted.axes) == 1 or max(len(axis.values) for axis in fitted.axes) <= _FEW_VALUES:
        return None
    rows = fitted.sample.rows
    counts = fitted.sample.counts
    exact = is_exact(rows)
    if not exact.any():
        return None
    is_point = exact.all(axis=1)
    for position, axis in enumerate(fitted.axes):
        atoms = rows[:, position, 0]
        is_exact_on_axis = exact[:, position]
        is_line = is_exact_on_axis & ~is_point
        if not is_line.any():
            continue
        n_empty_lines = counts[is_line] @ ~np.isin(atoms[is_line], atoms[is_point])
        n_values = len(np.unique(atoms[is_exact_on_axis]))
        is_continuous = n_values > _FEW_VALUES and 10 * n_values > counts @ is_exact_on_axis
        are_many = n_empty_lines >= max(_MANY_HALF_CENSORED, float(counts @ is_line) / 10)
        if is_continuous and are_many:
            return (
                f"{n_empty_lines:,.0f} observations are exact on {axis.name!r}, at a time that no "
                "wholly exact observation shares, and censored on another axis. For such data the "
                "nonparametric MLE is not consistent: it can stay biased in any size of sample. "
                + _consistent_alternative(fitted)
            )
    return None


def _consistent_alternative(fitted: Distribution) -> str:
    """Return the advice on which estimator is consistent for these half-censored rows."""
    rows = fitted.sample.rows
    is_open_above = rows[:, :, 1] == [axis.infinite_atom for axis in fitted.axes]
    if (is_exact(rows) | is_open_above).all():
        name = either("bicens.dabrowska", "`bicens dabrowska`")
        ending = ", two at a time." if len(fitted.axes) > 2 else "."
        return f"For right-censored times use {name}{ending}"
    return "Fit each time alone for its own distribution. For the joint one, " + either(
        "coarsen the times with bicens.group, on breaks so close that it does not warn of a "
        "bias, or model it with copula.",
        "model it with `bicens copula`.",
    )


def _empty_risk_set_message(fitted: Distribution) -> str | None:
    """Return a warning if the risk set runs empty before later rows enter, or else None."""
    atom = first_gap_in_risk_set(fitted.sample)
    if atom is None:
        return None
    axis = fitted.axes[0]
    time = axis.scale.to_values(axis.values[atom // 2])
    return (
        f"Nobody is known to be at risk just after {time}, "
        "though rows enter later. The estimate assumes that nothing happened in between; the data "
        "allow any lower survival from there on. Fit the later entrants on their own."
    )
