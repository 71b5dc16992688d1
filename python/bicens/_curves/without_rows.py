"""This module strips a fitted distribution of its rows, for a fit that is saved without them.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. Times are coded as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1
is the open gap after it. `NoRows` is the placeholder that stands where the rows were, and keeps a
few totals.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bicens._curves.distribution import Distribution
from bicens._curves.risk import is_right_censored
from bicens._results.no_rows import NoRows

_NOTE = (
    "This fit was saved without its rows, so it gives estimates, but no errors, intervals, bounds "
    "or numbers at risk."
)


def without_rows(fitted: Distribution, notes: list[str], **facts: Any) -> Distribution:
    """Return the masses alone, with a `NoRows` that holds `facts` in the place of the sample.

    An axis lists every row's limits, so each is cut down to those of the regions that have mass.
    `notes` are those of the fit's summary, which gains one on what the fit lacks.
    """
    axes = []
    regions = fitted.estimate.regions.copy()
    for position, axis in enumerate(fitted.axes):
        spans = regions[:, position]
        limits = axis.times_at(spans)
        coarser = replace(axis, values=np.union1d(limits, [-np.inf, np.inf]))
        # An end in the gap after a limit (an odd atom) stays in the gap after that limit.
        regions[:, position] = coarser.atoms(limits) + spans % 2
        axes.append(coarser)
    right_censored = [
        is_right_censored(axis, fitted.sample.rows[:, position])
        for position, axis in enumerate(fitted.axes)
    ]
    has_entry = fitted.sample.entry is not None
    # The warning about survey weights can quote a row's weight, and concerns only standard errors.
    notes = [*(note for note in notes if note != fitted.doubt), _NOTE]
    sample: Any = NoRows(right_censored=right_censored, has_entry=has_entry, notes=notes, **facts)
    units: Any = None if fitted.units is None else NoRows()
    estimate = fitted.estimate._replace(regions=regions)
    return replace(
        fitted, axes=tuple(axes), sample=sample, estimate=estimate, doubt=None, units=units
    )
