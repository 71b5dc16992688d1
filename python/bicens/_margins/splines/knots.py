"""Where a spline's knots lie: at first, and after the data have asked for more."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample, quantiles
from bicens._errors import DataError
from bicens._likelihood.parameters import Block
from bicens._margins.splines.spline import Spline
from bicens._runtime.options import option

_MOST_DEFAULT_DF = 12
_MOST_DENSE_DF = 30
_MOST_GROWN_DF = 50
_FEWEST_IN_PIECE = 1.5
# The fewest events on each side of a bend that is tried, and the fewest bends if events allow.
_FEWEST_EVENTS = 5
_FEWEST_TRIALS = 12
_TRIALS_BETWEEN_KNOTS = 3


@dataclass(frozen=True)
class BaselineTimes:
    """The times that one baseline describes."""

    margin: int
    stratum: int
    rows: Ints
    """Their places among the margin's times. With one member, these are units."""
    sample: DurationSample
    """The times themselves, with the members of a pair one after the other."""

    @cached_property
    def event_limits(self) -> tuple[Floats, Floats]:
        """The events' distinct limits, and the share of their weight up to each."""
        limits, shares = self.sample.event_limits()
        is_last = np.append(limits[1:] > limits[:-1], True)[: len(limits)]
        return limits[is_last], shares[is_last]

    @cached_property
    def n_events(self) -> float:
        """The number of events, or as many of equal weight as would be as informative."""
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
        left, right = self.sample.limits.left[0], self.sample.limits.right[0]
        seen = np.concatenate([left[left > origin], right[right < np.inf]])
        limits, shares = self.event_limits
        limits = limits.clip(seen.min())
        distinct = limits[np.append(True, np.diff(limits) > 0)]
        if len(distinct) < 2:
            distinct = np.unique(seen)
        most = max(len(distinct) - 1, 1)
        is_default = df is None
        if df is None:
            events = self.sample.design.counts @ np.isfinite(right)
            df = min(round(1.3 * events**0.2), most, _MOST_DEFAULT_DF)
        elif df > most:
            raise DataError(
                f"{option('df', df)} is more than the events' {len(distinct)} distinct limits can "
                f"determine. Give at most {most}, or leave it out."
            )
        df = max(df, 1)
        places = np.arange(1, max(df - 2, 1)) / max(df - 2, 1)
        knots = np.r_[distinct[0], quantiles(limits, shares, places), distinct[-1]]
        if len(places) and not (np.diff(knots) > 0).all():
            # Heaped limits would put two knots together.
            knots[1:-1] = np.quantile(distinct, places)
        logs = np.log(knots - origin)
        logs[-1] += logs[-1] == logs[0]
        median = quantiles(limits, shares, np.array(0.5))
        centre = np.log(median - origin).clip(logs[0], logs[-1])
        spline = Spline(logs, min(df, 3), float(centre), origin, float(seen.max()))
        if is_default and df > 1 and self._has_open_end(spline, seen):
            return self._joining(spline, seen)
        return spline

    def _has_open_end(self, spline: Spline, seen: Floats) -> bool:
        """Say whether the spline has a parameter to spare for a limit where survival is 0 or 1.

        The likelihood is highest with survival 1 before the first right limit, and 0 after the
        last left limit. A curved spline that chases those values bends out of shape elsewhere.
        """
        first, last = self.informative_range
        inside = seen[(first <= seen) & (seen <= last)]
        if len(inside) == len(seen) or len(np.unique(inside[:1000])) >= spline.size:
            return False
        return len(np.unique(inside)) < spline.size

    @cached_property
    def informative_range(self) -> tuple[float, float]:
        """The first right limit and the last left limit. Outside them, survival may be 1 or 0."""
        limits = self.sample.limits
        return float(limits.right.min()), float(limits.left.max())

    def _joining(self, spline: Spline, limits: Floats) -> Spline:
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
        """Return the times at which to try a further bend. Each lies between two limits.

        They divide the events between each two knots evenly, and close in on the first and last
        events, where a short stretch of another hazard is most easily missed.
        """
        limits, shares = self.event_limits
        if self.n_events < 3 * _FEWEST_EVENTS or len(limits) < 2:
            return np.empty(0)
        fewest = _FEWEST_EVENTS / self.n_events
        inner = np.interp(spline.origin + np.exp(spline.knots[1:-1]), limits, shares)
        at_knots = np.r_[0, inner, 1]
        n_pieces = len(at_knots) - 1
        n_steps = max(_TRIALS_BETWEEN_KNOTS * n_pieces, _FEWEST_TRIALS)
        even = np.interp(np.arange(1, n_steps) * n_pieces / n_steps, range(n_pieces + 1), at_knots)
        tail = fewest * 2.5 ** np.arange(24)
        wanted = np.r_[tail[tail < even[0] / 1.5], even, 1 - tail[tail < (1 - even[-1]) / 1.5]]
        wanted = wanted.clip(fewest, 1 - fewest)
        before = np.unique(np.searchsorted(shares, wanted - 1e-9).clip(max=len(limits) - 2))
        times: Floats = (limits[before] + limits[before + 1]) / 2
        return times[times > spline.origin]

    def rounding_at(self, times: Floats) -> Floats:
        """Return half the weight of the larger heap of exact times beside each trial time.

        Rounding alone can move so many events across it, which says nothing of the baseline.
        """
        sample, limits = self.sample, self.event_limits[0]
        is_exact = sample.limits.exact[0]
        exact, weights = sample.limits.left[0, is_exact], sample.design.weights[is_exact]
        after = np.searchsorted(limits, times).clip(1, len(limits) - 1)
        beside, places = np.unique(limits[[after - 1, after]], return_inverse=True)
        nearest = np.searchsorted(beside, exact).clip(max=len(beside) - 1)
        heaps = np.bincount(nearest, weights * (beside[nearest] == exact), len(beside))
        return np.asarray(heaps[places.reshape(2, -1)].max(axis=0) / 2)

    def denser(self, spline: Spline) -> Spline:
        """Return a spline with about 2.5 × events^(1/3) knots, or with one at each of few visits.

        These knots ignore where the misfit was found. Knots placed there alone would follow the
        noise, and predictions near them would be less precise than their errors say.
        """
        limits, shares = self.event_limits
        n_pieces = min(int(2.5 * self.n_events ** (1 / 3)), _MOST_DENSE_DF) - 1
        if len(limits) <= 2 * n_pieces and not self.sample.limits.exact.any():
            return self._joining(spline, limits)
        # Knots at quantiles alone would leave none in a long stretch with few events.
        times = (limits - spline.origin).clip(np.exp(spline.knots[0]))
        logs = np.log(times)
        early = np.interp(_FEWEST_EVENTS / self.n_events, shares, logs)
        progress = 2 * shares + _rescaled(logs.clip(early)) + _rescaled(times)
        places = np.linspace(progress[0], progress[-1], n_pieces + 1)[1:-1]
        # A quadratic spline rises exactly when no increment is negative. A cubic one must meet
        # a stricter condition, which rounds off sharp corners.
        bare = replace(spline, knots=spline.knots[[0, -1]], degree=2)
        return self._with_knots(bare, np.interp(places, progress, logs))

    def refined(self, spline: Spline, time: float) -> Spline:
        """Return the spline with a knot at `time` and one on each side, where there is room."""
        if spline.degree == 1 or spline.size > _MOST_GROWN_DF - 2:
            return spline
        at = np.log([time - spline.origin])
        spline = self._with_knots(spline, at)
        nearest = int(np.abs(spline.knots - at).argmin())
        around = spline.knots[max(nearest - 1, 0) : nearest + 2]
        return self._with_knots(spline, (around[:-1] + around[1:]) / 2)

    def _with_knots(self, spline: Spline, logs: Floats) -> Spline:
        """Add those knots, in log time, that leave each piece enough events to determine it.

        A piece around a single exact time could give it an infinite density.
        """
        limits, shares = self.event_limits
        first, last = self.informative_range
        knots = spline.knots
        for new in logs:
            place = int(np.searchsorted(knots, new))
            if not (0 < place < len(knots) and first < spline.origin + np.exp(new) < last):
                continue
            edges = spline.origin + np.exp([knots[place - 1], new, knots[place]])
            n_limits = np.diff(np.searchsorted(limits, edges))
            n_events = np.diff(np.interp(edges, limits, shares)) * self.n_events
            if n_limits.min() >= 2 and n_events.min() >= _FEWEST_IN_PIECE:
                knots = np.insert(knots, place, new)
        return replace(spline, knots=knots)


def _rescaled(values: Floats) -> Floats:
    """Map sorted values to the range from 0 to 1."""
    return np.asarray((values - values[0]) / ((values[-1] - values[0]) or 1))


def baseline_times(units: DurationSample, n_margins: int) -> list[BaselineTimes]:
    """Split the times among the baselines, in the order of their parameters."""
    baselines = []
    for margin in range(n_margins):
        times = units.pooled(list(range(margin, len(units.regressors), n_margins)))
        # Knots do not depend on the covariates, which are costly to copy.
        (member,) = times.regressors
        times = replace(times, regressors=(replace(member, covariates=member.covariates[:0]),))
        order = np.argsort(member.strata, kind="stable")
        strata = np.split(order, np.cumsum(np.bincount(member.strata))[:-1])
        for stratum, rows in enumerate(strata):
            own = times if len(strata) == 1 else times.take(rows)
            baselines.append(BaselineTimes(margin, stratum, rows, own))
    return baselines
