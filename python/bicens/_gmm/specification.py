"""This module parses the user's model, and then codes it on the rows of the two samples.

To code a formula is to learn from the rows how its terms become numeric columns, such as which
levels a categorical term has. The result is a `Coding`. h(X) is the terms that read no censored
column, from which `augment` makes extra moments. The master is the censored or truncated sample.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeAlias

from bicens._errors import DataError
from bicens._formulas.coding import Coding
from bicens._formulas.parsing import Equation, Formula, parse_equation, parse_terms
from bicens._gmm.auxiliary import covariate_builder
from bicens._gmm.constraints import ConstrainableModel, ConstrainedModel, Constraints
from bicens._gmm.levels import Levels
from bicens._gmm.linear import LinearMoments
from bicens._gmm.moment_model import MomentModel
from bicens._gmm.moments import Moments
from bicens._gmm.nonlinear import NonlinearMoments
from bicens._gmm.solve import GmmSettings
from bicens._inference.restrictions import RestrictionsLike
from bicens._limited.matrices import MatrixBuilder
from bicens._limited.regression import Regression
from bicens._limited.source import Source
from bicens._limited.terms import build_codings

ModelLike: TypeAlias = str | Sequence[str] | Mapping[str, str] | Moments


@dataclass(frozen=True)
class CodedModel:
    """A CodedModel is a specification whose columns and levels have been learnt from the rows."""

    new_unconstrained: Callable[[], ConstrainableModel]
    """A function that returns the model without its constraints, having seen no rows."""
    constraints: Constraints | None
    regressions: Sequence[Regression]
    """The equations. A model that is given by a moment function has none."""
    uncensored_terms: MatrixBuilder | None
    """The builder of h(X), the terms that censored rows still show, if there are any."""
    unlimited_terms: MatrixBuilder | None
    """Under truncation, the builder of the terms that do not decide what the master sees."""

    def new_model(self) -> MomentModel:
        """Return the model under its constraints, ready to be shown the rows of one fit."""
        model = self.new_unconstrained()
        return model if self.constraints is None else ConstrainedModel(model, self.constraints)


@dataclass(frozen=True)
class Specification:
    """A Specification is the model as the user gave it: equations, or else a moment function."""

    equations: Mapping[str, Equation]
    """The equations by name. A lone formula has the empty name."""
    moments: Moments | None
    extra_terms: Formula | None
    """The terms that `augment` adds to h(X)."""
    constraints: RestrictionsLike | None
    """The user's constraints, which can be parsed only once the terms are known."""

    @classmethod
    def parse(
        cls, model: ModelLike, augment: bool | str, constraints: RestrictionsLike | None
    ) -> "Specification":
        """Parse the formulas of the model and of `augment`, without reading any rows."""
        if not isinstance(augment, bool | str):
            raise DataError(
                f"augment must be True, False or terms such as 'x + z', not {augment!r}."
            )
        extra_terms = parse_terms(augment, constant=False) if isinstance(augment, str) else None
        if not isinstance(model, Moments):
            return cls(_parse_equations(model), None, extra_terms, constraints)
        if augment is True:
            raise DataError(
                "A moment function does not say which columns are its regressors. "
                "Name the columns that are never censored, as in augment='x + z'."
            )
        return cls({}, model, extra_terms, constraints)

    def formulas(self, *, outcomes: bool = True) -> list[Formula]:
        """Return each equation's outcome, regressors and instruments, and then the extra terms."""
        formulas = []
        for equation in self.equations.values():
            parts = _parts(equation)
            formulas += parts if outcomes else parts[1:]
        return formulas if self.extra_terms is None else [*formulas, self.extra_terms]

    def columns(self, available: Sequence[str], *, outcomes: bool = True) -> list[str]:
        """Return the columns that the formulas read, given the names `available` in the data."""
        return _columns_read(self.formulas(outcomes=outcomes), available)

    def outcome_columns(self, available: Sequence[str]) -> list[str]:
        """Return the columns that the outcomes read, given the names `available` in the data."""
        return _columns_read([equation.outcome for equation in self.equations.values()], available)

    def describe(self) -> str:
        """Return the model in words for the summary: its formulas, or its function's name."""
        if self.moments is not None:
            return f"moments {getattr(self.moments.function, '__name__', 'of a function')}"
        return "; ".join(equation.text for equation in self.equations.values())

    def code(self, source: Source, shared: Sequence[str], settings: GmmSettings) -> CodedModel:
        """Learn the formulas' codings from the rows, and read the constraints in their terms.

        `shared` names the columns that a moment function is given.
        """
        regions = source.request.regions
        levels = Levels(regions)
        codings, pilot = build_codings(self.formulas(), source, levels.add)
        levels.check()
        unused_codings = iter(codings)
        regressions = []
        for name, equation in self.equations.items():
            of_equation = list(islice(unused_codings, len(_parts(equation))))
            regressions.append(Regression.of(name, equation, of_equation, pilot))
        covariates: list[Coding] = []
        for regression in regressions:
            covariates += [regression.x.coding, regression.z.coding]
        # The only coding that can be left is that of the extra terms.
        for coding in unused_codings:
            _refuse_censored_terms(coding, regions.censored_columns)
            covariates.append(coding)
        new_model: Callable[[], ConstrainableModel]
        if self.moments is None:
            new_model = partial(LinearMoments, regressions)
        else:
            new_model = partial(
                NonlinearMoments, self.moments, shared, settings.tol, settings.max_iter
            )
        constraints = None
        if self.constraints is not None:
            constraints = Constraints.parse(self.constraints, new_model())
        uncensored_terms = covariate_builder(covariates, regions.censored_columns, pilot)
        unlimited_terms = None
        if regions.truncates:
            unlimited_terms = covariate_builder(covariates, regions.columns, pilot)
        return CodedModel(new_model, constraints, regressions, uncensored_terms, unlimited_terms)


def _parts(equation: Equation) -> list[Formula]:
    """Return the formulas of an equation's outcome, its regressors and any instruments."""
    parts = (equation.outcome, equation.regressors, equation.instruments)
    return [part for part in parts if part is not None]


def _columns_read(formulas: Sequence[Formula], available: Sequence[str]) -> list[str]:
    """Return the distinct columns that some formulas read, in the order of their first use."""
    return list(dict.fromkeys(name for formula in formulas for name in formula.columns(available)))


def _refuse_censored_terms(coding: Coding, censored: Sequence[str]) -> None:
    """Refuse terms of `augment` that read a censored column."""
    for name in coding.columns:
        if name in censored:
            raise DataError(f"augment cannot use {name!r}, which is censored. Leave it out.")


def _parse_equations(model: object) -> dict[str, Equation]:
    """Parse a formula, or a list or dict of them, into equations by name.

    Those of a list are named by their outcomes, or eq1, eq2, … if two outcomes are the same.
    """
    if isinstance(model, str):
        return {"": parse_equation(model)}
    if isinstance(model, Mapping) and model:
        return {str(name): parse_equation(text) for name, text in model.items()}
    if not isinstance(model, list | tuple) or not model:
        raise DataError(
            "The model must be a formula such as 'y ~ x', a list or dict of formulas, "
            f"or Moments(function, start), not {model!r}."
        )
    equations = [parse_equation(text) for text in model]
    names = [str(equation.outcome.terms[0]).strip("`") for equation in equations]
    if len(set(names)) < len(names):
        names = [f"eq{position + 1}" for position in range(len(names))]
    return dict(zip(names, equations, strict=True))
