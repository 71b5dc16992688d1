"""This module reads and checks times in completed units, where an age of k means [k, k + 1).

A *unit* here is the unit of time in which the data count, such as a year of age.
"""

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

# The warning about the last unit needs at least this many rows censored at its start. With fewer,
# it may be chance that nobody is known to outlive that unit.
_FEWEST_CENSORED = 5
# Times seem to be in completed units if this share of the events have intervals one unit wide.
_SHARE_OF_ONE_UNIT = 0.9
# The warning about current-status ages needs at least this many rows. In a smaller sample, the bias
# from widening the ages is far below the standard error.
_FEWEST_ASKED = 100


def through_last_unit(left: Floats, right: Floats, scale: Scale, where: str) -> Floats:
    """Return right + 1, since a time in completed units lies in [left, right + 1).

    Limits that are not whole numbers raise a DataError, whose message begins with `where`.
    """
    # Adding 1 must add one unit. It does not to datetimes, to integers too large for floats (the
    # only ones that keep their type on a scale), or to times that count from a shifted origin.
    if scale.dtype.is_integer() or isinstance(scale.dtype, pl.Datetime) or scale.origin:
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


def last_unit_warning(time: "Intervals", counts: Floats) -> str | None:
    """Return a warning if the last year of follow-up counts its events but not its survivors.

    Someone interviewed at 24 who married at 24 is an event of that year. One who has not married is
    not known to outlast the year, and so is not at risk in it. The bias is in every year that has
    interviews, but it shows only in the last, which has events and no survivor.

    So the warning is given if the events after the latest censoring time all share one interval
    that starts there, nearly all events have intervals of that width, and the rows censored there
    are at least half as many as those events. `counts` says how many rows each row stands for.
    """
    left = time.left
    right = time.right
    is_censored = right == np.inf
    is_event = ~is_censored
    start = left.max(where=is_censored, initial=-np.inf)
    is_last_event = is_event & (right > start)
    if start == -np.inf or not is_last_event.any():
        return None
    end = right[is_last_event].max()
    if not ((left[is_last_event] == start) & (right[is_last_event] == end)).all():
        return None
    n_censored = counts @ (is_censored & (left == start))
    n_events = counts @ is_last_event
    is_one_unit = np.isclose(right[is_event] - left[is_event], end - start)
    are_units = np.average(is_one_unit, weights=counts[is_event]) >= _SHARE_OF_ONE_UNIT
    if not are_units or n_censored < max(_FEWEST_CENSORED, n_events / 2):
        return None
    first = time.scale.to_text(start)
    last = time.scale.to_text(end)
    return (
        f"{time.where}: {n_censored:,.0f} rows are censored at {first}, and {n_events:,.0f} have "
        f"their event between {first} and {last}, but none is known to reach {last}. So the last "
        "year, or other unit, of each row's follow-up seems to count for events alone, which "
        "overstates the risk. Count only the units that were followed to their end: where an event "
        "fell in the unit of that row's last interview, censor the row at the start of that unit."
    )


def doubt_completed_inspections(name: str, left: Floats, right: Floats) -> str | None:
    """Return a warning that current-status times in completed units will be widened, or None.

    A yes at age 20 only shows an event before 21, and a no at 20 only shows none before 20. The
    warning is given in a large sample where some age has both answers.
    """
    if len(left) < _FEWEST_ASKED or not np.isin(right[right < np.inf], left).any():
        return None
    middle = either(f"CurrentStatus(pl.col({name!r}) + 0.5, ...)", "a column with 0.5 added")
    return (
        f"Column {name!r} gives each inspection only to a completed unit. A yes was taken at the "
        "end of that unit and a no at its start, which biases the curve where it is steep. Put the "
        f"inspections at the middle of their units, with {middle} and no {option('completed')}."
    )
