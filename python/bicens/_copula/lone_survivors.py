"""This module reads pairs, and leaves out the members who entered late without a partner.

A late entrant who is alone is often so because the partner has failed, and under dependence that
raises its own hazard. Its term would have to be conditioned on the partner's failure, at an entry
and with covariates that the table does not hold. The pairs that entered whole give valid estimates
whatever made the others lone.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._copula.advice import margins_alone
from bicens._durations.reading import Reading
from bicens._durations.sample import DurationSample
from bicens._errors import holding_warnings
from bicens._frames.numbering import THE_DATA, row_number
from bicens._frames.rows import Rows
from bicens._margins.units import MarginRequest, read_units
from bicens._runtime.cautions import caution, keeping_cautions
from bicens._times.intervals import Intervals

# Partners without an entry are taken to have failed before enrolment only if at least this many
# ended before the other member's entry. Fewer may well be a coincidence.
_FEWEST_EARLY_FAILURES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class CopulaRequest(MarginRequest):
    """A CopulaRequest says what `copula` reads from a table."""

    left_out: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The positions of the rows that are not to be read."""

    def amended(self, rows: Rows) -> tuple[Rows, list[pl.Series]]:
        """Drop the rows that are to be left out, and amend the rest as for any margins."""
        return super().amended(rows.take(~np.isin(rows.index, self.left_out)))

    def checked(self, time: Intervals) -> Intervals:
        """Raise each left limit to its entry, and take a missing time as never having entered.

        An entry beside a missing time is no sign of life: both members often share that column.
        """
        time = super().checked(time)
        if time.entry is None:
            return time
        is_missing = (time.left <= 0) & np.isposinf(time.right)
        entry = np.where(is_missing, -np.inf, time.entry)
        return replace(time, left=np.maximum(time.left, entry), entry=entry)


def read_pairs(
    frame: pl.DataFrame, request: CopulaRequest, family: str
) -> tuple[DurationSample, Reading]:
    """Read the table without its lone survivors, and warn if it had any.

    Under independence a partner's fate says nothing, so that family keeps them.
    """
    if family == "independent" or all(time.entry is None for time in request.times):
        return read_units(frame, request)
    with holding_warnings() as held_warnings, keeping_cautions():
        units, reading = read_units(frame, request)
    is_lone = lone_survivors(units, reading)
    # If all are lone there is no pair at all, which the caller refuses.
    if not is_lone.any() or is_lone.all():
        return read_units(frame, request) if held_warnings else (units, reading)
    assert reading.positions is not None
    positions = reading.positions[:, is_lone]
    left_out = np.unique(positions[positions >= 0])
    caution(_warning(units, reading, left_out))
    # Reading again keeps the coding, the design and every check true to the rows that remain.
    units, reading = read_units(frame, replace(request, left_out=left_out))
    return units, replace(
        reading,
        n_dropped=reading.n_dropped + len(left_out),
        dropped={**reading.dropped, "partner": len(left_out)},
    )


def lone_survivors(units: DurationSample, reading: Reading) -> Bools:
    """Mark the pairs of which one member entered late, and the other did not enter at all.

    A partner that has a time but no entry also counts as not having entered, if the pattern shows
    that such times were recorded in retrospect: other pairs entered whole, all such partners have
    failed, and at least half of them, and at least three, did so by the other member's entry.
    """
    if units.entry is None:
        return np.zeros(len(units), bool)
    is_late = units.entry > 0
    partner_is_late = is_late[::-1]
    if reading.pair is None and not is_late.any(axis=1).all():
        # One of the two times is never truncated, so nothing is lost by its ending early.
        return np.zeros(len(units), bool)
    is_late_alone = is_late & ~partner_is_late
    partner_is_seen = units.is_seen[::-1]
    is_lone: Bools = np.asarray((is_late_alone & ~partner_is_seen).any(axis=0))

    # A partner who failed before the entry may also have been given a time, without an entry.
    # Those who truly were followed from the start would not all have ended, and most so early.
    with_history = is_late_alone & partner_is_seen
    partners_ends = units.limits.right[::-1][with_history]
    n_early = np.count_nonzero(partners_ends <= units.entry[with_history])
    is_selected = (
        is_late.all(axis=0).any()
        and np.isfinite(partners_ends).all()
        and n_early >= max(_FEWEST_EARLY_FAILURES, len(partners_ends) / 2)
    )
    if is_selected:
        is_lone |= with_history.any(axis=0)
    return is_lone


def _warning(units: DurationSample, reading: Reading, left_out: Ints) -> str:
    """Return the warning that names the rows left out, and says how they might be kept."""
    alone = margins_alone(units, len(reading.codings))
    first_row = row_number(int(left_out[0]), THE_DATA)
    return (
        f"Left out {len(left_out):,} of the rows, from row {first_row} (0-based) on, because a "
        "member has a delayed entry without its partner. If the partner had failed by then, the "
        "survivor is at a higher risk than its margin says, and would bias the fit. The pairs that "
        "entered whole give valid estimates. To keep a member whose partner was still at risk, "
        "give that partner a time censored at its entry. If all survivors were enrolled, with or "
        f"without a partner, {alone} can use them all for the margins."
    )
