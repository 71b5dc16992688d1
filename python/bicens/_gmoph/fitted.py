"""A solved model with its data, and what the data did and did not determine."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.min_chi2 import ChiSquare
from bicens._gmoph.mle import Solution
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.reading import Study
from bicens._gmoph.sample import SHOCKS
from bicens._gmoph.starts import search
from bicens._likelihood.covariance import Covariance

# An undetermined increment this large has run off to infinity.
_UNBOUNDED = 10.0


@dataclass(frozen=True)
class FittedShocks:
    study: Study
    solution: Solution
    covariance: Covariance
    chi_square: ChiSquare | None
    """Of a fit by minimum chi-square."""

    @property
    def layout(self) -> ParameterIndex:
        return self.solution.model.layout

    def by_likelihood(self) -> Solution:
        """The same model's maximum likelihood estimate, on which the tests rest."""
        if self.chi_square is None:
            return self.solution
        return search(self.study.sample, self.solution.model, near=self.solution.full)[0]

    def coefficients(self) -> tuple[Floats, Floats]:
        """In the user's units, with their covariance. NaN where the data do not determine them."""
        gradients = self._coefficient_gradients()
        return self.covariance.of_terms(gradients, self.solution.full, self.solution.model.subspace)

    def undetermined_terms(self) -> Bools:
        gradients = self._coefficient_gradients()
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        return self.covariance.directions.leave_open(gradients / lengths)

    def is_absent(self, shock: int) -> bool:
        return not self.solution.full[self.layout.levels[shock]].any()

    def hazard(self, shock: int, spans: Exposures, centred: bool) -> tuple[Floats, Floats]:
        """A shock's baseline hazard over spans, and the standard error of its log.

        The covariates are at their means if `centred`, and otherwise zero.
        """
        layout, full = self.layout, self.solution.full
        standardiser = self.study.covariates.standardisers[shock]
        origin = standardiser.apply(np.zeros((len(standardiser.means), 1)))[:, 0] * (not centred)
        own = layout.hazards(full, shock, spans)
        gradients = np.zeros((len(own.values), layout.size))
        gradients[:, layout.coefficients[shock]] = origin
        positive = own.values > 0
        gradients[:, layout.baselines[shock]] = (own.jacobian / np.where(positive, own.values, 1)).T
        errors = np.where(positive, self.covariance.errors(gradients), np.nan)
        with np.errstate(over="ignore", divide="ignore"):
            values = np.exp(np.log(own.values) + origin @ full[layout.coefficients[shock]])
        unknown = np.where(own.values > _UNBOUNDED, np.inf, np.nan)
        return np.where(positive & np.isnan(errors), unknown, values), errors

    def baseline(self, centred: bool, level: float) -> pl.DataFrame:
        pieces, scale, tables = self.layout.pieces, self.study.scale, []
        for shock, name in enumerate(SHOCKS):
            increments, increment_errors = self.hazard(shock, pieces.spans, centred)
            totals, errors = self.hazard(shock, Exposures.up_to(pieces.breaks), centred)
            with np.errstate(over="ignore", invalid="ignore"):
                reach = np.exp(self.covariance.critical_value(level) * errors)
                columns = {
                    "shock": [name] * len(pieces),
                    "start": scale.to_series("start", pieces.starts),
                    "end": scale.to_series("end", pieces.breaks),
                    "increment": increments,
                    "increment_std_error": increments * increment_errors,
                    "cumulative_hazard": totals,
                    "std_error": totals * errors,
                    "conf_low": totals / reach,
                    "conf_high": totals * reach,
                    "at_zero": self.solution.full[self.layout.levels[shock]] == 0,
                }
            if self.layout.shaped[shock]:
                shape, error = self.shape(shock)
                columns["shape"] = np.full(len(pieces), shape)
                columns["shape_std_error"] = np.full(len(pieces), error)
            tables.append(pl.DataFrame(columns, nan_to_null=True))
        return pl.concat(tables)

    def baseline_overflows(self) -> bool:
        """Whether covariates of zero lie too far from the data for floats to hold the hazard."""
        shocks = zip(self.study.covariates.standardisers, self.layout.coefficients, strict=True)
        full = self.solution.full
        return any(abs(each.matrix @ each.means @ full[at]) > 600 for each, at in shocks)

    def shape(self, shock: int) -> tuple[float, float]:
        """A Weibull shape and its standard error."""
        position = self.layout.baselines[shock].stop - 1
        error = float(self.covariance.errors(np.eye(1, self.layout.size, position))[0])
        shape = np.nan if np.isnan(error) else float(np.exp(self.solution.full[position]))
        return shape, shape * error

    def _coefficient_gradients(self) -> Floats:
        matrix = self.study.covariates.to_user_units
        return np.pad(matrix, ((0, 0), (0, self.layout.size - len(matrix))))
