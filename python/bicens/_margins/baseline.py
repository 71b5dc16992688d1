"""This module says what the likelihood asks of a baseline s(t), whatever its form.

The model is g(S(t | x)) = s(t) + xβ, where S is survival and g the link, such as log(−log S).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from bicens._arrays import Bools, Floats
from bicens._likelihood.contributions import AnyMatrix


class Baseline(ABC):
    """A Baseline is an increasing function s(t) that is linear in its parameters.

    Survival is 1 where s is −∞, and 0 where it is ∞. Subclasses are frozen dataclasses.
    """

    origin: float
    """The time from which the baseline describes survival."""
    is_sparse: ClassVar[bool]
    """Whether each time involves only a few of many parameters."""

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the number of parameters."""

    @property
    @abstractmethod
    def last_seen(self) -> float:
        """Return the time at which follow-up ends, beyond which the baseline is extrapolated."""

    @property
    @abstractmethod
    def non_negative(self) -> Bools:
        """Say which parameters cannot be negative."""

    @property
    @abstractmethod
    def middle_parameter(self) -> int:
        """Return the position of the parameter that acts as the intercept.

        That parameter equals s(t) at a time near the middle of the events.
        """

    @abstractmethod
    def is_before(self, times: Floats) -> Bools:
        """Say at which times s is −∞."""

    @abstractmethod
    def is_after(self, times: Floats) -> Bools:
        """Say at which times s is ∞."""

    @abstractmethod
    def is_exact(self, left: Floats, right: Floats) -> Bools:
        """Say which intervals are so narrow that they count by the density at their middle."""

    @abstractmethod
    def basis(self, times: Floats) -> AnyMatrix:
        """Return the matrix, as times × parameters, that turns the parameters into s(t)."""

    @abstractmethod
    def slope(self, times: Floats) -> AnyMatrix:
        """Return the matrix, as times × parameters, that turns the parameters into s′(t)."""

    @abstractmethod
    def first_reaching(self, values: Floats, parameters: Floats) -> Floats:
        """Return the first time at which s reaches each value, or ∞ if it never does."""
