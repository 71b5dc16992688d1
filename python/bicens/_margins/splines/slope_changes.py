"""This module finds what further changes of slope in a smooth baseline would add to the fit.

A change of size γ at the time c turns the baseline s(t) into s(t) + γ max(s(t) − s(c), 0), and so
multiplies its slope after c by 1 + γ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.sample import DurationSample, Regressors
from bicens._likelihood.parameters import DEPENDENCE, Block
from bicens._margins.kernel import BETWEEN, EXACT, Kinds, level_of, rise_of
from bicens._margins.likelihood import contributions
from bicens._margins.mle import MarginEstimate, maximise_from
from bicens._margins.model import MarginModel
from bicens._margins.predictors import kernel_of
from bicens._margins.splines.knots import BaselineTimes
from bicens._margins.splines.spline import Spline, spline_in
from bicens._sample.design import Design

# A likelihood ratio needs no more Newton steps to be good to a digit or two.
_MOST_STEPS = 8


class SlopeChanges:
    """SlopeChanges scores a change in the slope of one baseline, at each of some times.

    It holds the fit within that baseline's stratum, with each member's linear predictor as its
    only covariate. That keeps the cost from growing with the numbers of terms and of strata.

    Its *columns* are the free parameters of that small model, the changes, and last a constant.
    """

    def __init__(
        self,
        estimate: MarginEstimate,
        units: DurationSample,
        baseline: BaselineTimes,
        times: Floats,
    ) -> None:
        model = estimate.model
        fitted = estimate.blocks
        if len(model.baselines[0]) > 1:
            design = replace(units.design, given_scheme=units.design.scheme)
            units = replace(units, design=design).take(baseline.rows)
        regressors = []
        for member, own in enumerate(units.regressors):
            effects = fitted[Block("coefficients", model.margin_of(member))] @ own.covariates
            regressors.append(Regressors.unstratified(effects[None]))
        self.units = replace(units, regressors=tuple(regressors))

        splines = [[of_margin[baseline.stratum]] for of_margin in model.baselines]
        self._model = MarginModel.unconstrained(model.link, [1] * model.n_margins, splines)
        # A wrong copula must not count against the baseline, so the members are scored apart.
        # That is not valid where a pair had to outlast its entry together.
        if units.entry is not None:
            self._model = self._model.joined_by(model.family)
        self._values = {DEPENDENCE: fitted[DEPENDENCE]}
        for margin in range(model.n_margins):
            in_stratum = fitted[Block("baseline", margin, baseline.stratum)]
            self._values[Block("coefficients", margin)] = np.ones(1)
            self._values[Block("baseline", margin)] = in_stratum
        self._parameters = self._model.layout.join(self._values)
        is_free = ~(self._model.non_negative & (self._parameters == 0))
        is_free[self._model.dependence] = False
        self._free = np.flatnonzero(is_free)

        self._block = Block("baseline", baseline.margin)
        self._members = model.members_of(baseline.margin, units.n_members)
        self._heights = spline_in(self._model, self._block).basis(times) @ self._values[self._block]
        self.n_columns = len(self._free) + len(times) + 1

    def scores(self) -> Iterator[tuple[Design, Floats]]:
        """Yield the design of each block of units, and their scores as columns × units."""
        n_free = len(self._free)
        for units in self.units.blocks():
            scores = np.zeros((self.n_columns, len(units)))
            scores[-1] = 1
            for contribution in contributions(self._model, units):
                predictors = contribution.predictor_values(self._parameters)
                gradients = {
                    name: contribution.factor * gradient
                    for name, gradient in contribution.kernel(predictors).gradients.items()
                }
                scores[:n_free] += contribution.to_parameters(gradients).T[self._free]
                for member in self._members:
                    effects = units.regressors[member].covariates[0]
                    scores[n_free:-1] += _scores_of_changes(
                        self._heights,
                        kernel_of(contribution).kinds[member],
                        baselines=predictors[level_of(member)] - effects,
                        rises=predictors[rise_of(member)],
                        in_level=gradients[level_of(member)],
                        in_rise=gradients[rise_of(member)],
                    )
            yield units.design, scores

    def likelihood_ratio(self, change: int) -> float:
        """Return twice the gain in log-likelihood from a refit with one of the changes."""
        spline = spline_in(self._model, self._block)
        fitted = self._values[self._block]
        changed = _ChangedSpline.of(spline, fitted, float(self._heights[change]))
        model = self._model.with_baselines({self._block: changed})
        start = model.layout.join(self._values | {self._block: np.append(fitted, 0.0)})
        refitted = maximise_from(model, self.units, start, _MOST_STEPS)
        return max(2 * (refitted.loglik - self._null_loglik), 0.0)

    @cached_property
    def _null_loglik(self) -> float:
        """Return the small model's maximum without any change of slope."""
        return maximise_from(self._model, self.units, self._parameters, _MOST_STEPS).loglik


@dataclass(frozen=True)
class _ChangedSpline(Spline):
    """This spline has one more parameter: the size of a change in a fitted curve's slope."""

    plain: Spline
    fitted: Floats
    """The parameters of the fitted curve."""
    height: float
    """The value of that curve at which its slope changes."""

    @classmethod
    def of(cls, plain: Spline, fitted: Floats, height: float) -> "_ChangedSpline":
        """Return the plain spline with a change of slope where the fitted one reaches `height`."""
        shape = (plain.knots, plain.degree, plain.centre, plain.origin, plain.latest)
        return cls(*shape, plain, fitted, height)

    @property
    def size(self) -> int:
        """Return the number of parameters, of which the change is the last."""
        return self.plain.size + 1

    @property
    def non_negative(self) -> Bools:
        """Say which parameters cannot be negative. The change may have either sign."""
        return np.append(self.plain.non_negative, False)

    def basis(self, times: Floats) -> Floats:
        """Return the plain basis, and beside it how far the fitted curve is above the height."""
        plain = self.plain.basis(times)
        return np.column_stack([plain, np.maximum(plain @ self.fitted - self.height, 0)])

    def slope(self, times: Floats) -> Floats:
        """Return the derivative of `basis` in time."""
        plain = self.plain.slope(times)
        is_above = self.plain.basis(times) @ self.fitted > self.height
        return np.column_stack([plain, plain @ self.fitted * is_above])


def _scores_of_changes(
    heights: Floats,
    kinds: Kinds,
    *,
    baselines: Floats,
    rises: Floats,
    in_level: Floats,
    in_rise: Floats,
) -> Floats:
    """Return the derivatives in each γ, as changes × units, from those in the level and the rise.

    A change at the height h adds max(s − h, 0) to s at each limit. Above h, it also adds the slope
    of s to itself at an exact time. `baselines` are the values of s at the units' first limits.
    """
    above = baselines - heights[:, None]
    in_right_limit = np.where(kinds == BETWEEN, in_rise, 0)
    in_log_slope = np.where(kinds == EXACT, in_rise * rises, 0)
    derivatives: Floats = np.maximum(above, 0)
    derivatives *= in_level - in_right_limit
    if in_log_slope.any():
        derivatives += (above > 0) * in_log_slope
    if in_right_limit.any():
        above += rises
        derivatives += np.maximum(above, 0, out=above) * in_right_limit
    return derivatives
