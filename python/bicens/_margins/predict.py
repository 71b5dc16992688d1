"""Survival, hazards and quantiles for rows of covariates, and simulated times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats, Ints
from bicens._durations.predictions import (
    broadcast,
    known_limits,
    read_times,
    survival_table,
    time_column,
)
from bicens._durations.rectangles import Rectangles
from bicens._errors import DataError, warn
from bicens._frames.tables import Data, as_frame, collect
from bicens._margins.chances import draw_times, log_ratio, times_reaching, with_limits
from bicens._margins.fitted import Solved
from bicens._margins.likelihood import BLOCK_UNITS
from bicens._margins.new_rows import find_pairs, read_members
from bicens._margins.sample import Member
from bicens._runtime.options import check_choice, check_count
from bicens._times.scales import Scale

Quantity: TypeAlias = Literal["survival", "hazard", "quantile"]

# An entry before this share of the time observed hardly changes what survival means.
_EARLY = 0.02


@dataclass(frozen=True)
class _Asked:
    """Some predictions: a unit for each, what is known of it, and its times or shares."""

    solved: Solved
    members: Sequence[Member]
    known: Rectangles
    at: Floats
    """Members × predictions; −∞ for a member of which nothing is asked."""
    place: int
    """The first member of which something is."""
    reach: float

    def survival(self, times: Floats) -> tuple[Floats, Floats]:
        """Its log, and the error of that."""
        known = self.known
        event = Rectangles(np.maximum(known.left, times), known.right)
        over = (times >= known.right).any(axis=0)
        event = Rectangles(np.where(over, known.left, event.left), known.right)
        logs, errors = self._log_ratio(event, known)
        return np.where(over, -np.inf, np.minimum(logs, 0)), errors

    def hazard(self, times: Floats) -> tuple[Floats, Floats]:
        left, right = self.known.left[self.place], self.known.right[self.place]
        inside = (times > np.maximum(left, 0)) & (times < right)
        times = np.where(inside, times, 1.0)
        event = with_limits(self.known, self.place, times, times)
        at_risk = with_limits(self.known, self.place, times, np.where(inside, right, np.inf))
        logs, errors = self._log_ratio(event, at_risk)
        return np.where(inside, logs, np.nan), errors

    def quantile(self) -> list[Floats]:
        """Its limits are the times at which the curve meets those of survival there."""

        def reaching(logs: Floats) -> Floats:
            return times_reaching(self.solved.estimate, self.members, self.place, self.known, logs)

        wanted = np.log1p(-self.at[self.place])
        times, every = reaching(wanted), np.full(self.at.shape, -np.inf)
        every[self.place] = np.where(np.isfinite(times), times, 1.0)
        logs, errors = self.survival(every)
        power = np.exp(self.reach * errors / -logs)
        spread = errors / np.exp(self.hazard(every[self.place])[0])
        columns = [times, spread, reaching(wanted / power), reaching(wanted * power)]
        return [np.where(np.isfinite(times), it, np.nan) for it in columns]

    def _log_ratio(self, event: Rectangles, known: Rectangles) -> tuple[Floats, Floats]:
        logs, gradients = log_ratio(self.solved.estimate, self.members, event, known)
        errors = self.solved.errors(gradients)
        return logs, np.where(np.isnan(errors), np.inf, errors)


def predict(
    solved: Solved,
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
    reach, found = solved.precision.reach(level), np.full((4, len(rows)), np.nan)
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
        if solved.model.has_steps and (count := int((is_open & np.isin(found[0], (0, 1))).sum())):
            warn(
                f"{count:,} of the predictions lie before the baseline's first step or after its "
                "last, so each is 1 or 0 with no width. That overstates what is known: among n at "
                "risk, a chance of up to 3/n can go unseen."
            )
        return survival_table(keys, found[0], found[1], usable, reach)
    return _table(keys, found, of, scale, reach, len(usable))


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
    solved: Solved, strata: Sequence[Ints], times: Floats, known: Rectangles, of: Quantity
) -> Bools:
    """Warns of times beyond what was seen. Marks those at which steps say nothing."""
    unknown, unit = np.zeros(times.shape[1], bool), solved.reading.unit
    for place, codes in enumerate(strata):
        curves = solved.model.margin(place).curves
        facts = [(it.latest, it.origin, it.is_after(np.array(it.latest))) for it in curves]
        latest, origin, has_ended = np.array(facts)[codes].T
        reached = np.fmax(times[place], known.left[place])
        late = (reached > latest * (1 + 1e-9)) & np.isfinite(reached)
        if solved.model.has_steps:
            unknown |= late & (has_ended == 0)
        elif late.any():
            warn(
                f"{late.sum():,} of the predictions lie beyond {latest[late][0]:.6g}{unit}, the "
                "last time seen. They rest on the baseline's form alone, and their intervals do "
                "not allow for that."
            )
        early = (origin > _EARLY * latest) & (known.left[place] < origin) & (times[place] > 0)
        if of != "hazard" and early.any():
            entry = origin[early][0]
            warn(
                f"No row was followed before {entry:.6g}{unit}, so these predictions are for those "
                f"who outlasted that time. Say so with given=({float(entry)!r}, None), or later."
            )
    return unknown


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


def simulate(solved: Solved, data: Data, seed: int | np.random.Generator | None) -> pl.DataFrame:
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
    times = draw_times(solved.estimate, members, random)
    columns = np.full((len(reading.axes), len(usable)), np.nan)
    for member, (rows, drawn) in enumerate(zip(places, times, strict=True)):
        columns[member % len(columns), rows[rows >= 0]] = drawn[rows >= 0]
    columns[:, ~usable] = np.nan
    scale = reading.scale if reading.scale.dtype == pl.Duration else Scale()
    return frame.with_columns(map(time_column, reading.axes, columns, [scale] * len(columns)))
