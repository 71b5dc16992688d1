"""This module holds `DabrowskaFit`, the result of `dabrowska`.

The fit wraps a `Surface`, which keeps the distinct pairs and evaluates the estimate from them. An
*axis* is one of the two times.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import polars as pl
from numpy.typing import ArrayLike

from bicens._curves.axes import pair_of, points_at, position_of, positions_of
from bicens._curves.marginal import Marginal, shaped
from bicens._curves.orthants import Function
from bicens._curves.plots.canvas import draw_curves
from bicens._curves.resampling import Bootstrap, BootstrapOptions, bootstrap_statistic
from bicens._curves.tidy import TableOptions
from bicens._curves.weightings import Resampling
from bicens._dabrowska import plots, report
from bicens._dabrowska.correlation import correlation, dependence
from bicens._dabrowska.surface import Surface
from bicens._dabrowska.tidy import grid_table
from bicens._errors import DataError
from bicens._results.expressions import accepts_time_expressions
from bicens._results.fit import Fit, as_count
from bicens._results.plots import axes_or_new
from bicens._results.summary import Summary
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DabrowskaFit(Fit):
    """A DabrowskaFit is the joint survival of two right-censored times, estimated without a model.

    Example:
        >>> bc.dabrowska(bc.simulate.rightcens(500), ("l1", "r1"), ("l2", "r2"))
        <DabrowskaFit: n_obs=500, converged=True>
    """

    n_obs: float
    converged: bool
    """This is always true, since the estimate has a closed form."""
    _surface: Surface

    @classmethod
    def _of(cls, surface: Surface) -> "DabrowskaFit":
        """Wrap an estimate as the public result."""
        return cls(as_count(surface.sample.counts.sum()), True, surface)

    @property
    def axes(self) -> tuple[str, ...]:
        """Return the names of the two times."""
        return tuple(axis.name for axis in self._surface.axes)

    @property
    def negative_mass(self) -> float:
        """Return the total size of the estimate's negative masses, which is 0 if it has none."""
        return self._surface.negative_mass

    @accepts_time_expressions
    def survival(self, s: object, t: object, *, strict: bool = False) -> Any:
        """Return P(first > s and second > t), with NumPy broadcasting.

        Each call sweeps over the rows, so ask for many points at once. With `strict`, the result is
        P(first ≥ s and second ≥ t).

        Example:
            >>> rows = {"x": [1, 2, 3, 4], "y": [2, 1, 4, 3]}
            >>> fit = bc.dabrowska(rows, bc.Exact("x"), bc.Exact("y"))
            >>> fit.survival([1, 3], 2).round(3)
            array([0.5 , 0.25])
        """
        points, shape = points_at(self._surface.axes, (s, t), strict=strict)
        return shaped(self._surface.at(points, "survival"), shape)

    @accepts_time_expressions
    def cdf(self, s: object, t: object, *, strict: bool = False) -> Any:
        """Return P(first ≤ s and second ≤ t), with NumPy broadcasting.

        With `strict`, the result is P(first < s and second < t).

        Example:
            >>> rows = {"x": [1, 2, 3, 4], "y": [2, 1, 4, 3]}
            >>> fit = bc.dabrowska(rows, bc.Exact("x"), bc.Exact("y"))
            >>> round(fit.cdf(3, 3), 3)
            0.5
        """
        points, shape = points_at(self._surface.axes, (s, t), strict=strict)
        return shaped(self._surface.at(points, "cdf"), shape)

    @bounding_blas
    def tidy(
        self,
        *grids: object,
        of: Function = "survival",
        strict: bool = False,
        inference: Literal["information", "bootstrap", "replicates"] | None = None,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
    ) -> pl.DataFrame:
        """Return a table of the times and `estimate`, with a row for each point of a product grid.

        Args:
            grids: The times on each axis. None, or no grids, takes the event times.
            of: "survival" or "cdf".
            strict: Gives P(T ≥ t) or P(T < t) on each axis.
            inference: "information" (from each pair's influence), "bootstrap" or "replicates", each
                under the design. Adds `std_error`, `conf_low` and `conf_high`. `reason` says where
                the estimate is extrapolated.
            level: The intervals' confidence level.
            n_boot: The number of bootstrap replicates.
            seed: Makes the bootstrap repeatable.

        Example:
            >>> fit = bc.dabrowska(bc.simulate.rightcens(500), ("l1", "r1"), ("l2", "r2"))
            >>> fit.tidy([1], [1], inference="information").columns
            ['t1', 't2', 'estimate', 'std_error', 'conf_low', 'conf_high', 'reason']
        """
        if inference is not None:
            check_choice("inference", inference, ("information", "bootstrap", "replicates"))
        plan = BootstrapOptions(n_boot, seed)
        request = TableOptions(of, inference=inference, level=level, plan=plan, strict=strict)
        return grid_table(self._surface, grids, request)

    def marginal(self, axis: str | int) -> Marginal:
        """Return the Kaplan–Meier estimate of one time, chosen by name or by position from 0.

        Example:
            >>> fit = bc.dabrowska({"x": [1, 2, 3], "y": [5, 4, 6]}, bc.Exact("x"), bc.Exact("y"))
            >>> fit.marginal(1).quantile(0.5)
            5.0
        """
        return Marginal(self._surface.margins[position_of(self._surface.axes, axis)], 0)

    def correlation(
        self, kind: Literal["kendall", "spearman"] = "kendall", upto: object = None
    ) -> float:
        """Return a rank correlation of the two times, which by default is Kendall's tau-b.

        `NpmleFit.correlation` defaults to Pearson's, so give `kind` when you compare the two. The
        correlation is among the pairs whose times are both at most `upto`.

        Args:
            kind: "kendall" (tau-b) or "spearman" (with mid-ranks).
            upto: One time, or one for each axis. It is required unless both Kaplan–Meier curves
                fall to zero.

        Example:
            >>> fit = bc.dabrowska({"x": [1, 2, 3], "y": [1, 3, 2]}, bc.Exact("x"), bc.Exact("y"))
            >>> round(fit.correlation("spearman"), 3)
            0.5
        """
        return correlation(self._surface, kind, upto)

    def dependence(
        self,
        upto: object = None,
        *,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        inference: Resampling | None = None,
    ) -> pl.DataFrame:
        """Return Kendall's and Spearman's correlations, with standard errors and intervals.

        The column `term` names the kind. The keywords are those of `correlation` and `bootstrap`.

        Example:
            >>> fit = bc.dabrowska(bc.simulate.rightcens(200), ("l1", "r1"), ("l2", "r2"))
            >>> fit.dependence(upto=2, n_boot=50, seed=1).columns
            ['term', 'estimate', 'std_error', 'conf_low', 'conf_high']
        """
        plan = BootstrapOptions(n_boot, seed, kind=inference)
        return dependence(self._surface, upto, plan, level)

    def bootstrap(
        self,
        statistic: Callable[["DabrowskaFit"], ArrayLike],
        n_boot: int = 1000,
        seed: int | None = None,
        *,
        level: float = 0.95,
        inference: Resampling | None = None,
    ) -> Bootstrap:
        """Return the estimate, standard error and percentile interval of any function of a fit.

        Args:
            statistic: Takes a fit, and returns a number or an array.
            n_boot: The number of replicates, each of which draws whole pairs, or else clusters
                within strata.
            seed: Gives the same numbers on any number of threads or workers.
            level: The interval's confidence level.
            inference: "replicates" uses the fit's replicate weights, and gives a symmetric
                interval. It is the default if they are all that the fit knows of its design.

        Example:
            >>> fit = bc.dabrowska(bc.simulate.rightcens(200), ("l1", "r1"), ("l2", "r2"))
            >>> given = lambda fit: fit.survival(1, 1) / fit.survival(1, 0)
            >>> fit.bootstrap(given, n_boot=50, seed=1).conf_low > 0.4
            True
        """
        plan = BootstrapOptions(n_boot, seed, kind=inference)
        estimand = self._surface.estimand(lambda surface: statistic(self._of(surface)))
        return bootstrap_statistic(estimand, plan, level, "For a survival or a cdf, use tidy().")

    def glance(self) -> pl.DataFrame:
        """Return one row of statistics of the fit.

        They are `n_obs`, `n_distinct`, `n_both_events`, `negative_mass` and `converged`. The
        negative mass is null where it would take more than a few seconds.

        Example:
            >>> fit = bc.dabrowska({"x": [1, 2], "y": [3, 4]}, bc.Exact("x"), bc.Exact("y"))
            >>> fit.glance().row(0)
            (2, 2, 2, 0.0, True)
        """
        row = {"n_obs": self.n_obs, **report.statistics(self._surface), "converged": self.converged}
        return pl.DataFrame([row], schema_overrides={"negative_mass": pl.Float64})

    @bounding_blas
    def summary(self) -> Summary:
        """Summarise the numbers of events, the medians, and the negative mass.

        Example:
            >>> fit = bc.dabrowska(bc.simulate.rightcens(200), ("l1", "r1"), ("l2", "r2"))
            >>> "Negative mass" in fit.summary()
            True
        """
        return report.summary(self._surface, self.n_obs)

    @bounding_blas
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["survival", "marginals"] = "survival",
        axes: Sequence[str | int] | None = None,
        level: float | None = 0.95,
        label: str | None = None,
        marks: bool | None = None,
        at_risk: bool | None = None,
    ) -> "Axes":
        """Draw the joint survival, hatched beyond follow-up, or both Kaplan–Meier curves.

        `axes` picks the times to draw, by name or position. `level` is the confidence level of the
        curves' pointwise bands, or None for no bands. The other keywords are as in `Marginal.plot`.

        Example:
            >>> fit = bc.dabrowska(bc.simulate.rightcens(200), ("l1", "r1"), ("l2", "r2"))
            >>> fit.plot().get_ylabel()
            'time (l2, r2)'
        """
        check_choice("kind", kind, ("survival", "marginals"))
        positions = positions_of(self._surface.axes, axes)
        if kind == "survival" and len(positions) != 1:
            pair = pair_of(self._surface.axes, axes, "The plot 'survival'")
            ax = axes_or_new(ax)
            plots.plot_survival(self._surface, pair, ax)
            return ax
        fits = {label or "": self}
        return self._plot_groups(fits, ax, axes=axes, level=level, marks=marks, at_risk=at_risk)

    @classmethod
    @bounding_blas
    def _plot_groups(
        cls,
        fits: Mapping[str, "DabrowskaFit"],
        ax: "Axes | None",
        *,
        axes: Sequence[str | int] | None = None,
        level: float | None = 0.95,
        marks: bool | None = None,
        at_risk: bool | None = None,
    ) -> "Axes":
        """Draw the Kaplan–Meier curves of several fits in one picture, under their labels."""
        curves = [
            curve
            for name, fit in fits.items()
            for curve in plots.marginal_curves(fit._surface, axes, name, level)
        ]
        ax = axes_or_new(ax)
        draw_curves(ax, curves, "survival", marks, at_risk)
        return ax

    def _without_data(self) -> NoReturn:
        """Refuse to leave out the rows, since the estimate has no other form."""
        raise DataError(
            "A fit of dabrowska cannot be saved with rows=False: every value of the estimate is "
            "computed from the pairs themselves. Save the fit with its rows, or write its table "
            "on a grid, as in fit.tidy(first_times, second_times).write_parquet(path)."
        )
