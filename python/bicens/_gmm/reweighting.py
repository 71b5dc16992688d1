"""How each kind of row is reweighted to stand for the population, and the moments for that.

K is the refreshment sample's share, and b the chance that the master can see a row. With both
censoring and truncation, the share among the censored rows is a parameter of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._limited.regions import RowKind
from bicens._limited.source import Source
from bicens._runtime.cautions import caution

FEW_HIDDEN = 30

_R = np.array([not kind.in_master for kind in RowKind], dtype=float)
_IN_B = np.isin(list(RowKind), [RowKind.BEYOND, RowKind.CENSORED])
_IN_T = np.array(list(RowKind)) != RowKind.OUTSIDE


@dataclass(frozen=True)
class Factors:
    """By kind of row, along the first axis."""

    model: Floats
    """What multiplies g(Z, θ)."""
    nuisance: Floats
    """The nuisance parameters' own moments. Under censoring the last is 1[B](R − K)."""


@dataclass(frozen=True)
class Reweighting:
    start: Floats
    """The nuisance parameters that set their own moments to zero."""
    censored: bool = False
    truncated: bool = False

    @classmethod
    def pooled(cls) -> "Reweighting":
        return cls(np.zeros(0))

    @classmethod
    def of(cls, source: Source) -> "Reweighting":
        _check_hidden_rows(source)
        censored = bool(source.totals[RowKind.CENSORED])
        return cls(np.zeros(0), censored, source.request.regions.truncates).on(source.totals)

    def on(self, totals: Floats) -> "Reweighting":
        """The same parameters, from these sums of weights by kind."""
        start = []
        if self.truncated:
            start += [totals @ _R / totals.sum(), totals @ (_R * _IN_T) / (totals @ _R)]
        if self.censored:
            start.append(totals[RowKind.BEYOND] / totals[_IN_B].sum())
        return Reweighting(np.array(start), self.censored, self.truncated)

    @property
    def names(self) -> list[str]:
        if self.truncated:
            return ["K", "b", "K_censored"][: len(self.start)]
        return ["K"][: len(self.start)]

    def factors(self, nuisance: Floats) -> Factors:
        table = self._table(nuisance)
        return Factors(table[:, 0], table[:, 1:])

    def slopes(self, nuisance: Floats) -> list[Factors]:
        """The derivative of the factors in each parameter, exact through a complex step."""
        tables = [self._table(nuisance + 1e-30j * unit) for unit in np.eye(len(nuisance))]
        return [Factors(1e30 * table[:, 0].imag, 1e30 * table[:, 1:].imag) for table in tables]

    def _table(self, nuisance: NDArray[Any]) -> NDArray[Any]:
        model, moments = np.ones(len(RowKind)), []
        if self.truncated:
            k, b = nuisance[:2]
            model = 1 / (k + (1 - k) * _IN_T / b)
            moments += [_R - k, (_IN_T - b) * _R]
        if self.censored:
            model = model * np.where(_IN_B, _R / nuisance[-1], 1)
            moments.append(_IN_B * (_R - nuisance[-1]))
        return np.column_stack([model, *moments])


def _check_hidden_rows(source: Source) -> None:
    counts, regions = source.counts, source.request.regions
    limits, unreached = regions.describe(), None
    if counts[RowKind.CENSORED]:
        _check_enough(counts[RowKind.BEYOND], f"at or beyond the limits ({limits['Censored']})")
    elif counts[RowKind.BEYOND]:
        share = counts[RowKind.BEYOND] / counts[[RowKind.BEYOND, RowKind.REFRESHMENT]].sum()
        if min(share * counts[RowKind.MASTER], counts[RowKind.BEYOND]) >= 10:
            unreached = (
                f"No master row is at its limit ({limits['Censored']}), but {share:.1%} of the "
                "refreshment rows are at or beyond it, so the samples were simply pooled. Check "
                "that the limit is exact. If such rows are absent from the master, give the limit "
                "as a truncation instead."
            )
    source.check_limits(unreached)
    if regions.truncates:
        _check_enough(counts[RowKind.OUTSIDE], f"outside the region ({limits['Truncated']})")
        if not counts[[RowKind.REFRESHMENT, RowKind.BEYOND]].any():
            raise DataError(
                f"No refreshment row lies inside the region ({limits['Truncated']}), so the "
                "master's share of the population is unknown. The refreshment sample must be "
                "drawn from the whole population."
            )


def _check_enough(count: float, where: str) -> None:
    if not count:
        raise DataError(
            f"No refreshment row lies {where}, so nothing shows what the master hides. "
            "Check the limits and the samples' order, or use a larger refreshment sample."
        )
    if count < FEW_HIDDEN:
        caution(
            f"Only {count:g} refreshment rows lie {where}. They stand for everything that the "
            f"master hides, and with fewer than about {FEW_HIDDEN} the errors are unreliable. "
            "Use a larger refreshment sample."
        )
