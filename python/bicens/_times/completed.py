"""Times in completed units, such as ages in whole years, where k stands for [k, k + 1)."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._frames.tables import refuse_rows
from bicens._runtime.options import either, option
from bicens._times.scales import Scale

if TYPE_CHECKING:
    from bicens._times.intervals import Intervals

# With fewer rows censored at the start of the last unit, its lack of survivors may be chance.
_FEWEST_CENSORED = 5
# The share of the events whose intervals must be one unit wide.
_MOSTLY = 0.9
# In a smaller sample, the bias from widening current-status ages is far below the error.
_FEWEST_ASKED = 100


def through_last_unit(left: Floats, right: Floats, scale: Scale, where: str) -> Floats:
    """Return the right limits of [left, right + 1), after checking that the limits are whole."""
    counts_units = scale.is_float or scale.dtype == pl.Date or not scale.dtype.is_integer()
    if not counts_units or isinstance(scale.dtype, pl.Datetime) or scale.origin:
        raise DataError(
            f"{where}: these are {scale.dtype} values, and {option('completed')} is for whole "
            "numbers, dates and whole days. Leave it out, or give each time's two limits."
        )
    refuse_rows(
        (left != np.floor(left)) | (right != np.floor(right)),
        where,
        f"is not a whole number, as {option('completed')} needs",
        "Count the times in their own unit, such as months, or give each time's two limits.",
    )
    return right + 1


def doubt_last_unit(time: "Intervals", counts: Floats) -> str | None:
    """Return a warning if the unit in which follow-up ended counts for events alone.

    Someone interviewed at 24 who married at 24 is an event of that year. One who has not married is
    not known to outlast the year, and so is not at risk in it. The bias is in every year that has
    interviews, but it shows only in the last, which has events and no survivor.
    """
    left, right = time.left, time.right
    is_open = right == np.inf
    start = left.max(where=is_open, initial=-np.inf)
    is_last = ~is_open & (right > start)
    if start == -np.inf or not is_last.any():
        return None
    end = right[is_last].max()
    if not ((left[is_last] == start) & (right[is_last] == end)).all():
        return None
    n_censored = counts @ (is_open & (left == start))
    n_events = counts @ is_last
    is_one_unit = np.isclose(right[~is_open] - left[~is_open], end - start)
    are_units = np.average(is_one_unit, weights=counts[~is_open]) >= _MOSTLY
    if not are_units or n_censored < max(_FEWEST_CENSORED, n_events / 2):
        return None
    first, last = (str(time.scale.to_values(it)).removesuffix(".0") for it in (start, end))
    return (
        f"{time.where}: {n_censored:,.0f} rows are censored at {first}, and {n_events:,.0f} have "
        f"their event between {first} and {last}, but none is known to reach {last}. So the last "
        "year, or other unit, of each row's follow-up seems to count for events alone, which "
        "overstates the risk. Count only the units that were followed to their end: where an event "
        "fell in the unit of that row's last interview, censor the row at the start of that unit."
    )


def doubt_completed_inspections(name: str, left: Floats, right: Floats) -> str | None:
    """Return a warning of current-status times that were widened to the ends of their units."""
    if len(left) < _FEWEST_ASKED or not np.isin(right[right < np.inf], left).any():
        return None
    middle = either(f"CurrentStatus(pl.col({name!r}) + 0.5, ...)", "a column with 0.5 added")
    return (
        f"Column {name!r} gives each inspection only to a completed unit. A yes was taken at the "
        "end of that unit and a no at its start, which biases the curve where it is steep. Put the "
        f"inspections at the middle of their units, with {middle} and no {option('completed')}."
    )
