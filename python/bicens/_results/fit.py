"""The base class of all fits declares the methods that every estimator's result offers."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import polars as pl

from bicens._results.storage import Stored
from bicens._results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Subclasses are frozen dataclasses with `repr=False`.
class Fit(Stored, ABC):
    """Every estimator returns a Fit, which is immutable and can be saved or pickled.

    Example:
        >>> def size(fit: bc.Fit) -> float:
        ...     return fit.n_obs
        >>> size(marriage)
        100
    """

    n_obs: float
    """The sum of frequency weights, or else the number of rows used. It is an int if whole."""
    converged: bool
    """Whether the solver reached its tolerance."""
    _plot_groups: ClassVar[Any]
    """The class method that `GroupFits.plot` calls with the fits by label, axes and keywords."""

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise the fit as text, which a notebook shows as HTML.

        Example:
            >>> isinstance(marriage.summary(), bc.Summary)
            True
        """

    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """Return the estimates as a table.

        Example:
            >>> marriage.tidy().columns
            ['husband', 'wife', 'estimate']
        """

    @abstractmethod
    def glance(self) -> pl.DataFrame:
        """Return one row of statistics about the fit, with `n_obs` and `converged` among them.

        Example:
            >>> marriage.glance().select("n_obs", "converged").row(0)
            (100, True)
        """

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fit, in a new figure unless `ax` is given.

        Example:
            >>> ax = marriage.plot()
        """

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n_obs={self.n_obs}, converged={self.converged}>"

    def _repr_html_(self) -> str:
        """Return the summary as HTML, which a notebook shows for the fit."""
        return self.summary()._repr_html_()


def as_count(total: float) -> float:
    """Return a sum of frequency weights as an int if it is whole, and otherwise as a float."""
    # From 2⁵³ on, every float is whole, and its last digits mean nothing.
    is_whole = float(total).is_integer() and total < 2**53
    return int(total) if is_whole else float(total)
