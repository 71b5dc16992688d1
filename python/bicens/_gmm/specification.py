"""The user's model, from its description to a fresh Model on given rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

from bicens._errors import DataError
from bicens._formulas.coding import Coding
from bicens._formulas.parsing import Equation, Formula, parse_equation, parse_terms
from bicens._gmm.auxiliary import Observed
from bicens._gmm.moments import Moments
from bicens._gmm.nonlinear import NonlinearModel
from bicens._gmm.solve import GmmSettings
from bicens._limited.linear import LinearModel
from bicens._limited.matrices import MatrixBuilder
from bicens._limited.moment_model import MomentModel
from bicens._limited.regression import Regression
from bicens._limited.source import Source
from bicens._limited.terms import build_codings

ModelLike: TypeAlias = str | Sequence[str] | Mapping[str, str] | Moments


@dataclass(frozen=True)
class Coded:
    new_model: Callable[[], MomentModel]
    regressions: Sequence[Regression]
    """Empty for a nonlinear model."""
    observed: MatrixBuilder | None
    """The columns h(X) that censored rows show."""
    unlimited: MatrixBuilder | None
    """Under truncation, those of them that do not decide what the master sees."""


@dataclass(frozen=True)
class Specification:
    equations: Mapping[str, Equation]
    moments: Moments | None
    extra: Formula | None
    """More terms for h(X)."""

    @classmethod
    def parse(cls, model: ModelLike, augment: bool | str) -> "Specification":
        if not isinstance(augment, bool | str):
            raise DataError(
                f"augment must be True, False or terms such as 'x + z', not {augment!r}."
            )
        extra = parse_terms(augment, constant=False) if isinstance(augment, str) else None
        if not isinstance(model, Moments):
            return cls(_equations(model), None, extra)
        if augment is True:
            raise DataError(
                "A moment function does not say which columns are its regressors. "
                "Name the columns that are never censored, as in augment='x + z'."
            )
        return cls({}, model, extra)

    @property
    def formulas(self) -> list[Formula]:
        formulas = [side for equation in self.equations.values() for side in _sides(equation)]
        return formulas if self.extra is None else [*formulas, self.extra]

    def columns(self, available: Sequence[str], *, outcomes: bool = True) -> list[str]:
        left = [] if outcomes else [id(equation.outcome) for equation in self.equations.values()]
        formulas = [formula for formula in self.formulas if id(formula) not in left]
        names = (name for formula in formulas for name in formula.columns(available))
        return list(dict.fromkeys(names))

    def outcome_columns(self, available: Sequence[str]) -> list[str]:
        outcomes = (equation.outcome for equation in self.equations.values())
        return list(dict.fromkeys(name for it in outcomes for name in it.columns(available)))

    def describe(self) -> str:
        if self.moments is not None:
            return f"moments {getattr(self.moments.function, '__name__', 'of a function')}"
        return "; ".join(equation.text for equation in self.equations.values())

    def code(self, source: Source, shared: Sequence[str], settings: GmmSettings) -> Coded:
        """`shared` are the columns that a moment function is given."""
        regions = source.request.regions
        censored = regions.censored_columns
        codings, pilot = build_codings(self.formulas, source)
        remaining = iter(codings)
        regressions = [
            Regression.of(name, equation, list(islice(remaining, len(_sides(equation)))), pilot)
            for name, equation in self.equations.items()
        ]
        shown: list[Coding] = [builder.coding for it in regressions for builder in (it.x, it.z)]
        for coding in remaining:
            if hidden := [name for name in coding.columns if name in censored]:
                raise DataError(
                    f"augment cannot use {hidden[0]!r}, which is censored. Leave it out."
                )
            shown.append(coding)

        def new_model() -> MomentModel:
            if self.moments is None:
                return LinearModel(regressions)
            return NonlinearModel(self.moments, shared, settings.tol, settings.max_iter)

        observed = Observed.builder_of(shown, censored, pilot)
        unlimited = (
            Observed.builder_of(shown, regions.columns, pilot) if regions.truncates else None
        )
        return Coded(new_model, regressions, observed, unlimited)


def _sides(equation: Equation) -> list[Formula]:
    sides = (equation.outcome, equation.regressors, equation.instruments)
    return [side for side in sides if side is not None]


def _equations(model: object) -> dict[str, Equation]:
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
