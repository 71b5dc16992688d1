"""The result of `npmle`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.axes import points_at, position_of, positions_of
from bicens._curves.correlation import correlation
from bicens._curves.diagnostics import warn_if_finely_spread, warn_of_weights
from bicens._curves.distribution import Distribution
from bicens._curves.marginal import Marginal, shaped
from bicens._curves.orthants import FUNCTIONS, Function
from bicens._curves.plots.curves import plot_curves
from bicens._curves.resampling import Bootstrap, BootstrapOptions, bootstrap, warn_if_misleading
from bicens._curves.tidy import Inference, TableOptions, grid_table
from bicens._curves.weightings import Resampling
from bicens._npmle import report
from bicens._npmle.plots import plot
from bicens._results.expressions import of_time_expressions
from bicens._results.fit import Fit, as_count
from bicens._results.plots import axes_or_new
from bicens._results.summary import Summary
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class NpmleFit(Fit):
    """A joint distribution estimated without a model: masses on rectangular regions.

    The examples of its methods use this fit.

    Example:
        >>> husband = bc.Interval("husband_left", "husband_right", name="husband")
        >>> wife = bc.Interval("wife_left", "wife_right", name="wife")
        >>> marriage = bc.npmle(bc.datasets.marriage(), husband, wife, weights="count")
        >>> marriage
        <NpmleFit: n_obs=100, converged=True>
    """

    n_obs: float
    converged: bool
    loglik: float
    """Σ weight × log probability."""
    gap: float
    """The log-likelihood is within gap × Σ weight of its maximum."""
    n_iter: int
    _fitted: Distribution

    @classmethod
    def _of(cls, fitted: Distribution) -> "NpmleFit":
        n_obs, estimate = as_count(fitted.sample.counts.sum()), fitted.estimate
        return cls(n_obs, fitted.converged, estimate.loglik, estimate.gap, estimate.n_iter, fitted)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the times."""
        return tuple(axis.name for axis in self._fitted.axes)

    @property
    @bounding_blas
    def unique(self) -> bool:
        """Whether every maximiser gives each maximal intersection the same mass."""
        return self._fitted.maximisers.are_unique

    def masses(self) -> pl.DataFrame:
        """The regions with mass: each axis's limits and closed ends, and `mass`.

        Example:
            >>> bc.npmle({"l": [0, 1], "r": [2, 3]}, ("l", "r")).masses().rows(named=True)
            [{'t1_left': 1.0, 't1_right': 2.0, 't1_closed': 'right', 'mass': 1.0}]
        """
        estimate = self._fitted.estimate
        sides = (axis.columns(estimate.regions[:, i]) for i, axis in enumerate(self._fitted.axes))
        columns = [column for side in sides for column in side]
        return pl.DataFrame([*columns, pl.Series("mass", estimate.masses.copy())])

    @of_time_expressions
    def survival(self, *t: object, strict: bool = False) -> Any:
        """P(every time > its t), with NumPy broadcasting. Mass counts at a region's upper corner.

        With `strict`, it is P(every time ≥ its t).

        Example:
            >>> round(marriage.survival(21, 19), 3)
            0.203
        """
        return self._function(t, "survival", strict)

    @of_time_expressions
    def cdf(self, *t: object, strict: bool = False) -> Any:
        """P(every time ≤ its t), with NumPy broadcasting. Mass counts at a region's upper corner.

        With `strict`, it is P(every time < its t), such as the share who married before 18.

        Example:
            >>> marriage.cdf([21, 40], np.inf).round(3)
            array([0.587, 0.693])
        """
        return self._function(t, "cdf", strict)

    def survival_bounds(self, *t: object, strict: bool = False) -> tuple[Any, Any]:
        """The least and the most that `survival` can be, over every maximiser of the likelihood.

        Example:
            >>> np.round(marriage.survival_bounds(17, 18), 3)
            array([0.427, 0.578])
        """
        return self._bounds(t, "survival", strict)

    def cdf_bounds(self, *t: object, strict: bool = False) -> tuple[Any, Any]:
        """The least and the most that `cdf` can be, over every maximiser of the likelihood.

        Example:
            >>> bc.npmle({"l": [0], "r": [2]}, ("l", "r")).cdf_bounds(1)
            (0.0, 1.0)
        """
        return self._bounds(t, "cdf", strict)

    @bounding_blas
    def tidy(
        self,
        *grids: object,
        of: Function = "survival",
        strict: bool = False,
        bounds: bool = False,
        inference: Inference | None = None,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        m: int | None = None,
        rate: float | None = None,
    ) -> pl.DataFrame:
        """A row for each point of a product grid: the times and `estimate`.

        Args:
            grids: The times on each axis. None, or no grids, takes those where the estimate steps.
            of: "survival" or "cdf".
            strict: Gives P(T ≥ t) or P(T < t), which is what completed years determine.
            bounds: Adds `lower_bound` and `upper_bound`, over every maximiser.
            inference: Adds `std_error`, `conf_low` and `conf_high`. "likelihood" gives an interval
                everywhere, for any inspection times, and no error. "information" and "bootstrap"
                need few distinct inspection times. They give null where the data do not determine
                the value, as `reason` says, and the likelihood's interval at 0 and 1. So does
                "replicates", which refits with the replicate weights. Each follows the design.
            level: The intervals' confidence level.
            n_boot: The number of bootstrap replicates.
            seed: Makes the bootstrap repeatable.
            m: Resample only this many observations. See `bootstrap`.
            rate: With `m`, the power of n at which the estimate converges.

        Example:
            >>> table = marriage.tidy([16, 17], [18], inference="information")
            >>> table["std_error"].round(3).to_list()
            [0.056, None]
        """
        request = TableOptions(
            of, bounds, inference, level, BootstrapOptions(n_boot, seed, m, rate), strict
        )
        return grid_table(self._fitted, range(len(self.axes)), grids, request)

    @bounding_blas
    def covariance(self, *t: object, of: Function = "survival", strict: bool = False) -> Floats:
        """The asymptotic covariance of the function at the points `t`, under the design.

        Without `t`, that of the masses, in the order of `masses()`. The rows and columns of
        quantities that the data do not determine are NaN.

        Example:
            >>> np.sqrt(marriage.covariance(16, [18, 19]).diagonal()).round(3)
            array([0.056, 0.06 ])
        """
        check_choice("of", of, FUNCTIONS)
        fitted = self._fitted.for_limits(strict=strict)
        warn_of_weights(fitted)
        warn_if_finely_spread(fitted, "the observed information")
        if not t:
            return fitted.information.mass_covariance(fitted.estimate.regions)
        points, _ = points_at(fitted.axes, t, strict=strict)
        covariance = fitted.information.covariance(points, of)
        loose = np.not_equal(*fitted.bounds(points, of))
        covariance[loose], covariance[:, loose] = np.nan, np.nan
        return covariance

    def bootstrap(
        self,
        statistic: Callable[["NpmleFit"], ArrayLike],
        n_boot: int = 1000,
        seed: int | None = None,
        *,
        level: float = 0.95,
        m: int | None = None,
        rate: float | None = None,
        inference: Resampling | None = None,
    ) -> Bootstrap:
        """The estimate, error and percentile interval of any function of a fit.

        The statistic should be one that the data determine: resampling does not show how far
        maximisers differ. Under a design, clusters are drawn within strata.

        Args:
            statistic: Takes a fit, and returns a number or an array.
            n_boot: The number of replicates.
            seed: Gives the same numbers on any number of threads or workers.
            level: The interval's confidence level.
            m: Resample only this many of the n observations, as finely spread inspection times
                require. Deviations are then scaled by (m / n) ** rate.
            rate: By default 1/3 where the times are finely spread, and otherwise 1/2.
            inference: "replicates" uses the fit's replicate weights, and gives a symmetric
                interval. It is the default if they are all that the fit knows of its design.

        Example:
            >>> result = marriage.bootstrap(lambda fit: fit.survival(16, 18), seed=1)
            >>> round(result.std_error, 2)
            0.06
        """
        plan = BootstrapOptions(n_boot, seed, m, rate, inference)
        result = bootstrap(self._fitted, lambda each: statistic(self._of(each)), plan, level)
        warn_of_weights(self._fitted)
        warn_if_misleading(result)
        return result

    def marginal(self, axis: str | int) -> Marginal:
        """The distribution of one time, chosen by name or by position from 0.

        Example:
            >>> marriage.marginal("wife").quantile(0.5)
            19.0
        """
        return Marginal(self._fitted, position_of(self._fitted.axes, axis))

    @bounding_blas
    def correlation(
        self,
        kind: Literal["pearson", "kendall", "spearman"] = "pearson",
        upto: object = None,
        *,
        axes: Sequence[str | int] | None = None,
    ) -> float:
        """The correlation of two times, with each region's mass at its upper corner.

        Where the times are bracketed, it is the correlation of the brackets and not of the times
        inside them. A warning says so when that matters.

        Args:
            kind: Kendall's is tau-b, and Spearman's uses mid-ranks.
            upto: Condition on both times being at most this: one time, or one for each axis. It is
                required where there is mass in an open tail.
            axes: The two times, if the fit has more.

        Example:
            >>> fit = bc.npmle({"x": [1, 2, 3], "y": [1, 3, 2]}, bc.Exact("x"), bc.Exact("y"))
            >>> round(fit.correlation("kendall"), 3)
            0.333
        """
        return correlation(self._fitted, kind, upto, axes)

    def glance(self) -> pl.DataFrame:
        """One row: `n_obs`, `n_distinct`, `n_regions`, `loglik`, `gap`, `n_iter`, `converged`, ….

        Example:
            >>> marriage.glance()["loglik"].round(4).item()
            -175.1688
        """
        return pl.DataFrame({name: [value] for name, value in self._statistics().items()})

    @bounding_blas
    def summary(self) -> Summary:
        """The fit, the kinds of censoring on each axis, and whether the masses are unique.

        Example:
            >>> "Masses unique      no" in marriage.summary()
            True
        """
        return report.summary(self._fitted, self.n_obs, self.masses())

    @bounding_blas
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        axes: Sequence[str | int] | None = None,
        level: float | None = 0.95,
        label: str | None = None,
        marks: bool | None = None,
        at_risk: bool | None = None,
    ) -> "Axes":
        """Draw the fit. Open tails are set apart from the finite scale.

        Args:
            ax: Where to draw. By default, a new figure.
            kind: For two axes: "mass" (a heat map, their default), "survival", or "rectangles"
                (the observations and their maximal intersections). For any number: "marginals"
                (survival curves, otherwise the default) or "marginal-masses".
            axes: The times to draw, by name or position.
            level: That of the band around marginal curves. None leaves it out. It comes from the
                information or, for finely spread censoring times, from the likelihood.
            label: For marginal curves, as in `Marginal.plot`.
            marks: Likewise.
            at_risk: Likewise.

        Example:
            >>> marriage.plot(kind="survival").get_ylabel()
            'wife'
        """
        return plot(self._fitted, ax, kind, axes, level, label, marks, at_risk)

    @classmethod
    @bounding_blas
    def _plot_groups(
        cls,
        fits: Mapping[str, "NpmleFit"],
        ax: "Axes | None",
        *,
        axes: Sequence[str | int] | None = None,
        level: float | None = 0.95,
        marks: bool | None = None,
        at_risk: bool | None = None,
    ) -> "Axes":
        chosen = {
            name: (fit._fitted, positions_of(fit._fitted.axes, axes)) for name, fit in fits.items()
        }
        plot_curves(chosen, ax := axes_or_new(ax), "survival", level, marks, at_risk)
        return ax

    def _statistics(self) -> dict[str, object]:
        fitted = self._fitted
        return {
            "n_obs": self.n_obs,
            "n_distinct": len(fitted.sample.rows),
            "n_regions": len(fitted.estimate.masses),
            "loglik": self.loglik,
            "gap": self.gap,
            "n_iter": self.n_iter,
            "converged": self.converged,
            "method": fitted.settings.method,
            "support": fitted.settings.support,
        }

    def _function(self, t: Sequence[object], of: Function, strict: bool) -> Any:
        fitted = self._fitted.for_limits(strict=strict)
        points, shape = points_at(fitted.axes, t, strict=strict)
        return shaped(fitted.at(points, of), shape)

    @bounding_blas
    def _bounds(self, t: Sequence[object], of: Function, strict: bool) -> tuple[Any, Any]:
        fitted = self._fitted.for_limits(strict=strict)
        points, shape = points_at(fitted.axes, t, strict=strict)
        lower, upper = fitted.bounds(points, of)
        return shaped(lower, shape), shaped(upper, shape)
