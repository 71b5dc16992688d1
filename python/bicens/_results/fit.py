"""What every fit offers."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import polars as pl

from bicens._results.storage import Stored
from bicens._results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Subclasses are frozen dataclasses with `repr=False`.
class Fit(Stored, ABC):
    """What every estimator returns. It is immutable, and pickles.

    Example:
        >>> def size(fit: bc.Fit) -> float:
        ...     return fit.n_obs
        >>> size(marriage)
        100
    """

    n_obs: float
    """The sum of frequency weights, or else the number of rows used. An int where whole."""
    converged: bool
    _plot_groups: ClassVar[Any]
    """A class method for `GroupFits.plot`: it takes fits by their labels, axes and keywords."""

    @abstractmethod
    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook.

        Example:
            >>> isinstance(marriage.summary(), bc.Summary)
            True
        """

    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """The estimates as a table.

        Example:
            >>> marriage.tidy().columns
            ['husband', 'wife', 'estimate']
        """

    @abstractmethod
    def glance(self) -> pl.DataFrame:
        """One row of fit statistics, with `n_obs` and `converged` among them.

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
        return self.summary()._repr_html_()


def as_count(total: float) -> float:
    """A sum of frequency weights, as an int where it is whole."""
    return int(total) if float(total).is_integer() and total < 2**53 else float(total)
