"""This module holds `NpmleFit`, the result of `npmle`.

An *axis* is one time variable of the fit. A *region* is an interval (on several axes, a rectangle)
on which the estimate can put probability mass. Its *upper corner* has its right limit on each axis.
The *bounds* of a quantity are its least and greatest values over all distributions that maximise
the likelihood. They are not confidence limits.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.axes import check_one_for_each, points_at, position_of, positions_of
from bicens._curves.correlation import correlation
from bicens._curves.diagnostics import warn_if_finely_spread
from bicens._curves.distribution import Distribution
from bicens._curves.estimand import warn_of_survey_weights
from bicens._curves.life_table import life_table
from bicens._curves.marginal import Marginal, shaped
from bicens._curves.mle_refit import mle_statistic
from bicens._curves.orthants import FUNCTIONS, Function
from bicens._curves.plots.curves import plot_curves
from bicens._curves.resampling import Bootstrap, BootstrapOptions, bootstrap_statistic
from bicens._curves.tidy import Inference, TableOptions, grid_table
from bicens._curves.weightings import Resampling
from bicens._curves.without_rows import without_rows
from bicens._errors import DataError
from bicens._npmle import report
from bicens._npmle.plots import plot
from bicens._results.expressions import accepts_time_expressions
from bicens._results.fit import Fit, as_count
from bicens._results.plots import axes_or_new
from bicens._results.summary import Summary
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class NpmleFit(Fit):
    """An NpmleFit is a joint distribution estimated without a model, as masses on rectangles.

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
    """The log-likelihood, which is the sum of each row's weight times its log probability."""
    gap: float
    """The optimality gap. The log-likelihood is within gap × Σ weight of its maximum."""
    n_iter: int
    _fitted: Distribution

    @classmethod
    def _of(cls, fitted: Distribution) -> "NpmleFit":
        """Wrap a fitted distribution as the public result."""
        n_obs = as_count(fitted.sample.counts.sum())
        estimate = fitted.estimate
        return cls(n_obs, fitted.converged, estimate.loglik, estimate.gap, estimate.n_iter, fitted)

    @property
    def axes(self) -> tuple[str, ...]:
        """Return the names of the times."""
        return tuple(axis.name for axis in self._fitted.axes)

    @property
    @bounding_blas
    def unique(self) -> bool:
        """Say whether every maximiser gives each maximal intersection the same mass."""
        return self._fitted.is_unique

    def masses(self) -> pl.DataFrame:
        """Return the regions that have mass, with each axis's limits and closed ends, and `mass`.

        Example:
            >>> bc.npmle({"l": [0, 1], "r": [2, 3]}, ("l", "r")).masses().rows(named=True)
            [{'t1_left': 1.0, 't1_right': 2.0, 't1_closed': 'right', 'mass': 1.0}]
        """
        estimate = self._fitted.estimate
        columns = []
        for position, axis in enumerate(self._fitted.axes):
            columns += axis.columns(estimate.regions[:, position])
        return pl.DataFrame([*columns, pl.Series("mass", estimate.masses.copy())])

    @accepts_time_expressions
    def survival(self, *t: object, strict: bool = False) -> Any:
        """Return P(every time > its t), with NumPy broadcasting.

        Mass counts at a region's upper corner. With `strict`, the result is P(every time ≥ its t).

        Example:
            >>> round(marriage.survival(21, 19), 3)
            0.203
        """
        return self._function(t, "survival", strict)

    @accepts_time_expressions
    def cdf(self, *t: object, strict: bool = False) -> Any:
        """Return P(every time ≤ its t), with NumPy broadcasting.

        Mass counts at a region's upper corner. With `strict`, the result is P(every time < its t),
        such as the share who married before 18.

        Example:
            >>> marriage.cdf([21, 40], np.inf).round(3)
            array([0.587, 0.693])
        """
        return self._function(t, "cdf", strict)

    def survival_bounds(self, *t: object, strict: bool = False) -> tuple[Any, Any]:
        """Return the least and the greatest `survival` over all maximisers of the likelihood.

        Example:
            >>> np.round(marriage.survival_bounds(17, 18), 3)
            array([0.427, 0.578])
        """
        return self._bounds(t, "survival", strict)

    def cdf_bounds(self, *t: object, strict: bool = False) -> tuple[Any, Any]:
        """Return the least and the greatest `cdf` over all maximisers of the likelihood.

        Example:
            >>> bc.npmle({"l": [0], "r": [2]}, ("l", "r")).cdf_bounds(1)
            (0.0, 1.0)
        """
        return self._bounds(t, "cdf", strict)

    @bounding_blas
    def tidy(
        self,
        *grids: object,
        of: Function | Literal["hazard"] = "survival",
        strict: bool = False,
        bounds: bool = False,
        inference: Inference | None = None,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        m: int | None = None,
        rate: float | None = None,
    ) -> pl.DataFrame:
        """Return a table of the times and `estimate`, with a row for each point of a product grid.

        Args:
            grids: The times on each axis. None, or no grids, takes those where the estimate steps.
            of: "survival", "cdf" or, for one time, "hazard". That gives a life table, with a row
                for each period between the grid's times, which by default are the data's limits.
                The hazard is the probability of the event in the period, given none before it, and
                is not a rate. The numbers at risk, of events and of censorings stand beside it.
            strict: Gives P(T ≥ t) or P(T < t), which is what completed years determine.
            bounds: Adds `lower_bound` and `upper_bound`, over every maximiser.
            inference: Adds `std_error`, `conf_low` and `conf_high`. "likelihood" gives an interval
                everywhere, for any inspection times, and no error. "information" and "bootstrap"
                need few distinct inspection times, as does "replicates", which refits with the
                replicate weights. These three give null where the data do not determine the value,
                as `reason` says, and the likelihood's interval at 0 and 1. All follow the design.
            level: The intervals' confidence level.
            n_boot: The number of bootstrap replicates.
            seed: Makes the bootstrap repeatable.
            m: Resample only this many observations. See `bootstrap`.
            rate: With `m`, the power of n at which the estimate converges.

        Example:
            >>> table = marriage.tidy([16, 17], [18], inference="information")
            >>> table["std_error"].round(3).to_list()
            [0.056, None]
            >>> years = bc.npmle({"year": [1, 1, 2, 3]}, bc.Exact("year")).tidy(of="hazard")
            >>> years.select("t1_right", "n_at_risk", "n_events", "estimate").rows()
            [(1.0, 4, 2, 0.5), (2.0, 2, 1, 0.5), (3.0, 1, 1, 1.0)]
        """
        check_choice("of", of, (*FUNCTIONS, "hazard"))
        plan = BootstrapOptions(n_boot, seed, m, rate)
        if of == "hazard":
            request = TableOptions("survival", bounds, inference, level, plan, strict)
            return self._life_table(grids, request)
        request = TableOptions(of, bounds, inference, level, plan, strict)
        return grid_table(self._fitted, range(len(self.axes)), grids, request)

    @bounding_blas
    def covariance(self, *t: object, of: Function = "survival", strict: bool = False) -> Floats:
        """Return the asymptotic covariance of the function at the points `t`, under the design.

        Without `t`, return the covariance of the masses, in the order of `masses()`. The rows and
        columns of quantities that the data do not determine are NaN.

        Example:
            >>> np.sqrt(marriage.covariance(16, [18, 19]).diagonal()).round(3)
            array([0.056, 0.06 ])
        """
        check_choice("of", of, FUNCTIONS)
        fitted = self._fitted.for_limits(strict=strict)
        warn_of_survey_weights(fitted)
        warn_if_finely_spread(fitted, "the observed information")
        if not t:
            return fitted.information.mass_covariance(fitted.estimate.regions)
        points, _ = points_at(fitted.axes, t, strict=strict)
        covariance = fitted.information.covariance(points, of)
        lower, upper = fitted.bounds(points, of)
        is_undetermined = lower != upper
        covariance[is_undetermined] = np.nan
        covariance[:, is_undetermined] = np.nan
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
        """Return the estimate, standard error and percentile interval of any function of a fit.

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
        estimand = mle_statistic(self._fitted, lambda fitted: statistic(self._of(fitted)))
        remedy = "For a survival or a cdf, use tidy(inference='likelihood')."
        return bootstrap_statistic(estimand, plan, level, remedy)

    def marginal(self, axis: str | int) -> Marginal:
        """Return the distribution of one time, chosen by name or by position from 0.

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
        """Return the correlation of two times, which by default is Pearson's.

        `DabrowskaFit.correlation` defaults to Kendall's, so give `kind` when you compare the two.

        Each region's mass counts at its upper corner. Where the times are bracketed, the result is
        the correlation of the brackets and not of the times inside them. A warning says so when
        that matters.

        Args:
            kind: "pearson", "kendall" (tau-b) or "spearman" (with mid-ranks).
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
        """Return one row of statistics of the fit.

        They are `n_obs`, `n_distinct`, `n_regions`, `loglik`, `gap`, `n_iter`, `converged`,
        `method` and `support`.

        Example:
            >>> marriage.glance()["loglik"].round(4).item()
            -175.1688
        """
        return pl.DataFrame({name: [value] for name, value in self._statistics().items()})

    @bounding_blas
    def summary(self) -> Summary:
        """Summarise the fit, each axis's kinds of censoring, and whether the masses are unique.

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
        bounds: bool | None = None,
    ) -> "Axes":
        """Draw the fit. Open tails are set apart from the finite scale.

        Args:
            ax: Where to draw. By default, a new figure.
            kind: For two axes: "mass" (a heat map, their default), "survival", or "rectangles"
                (the observations and their maximal intersections). For any number: "marginals"
                (survival curves, otherwise the default) or "marginal-masses".
            axes: The times to draw, by name or position.
            level: The confidence level of the band around marginal curves, or None for no band. It
                comes from the information or, for finely spread censoring times, the likelihood.
            label: The name of the marginal curves in the legend.
            marks: Whether marginal curves mark right-censored times, as in `Marginal.plot`.
            at_risk: Whether marginal curves have the numbers at risk beneath them.
            bounds: Whether marginal curves shade what the data do not determine, with the open tail
                at ∞. By default a Kaplan–Meier curve does not, and any other does.

        Example:
            >>> marriage.plot(kind="survival").get_ylabel()
            'wife'
        """
        return plot(self._fitted, ax, kind, axes, level, label, marks, at_risk, bounds)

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
        bounds: bool | None = None,
    ) -> "Axes":
        """Draw the marginal survival curves of several fits in one picture, under their labels."""
        chosen = {
            name: (fit._fitted, positions_of(fit._fitted.axes, axes)) for name, fit in fits.items()
        }
        ax = axes_or_new(ax)
        plot_curves(chosen, ax, "survival", level, marks, at_risk, bounds)
        return ax

    @bounding_blas
    def _without_data(self) -> "NpmleFit":
        """Return the fit with its masses, and with only the totals that its summary shows."""
        fitted = self._fitted
        if not fitted.has_rows:
            return self
        return replace(self, _fitted=without_rows(fitted, **report.facts_to_keep(fitted)))

    def _life_table(self, grids: Sequence[object], request: TableOptions) -> pl.DataFrame:
        """Return the life table of a fit of one time, and refuse a fit of several."""
        if len(self.axes) > 1:
            raise DataError(
                f"A hazard belongs to one time, and this fit has {len(self.axes)}. Choose one, as "
                f"in fit.marginal({self.axes[0]!r}).tidy(of='hazard'), or fit that time alone."
            )
        grids = grids or [None]
        check_one_for_each(self._fitted.axes, grids, "grid")
        return life_table(self._fitted, 0, grids[0], request)

    def _statistics(self) -> dict[str, object]:
        """Return the fields of `glance`."""
        fitted = self._fitted
        return {
            "n_obs": self.n_obs,
            "n_distinct": report.n_distinct(fitted),
            "n_regions": len(fitted.estimate.masses),
            "loglik": self.loglik,
            "gap": self.gap,
            "n_iter": self.n_iter,
            "converged": self.converged,
            "method": fitted.settings.method,
            "support": fitted.settings.support,
        }

    def _function(self, t: Sequence[object], of: Function, strict: bool) -> Any:
        """Evaluate the survival or distribution function at times that broadcast together."""
        fitted = self._fitted.for_limits(strict=strict)
        points, shape = points_at(fitted.axes, t, strict=strict)
        return shaped(fitted.at(points, of), shape)

    @bounding_blas
    def _bounds(self, t: Sequence[object], of: Function, strict: bool) -> tuple[Any, Any]:
        """Return the function's bounds over all maximisers, at times that broadcast together."""
        fitted = self._fitted.for_limits(strict=strict)
        points, shape = points_at(fitted.axes, t, strict=strict)
        lower, upper = fitted.bounds(points, of)
        return shaped(lower, shape), shaped(upper, shape)
