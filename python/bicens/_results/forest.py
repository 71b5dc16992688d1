"""A forest plot gives each coefficient a line, with its estimate and its 95% interval.

A `tidy` table has a row for each coefficient, with its name in the column `term`. In a model of two
times, a name begins with a prefix for the member of the pair, as in "first.age".
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._formulas.term_names import columns_by_name, find_name, readable_label
from bicens._results.plots import (
    GREY,
    PALETTE,
    axes_or_new,
    legend_above,
    line_style,
    literal_label,
)
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES = ("estimate", "conf_low", "conf_high")
_MARKERS = "os^D"
# Beyond this log ratio, an axis of ratios could overflow, so the coefficients are drawn instead.
_LARGEST_LOG = 100
# An axis has at most this many ticks, which fit beside the terms' labels in a journal's column.
_MOST_TICKS = 5
# A longer label is wrapped, so that it leaves room for the intervals.
_LABEL_WIDTH = 22
# This matches a space after "×", or after a comma that is not in a call or a band of values.
_LABEL_BREAK = re.compile(r"(?<=×) |(?<=,) (?![^(\[]*[)\]])")
# The labels share this height in points, about that of the axes in a journal's column.
_LABELS_HEIGHT = 150


def plot_forest(
    tables: Mapping[str, pl.DataFrame],
    terms: Sequence[str] | None,
    ratio_name: str | None,
    ax: "Axes | None",
    member_names: Mapping[str, str] | None = None,
) -> "Axes":
    """Draw a forest plot of the coefficients of one or more fits, and return its axes.

    `tables` maps each fit's label in the legend to its `tidy` table. A single table with an empty
    label gets no legend. `terms` chooses the coefficients, and None means all. With a `ratio_name`,
    such as "hazard ratio", their exponentials are drawn on a log axis. `member_names` maps prefixes
    such as "first" to the words that the labels show.
    """
    stacked = pl.concat(tables.values())
    # A group may lack a level, and so a coefficient.
    every_term = stacked.select("term").unique(maintain_order=True)
    ax, shown = term_axes(every_term, terms, ax, member_names)
    values = [
        shown.join(table, on="term", how="left", maintain_order="left").select(_VALUES).to_numpy()
        for table in tables.values()
    ]
    if ratio_name is not None and (np.abs(values) > _LARGEST_LOG).any():
        ratio_name = None
    if ratio_name is not None:
        values = list(np.exp(values))
        ax.set_xscale("log")
    mark_no_effect(ax, shown, 0 if ratio_name is None else 1)
    size = marker_size(shown.height * len(tables))
    spread = min(0.2 * len(tables), 0.7)
    keys = []
    for place, (estimates, lows, highs) in enumerate(map(np.transpose, values)):
        # The tables lie side by side, centred on their term's line.
        rows = np.arange(shown.height) + spread * ((place + 0.5) / len(tables) - 0.5)
        colour = line_style(place)[0]
        # Neighbours differ in their markers too, for print in grey, and so do equal colours.
        marker = _MARKERS[sum(divmod(place, len(PALETTE))) % len(_MARKERS)]
        ax.hlines(rows, lows, highs, color=colour)
        keys += ax.plot(estimates, rows, marker, color=colour, markersize=size)
    if ratio_name is not None:
        _label_ratio_axis(ax, ratio_name)
    if any(tables):
        legend_above(ax, keys, list(map(literal_label, tables)))
    return ax


def term_axes(
    table: pl.DataFrame,
    terms: Sequence[str] | None,
    ax: "Axes | None",
    member_names: Mapping[str, str] | None = None,
) -> tuple["Axes", pl.DataFrame]:
    """Label the y axis with the chosen coefficients, and return the axes and their table rows.

    `terms` chooses the coefficients, and None means all. Intercepts would dwarf the rest, so they
    are left out unless nothing else is chosen. A coefficient that is asked for by its exact name
    has that name as its label. In the other labels, `member_names` has the words that replace
    prefixes such as "first".
    """
    names = [terms] if isinstance(terms, str) else list(terms or ())
    if names:
        table = _rows_of_names(table, names)
    slopes = table.filter(~_is_intercept(table))
    shown = slopes if slopes.height else table
    if not shown.height:
        raise DataError("The fit has no coefficients to plot. Add covariates to the formula.")
    ax = axes_or_new(ax)
    labels = [
        term if term in names else _wrapped(_label(term, member_names or {}))
        for term in shown["term"]
    ]
    most_lines = max(label.count("\n") + 1 for label in labels)
    size = float(np.clip(_LABELS_HEIGHT / (shown.height * most_lines), 3, 9))
    ax.set_yticks(range(shown.height), list(map(literal_label, labels)), fontsize=size)
    ax.set_ylim(shown.height - 0.5, -0.5)
    ax.set_xlabel("coefficient (95% CI)")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=_MOST_TICKS, steps=[1, 2, 5, 10])
    return ax, shown


def mark_no_effect(ax: "Axes", shown: pl.DataFrame, value: float) -> None:
    """Draw a vertical line at the value that means no effect, unless only intercepts are shown."""
    if not _is_intercept(shown).all():
        ax.axvline(value, color=GREY, linewidth=0.8)


def marker_size(n_markers: int) -> float:
    """Return a marker size, in points, at which `n_markers` markers fit above one another."""
    return float(np.clip(100 / n_markers, 1.5, 5))


def _rows_of_names(table: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return the rows of a `tidy` table that the user's `names` select, in that order.

    The name of a factor selects all its coefficients.
    """
    positions = columns_by_name(table["term"].to_list())
    found = [find_name(name, positions) or name for name in names]
    for name in found:
        check_choice("terms", name, positions)
    rows = dict.fromkeys(position for name in found for position in positions[name])
    return table[list(rows)]


