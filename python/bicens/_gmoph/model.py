"""A model of the shocks is a map from its free parameters to all those of the likelihood.

The likelihood takes the three shocks' coefficients, and then their three baselines. Shock k has the
hazard exp(xβₖ) λₖ(t), as in An (1996), equation (5). Each form of baseline, constraint and null
hypothesis is a map into that one space.

A piece is the interval between two consecutive breaks, and a level is the parameter that multiplies
a shock's baseline hazard in one piece. A form restricts a shock's levels. They are unrestricted
("free"); give a "constant", "increasing" or "decreasing" hazard; are a multiple of an estimated
profile that the shocks share ("proportional") or of a fixed one ("outlined"); or are all zero
("absent").
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg

from bicens._arrays import Bools, Floats
from bicens._gmoph.exposures import Exposures
from bicens._gmoph.hazards import Hazards, Pieces, hazards
from bicens._inference.restrictions import AffineSubspace
from bicens._likelihood.parameters import Block, ParameterLayout
from bicens._results.storage import Stored

Form: TypeAlias = Literal[
    "free", "constant", "increasing", "decreasing", "proportional", "outlined", "absent"
]
# The form behind each baseline that a user can name. A Weibull is a constant one with a shape.
FORMS: dict[str, Form] = {
    "piecewise": "free",
    "proportional": "proportional",
    "weibull": "constant",
    "exponential": "constant",
    "increasing": "increasing",
    "decreasing": "decreasing",
}


@dataclass(frozen=True)
class ParameterIndex(Stored):
    """A ParameterIndex says where each shock's parameters lie in the vector of all parameters.

    A baseline's parameters are a level for each piece, and then the log of a Weibull shape.
    """

    n_terms: tuple[int, ...]
    pieces: Pieces
    shaped: tuple[bool, ...] = (False, False, False)
    """Whether each shock has a Weibull shape. If not, its log shape is 0."""

    @cached_property
    def _layout(self) -> ParameterLayout:
        """Return the positions of each shock's block of coefficients and block of baseline."""
        sizes = {Block("coefficients", shock): size for shock, size in enumerate(self.n_terms)}
        sizes |= {Block("baseline", shock): len(self.pieces) + 1 for shock in range(3)}
        return ParameterLayout(sizes)

    @property
    def n_coefficients(self) -> int:
        """Return the number of coefficients in all three shocks."""
        return sum(self.n_terms)

    @property
    def size(self) -> int:
        """Return the number of all the parameters."""
        return self._layout.size

    @cached_property
    def coefficients(self) -> list[slice]:
        """Return where each shock's coefficients lie."""
        return [self._layout[Block("coefficients", shock)] for shock in range(3)]

    @cached_property
    def baselines(self) -> list[slice]:
        """Return where each shock's levels and log shape lie."""
        return [self._layout[Block("baseline", shock)] for shock in range(3)]

    @cached_property
    def levels(self) -> list[slice]:
        """Return where each shock's levels lie."""
        return [slice(baseline.start, baseline.stop - 1) for baseline in self.baselines]

    def hazards(self, parameters: Floats, shock: int, spans: Exposures) -> Hazards:
        """Return one shock's baseline hazard over some spans, with its derivatives."""
        return hazards(spans, self.pieces, parameters[self.baselines[shock]], self.shaped[shock])

    def risks(self, parameters: Floats, matrices: tuple[Floats, ...]) -> Floats:
        """Return the relative risks exp(xβ), as shocks × rows. Each matrix is terms × rows."""
        shocks = zip(self.coefficients, matrices, strict=True)
        return np.exp([parameters[terms] @ covariates for terms, covariates in shocks])


