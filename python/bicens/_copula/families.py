"""What a family's parameters mean: the usual θ, Kendall's τ and the tails' dependence.

The functions take the core's parameter, which is 0 at independence.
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
    """Each rises with the parameter. The lower tail is that of survival: both times are late."""

    theta: Measure
    kendall: Measure
    lower_tail: Measure = lambda _: 0.0
    upper_tail: Measure = lambda _: 0.0

    def parameter(self, kendall: float) -> float:
        """The one with this τ, which must be in the family's range."""
        size, widest = abs(kendall), 40.0
        if size >= self.kendall(math.expm1(widest)):
            return math.copysign(math.inf, kendall)
        if size <= max(self.kendall(0.0), 0):
            return 0.0
        root = brentq(lambda it: self.kendall(math.expm1(it)) - size, 0, widest, xtol=1e-14)
        return math.copysign(math.expm1(root), kendall)


def _frank(theta: float) -> float:
    size = abs(theta)
    if size < 0.1:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    rest = -math.expm1(-size)
    integral = math.pi**2 / 6 - float(spence(rest))
    integral += size * math.log(rest) if size < 100 else 0
    return math.copysign(1 - 4 / size * (1 - integral / size), theta)


def _joe(excess: float) -> float:
    theta = min(1 + excess, 1e300)
    if abs(theta - 2) < 1e-4:
        return 1 - 2 / theta * float(polygamma(1, 1.5 + 1 / theta))
    return 1 + 2 / (2 - theta) * float(digamma(2) - digamma(1 + 2 / theta))


def _upper(excess: float) -> float:
    return float(2 - 2 ** (1 / (1 + excess)))


MEASURES = {
    "clayton": Measures(
        float, lambda it: 1 - 2 / (it + 2), lambda it: 2 ** (-1 / it) if it > 0 else 0
    ),
    "gumbel": Measures(lambda it: 1 + it, lambda it: 1 - 1 / (1 + it), upper_tail=_upper),
    "joe": Measures(lambda it: 1 + it, _joe, upper_tail=_upper),
    "frank": Measures(float, _frank),
    "gaussian": Measures(math.tanh, lambda it: 2 / math.pi * math.asin(math.tanh(it))),
}


class DependenceQuantity(NamedTuple):
    """A measure of a one-parameter family, at a function of the fit's parameters."""

    term: str
    family: str
    measure: Measure
    parameter: Callable[[Floats], float]


def quantities(family: str) -> Iterator[DependenceQuantity]:
    if family != "bb1":
        own = MEASURES.get(family, MEASURES["frank"])
        for term, measure in own._asdict().items():
            yield DependenceQuantity(term, family, measure, lambda it: float(it.sum()))
        return
    clayton, gumbel = MEASURES["clayton"], MEASURES["gumbel"]
    yield DependenceQuantity("theta", "clayton", clayton.theta, lambda it: it[0])
    yield DependenceQuantity("delta", "gumbel", gumbel.theta, lambda it: it[1])
    yield DependenceQuantity(
        "kendall", "clayton", clayton.kendall, lambda it: (1 + it[1]) * (it[0] + 2) - 2
    )
    yield DependenceQuantity(
        "lower_tail", "clayton", clayton.lower_tail, lambda it: (1 + it[1]) * it[0]
    )
    yield DependenceQuantity("upper_tail", "gumbel", gumbel.upper_tail, lambda it: it[1])


def parameters_with(family: str, kendall: float) -> list[float]:
    if family != "bb1":
        return [MEASURES[family].parameter(kendall)]
    # 1 − τ is the product of that of its two parts.
    each = 1 - math.sqrt(1 - kendall)
    return [MEASURES[part].parameter(each) for part in ("clayton", "gumbel")]
