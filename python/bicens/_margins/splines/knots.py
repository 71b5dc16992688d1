"""This module places a spline's knots, both at first and after the data have asked for more."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample, quantiles
from bicens._errors import DataError
from bicens._likelihood.parameters import Block
from bicens._margins.splines.spline import Spline
from bicens._runtime.options import option

# These bound a spline's increments: at first, once it is denser everywhere, and after all growth.
_MOST_DEFAULT_DF = 12
_MOST_DENSE_DF = 30
_MOST_GROWN_DF = 50
# A new knot must leave this many events in the piece on each side, to determine that piece.
_FEWEST_IN_PIECE = 1.5
# A change of slope is tried only where this many events lie on each side of it.
_FEWEST_EVENTS = 5
# The trial times cut the events into at least so many parts: in all, and between two knots.
_FEWEST_TRIALS = 12
_TRIALS_BETWEEN_KNOTS = 3


@dataclass(frozen=True)
class BaselineTimes:
    """BaselineTimes holds the times that one baseline describes, and places its knots by them."""

    margin: int
    stratum: int
    rows: Ints
    """The positions of these times among the margin's. With one member, they are the units'."""
    sample: DurationSample
    """The times themselves, with the members of a pair one after the other."""

    @cached_property
    def event_limits(self) -> tuple[Floats, Floats]:
        """Return the events' distinct limits, and the share of their weight up to each."""
        limits, shares = self.sample.event_limits()
        is_last = np.append(limits[1:] > limits[:-1], True)[: len(limits)]
        return limits[is_last], shares[is_last]

    @cached_property
    def n_events(self) -> float:
        """Return the effective number of events, (Σ w)² / Σ w² over the times that have ended."""
        has_ended = np.isfinite(self.sample.limits.right[0])
        design = self.sample.design
        if not has_ended.any():
            return 0.0
        return float((design.weights @ has_ended) ** 2 / (design.squares @ has_ended))

    @property
    def block(self) -> Block:
        """Return the name of this baseline's parameters."""
        return Block("baseline", self.margin, self.stratum)

    def first_spline(self, df: int | None, origin: float) -> Spline:
        """Return the spline with knots at quantiles of the events' limits.

        `df` is the number of increments, so that 1 makes a line. Left out, it follows the events.
        """
        left = self.sample.limits.left[0]
        right = self.sample.limits.right[0]
        seen = np.concatenate([left[left > origin], right[right < np.inf]])
        limits, shares = self.event_limits
        limits = limits.clip(seen.min())
        distinct = limits[np.append(True, np.diff(limits) > 0)]
        if len(distinct) < 2:
            distinct = np.unique(seen)
        most_df = max(len(distinct) - 1, 1)
        is_default = df is None
        if df is None:
            n_events = self.sample.design.counts @ np.isfinite(right)
            df = min(round(1.3 * n_events**0.2), most_df, _MOST_DEFAULT_DF)
        elif df > most_df:
            raise DataError(
                f"{option('df', df)} is more than the events' {len(distinct)} distinct limits can "
                f"determine. Give at most {most_df}, or leave it out."
            )
        df = max(df, 1)
        probabilities = np.arange(1, max(df - 2, 1)) / max(df - 2, 1)
        knots = np.r_[distinct[0], quantiles(limits, shares, probabilities), distinct[-1]]
        if len(probabilities) and not (np.diff(knots) > 0).all():
            # Heaped limits would put two knots together.
            knots[1:-1] = np.quantile(distinct, probabilities)
        logs = np.log(knots - origin)
        if logs[-1] == logs[0]:
            # The outer knots must differ, even if the data have only one distinct limit.
            logs[-1] += 1
        median = quantiles(limits, shares, np.array(0.5))
        centre = np.log(median - origin).clip(logs[0], logs[-1])
        spline = Spline(logs, min(df, 3), float(centre), origin, float(seen.max()))
        if is_default and df > 1 and self._has_open_end(spline, seen):
            return self._piecewise_linear(spline, seen)
        return spline

    def _has_open_end(self, spline: Spline, seen: Floats) -> bool:
        """Say whether the spline has a parameter to spare for a limit where survival is 0 or 1.

        The likelihood is highest with survival 1 before the first right limit, and 0 after the
        last left limit. A curved spline that chases those values is distorted elsewhere.
        """
        first, last = self.informative_range
        inside = seen[(first <= seen) & (seen <= last)]
        # The first thousand limits usually settle the question, and save a sort of them all.
        if len(inside) == len(seen) or len(np.unique(inside[:1000])) >= spline.size:
            return False
        return len(np.unique(inside)) < spline.size

    @cached_property
    def informative_range(self) -> tuple[float, float]:
        """Return the first right limit and the last left limit.

        Before the former the survival may be 1, and after the latter it may be 0.
        """
        limits = self.sample.limits
        return float(limits.right.min()), float(limits.left.max())

    def _piecewise_linear(self, spline: Spline, limits: Floats) -> Spline:
        """Return the spline of straight pieces that is free at each of these limits.

        Of the limits where survival is 0 or 1, the nearest on each side is enough. The increment
        that leads to it can then run to infinity alone, and leave the rest of the curve in place.
        """
        first, last = self.informative_range
        limits = np.unique(limits[limits > spline.origin])
        start = max(int(np.searchsorted(limits, first)) - 1, 0)
        stop = int(np.searchsorted(limits, last, "right")) + 1
        logs = np.unique(np.log(limits[start:stop] - spline.origin))
        if len(logs) < 2:
            return spline
        centre = spline.centre
        if first <= last:
            centre = np.clip(centre, *np.log(np.array([first, last]) - spline.origin))
        return replace(spline, knots=logs, degree=1, centre=float(np.clip(centre, *logs[[0, -1]])))

    def trial_times(self, spline: Spline) -> Floats:
        """Return the times at which to try a change of slope. Each lies between two limits.

        They divide the events between each two knots evenly, and close in on the first and last
        events, where a short stretch of another hazard is most easily missed.
        """
        limits, shares = self.event_limits
        if self.n_events < 3 * _FEWEST_EVENTS or len(limits) < 2:
            return np.empty(0)
        least_share = _FEWEST_EVENTS / self.n_events
        inner = np.interp(spline.origin + np.exp(spline.knots[1:-1]), limits, shares)
        at_knots = np.r_[0, inner, 1]
        n_pieces = len(at_knots) - 1
        n_steps = max(_TRIALS_BETWEEN_KNOTS * n_pieces, _FEWEST_TRIALS)
        even = np.interp(np.arange(1, n_steps) * n_pieces / n_steps, range(n_pieces + 1), at_knots)
        tail = least_share * 2.5 ** np.arange(24)
        early = tail[tail < even[0] / 1.5]
        late = 1 - tail[tail < (1 - even[-1]) / 1.5]
        trial_shares = np.r_[early, even, late].clip(least_share, 1 - least_share)
        before = np.unique(np.searchsorted(shares, trial_shares - 1e-9).clip(max=len(limits) - 2))
        times: Floats = (limits[before] + limits[before + 1]) / 2
        return times[times > spline.origin]

    def rounding_at(self, times: Floats) -> Floats:
        """Return half the weight of the larger heap of exact times beside each trial time.

        Rounding alone can move so many events across it, which says nothing of the baseline.
        """
        sample = self.sample
        limits = self.event_limits[0]
        is_exact = sample.limits.exact[0]
        exact = sample.limits.left[0, is_exact]
        weights = sample.design.weights[is_exact]
        after = np.searchsorted(limits, times).clip(1, len(limits) - 1)
        beside, places = np.unique(limits[[after - 1, after]], return_inverse=True)
        nearest = np.searchsorted(beside, exact).clip(max=len(beside) - 1)
        heap_weights = np.where(beside[nearest] == exact, weights, 0)
        heaps = np.bincount(nearest, heap_weights, len(beside))
        return np.asarray(heaps[places.reshape(2, -1)].max(axis=0) / 2)

    def denser(self, spline: Spline) -> Spline:
        """Return a spline with about 2.5 × events^(1/3) knots, or with one at each of few visits.

        These knots ignore where the misfit was found. Knots placed there alone would follow the
        noise, and predictions near them would be less precise than their errors say.
        """
        limits, shares = self.event_limits
        n_pieces = min(int(2.5 * self.n_events ** (1 / 3)), _MOST_DENSE_DF) - 1
        if len(limits) <= 2 * n_pieces and not self.sample.limits.exact.any():
            return self._piecewise_linear(spline, limits)
        # Knots at quantiles alone would leave none in a long stretch with few events.
        times = (limits - spline.origin).clip(np.exp(spline.knots[0]))
        logs = np.log(times)
        early = np.interp(_FEWEST_EVENTS / self.n_events, shares, logs)
        progress = 2 * shares + _rescaled(logs.clip(early)) + _rescaled(times)
        places = np.linspace(progress[0], progress[-1], n_pieces + 1)[1:-1]
        # A quadratic spline rises exactly when no increment is negative. A cubic one must meet
        # a stricter condition, which rounds off sharp corners.
        bare = replace(spline, knots=spline.knots[[0, -1]], degree=2)
        return self.with_knots(bare, np.interp(places, progress, logs))

    def refined(self, spline: Spline, time: float) -> Spline:
        """Return the spline with a knot at `time` and one on each side, where there is room."""
        if spline.degree == 1 or spline.size > _MOST_GROWN_DF - 2:
            return spline
        log_time = np.log([time - spline.origin])
        spline = self.with_knots(spline, log_time)
        nearest = int(np.abs(spline.knots - log_time).argmin())
        around = spline.knots[max(nearest - 1, 0) : nearest + 2]
        return self.with_knots(spline, (around[:-1] + around[1:]) / 2)

    def with_knots(self, spline: Spline, logs: Floats) -> Spline:
        """Add those knots, in log time, that leave each piece enough events to determine it.

        A piece around a single exact time could give it an infinite density.
        """
        limits, shares = self.event_limits
        first, last = self.informative_range
        knots = spline.knots
        for knot in logs:
            position = int(np.searchsorted(knots, knot))
            if not (0 < position < len(knots) and first < spline.origin + np.exp(knot) < last):
                continue
            edges = spline.origin + np.exp([knots[position - 1], knot, knots[position]])
            n_limits = np.diff(np.searchsorted(limits, edges))
            n_events = np.diff(np.interp(edges, limits, shares)) * self.n_events
            if n_limits.min() >= 2 and n_events.min() >= _FEWEST_IN_PIECE:
                knots = np.insert(knots, position, knot)
        return replace(spline, knots=knots)


def _rescaled(values: Floats) -> Floats:
    """Map sorted values to the range from 0 to 1."""
    return np.asarray((values - values[0]) / ((values[-1] - values[0]) or 1))


def baseline_times(units: DurationSample, n_margins: int) -> list[BaselineTimes]:
    """Split the times among the baselines, in the order of their parameters.

    Each margin has one baseline for each stratum. Members that share a margin are pooled.
    """
    baselines = []
    for margin in range(n_margins):
        times = units.pooled(list(range(margin, len(units.regressors), n_margins)))
        # Knots do not depend on the covariates, which are costly to copy.
        (member,) = times.regressors
        times = replace(times, regressors=(replace(member, covariates=member.covariates[:0]),))
        order = np.argsort(member.strata, kind="stable")
        strata = np.split(order, np.cumsum(np.bincount(member.strata))[:-1])
        for stratum, rows in enumerate(strata):
            in_stratum = times if len(strata) == 1 else times.take(rows)
            baselines.append(BaselineTimes(margin, stratum, rows, in_stratum))
    return baselines