@dataclass(frozen=True)
class ShockModel(Stored):
    """A ShockModel gives each baseline a form, and holds the coefficients in a subspace.

    Its free parameters are, in order: the coefficients' coordinates in the subspace, each shock's
    non-negative hazard parameters, the profile of any proportional baselines, and the log shapes.

    A shock's levels are the matrix of `_columns` times its hazard parameters. A proportional shock
    instead has one multiplier, and its levels are that multiplier times the profile, which is fixed
    at 1 in the piece numbered `anchor`.
    """

    layout: ParameterIndex
    subspace: AffineSubspace
    forms: tuple[Form, ...]
    anchor: int = 0
    outline: Floats | None = None
    """The increments, summing to 1, of which an "outlined" baseline is a multiple."""

    def with_baselines(self, forms: tuple[Form, ...], shaped: tuple[bool, ...]) -> "ShockModel":
        """Return this model with other forms of the baselines, with or without Weibull shapes."""
        return replace(self, forms=forms, layout=replace(self.layout, shaped=shaped))

    @property
    def size(self) -> int:
        """Return the number of free parameters."""
        return int(self._profile.stop) + sum(self.layout.shaped)

    @cached_property
    def hazard_parameters(self) -> list[slice]:
        """Return where each shock's own non-negative parameters lie among the free ones."""
        sizes = [self._columns(form).shape[1] for form in self.forms]
        return [
            slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.subspace.dimension))
        ]

    @property
    def non_negative(self) -> Bools:
        """Say which of the free parameters cannot be negative."""
        positions = np.arange(self.size)
        bounded: Bools = (positions >= self.subspace.dimension) & (positions < self._profile.stop)
        return bounded

    def expand(self, free: Floats) -> tuple[Floats, Floats]:
        """Return all the parameters, and their Jacobian as parameters × free parameters."""
        jacobian = self._linear_part.copy()
        parameters = jacobian @ free
        parameters[: self.layout.n_coefficients] += self.subspace.offset
        for levels, multiplier in self._proportional_shocks():
            profile = np.insert(free[self._profile], self.anchor, 1)
            parameters[levels] = free[multiplier] * profile
            jacobian[levels, multiplier] = profile
            by_profile = np.delete(np.eye(len(profile)), self.anchor, axis=1)
            jacobian[levels, self._profile] = free[multiplier] * by_profile
        return parameters, jacobian

    def curvature(self, gradient: Floats) -> Floats:
        """Return what the second derivatives of `expand` add to a Hessian in the free parameters.

        `gradient` is in all the parameters. Only proportional baselines add anything, since their
        levels are products of a multiplier and a profile.
        """
        half = np.zeros((self.size, self.size))
        for levels, multiplier in self._proportional_shocks():
            half[multiplier, self._profile] = np.delete(gradient[levels], self.anchor)
        return half + half.T

    def start_near(self, parameters: Floats) -> Floats:
        """Return free parameters, none on a boundary, whose model is close to `parameters`.

        Those are values of all the parameters, and may come from a model of another form.
        """
        layout = self.layout
        widths = self.layout.pieces.widths
        by_shock = []
        for shock, baseline in enumerate(layout.baselines):
            if layout.shaped[shock]:
                by_shock.append(parameters[layout.levels[shock]])
            else:
                # This model has no shape here, so the increments absorb any that was given.
                increments = hazards(layout.pieces.spans, layout.pieces, parameters[baseline], True)
                by_shock.append(increments.values)
        levels = np.array(by_shock)
        # A level that ran off to infinity would be too far away to come back from.
        levels = np.where(layout.shaped, levels.T, np.minimum(levels.T, 5)).T
        levels = np.maximum(levels, 0.02 * levels.sum() * widths.min() / 3)
        profile = levels.sum(axis=0) / levels[:, self.anchor].sum()
        parts = [
            self.subspace.basis.T @ (parameters[: layout.n_coefficients] - self.subspace.offset)
        ]
        for form, of_shock in zip(self.forms, levels, strict=True):
            parts.append(_fit_form(form, of_shock / widths, of_shock.sum(), widths, profile))
        if "proportional" in self.forms:
            parts.append(np.delete(profile, self.anchor))
        return np.concatenate([*parts, parameters[self._shape_positions]])

    @cached_property
    def _profile(self) -> slice:
        """Return where the profile of proportional baselines lies among the free parameters.

        It has a value for each piece but the anchor, and is empty if no baseline is proportional.
        """
        start = self.hazard_parameters[-1].stop
        size = len(self.layout.pieces) - 1 if "proportional" in self.forms else 0
        return slice(start, start + size)

    @property
    def _shape_positions(self) -> list[int]:
        """Return the positions of the estimated log shapes among all the parameters."""
        shocks = zip(self.layout.baselines, self.layout.shaped, strict=True)
        return [baseline.stop - 1 for baseline, shaped in shocks if shaped]

    @cached_property
    def _linear_part(self) -> Floats:
        """Return the matrix of the linear part of `expand`, as parameters × free parameters.

        The columns of the profile are zero, since proportional baselines are not linear in it.
        """
        blocks = [np.pad(self._columns(form), ((0, 1), (0, 0))) for form in self.forms]
        matrix = np.zeros((self.layout.size, self.size))
        matrix[:, : self._profile.start] = linalg.block_diag(self.subspace.basis, *blocks)
        matrix[self._shape_positions, np.arange(self._profile.stop, self.size)] = 1
        return matrix

    def _proportional_shocks(self) -> list[tuple[slice, int]]:
        """Return for each proportional shock the positions of its levels and of its multiplier."""
        shocks = zip(self.forms, self.layout.levels, self.hazard_parameters, strict=True)
        return [(levels, free.start) for form, levels, free in shocks if form == "proportional"]

    def _columns(self, form: Form) -> Floats:
        """Return the matrix, as pieces × parameters, that turns a form's parameters into levels.

        The parameters of a monotone form are the steps in its hazard rate.
        """
        widths = self.layout.pieces.widths[:, None]
        match form:
            case "free":
                return np.eye(len(widths))
            case "constant" | "proportional":
                return widths
            case "increasing":
                return widths * np.tri(len(widths))
            case "decreasing":
                return widths * np.tri(len(widths)).T
            case "outlined":
                assert self.outline is not None
                return self.outline[:, None]
            case "absent":
                return widths[:, :0]


def _fit_form(form: Form, rates: Floats, total: float, widths: Floats, profile: Floats) -> Floats:
    """Return one form's non-negative parameters for a baseline close to the given one.

    That baseline has a hazard rate for each piece, and its levels sum to `total`.
    """
    least_step = 0.05 * total / len(rates)
    match form:
        case "free":
            return rates * widths
        case "constant" | "outlined":
            return np.array([total])
        case "proportional":
            return np.array([total / profile.sum()])
        case "increasing":
            return np.maximum(np.diff(np.maximum.accumulate(rates), prepend=0), least_step)
        case "decreasing":
            return _fit_form("increasing", rates[::-1], total, widths, profile)[::-1]
        case "absent":
            return np.zeros(0)
