"""This module prepares the curves of cumulative incidence, and their bands, for drawing.

A *band* is a curve's pointwise confidence interval. The *bounds* of a quantity are its least and
greatest values over all distributions that maximise the likelihood. They are not confidence limits.
Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the
open gap after it.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._curves.axes import Axis
from bicens._curves.diagnostics import finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.plots.canvas import Curve
from bicens._curves.plots.curves import band_level
from bicens._curves.tidy import Inference, TableOptions
from bicens._incidence.aalen_johansen import has_closed_form
from bicens._incidence.tidy import incidence_tables
from bicens._runtime.options import check_choice

# For each kind of inference, a band without a closed form is computed at no more than this many
# times. The likelihood refits for each time, so it gets fewer.
_BAND_POINTS = {"information": 300, "likelihood": 25}


def incidence_curves(
    fitted: Distribution, names: Sequence[str], causes: object, group: str, level: float | None
) -> list[Curve]:
    """Return a curve for each of the chosen `causes`, with a band at `level` unless that is None.

    `names` are those of all the fit's causes, which None chooses. `group` begins each label.
    """
    fitted = fitted.for_limits(strict=True)
    axis = fitted.axes[0]
    chosen = list(names)
    if causes is not None:
        chosen = [str(cause) for cause in np.atleast_1d(np.asarray(causes)).tolist()]
    for name in chosen:
        check_choice("causes", name, names)
    codes = [names.index(name) + 1 for name in chosen]
    atoms = _step_atoms(fitted)
    level = band_level(fitted, level)
    request = TableOptions("cdf", bounds=fitted.has_rows and not has_closed_form(fitted))
    tables = [
        table.with_columns(time=axis.times_at(atoms), atom=atoms)
        for table in incidence_tables(fitted, codes, len(names), atoms, request)
    ]
    if level:
        bands = _bands(fitted, codes, len(names), atoms, level)
        tables = [
            table.join(band, on="atom", how="left", maintain_order="left")
            for table, band in zip(tables, bands, strict=True)
        ]
    curves: list[Curve] = []
    for name, table in zip(chosen, tables, strict=True):
        cause = _cause_label(fitted.axes[1], name)
        label = f"{group}: {cause}" if group else cause
        # The causes share their numbers at risk, so only the first curve shows them.
        at_risk_label = None if curves else group
        finite = table.filter(pl.col("time") < np.inf)
        curves.append(
            Curve(label, finite, False, level, axis, fitted.sample, 0, at_risk_label, group)
        )
    return curves


def _cause_label(causes: Axis, name: str) -> str:
    """Return a cause's words in the legend. A mere code is put after the name of its column."""
    is_code = not any(character.isalpha() for character in name)
    return f"{causes.title} = {name}" if is_code and causes.title else name


def _step_atoms(fitted: Distribution) -> Ints:
    """Return the atoms at which a curve or its bounds can change."""
    axis = fitted.axes[0]
    limits = fitted.estimate.regions[:, 0].astype(np.int64).ravel() // 2 * 2
    last_atom = 2 * len(axis.values) - 2
    atoms: Ints = np.unique(np.minimum([limits, limits + 1], last_atom))
    if has_closed_form(fitted) or not fitted.has_rows:
        # No bounds are drawn, so the finite limits themselves are enough.
        atoms = atoms[(atoms % 2 == 0) & np.isfinite(axis.times_at(atoms))]
    return atoms


def _bands(
    fitted: Distribution, codes: Sequence[int], n_causes: int, atoms: Ints, level: float
) -> list[pl.DataFrame]:
    """Return each cause's confidence limits at all the atoms, or at some if that is slow."""
    inference: Inference = "information"
    if not has_closed_form(fitted):
        inference = "likelihood" if finely_spread_axis(fitted) else "information"
        atoms = _evenly_by_rank(atoms, _BAND_POINTS[inference])
    request = TableOptions("cdf", inference=inference, level=level)
    tables = incidence_tables(fitted, codes, n_causes, atoms, request)
    return [table.select("conf_low", "conf_high", atom=atoms) for table in tables]


def _evenly_by_rank(atoms: Ints, count: int) -> Ints:
    """Return at most `count` of the atoms, evenly spaced by rank."""
    places = np.linspace(0, len(atoms) - 1, count).round()
    return atoms[np.unique(places).astype(np.int64)]
