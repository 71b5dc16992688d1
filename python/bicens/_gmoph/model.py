"""Restricted models, as maps from their free parameters to those of the likelihood.

The likelihood takes the three shocks' coefficients and then their three baselines: the *full*
parameters. Each baseline form, constraint and null hypothesis is a map into that one space.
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
    """A ParameterIndex says where each shock's coefficients and baseline lie.

    A baseline's parameters are a level for each piece, and then the log of a Weibull shape.
    """

    n_terms: tuple[int, ...]
    pieces: Pieces
    shaped: tuple[bool, ...] = (False, False, False)
    """Whether each shock has a Weibull shape. If not, its log shape is 0."""

    @cached_property
    def _layout(self) -> ParameterLayout:
        """Return the places of all the blocks."""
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
        return hazards(spans, self.pieces, parameters[self.baselines[shock]], self.shaped[shock])

    def risks(self, parameters: Floats, matrices: tuple[Floats, ...]) -> Floats:
        """exp(covariates × coefficients), as shocks × rows."""
        return np.exp(
            [parameters[at] @ x for at, x in zip(self.coefficients, matrices, strict=True)]
        )


@dataclass(frozen=True)
class ShockModel(Stored):
    """Its free parameters are the subspace's, then the hazards' non-negative ones, then log shapes.

    The non-negative ones multiply the columns of a matrix for each shock. Proportional shocks each
    have one multiplier, and then share a profile that is fixed at 1 in the `anchor` piece.
    """

    layout: ParameterIndex
    subspace: AffineSubspace
    forms: tuple[Form, ...]
    anchor: int = 0
    outline: Floats | None = None
    """The increments, summing to 1, of which an "outlined" baseline is a multiple."""

    def with_baselines(self, forms: tuple[Form, ...], shaped: tuple[bool, ...]) -> "ShockModel":
        return replace(self, forms=forms, layout=replace(self.layout, shaped=shaped))

    @property
    def size(self) -> int:
        return int(self._profile.stop) + sum(self.layout.shaped)

    @cached_property
    def hazard_parameters(self) -> list[slice]:
        """Where each shock's own non-negative parameters lie among the free ones."""
        sizes = [self._columns(form).shape[1] for form in self.forms]
        return [
            slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.subspace.dimension))
        ]

    @property
    def non_negative(self) -> Bools:
        positions = np.arange(self.size)
        bounded: Bools = (positions >= self.subspace.dimension) & (positions < self._profile.stop)
        return bounded

    def expand(self, free: Floats) -> tuple[Floats, Floats]:
        """The full parameters, and their derivatives in the free ones."""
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
        """What the map's own bending adds to a Hessian, given the gradient in full parameters."""
        half = np.zeros((self.size, self.size))
        for levels, multiplier in self._proportional_shocks():
            half[multiplier, self._profile] = np.delete(gradient[levels], self.anchor)
        return half + half.T

    def start_near(self, parameters: Floats) -> Floats:
        """Free parameters, none on the boundary, whose model is close to the given one."""
        layout, widths = self.layout, self.layout.pieces.widths
        levels = np.array(
            [
                parameters[layout.levels[shock]]
                if layout.shaped[shock]
                else hazards(layout.pieces.spans, layout.pieces, parameters[at], True).values
                for shock, at in enumerate(layout.baselines)
            ]
        )
        # A level that ran off to infinity would be too far away to come back from.
        levels = np.where(layout.shaped, levels.T, np.minimum(levels.T, 5)).T
        levels = np.maximum(levels, 0.02 * levels.sum() * widths.min() / 3)
        profile = levels.sum(axis=0) / levels[:, self.anchor].sum()
        parts = [
            self.subspace.basis.T @ (parameters[: layout.n_coefficients] - self.subspace.offset)
        ]
        for form, own in zip(self.forms, levels, strict=True):
            parts.append(_fit_form(form, own / widths, own.sum(), widths, profile))
        if "proportional" in self.forms:
            parts.append(np.delete(profile, self.anchor))
        return np.concatenate([*parts, parameters[self._shape_positions]])

    @cached_property
    def _profile(self) -> slice:
        start = self.hazard_parameters[-1].stop
        return slice(start, start + ("proportional" in self.forms) * (len(self.layout.pieces) - 1))

    @property
    def _shape_positions(self) -> list[int]:
        shocks = zip(self.layout.baselines, self.layout.shaped, strict=True)
        return [baseline.stop - 1 for baseline, shaped in shocks if shaped]

    @cached_property
    def _linear_part(self) -> Floats:
        blocks = [np.pad(self._columns(form), ((0, 1), (0, 0))) for form in self.forms]
        matrix = np.zeros((self.layout.size, self.size))
        matrix[:, : self._profile.start] = linalg.block_diag(self.subspace.basis, *blocks)
        matrix[self._shape_positions, np.arange(self._profile.stop, self.size)] = 1
        return matrix

    def _proportional_shocks(self) -> list[tuple[slice, int]]:
        shocks = zip(self.forms, self.layout.levels, self.hazard_parameters, strict=True)
        return [(levels, own.start) for form, levels, own in shocks if form == "proportional"]

    def _columns(self, form: Form) -> Floats:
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
