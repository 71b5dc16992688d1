"""A solved model with its data and its errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._durations.precision import Precision
from bicens._errors import DataError
from bicens._inference.design_errors import Errors, likelihood_errors
from bicens._inference.replication import not_converged
from bicens._inference.sandwich import VcovKind
from bicens._margins.curves import Basis
from bicens._margins.likelihood import scores, scores_along
from bicens._margins.mle import MarginEstimate, climb
from bicens._margins.model import Curve, MarginModel
from bicens._margins.reading import Reading
from bicens._margins.sample import MarginSample


@dataclass(frozen=True)
class Solved:
    units: MarginSample
    reading: Reading
    estimate: MarginEstimate
    precision: Precision

    @property
    def model(self) -> MarginModel:
        return self.estimate.model

    @property
    def full(self) -> Floats:
        return self.estimate.full

    @property
    def term_gradients(self) -> Floats:
        matrix = self.reading.to_user_units
        return np.pad(matrix, ((0, 0), (0, self.model.size - len(matrix))))

    @property
    def undetermined_terms(self) -> Bools:
        gradients = self.term_gradients
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        return self.estimate.directions.leave_open(gradients / lengths)

    def coefficients(self) -> tuple[Floats, Floats]:
        """In the user's units, with their covariance. NaN where the data do not determine them."""
        return self.precision.of_terms(self.term_gradients, self.full, self.model.subspace)

    def errors(self, gradients: Basis) -> Floats:
        """By the delta method; NaN for a quantity that the data do not determine."""
        errors, leftover = self.precision.errors(gradients), self.estimate.leftover
        if leftover is None:
            return errors
        design_effect = self.precision.covariance.diagonal().mean()
        return np.asarray(np.sqrt(errors**2 + design_effect * (gradients**2 @ leftover)))

    def named_curves(self, margin: int) -> tuple[Curve, ...]:
        """One for each value of `baseline_by`. Steps may have more, for rows that enter late."""
        strata = self.reading.strata
        return self.model.margins[margin].curves[: 1 if strata is None else len(strata)]

    def check_regular(self, what: str) -> None:
        """Tests expand the likelihood about its maximum, which must be one."""
        if not self.estimate.converged or self.undetermined_terms.any():
            raise DataError(
                f"There is no {what} for a fit that has no finite maximum. Its summary says what "
                "to change."
            )


def with_errors(
    units: MarginSample, reading: Reading, estimate: MarginEstimate, kind: VcovKind
) -> tuple[Solved, Errors]:
    model, directions = estimate.model, estimate.directions
    basis, identity = directions.determined, np.eye(directions.determined.shape[1])
    solved = Solved(units, reading, estimate, Precision(directions, identity))
    by_term = solved.term_gradients @ basis
    by_term[~(np.diag(solved.coefficients()[1]) > 0)] = 0
    # Predictions take the degrees of freedom of the first baseline's middle.
    span = model.margins[0].spans[0]
    middle = basis[span][(span.stop - span.start) // 2 if model.has_steps else 0 :][:1]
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
    precision = Precision(directions, errors.covariance, degrees, is_survey)
    return replace(solved, precision=precision), errors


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
