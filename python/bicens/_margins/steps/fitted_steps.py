"""This module holds a fitted model whose baselines are step functions, by the full likelihood.

The parameters are the coefficients and the baselines' values between their jumps. Where those
values are very many, their variances are exact only at some, the *anchors*. The *determined
directions* are a basis of the identified parameters in which the information is the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.duration_model import survival_from_start
from bicens._durations.quadrature import Panels
from bicens._durations.rectangles import Rectangles
from bicens._durations.sample import DurationSample, Regressors
from bicens._inference.replication import Refit
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.contributions import AnyMatrix
from bicens._margins.fitted_margins import FittedMargins, log_survival
from bicens._margins.likelihood import scores
from bicens._margins.marginal_model import FollowedPeriod
from bicens._margins.mle import MarginEstimate
from bicens._margins.model import MarginModel
from bicens._margins.predictors import region_contribution
from bicens._margins.steps.solver import half_open, solve_steps
from bicens._margins.steps.step_function import InterruptedSteps, Steps


@dataclass(frozen=True)
class FittedSteps(FittedMargins):
    """FittedSteps is the semiparametric fit of Finkelstein (1986), under any link."""

    has_steps: ClassVar[bool] = True

    def refit(self, subspace: AffineSubspace) -> MarginEstimate:
        """Find the steps and the coefficients again, with those held in a subspace."""
        return solve_steps(self.link, subspace, self.units).estimate

    def replicate_refit(self) -> Refit:
        """Return the function that takes one Newton step under new weights.

        A refit would put its steps elsewhere, and under a negative weight it has no maximum.
        """
        units = replace(self.units, design=self.design.unclustered())
        return partial(_one_step, units, self.estimate)

    def errors(self, gradients: AnyMatrix) -> Floats:
        """Return delta-method standard errors, adding the variance interpolated between anchors.

        That extra variance is multiplied by the mean design effect.
        """
        errors = super().errors(gradients)
        leftover = self.estimate.leftover
        if leftover is None:
            return errors
        design_effect = self.covariance.matrix.diagonal().mean()
        return np.asarray(np.sqrt(errors**2 + design_effect * (gradients**2 @ leftover)))

    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        """Return the start and end of follow-up, where a time in or after a gap starts anew."""
        followed = super().follow_up(margin, strata, times)
        if not self.extents:
            return followed
        period = self.extents[0].periods.follow_up(strata, times)
        starts = np.where(period.follows_gap, period.start, followed.start)
        return followed._replace(start=starts, follows_gap=period.follows_gap)

    def log_probability(
        self, regressors: Sequence[Regressors], region: Rectangles
    ) -> tuple[Floats, AnyMatrix]:
        """Return the log probability of each unit's region, and its gradient.

        The density at an exact time is smoothed within the period of follow-up that holds it.
        """
        contribution = region_contribution(self._model_with_gaps, regressors, region)
        return contribution.log_probabilities(self.parameters)

    @cached_property
    def _model_with_gaps(self) -> MarginModel:
        """Return the model in which each baseline whose follow-up has gaps knows its periods."""
        if not self.extents:
            return self.model
        periods = self.extents[0].periods
        interrupted = {}
        for block, steps in self.model.baselines_by_block.items():
            assert isinstance(steps, Steps)
            in_stratum = periods.strata == block.stratum
            if in_stratum.sum() > 1:
                followed = np.array([periods.starts[in_stratum], periods.ends[in_stratum]])
                interrupted[block] = InterruptedSteps(
                    steps.starts, steps.ends, steps.origin, followed
                )
        return self.model.with_baselines(interrupted)

    def criteria_size(self) -> None:
        """Return None, since the number of steps is no count of parameters."""

    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        """Return the finite end of every step, with its stratum."""
        ends = [steps.ends for steps in self.named_baselines(margin) if isinstance(steps, Steps)]
        strata = np.repeat(np.arange(len(ends)), list(map(len, ends)))
        times = np.concatenate(ends)
        return strata[np.isfinite(times)], times[np.isfinite(times)]

    def panels(self, axis: int) -> Panels:
        """Return the stretches between the ends of the steps, on which survival is constant."""
        return Panels.of_steps(self.baseline_times(axis)[1])

    def with_earliest_events(self) -> "FittedSteps":
        """Return the fit in which survival falls at the start of each step's interval."""
        (own,) = self.model.baselines
        early = tuple(steps.rising_early() for steps in own if isinstance(steps, Steps))
        model = replace(self.model, baselines=(early,))
        return replace(self, estimate=replace(self.estimate, model=model))

    def describe_baseline(self, form: str) -> str:
        """Name the model, with the number of its steps."""
        name = "Cox, by the full likelihood" if form == "cox" else "nonparametric"
        return f"{name}, with {self.model.size - self.model.n_coefficients:,} steps"


def _one_step(units: DurationSample, estimate: MarginEstimate, weights: Floats) -> Floats:
    """Return the change in the estimate from one Newton step under replicate weights.

    It is expressed in the determined directions, where it equals the weighted total score.
    """
    gradient = scores(estimate.model, units, estimate.parameters).T @ weights
    return np.asarray(gradient @ estimate.directions.determined)


def nonparametric_survival(units: DurationSample, times: Floats) -> Floats:
    """Return the survival of single times without covariates or a model, from the first time on.

    This is Turnbull's (1976) estimate, and so Kaplan and Meier's on right-censored times.
    """
    bare = half_open(replace(units, regressors=(_no_covariates(len(units)),)))
    estimate = solve_steps("ph", AffineSubspace.whole(0), bare).estimate
    logs = log_survival(estimate, 0, _no_covariates(len(times)), times)[0]
    return survival_from_start(logs, times)


def _no_covariates(n_units: int) -> Regressors:
    """Return the regressors of units that have no covariates and one baseline."""
    return Regressors.unstratified(np.zeros((0, n_units)))
