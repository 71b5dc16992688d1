"""This module reweights each kind of row so that the two samples stand for the population.

R is 1 in the refreshment sample and 0 in the master. B is the region where some column is at or
beyond its censoring limit, and T the region to which the master is truncated. The factor on
g(Z, θ) depends on nuisance parameters, each of which has a moment of its own:

    censoring (4.7)    factor R / K in B, and 1 elsewhere     moment 1[B] (R − K)
    truncation (5.4)   factor 1 / (K + (1 − K) 1[T] / b)      moments R − K and (1[T] − b) R

So K is the refreshment sample's share, under censoring among the rows in B, and b is the
probability of T. Unlike (4.7), the factor tells the samples apart by R, which stays right when a
clean value ties with its limit. With both, the factors multiply and the share in B is K_censored.

The master is the censored or truncated sample, and the refreshment sample is the clean one. A row's
kind (`RowKind`) says which sample it is in and whether it lies in B and in T. g(Z, θ) is the
model's moments at a row Z. Equation numbers are those of Devereux and Tripathi (2005).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._limited.regions import IN_REFRESHMENT, RowKind
from bicens._limited.source import Source
from bicens._runtime.cautions import caution

# With fewer refreshment rows than this in B, or outside T, the standard errors are unreliable.
FEW_HIDDEN = 30
# If both samples should have this many rows at a limit, it is no accident that the master has none.
_EXPECTED_AT_LIMIT = 10
# An imaginary step this small gives a derivative with no error beyond rounding.
_COMPLEX_STEP = 1e-30

# These are the indicators R, 1[B] and 1[T] for each kind of row.
_R = np.isin(list(RowKind), IN_REFRESHMENT).astype(float)
_IN_B = np.isin(list(RowKind), [RowKind.BEYOND, RowKind.CENSORED])
_IN_T = np.array(list(RowKind)) != RowKind.OUTSIDE


@dataclass(frozen=True)
class Factors:
    """Factors are the parts of a row's moments that depend only on its kind."""

    model: Floats
    """The factor on g(Z, θ) in each kind of row."""
    nuisance: Floats
    """The nuisance moments, kinds × moments. Under censoring the last is 1[B] (R − K)."""


@dataclass(frozen=True)
class Reweighting:
    """A Reweighting gives the factors of each kind of row, for any nuisance parameters."""

    start: Floats
    """The sample shares, which set the nuisance moments to zero, in the order of `names`."""
    censored: bool = False
    truncated: bool = False

    @classmethod
    def pooled(cls) -> "Reweighting":
        """Return the reweighting that has no parameters, and gives every row a factor of 1."""
        return cls(np.zeros(0))

    @classmethod
    def of(cls, source: Source) -> "Reweighting":
        """Return the reweighting of two samples, after checking the rows that it relies on."""
        _check_hidden_rows(source)
        censored = bool(source.totals[RowKind.CENSORED])
        return cls(np.zeros(0), censored, source.request.regions.truncates).on(source.totals)

    def on(self, totals: Floats) -> "Reweighting":
        """Return this reweighting with its shares computed from the total weight of each kind."""
        shares = []
        if self.truncated:
            in_refreshment = totals @ _R
            shares.append(in_refreshment / totals.sum())
            shares.append(totals @ (_R * _IN_T) / in_refreshment)
        if self.censored:
            shares.append(totals[RowKind.BEYOND] / totals[_IN_B].sum())
        return Reweighting(np.array(shares), self.censored, self.truncated)

    @property
    def names(self) -> list[str]:
        """Return the names of the nuisance parameters."""
        if self.truncated:
            return ["K", "b", "K_censored"] if self.censored else ["K", "b"]
        return ["K"] if self.censored else []

    def factors(self, nuisance: Floats) -> Factors:
        """Return the factors at these values of the nuisance parameters."""
        table = self._table(nuisance)
        return Factors(table[:, 0], table[:, 1:])

    def derivatives(self, nuisance: Floats) -> list[Factors]:
        """Return the derivative of the factors in each nuisance parameter, as Im f(x + ih) / h."""
        derivatives = []
        for direction in np.eye(len(nuisance)):
            table = self._table(nuisance + 1j * _COMPLEX_STEP * direction).imag / _COMPLEX_STEP
            derivatives.append(Factors(table[:, 0], table[:, 1:]))
        return derivatives

    def _table(self, nuisance: NDArray[Any]) -> NDArray[Any]:
        """Return the factor on g and then the nuisance moments, kinds × (1 + moments).

        The parameters may be complex.
        """
        factor = np.ones(len(RowKind))
        moments = []
        if self.truncated:
            k, b = nuisance[:2]
            factor = 1 / (k + (1 - k) * _IN_T / b)
            moments += [_R - k, (_IN_T - b) * _R]
        if self.censored:
            k_censored = nuisance[-1]
            factor = factor * np.where(_IN_B, _R / k_censored, 1)
            moments.append(_IN_B * (_R - k_censored))
        return np.column_stack([factor, *moments])


def are_shares(nuisance: Floats) -> bool:
    """Say whether every nuisance parameter lies strictly between 0 and 1, as the factors need."""
    return bool(((nuisance > 0) & (nuisance < 1)).all())


def _check_hidden_rows(source: Source) -> None:
    """Refuse, or warn of, samples with too few refreshment rows to show what the master hides."""
    counts = source.counts
    regions = source.request.regions
    limits = regions.describe()
    if counts[RowKind.CENSORED]:
        _check_enough(counts[RowKind.BEYOND], f"at or beyond the limits ({limits['Censored']})")
    source.check_limits(_unreached_limits_warning(source))
    if regions.truncates:
        _check_enough(counts[RowKind.OUTSIDE], f"outside the region ({limits['Truncated']})")
        if not counts[[RowKind.REFRESHMENT, RowKind.BEYOND]].any():
            raise DataError(
                f"No refreshment row lies inside the region ({limits['Truncated']}), so the "
                "master's share of the population is unknown. The refreshment sample must be "
                "drawn from the whole population."
            )


def _unreached_limits_warning(source: Source) -> str | None:
    """Return a warning if many refreshment rows reach the limits, but no master row does."""
    counts = source.counts
    n_beyond = counts[RowKind.BEYOND]
    if counts[RowKind.CENSORED] or not n_beyond:
        return None
    share = n_beyond / (n_beyond + counts[RowKind.REFRESHMENT])
    if min(share * counts[RowKind.MASTER], n_beyond) < _EXPECTED_AT_LIMIT:
        return None
    limits = source.request.regions.describe()["Censored"]
    return (
        f"No master row is at its limit ({limits}), but {share:.1%} of the "
        "refreshment rows are at or beyond it, so the samples were simply pooled. Check "
        "that the limit is exact. If such rows are absent from the master, give the limit "
        "as a truncation instead."
    )


def _check_enough(count: float, where: str) -> None:
    """Refuse a count of no refreshment rows in the hidden region `where`, and warn of few."""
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
