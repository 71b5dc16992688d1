"""What further bends in a fitted smooth baseline would do to the likelihood.

A bend of size γ at the time c turns the baseline s(t) into s(t) + γ max(s(t) − s(c), 0), and so
multiplies its slope after c by 1 + γ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._margins.knots import BaselineTimes
from bicens._margins.likelihood import blocks, signed_parts
from bicens._margins.mle import MarginEstimate, climb
from bicens._margins.model import BETWEEN, EXACT, LinearPredictors, MarginModel
from bicens._margins.sample import MarginSample, Member
from bicens._margins.spline import Spline
from bicens._sample.design import Design

# A likelihood ratio needs no more Newton steps to be good to a digit or two.
_MOST_STEPS = 8


class Bends:
    """Bends in one baseline, at each of some times.

    It holds the fit within that baseline's stratum, with each member's linear predictor as its
    only covariate. That keeps the cost from growing with the numbers of terms and of strata.

    Its *columns* are the free parameters of that small model, the bends, and last a constant.
    """

    def __init__(
        self, estimate: MarginEstimate, units: MarginSample, baseline: BaselineTimes, times: Floats
    ) -> None:
        model, full = estimate.model, estimate.full
        if len(model.margins[0].curves) > 1:
            design = replace(units.design, given_scheme=units.design.scheme)
            units = replace(units, design=design).take(baseline.rows)
        members = []
        for place, member in enumerate(units.members):
            predictor = full[model.margin(place).coefficients] @ member.covariates
            members.append(Member(predictor[None], np.zeros(len(units), np.int64)))
        self.units = replace(units, members=tuple(members))

        curves = [[margin.curves[baseline.stratum]] for margin in model.margins]
        parameters = [full[margin.spans[baseline.stratum]] for margin in model.margins]
        self._model = MarginModel.of(model.link, [1] * len(curves), curves)
        self._full = np.concatenate([np.ones(len(curves)), *parameters])
        (self._free,) = np.nonzero(~(self._model.non_negative & (self._full == 0)))
        # A wrong copula must not count against the baseline, so the members are scored apart.
        # That is not valid where a pair had to outlast its entry together.
        if units.entry is not None:
            self._model = self._model.joined_by(model.family)
            self._full = np.append(self._full, full[model.dependence])

        self._margin = baseline.margin
        self._places = model.members_of(baseline.margin, len(members))
        self._heights = baseline.spline_in(model).basis(times) @ parameters[baseline.margin]
        self.n_columns = len(self._free) + len(times) + 1

    def scores(self) -> Iterator[tuple[Design, Floats]]:
        """Yield the design of each block of units, and their scores as columns × units."""
        n_free = len(self._free)
        for block in blocks(self.units):
            scores = np.zeros((self.n_columns, len(block)))
            scores[-1] = 1
            for sign, matrices in signed_parts(self._model, block):
                placed = matrices.placed(self._full)
                gradients = [sign * it for it in self._model.terms(self._full, placed).gradients]
                scores[:n_free] += matrices.combine(gradients).T[self._free]
                for place in self._places:
                    on_level, on_rise = gradients[2 * place : 2 * place + 2]
                    scores[n_free:-1] += _through_bends(
                        self._heights, placed[place], block.members[place], on_level, on_rise
                    )
            yield block.design, scores

    def likelihood_ratio(self, bend: int) -> float:
        """Return twice the gain in log-likelihood from a refit with one of the bends."""
        own = self._model.margins[self._margin]
        (spline,) = own.curves
        assert isinstance(spline, Spline)
        curves = [margin.curves for margin in self._model.margins]
        curves[self._margin] = (
            _BentSpline.of(spline, self._full[own.levels], float(self._heights[bend])),
        )
        model = MarginModel.of(self._model.link, [1] * len(curves), curves)
        start = np.insert(self._full, own.levels.stop, 0.0)
        bent = climb(model.joined_by(self._model.family), self.units, start, _MOST_STEPS)
        return max(2 * (bent.loglik - self._unbent_loglik), 0.0)

    @cached_property
    def _unbent_loglik(self) -> float:
        return climb(self._model, self.units, self._full, _MOST_STEPS).loglik


@dataclass(frozen=True)
class _BentSpline(Spline):
    """A spline with one more parameter, which is the size of a bend in a fitted curve."""

    plain: Spline
    fitted: Floats
    height: float

    @classmethod
    def of(cls, plain: Spline, fitted: Floats, height: float) -> "_BentSpline":
        shape = (plain.knots, plain.degree, plain.centre, plain.origin, plain.latest)
        return cls(*shape, plain, fitted, height)

    @property
    def size(self) -> int:
        return self.plain.size + 1

    @property
    def non_negative(self) -> Bools:
        return np.append(self.plain.non_negative, False)

    def basis(self, times: Floats) -> Floats:
        plain = self.plain.basis(times)
        return np.column_stack([plain, np.maximum(plain @ self.fitted - self.height, 0)])

    def slope(self, times: Floats) -> Floats:
        plain = self.plain.slope(times)
        is_above = self.plain.basis(times) @ self.fitted > self.height
        return np.column_stack([plain, plain @ self.fitted * is_above])


def _through_bends(
    heights: Floats, placed: LinearPredictors, member: Member, on_level: Floats, on_rise: Floats
) -> Floats:
    """Return derivatives in each γ, as bends × units, from those in the level and in the rise.

    A bend at the height h adds max(s − h, 0) to s at each limit. Above h, it also adds the slope
    of s to itself at an exact time.
    """
    above = (placed.levels - member.covariates[0]) - heights[:, None]
    on_right_limit = np.where(placed.kinds == BETWEEN, on_rise, 0)
    on_slope = np.where(placed.kinds == EXACT, on_rise * placed.rises, 0)
    derivatives: Floats = np.maximum(above, 0)
    derivatives *= on_level - on_right_limit
    if on_slope.any():
        derivatives += (above > 0) * on_slope
    if on_right_limit.any():
        above += placed.rises
        derivatives += np.maximum(above, 0, out=above) * on_right_limit
    return derivatives
