"""This module turns a family's parameters into the usual θ, Kendall's τ and tail dependence.

The families are those of Clayton (1978), Frank (1979), Gumbel (1960) and Joe (1993), the Gaussian,
and BB1 (Joe 1997), which joins Clayton's and Gumbel's.

The functions take the Rust core's parameter, which is 0 at independence. It is θ for Clayton's and
Frank's families, θ − 1 (the *excess*) for Gumbel's and Joe's, and artanh ρ for the Gaussian.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

from scipy.optimize import brentq
from scipy.special import digamma, polygamma, spence

from bicens._arrays import Floats

FamilyName: TypeAlias = Literal[
    "clayton", "frank", "gumbel", "joe", "gaussian", "bb1", "independent"
]
Measure: TypeAlias = Callable[[float], float]


class Measures(NamedTuple):
    """Measures holds one family's measures of dependence, as functions of the core's parameter.

    None falls as the parameter rises. The copula joins survival probabilities, so its lower tail is
    where both times are late.
    """

    theta: Measure
    kendall: Measure
    lower_tail: Measure = lambda _: 0.0
    upper_tail: Measure = lambda _: 0.0

    def parameter(self, kendall: float) -> float:
        """Return the core's parameter that has this τ, which must be in the family's range.

        The root is sought in log(1 + parameter). A τ too near ±1 for that gives ±∞.
        """
        size = abs(kendall)
        largest_log = 40.0
        if size >= self.kendall(math.expm1(largest_log)):
            return math.copysign(math.inf, kendall)
        if size <= max(self.kendall(0.0), 0):
            return 0.0
        root = brentq(lambda log: self.kendall(math.expm1(log)) - size, 0, largest_log, xtol=1e-14)
        return math.copysign(math.expm1(root), kendall)


def _frank_kendall(theta: float) -> float:
    """Return Kendall's τ in Frank's family, 1 − (4 / θ)(1 − D(θ)) (Genest 1987).

    D is the Debye function, (1 / θ) ∫ t / (eᵗ − 1) dt from 0 to θ, which the dilogarithm gives.
    Near 0 a series avoids the cancellation.
    """
    size = abs(theta)
    if size < 0.1:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    rest = -math.expm1(-size)
    integral = math.pi**2 / 6 - float(spence(rest))
    integral += size * math.log(rest) if size < 100 else 0
    return math.copysign(1 - 4 / size * (1 - integral / size), theta)


def _joe_kendall(excess: float) -> float:
    """Return Kendall's τ in Joe's family, 1 + 2 (ψ(2) − ψ(1 + 2 / θ)) / (2 − θ).

    ψ is the digamma function. Near θ = 2 its derivative replaces the difference quotient.
    """
    theta = min(1 + excess, 1e300)
    if abs(theta - 2) < 1e-4:
        return 1 - 2 / theta * float(polygamma(1, 1.5 + 1 / theta))
    return 1 + 2 / (2 - theta) * float(digamma(2) - digamma(1 + 2 / theta))


def _upper_tail(excess: float) -> float:
    """Return the upper tail dependence of Gumbel's and Joe's families, 2 − 2^(1 / θ)."""
    return float(2 - 2 ** (1 / (1 + excess)))


MEASURES = {
    "clayton": Measures(
        theta=float,
        kendall=lambda theta: 1 - 2 / (theta + 2),
        lower_tail=lambda theta: 2 ** (-1 / theta) if theta > 0 else 0,
    ),
    "gumbel": Measures(
        theta=lambda excess: 1 + excess,
        kendall=lambda excess: 1 - 1 / (1 + excess),
        upper_tail=_upper_tail,
    ),
    "joe": Measures(theta=lambda excess: 1 + excess, kendall=_joe_kendall, upper_tail=_upper_tail),
    "frank": Measures(theta=float, kendall=_frank_kendall),
    "gaussian": Measures(
        theta=math.tanh, kendall=lambda fisher_z: 2 / math.pi * math.asin(math.tanh(fisher_z))
    ),
}


class DependenceQuantity(NamedTuple):
    """A DependenceQuantity is one row of the table of dependence: measure(parameter(estimates)).

    `measure` belongs to the one-parameter `family`, and `parameter` turns the copula's estimated
    parameters into that family's single one.
    """

    term: str
    family: str
    measure: Measure
    parameter: Callable[[Floats], float]


def quantities(family: str) -> Iterator[DependenceQuantity]:
    """Yield the measures of dependence that are reported for a family.

    Each measure of BB1 is one of Clayton's or Gumbel's family, at some function of θ and δ. Its τ
    is Clayton's at δ(θ + 2) − 2, and its lower tail is Clayton's at δθ.
    """
    if family != "bb1":
        # Independence has no parameter, so the sum is 0, where all of Frank's measures are 0.
        measures = MEASURES.get(family, MEASURES["frank"])
        for term, measure in measures._asdict().items():
            yield DependenceQuantity(term, family, measure, lambda point: float(point.sum()))
        return
    # The core's parameters of BB1 are θ and δ − 1.
    clayton = MEASURES["clayton"]
    gumbel = MEASURES["gumbel"]
    yield DependenceQuantity("theta", "clayton", clayton.theta, lambda point: point[0])
    yield DependenceQuantity("delta", "gumbel", gumbel.theta, lambda point: point[1])
    yield DependenceQuantity(
        "kendall", "clayton", clayton.kendall, lambda point: (1 + point[1]) * (point[0] + 2) - 2
    )
    yield DependenceQuantity(
        "lower_tail", "clayton", clayton.lower_tail, lambda point: (1 + point[1]) * point[0]
    )
    yield DependenceQuantity("upper_tail", "gumbel", gumbel.upper_tail, lambda point: point[1])


def parameters_with(family: str, kendall: float) -> list[float]:
    """Return the core's parameters that give a family this τ. BB1's two parts get equal shares."""
    if family != "bb1":
        return [MEASURES[family].parameter(kendall)]
    # In BB1, 1 − τ is the product of the 1 − τ of its Clayton part and of its Gumbel part.
    kendall_of_part = 1 - math.sqrt(1 - kendall)
    return [MEASURES[part].parameter(kendall_of_part) for part in ("clayton", "gumbel")]