def _is_intercept(table: pl.DataFrame) -> pl.Series:
    """Say for each row of a table whether its term is the intercept of an equation."""
    return table["term"].str.contains(r"(^|\.)Intercept$")


def _label(term: str, member_names: Mapping[str, str]) -> str:
    """Return a coefficient's label, such as "treated, rx: Lev" for first.rx[T.Lev]."""
    prefix, _, rest = term.partition(".")
    if prefix in member_names:
        return f"{member_names[prefix]}, {readable_label(rest)}"
    return readable_label(term)


def _wrapped(label: str) -> str:
    """Break a long label into lines: after its member and its factors, and then between words."""
    if len(label) <= _LABEL_WIDTH:
        return label
    return "\n".join(
        textwrap.fill(part, _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False)
        for part in _LABEL_BREAK.split(label)
    )


def _label_ratio_axis(ax: "Axes", ratio_name: str) -> None:
    """Give a log axis of ratios its label, and ticks at round numbers that are written out."""
    low, high = ax.get_xlim()
    ticks = _ratio_ticks(low, high)
    # Ratios close to 1 need many digits, and large ones are shorter with an exponent.
    ax.set_xticks(ticks, [f"{tick:.12g}" if tick < 2 else f"{tick:.5g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(f"{ratio_name} (95% CI)")


def _ratio_ticks(low: float, high: float) -> Floats:
    """Return a few round numbers between two ratios, with 1 among them if it lies between."""
    from matplotlib.ticker import MaxNLocator

    def within(ticks: Floats) -> Floats:
        """Return those ticks that lie on the axis."""
        return ticks[(low <= ticks) & (ticks <= high)]

    if high / low < 3:
        # So short a log axis is nearly linear, and even steps suit it.
        # Ticks within a percent of each other have long labels, so fewer of them fit.
        n_steps = 2 if high / low < 1.01 else _MOST_TICKS - 1
        locator = MaxNLocator(n_steps, steps=[1, 2, 2.5, 5, 10])
        return within(np.asarray(locator.tick_values(low, high)))
    exponents = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for multiples in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
        ticks = within(np.outer(10**exponents, multiples).ravel())
        if len(ticks) <= _MOST_TICKS:
            return ticks
    # Powers of ten have long labels, so fewer of them fit.
    stride = np.ceil(np.log10(high / low) / (_MOST_TICKS - 1))
    return within(10 ** exponents[exponents % stride == 0])
