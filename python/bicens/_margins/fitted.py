"""A model that was solved by the full likelihood, with its data and its errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._inference.design_errors import Errors, likelihood_errors
from bicens._inference.replication import not_converged
from bicens._inference.restrictions import AffineSubspace
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.covariance import Covariance
from bicens._likelihood.rectangles import Rectangles
from bicens._margins import probabilities
from bicens._margins.fitted_model import FittedModel, FollowedPeriod
from bicens._margins.likelihood import scores, scores_along
from bicens._margins.mle import MarginEstimate, climb, rough_start, solve
from bicens._margins.model import Curve, Link, MarginModel
from bicens._margins.reading import Reading
from bicens._margins.sample import MarginSample, Member, quantiles
from bicens._margins.spline import Basis
from bicens._margins.step_baseline import solve_steps
from bicens._margins.step_function import Steps

# A table of a smooth baseline shows it at these quantiles of the events' limits.
_SHOWN_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 1])


@dataclass(frozen=True)
class FittedMargins(FittedModel):
    """A fit in which the baselines are parameters, beside the coefficients and any dependence."""

    units: MarginSample
    reading: Reading
    estimate: MarginEstimate
    covariance: Covariance

    @property
    def model(self) -> MarginModel:
        return self.estimate.model

    @property
    def link(self) -> Link:
        return self.model.link

    @property
    def subspace(self) -> AffineSubspace:
        return self.model.subspace

    @property
    def has_steps(self) -> bool:
        return self.model.has_steps

    @property
    def n_parameters(self) -> int:
        return self.model.n_free

    def errors(self, gradients: Basis) -> Floats:
        """Return errors by the delta method; NaN for a quantity that the data do not determine."""
        errors = self.covariance.errors(gradients)
        leftover = self.estimate.leftover
        if leftover is None:
            return errors
        design_effect = self.covariance.matrix.diagonal().mean()
        return np.asarray(np.sqrt(errors**2 + design_effect * (gradients**2 @ leftover)))

    def named_curves(self, margin: int) -> tuple[Curve, ...]:
        """Return a curve for each value of `baseline_by`. Late entrants' steps are left out."""
        return self.model.margins[margin].curves[: self.reading.n_baselines]

    def refit(self, subspace: AffineSubspace) -> MarginEstimate:
        if self.has_steps:
            return solve_steps(self.link, subspace, self.units).estimate
        model = replace(self.model, subspace=subspace)
        found = climb(model, self.units, self.full, holds_dependence=self.estimate.holds_dependence)
        if found.converged:
            return found
        return solve(model, self.units, rough_start(model, self.units))

    def scores_along(self, directions: Floats) -> Iterator[Floats]:
        return scores_along(self.model, self.units, self.full, directions)

    def log_survival(self, margin: int, member: Member, times: Floats) -> Floats:
        return probabilities.log_survival(self.estimate, margin, member, times)[0]

    def log_survival_errors(self, margin: int, member: Member, times: Floats) -> Floats:
        return self.errors(probabilities.log_survival(self.estimate, margin, member, times)[1])

    def log_probability(
        self, members: Sequence[Member], event: Rectangles, known: Rectangles
    ) -> tuple[Floats, Floats]:
        logs, gradients = probabilities.log_ratio(self.estimate, members, event, known)
        return logs, self.errors(gradients)

    def log_hazard(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        return probabilities.log_hazard(self.estimate, members, place, times, known)[0]

    def log_hazard_errors(
        self, members: Sequence[Member], place: int, times: Floats, known: Rectangles
    ) -> Floats:
        return self.errors(probabilities.log_hazard(self.estimate, members, place, times, known)[1])

    def times_reaching(
        self, members: Sequence[Member], place: int, known: Rectangles, logs: Floats
    ) -> Floats:
        return probabilities.times_reaching(self.estimate, members, place, known, logs)

    def draw_times(self, members: Sequence[Member], random: np.random.Generator) -> Floats:
        return probabilities.draw_times(self.estimate, members, random)

    def follow_up(self, margin: int, strata: Ints, times: Floats) -> FollowedPeriod:
        curves = self.model.margin(margin).curves
        starts = np.array([curve.origin for curve in curves])
        ends = np.array([curve.latest for curve in curves])
        has_ended = np.array([curve.is_after(np.array(curve.latest)) for curve in curves])
        no_gap = np.zeros(len(strata), bool)
        return FollowedPeriod(starts[strata], ends[strata], has_ended[strata], no_gap)

    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        curves = self.named_curves(margin)
        if self.has_steps:
            times = [it.ends[np.isfinite(it.ends)] for it in curves if isinstance(it, Steps)]
        else:
            limits = self.margin_sample(margin).event_limits()
            times = [np.unique(quantiles(*limits, _SHOWN_SHARES))] * len(curves)
        return np.repeat(np.arange(len(curves)), list(map(len, times))), np.concatenate(times)


def with_errors(
    units: MarginSample, reading: Reading, estimate: MarginEstimate, kind: VcovKind
) -> tuple[FittedMargins, Errors]:
    """Find the covariance of the estimate under the design, along its determined directions."""
    model = estimate.model
    directions = estimate.directions
    basis = directions.determined
    identity = np.eye(basis.shape[1])
    solved = FittedMargins(units, reading, estimate, Covariance(directions, identity))
    by_term = solved.varying_term_gradients() @ basis
    # Predictions take the degrees of freedom of the first baseline's middle.
    span = next((it for it in model.margins[0].spans if it.stop > it.start), slice(0, 0))
    picked = np.zeros((1, model.size))
    picked[0, span][(span.stop - span.start) // 2 if model.has_steps else 0 :][:1] = 1
    middle = picked @ basis
    bare = replace(units, design=units.design.unclustered())
    errors = likelihood_errors(
        units.design,
        kind,
        scores=lambda: scores_along(model, units, estimate.full, basis),
        inverse_information=identity,
        refit=partial(_one_step if model.has_steps else _refit, bare, estimate),
        terms=reading.terms,
        gradients=np.vstack([by_term, middle]),
    )
    others = errors.other_degrees
    degrees = np.inf if others is None else min(others.tolist(), default=np.inf)
    is_survey = units.design.scheme.degrees is not None
    covariance: Basis = errors.covariance
    if sparse.issparse(basis) and kind == "observed":
        covariance = sparse.csr_array(covariance)
    precision = Covariance(directions, covariance, degrees, is_survey)
    return replace(solved, covariance=precision), errors


def _refit(units: MarginSample, estimate: MarginEstimate, weights: Floats) -> Floats:
    units, holds = units.reweighted(weights), estimate.holds_dependence
    found = climb(estimate.model, units, estimate.full, holds_dependence=holds)
    if not found.converged:
        raise not_converged()
    return estimate.directions.coordinates(found.full - estimate.full)


def _one_step(units: MarginSample, estimate: MarginEstimate, weights: Floats) -> Floats:
    """A refit would put its steps elsewhere, and under a negative weight it has no maximum."""
    gradient = scores(estimate.model, units, estimate.full).T @ weights
    return np.asarray(gradient @ estimate.directions.determined)
