"""Survival, hazards and quantiles for rows of covariates, and simulated times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import DataError, warn
from bicens._frames.tables import Data, as_frame, collect
from bicens._likelihood.predictions import (
    broadcast,
    known_limits,
    read_times,
    survival_table,
    time_column,
)
from bicens._likelihood.rectangles import Rectangles
from bicens._margins.fitted_model import FittedModel
from bicens._margins.likelihood import BLOCK_UNITS
from bicens._margins.new_rows import find_pairs, read_members
from bicens._margins.sample import Member
from bicens._runtime.options import check_choice, check_count
from bicens._times.scales import Scale

Quantity: TypeAlias = Literal["survival", "hazard", "quantile"]

# An entry before this share of the time observed hardly changes what survival means.
_EARLY = 0.02
_VAGUE_POWER = 1e9


@dataclass(frozen=True)
class _Asked:
    """Some predictions: a unit for each, what is known of it, and its times or shares."""

    solved: FittedModel
    members: Sequence[Member]
    known: Rectangles
    at: Floats
    """Members × predictions; −∞ for a member of which nothing is asked."""
    place: int
    """The first member of which something is."""
    reach: float

    def survival(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the log of the predicted survival, and its standard error."""
        known = self.known
        has_ended = (times >= known.right).any(axis=0)
        left = np.where(has_ended, known.left, np.maximum(known.left, times))
        logs, errors = self.solved.log_probability(
            self.members, Rectangles(left, known.right), known
        )
        return np.where(has_ended, -np.inf, np.minimum(logs, 0)), _infinite_if_unknown(errors)

    def hazard(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the log of the predicted hazard, and its standard error."""
        times, at_risk = self._times_at_risk(times)
        errors = self.solved.log_hazard_errors(self.members, self.place, times, self.known)
        return self._log_hazard(times, at_risk), _infinite_if_unknown(errors)

    def quantile(self) -> list[Floats]:
        """Return the quantiles, their errors and their lower and upper limits.

        The limits are the times at which the curve meets the limits of survival at the quantile.
        """

        def reaching(logs: Floats) -> Floats:
            return self.solved.times_reaching(self.members, self.place, self.known, logs)

        wanted = np.log1p(-self.at[self.place])
        times = reaching(wanted)
        every = np.full(self.at.shape, -np.inf)
        every[self.place] = np.where(np.isfinite(times), times, 1.0)
        logs, errors = self.survival(every)
        power = np.exp(self.reach * errors / -logs)
        spread = errors / np.exp(self._log_hazard(*self._times_at_risk(every[self.place])))
        # Where survival may be anything from 0 to 1, so may the quantile be any time.
        is_vague = power > _VAGUE_POWER
        earliest = np.maximum(self.known.left[self.place], 0)
        lower = np.where(is_vague, earliest, np.minimum(reaching(wanted / power), times))
        upper = np.where(is_vague, np.inf, np.maximum(reaching(wanted * power), times))
        columns = [times, spread, lower, upper]
        return [np.where(np.isfinite(times), it, np.nan) for it in columns]

    def _times_at_risk(self, times: Floats) -> tuple[Floats, Bools]:
        """Say which times lie within what is known, and put 1 in the place of the others."""
        left = self.known.left[self.place]
        at_risk = (times > np.maximum(left, 0)) & (times < self.known.right[self.place])
        return np.where(at_risk, times, 1.0), at_risk

    def _log_hazard(self, times: Floats, at_risk: Bools) -> Floats:
        logs = self.solved.log_hazard(self.members, self.place, times, self.known)
        return np.where(at_risk, logs, np.nan)


def _infinite_if_unknown(errors: Floats) -> Floats:
    return np.where(np.isnan(errors), np.inf, errors)


def predict(
    solved: FittedModel,
    data: Data,
    asked: dict[str, Any],
    given: Sequence[Any],
    of: Quantity,
    level: float,
) -> pl.DataFrame:
    """`asked` has an entry for each member, and `given` their left and then their right limits."""
    check_choice("of", of, ("survival", "hazard", "quantile"))
    frame, scale, count = as_frame(data), solved.reading.scale, len(asked)
    is_asked = [it is not None for it in asked.values()]
    wanted = [
        it or any(end is not None for end in given[at::count]) for at, it in enumerate(is_asked)
    ]
    members, complete = read_members(solved.reading, frame, wanted)
    own_scale = Scale() if of == "quantile" else scale
    numbers = [read_times(it, frame, own_scale) for it in asked.values()]
    grid = broadcast(numbers + [read_times(it, frame, scale) for it in given], len(complete))
    rows = np.repeat(np.arange(len(complete)), grid.shape[1] // len(complete))
    known = known_limits(grid[count:], zero_refused=True)
    (usable,) = np.nonzero(complete[rows] & ~np.isnan(grid[:count][is_asked]).any(axis=0))
    at, place = np.where(np.isnan(grid[:count]), -np.inf, grid[:count]), is_asked.index(True)
    if of == "quantile":
        _check_shares(at[place, usable], known.right[place])
    reach, found = solved.covariance.critical_value(level), np.full((4, len(rows)), np.nan)
    for start in range(0, len(usable), BLOCK_UNITS):
        some = usable[start : start + BLOCK_UNITS]
        own = [member.take(rows[some]) for member in members]
        batch = _Asked(solved, own, known.take(some), at[:, some], place, reach)
        with np.errstate(all="ignore"):
            if of == "quantile":
                found[:, some] = batch.quantile()
            else:
                pair = (
                    batch.survival(batch.at) if of == "survival" else batch.hazard(batch.at[place])
                )
                found[:2, some] = np.exp(pair[0]), pair[1]
    times = (
        np.where(np.arange(count)[:, None] == place, found[0], -np.inf) if of == "quantile" else at
    )
    strata = [member.strata[rows] for member in members]
    found[:, _outside(solved, strata, times, known, of)] = np.nan
    keys = [pl.Series("row", rows)] + [
        time_column("share" if of == "quantile" else name, column, own_scale)
        for name, column, it in zip(asked, grid, is_asked, strict=False)
        if it
    ]
    if of == "survival":
        is_open = (at > np.maximum(known.left, 0)).any(axis=0) & (at < known.right).all(axis=0)
        is_finite = ~np.isposinf(at).any(axis=0)
        is_certain = np.isin(found[0], (0, 1)) | (found[1] == 0)
        warn_of_no_width(solved, is_open & is_finite & is_certain)
        return survival_table(keys, found[0], found[1], usable, reach)
    if of == "hazard":
        warn_of_no_width(solved, (found[0] == 0) | ((found[1] == 0) & (found[0] > 0)))
    else:
        _warn_of_single_step(found[2] == found[3])
    return _table(keys, found, of, scale, reach, len(usable))


def warn_of_no_width(solved: FittedModel, has_no_width: Bools) -> None:
    """Warn of predictions that the fit takes as certain only because it saw no event there."""
    if count := int(has_no_width.sum()):
        where = "before the baseline's first step, between two, or after its last"
        if not solved.has_steps:
            where = "where the fitted baseline is flat, or has run to its limit"
        warn(
            f"{count:,} of the predictions lie {where}, so each is 1 or 0 with no width. That "
            "overstates what is known: among n at risk, a chance of up to 3/n can go unseen."
        )


def _warn_of_single_step(has_no_width: Bools) -> None:
    if count := int(has_no_width.sum()):
        warn(
            f"{count:,} of the quantiles have an interval of no width, because one step of the "
            "baseline carries survival past both its limits. If the times are rounded or "
            "bracketed, the quantile lies anywhere in the interval that ends there. Report "
            "survival at the times on either side."
        )


def _check_shares(shares: Floats, right: Floats) -> None:
    if (bad := (shares <= 0) | (shares >= 1)).any():
        raise DataError(
            "With of='quantile', ask for shares between 0 and 1, such as 0.5 for the median, and "
            f"not {shares[bad][0]:g}."
        )
    if np.isfinite(right).any():
        raise DataError(
            "A quantile can be given that its own time exceeds a limit, as in (5, None), but not "
            "that it has ended. Leave out the right limit."
        )


def _outside(
    solved: FittedModel, strata: Sequence[Ints], times: Floats, known: Rectangles, of: Quantity
) -> Bools:
    """Warn of times outside the follow-up, and mark those of which steps say nothing."""
    unknown = np.zeros(times.shape[1], bool)
    unit = solved.reading.unit
    for place, codes in enumerate(strata):
        followed = solved.follow_up(place, codes, times[place])
        reached = np.fmax(times[place], known.left[place])
        late = (reached > followed.end * (1 + 1e-9)) & np.isfinite(reached)
        if solved.has_steps:
            unknown |= late & ~followed.has_ended
        elif late.any():
            warn(
                f"{late.sum():,} of the predictions lie beyond {followed.end[late][0]:.6g}{unit}, "
                "the last time seen. They rest on the baseline's form alone, and their intervals "
                "do not allow for that."
            )
        starts_late = followed.start > _EARLY * followed.end
        early = starts_late & (known.left[place] < followed.start) & (times[place] > 0)
        if of != "hazard" and early.any():
            first = int(early.argmax())
            _warn_of_entry(float(followed.start[first]), unit, bool(followed.follows_gap[first]))
    return unknown


def _warn_of_entry(entry: float, unit: str, follows_gap: bool) -> None:
    if follows_gap:
        warn(
            f"No row was followed for a while before {entry:.6g}{unit}, and these predictions take "
            f"the hazard there as 0. Predict from that time on, with given=({entry!r}, None)."
        )
    else:
        warn(
            f"No row was followed before {entry:.6g}{unit}, so these predictions are for those "
            f"who outlasted that time. Say so with given=({entry!r}, None), or later."
        )


def _table(
    keys: list[pl.Series], found: Floats, of: Quantity, scale: Scale, reach: float, n_usable: int
) -> pl.DataFrame:
    names = ("estimate", "std_error", "conf_low", "conf_high")
    found[:, np.isposinf(found[1])] = np.nan
    if unknown := n_usable - int(np.count_nonzero(~np.isnan(found[0]))):
        cause = "survival does not fall so far" if of == "quantile" else "none is at risk there"
        warn(f"Null for {unknown:,} of the predictions: {cause}, or the data do not determine it.")
    if of == "quantile":
        return pl.DataFrame([*keys, *map(time_column, names, found, [scale] * 4)])
    rates, errors = found[:2]
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(reach * errors)
        columns = dict(
            zip(names, (rates, rates * errors, rates / factor, rates * factor), strict=True)
        )
    return pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True))


def simulate(
    solved: FittedModel, data: Data, seed: int | np.random.Generator | None
) -> pl.DataFrame:
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_count("seed", seed, minimum=0)
    frame, reading, random = collect(as_frame(data)), solved.reading, np.random.default_rng(seed)
    members, usable = read_members(reading, frame, [True] * len(reading.codings))
    places = np.tile(np.arange(len(usable)), (len(members), 1))
    if reading.pair is not None:
        if (pairs := find_pairs(reading, frame)) is None:
            raise DataError(
                "Simulating pairs needs the column that the fit's pair= names, and a row for each "
                "member."
            )
        members, places = (members[0].take(pairs[0]), members[0].take(pairs[1])), pairs
    times = solved.draw_times(members, random)
    columns = np.full((len(reading.axes), len(usable)), np.nan)
    for member, (rows, drawn) in enumerate(zip(places, times, strict=True)):
        columns[member % len(columns), rows[rows >= 0]] = drawn[rows >= 0]
    columns[:, ~usable] = np.nan
    scale = reading.scale if reading.scale.dtype == pl.Duration else Scale()
    return frame.with_columns(map(time_column, reading.axes, columns, [scale] * len(columns)))
