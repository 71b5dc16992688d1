"""What shifting each member's level does to the likelihood, as an added covariate would."""

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._margins.fitted import FittedMargins
from bicens._margins.likelihood import signed_parts
from bicens._margins.model import LinearPredictors
from bicens._margins.spline import Basis

# Carriers lie so many standard deviations from a column's mean.
_CARRIER = 1.5
_MOST_STEPS, _LONGEST_SHIFT = 12, 2.0


class Shifts:
    """The unweighted derivatives at the fit. Second ones have their sign turned."""

    def __init__(self, solved: FittedMargins) -> None:
        self._solved, units = solved, solved.units
        count = len(units.members)
        self.slopes, self.bends = (
            np.zeros((count, len(units))),
            np.zeros((count, count, len(units))),
        )
        self._values = np.zeros(len(units))
        self._placed: list[tuple[int, list[LinearPredictors]]] = []
        parts: list[list[Basis]] = []
        for sign, matrices in signed_parts(solved.model, units):
            terms, levels = matrices.terms(solved.full), slice(0, 2 * count, 2)
            self._placed.append((sign, matrices.placed(solved.full)))
            self._values += sign * terms.values
            self.slopes += sign * np.array(terms.gradients[levels])
            self.bends -= sign * np.array([line[levels] for line in terms.hessians[levels]])
            crosses = (-sign * matrices.combine(line) for line in terms.hessians[levels])
            parts.append([sign * matrices.combine(terms.gradients), *crosses])
        # As units × parameters: the scores, and each member's shift against the parameters.
        self.scores, *self.crosses = (sum(it[1:], it[0]) for it in zip(*parts, strict=True))

    def residuals(self, values: Floats, changes: Floats) -> Floats:
        """Return the units' scores in each column, less those along the parameters' `changes`."""
        residuals: Floats = np.einsum("mu,muc->uc", self.slopes, values) - self.scores @ changes
        return residuals

    def likelihood_ratios(
        self, values: Floats, changes: Floats, score: Floats, information: Floats
    ) -> Floats:
        """Nearly those of refits: the carriers' terms are exact, and the others' quadratic.

        `values` are standardised, as members × units × columns.
        """
        values = values * self._solved.units.is_seen[:, :, None]
        units, columns = np.nonzero((np.abs(values) > _CARRIER).any(axis=0))
        carried, weights = values[:, units, columns], self._solved.units.design.weights[units]

        def total(each: Floats) -> Floats:
            return np.asarray(np.bincount(columns, weights * each, len(score)), np.float64)

        rest_score = score - total((self.slopes[:, units] * carried).sum(axis=0))
        bends = np.einsum("abn,an,bn->n", self.bends[:, :, units], carried, carried)
        rest = np.maximum(information - total(bends), 1e-6 * information)
        longest = _LONGEST_SHIFT / np.abs(values).max(axis=(0, 1))
        effects, best, step = np.zeros(len(score)), np.zeros(len(score)), score / information
        for _ in range(_MOST_STEPS):
            trial = effects + step.clip(-longest, longest)
            value, slope, bend = map(total, self._moved(units, carried, trial[columns]))
            gain = value + trial * (rest_score - trial * rest / 2)
            newton, climbs = (slope + rest_score - trial * rest) / np.abs(rest - bend), gain >= best
            step = np.where(climbs, newton, (trial - effects) / 2)
            effects, best = np.where(climbs, trial, effects), np.where(climbs, gain, best)
            if (step**2 * information < 1e-5).all():
                break
        return 2 * best

    def _moved(self, units: Ints, carried: Floats, effects: Floats) -> Floats:
        """The units' gain in log-likelihood at these effects, and its two derivatives."""
        found = np.zeros((3, len(units)))
        found[0] -= self._values[units]
        for sign, placed in self._placed:
            moved = [
                LinearPredictors(it.kinds[units], it.levels[units] + effects * own, it.rises[units])
                for it, own in zip(placed, carried, strict=True)
            ]
            terms = self._solved.model.terms(self._solved.full, moved)
            found[0] += sign * terms.values
            for a, own in enumerate(carried):
                found[1] += sign * own * terms.gradients[2 * a]
                for b, other in enumerate(carried):
                    found[2] += sign * own * other * terms.hessians[2 * a][2 * b]
        return found
