"""What the pattern of censoring says about how far a fit can be trusted."""

import numpy as np
import polars as pl

from bicens._arrays import Bools
from bicens._curves.axes import CAUSE
from bicens._curves.distribution import Distribution
from bicens._curves.risk import first_unwatched_atom, is_right_censored
from bicens._errors import ConvergenceWarning, DataWarning, warn
from bicens._runtime.native import Spans
from bicens._runtime.options import either, option

# Times with at most this many values count as discrete, whatever the size of the sample.
_FEW_VALUES = 40
_MANY_LINES = 20
# The share of a life table's events whose intervals hold no other row's left limit.
_IN_CELLS = 0.9


def is_exact(rows: Spans) -> Bools:
    exact: Bools = (rows[..., 0] % 2 == 0) & (rows[..., 1] - rows[..., 0] == 1)
    return exact


def starts_at_zero(fitted: Distribution, position: int) -> bool:
    """Whether a left limit of 0 says nothing, because no time on the axis can be 0 or less."""
    axis, rows = fitted.axes[position], fitted.sample.rows[:, position]
    return bool(axis.scale.has_zero and axis.values[1] == 0 and rows[:, 1].min() > 3)


def censoring_counts(fitted: Distribution) -> pl.DataFrame:
    """The number of observations of each kind on each axis."""
    counts = fitted.sample.counts
    table = []
    for position, axis in enumerate(fitted.axes):
        rows = fitted.sample.rows[:, position]
        exact = is_exact(rows)
        open_left = rows[:, 0] // 2 <= starts_at_zero(fitted, position)
        open_right = axis.times_at(rows[:, 1]) == np.inf
        kinds = {
            "exact": exact,
            "interval": ~exact & ~open_left & ~open_right,
            "left-censored": open_left & ~open_right,
            "right-censored": ~open_left & open_right,
            "missing": open_left & open_right,
        }
        table.append({"axis": axis.name} | {kind: counts @ rows for kind, rows in kinds.items()})
    return pl.DataFrame(table)


def cautions(fitted: Distribution) -> list[tuple[str, type[Warning]]]:
    """What every user of this fit should be told."""
    found = [
        (_not_converged(fitted), ConvergenceWarning),
        (_inconsistency(fitted), DataWarning),
        (_unwatched(fitted), DataWarning),
    ]
    return [(message, category) for message, category in found if message]


def finely_spread_axis(fitted: Distribution) -> str | None:
    """An axis whose censoring times are too many for a normal limit at the rate √n.

    That limit needs many observations at each, which fails once they outgrow the cube root of n.
    """
    rows, counts = fitted.sample.rows, fitted.sample.counts
    exact = is_exact(rows)
    if len(fitted.axes) == 1:
        # On one axis, a fair share of exact times restores the rate.
        has_exact_times = counts @ exact[:, 0] >= counts.sum() / 10
        if has_exact_times or is_right_censored(fitted.axes[0], rows[:, 0]):
            return None
    if all(axis.name == CAUSE for axis in fitted.axes[1:]) and _is_life_table(fitted):
        return None
    for position, axis in enumerate(fitted.axes):
        censored = rows[~exact[:, position], position]
        inspections = np.isfinite(axis.times_at(np.unique(censored // 2 * 2))).sum()
        if inspections > max(_FEW_VALUES, 3 * counts.sum() ** (1 / 3)):
            return axis.name
    return None


def _is_life_table(fitted: Distribution) -> bool:
    """Say whether most events lie between neighbouring limits, and so are as good as exact."""
    axis, spans = fitted.axes[0], fitted.sample.rows[:, 0]
    has_ended = axis.times_at(spans[:, 1]) < np.inf
    starts = np.unique(spans[:, 0])
    # A row that starts inside an event's interval leaves their order open.
    n_starts_held = np.diff(np.searchsorted(starts, spans), axis=1)[:, 0]
    is_cell = has_ended & (n_starts_held == 1)
    return bool(fitted.sample.counts @ is_cell >= _IN_CELLS * (fitted.sample.counts @ has_ended))


def warn_of_weights(fitted: Distribution) -> None:
    """The estimate is the same for either type of weights, so only errors give this warning."""
    if fitted.doubt:
        warn(fitted.doubt)


def warn_if_finely_spread(fitted: Distribution, method: str) -> None:
    if name := finely_spread_axis(fitted):
        smaller = round(fitted.sample.counts.sum() ** (2 / 3))
        others = "" if fitted.units else f"; for another statistic, bootstrap() with m={smaller}"
        warn(
            f"The censoring times of {name!r} are finely spread, so the estimate converges more "
            f"slowly than √n and {method} is not valid. Use {option('inference', 'likelihood')}"
            + either(f" in tidy() or quantiles(){others}.", ".")
        )


def _not_converged(fitted: Distribution) -> str | None:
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


def _inconsistency(fitted: Distribution) -> str | None:
    """Looks for lines, exact on a continuous scale, on which no wholly exact row falls."""
    if len(fitted.axes) == 1 or max(len(axis.values) for axis in fitted.axes) <= _FEW_VALUES:
        return None
    rows, counts = fitted.sample.rows, fitted.sample.counts
    exact = is_exact(rows)
    if not exact.any():
        return None
    points = exact.all(axis=1)
    for position, axis in enumerate(fitted.axes):
        times, here = rows[:, position, 0], exact[:, position]
        lines = here & ~points
        if not lines.any():
            continue
        empty = counts[lines] @ ~np.isin(times[lines], times[points])
        values = len(np.unique(times[here]))
        is_continuous = values > _FEW_VALUES and 10 * values > counts @ here
        if is_continuous and empty >= max(_MANY_LINES, float(counts @ lines) / 10):
            return (
                f"{empty:,.0f} observations are exact on {axis.name!r}, at a time that no wholly "
                "exact observation shares, and censored on another axis. For such data the "
                "nonparametric MLE is not consistent: it can stay biased in any size of sample. "
                + _consistent_instead(fitted)
            )
    return None


def _consistent_instead(fitted: Distribution) -> str:
    rows = fitted.sample.rows
    ends = [2 * len(axis.values) - 2 for axis in fitted.axes]
    if (is_exact(rows) | (rows[:, :, 1] == ends)).all():
        name = either("bicens.dabrowska", "`bicens dabrowska`")
        return f"For right-censored times use {name}" + (", two at a time." if ends[2:] else ".")
    return "Fit each time alone for its own distribution. For the joint one, " + either(
        "coarsen the times with bicens.group, on breaks so close that it does not warn of a "
        "bias, or model it with copula.",
        "model it with `bicens copula`.",
    )


def _unwatched(fitted: Distribution) -> str | None:
    if (atom := first_unwatched_atom(fitted.sample)) is None:
        return None
    axis = fitted.axes[0]
    return (
        f"Nobody is known to be at risk just after {axis.scale.to_values(axis.values[atom // 2])}, "
        "though rows enter later. The estimate assumes that nothing happened in between; the data "
        "allow any lower survival from there on. Fit the later entrants on their own."
    )
