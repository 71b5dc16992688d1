"""This module holds `Marginal`, the distribution of one time of a fit.

An *axis* is one time variable of the fit. The *bounds* of a quantity are its least and greatest
values over all distributions that maximise the likelihood. They are not confidence limits.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves import one_axis
from bicens._curves.axes import Axis, points_at
from bicens._curves.distribution import Distribution
from bicens._curves.late_entry import warn_of_different_starts
from bicens._curves.life_table import life_table
from bicens._curves.orthants import FUNCTIONS, Function, distinct_spans
from bicens._curves.plots import curves
from bicens._curves.resampling import BootstrapOptions
from bicens._curves.restricted_mean import restricted_means
from bicens._curves.risk import risk_table
from bicens._curves.tidy import Inference, TableOptions, default_grid, grid_table, with_free_axes
from bicens._curves.without_rows import without_rows
from bicens._errors import DataError
from bicens._results.expressions import accepts_time_expressions
from bicens._results.no_rows import NoRows
from bicens._results.plots import axes_or_new
from bicens._results.storage import Stored
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice, check_points, count_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Stored):
    """A Marginal is one time's distribution under a joint fit, which draws on the other times too.

    Example:
        >>> fit = bc.npmle(bc.simulate.survey(2000), ("l1", "r1"), ("l2", "r2"))
        >>> fit.marginal("t1").quantile(0.5)
        22.0
    """

    _fitted: Distribution
    _position: int

    def __repr__(self) -> str:
        return f"<Marginal of {self.name!r}>"

    @staticmethod
    def _check_group_starts(marginals: Mapping[Hashable, "Marginal"]) -> None:
        """Warn if delayed entry makes groups' curves conditional on clearly different times."""
        warn_of_different_starts({key: marginal._fitted for key, marginal in marginals.items()})

    @staticmethod
    def _contrast_groups(
        marginals: Mapping[Hashable, "Marginal"],
        means: Sequence[pl.DataFrame],
        upto: object,
        contrast: str,
        level: float,
        reference: str,
    ) -> list[pl.DataFrame]:
        """Contrast each later group's restricted `means` with the first's, for `GroupFits`."""
        # This import loads SciPy, which `import bicens` must not do.
        from bicens._curves.group_contrasts import contrast_tables

        return contrast_tables(marginals, means, upto, contrast, level, reference)

    def _without_data(self) -> Self:
        """Return a copy that keeps the joint fit's masses, but none of its rows."""
        if isinstance(self._fitted.sample, NoRows):
            return self
        return replace(self, _fitted=without_rows(self._fitted, notes=[]))

    @property
    def name(self) -> str:
        """Return the name of the axis."""
        return self._axis.name

    @accepts_time_expressions
    def survival(self, t: object, *, strict: bool = False) -> Any:
        """Return P(T > t), or P(T ≥ t) if `strict`, as a float or an array of the shape of `t`.

        Example:
            >>> bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t")).marginal(0).survival([1, 2.5])
            array([0.75, 0.5 ])
        """
        return self._function(t, "survival", strict)

    @accepts_time_expressions
    def cdf(self, t: object, *, strict: bool = False) -> Any:
        """Return P(T ≤ t), or P(T < t) if `strict`, as a float or an array of the shape of `t`.

        Example:
            >>> bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t")).marginal(0).cdf(1)
            0.25
        """
        return self._function(t, "cdf", strict)

    def quantile(self, probability: ArrayLike) -> Any:
        """Return the first time at which `cdf` reaches the probability.

        The result is inf (null for dates) in an open tail, where the data give no upper limit.

        Example:
            >>> rows = {"t": [1, 2, 3, 4], "ended": [1, 1, 0, 0]}
            >>> bc.npmle(rows, bc.RightCensored("t", "ended")).marginal(0).quantile([0.5, 0.9])
            array([ 2., inf])
        """
        times = one_axis.quantiles(self._fitted, self._position, _as_probabilities(probability))
        return self._axis.scale.to_values(times)

    @bounding_blas
    def quantiles(
        self,
        probabilities: ArrayLike = (0.25, 0.5, 0.75),
        *,
        inference: Inference | None = "information",
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        m: int | None = None,
        rate: float | None = None,
    ) -> pl.DataFrame:
        """Return a table of quantiles, with confidence intervals and bounds over all maximisers.

        An interval holds the times that the pointwise intervals of `cdf` do not rule out. The
        keywords are those of `NpmleFit.tidy`.

        Example:
            >>> fit = bc.npmle(bc.simulate.survey(2000), ("l1", "r1"))
            >>> fit.marginal(0).quantiles([0.5]).columns
            ['probability', 'estimate', 'conf_low', 'conf_high', 'lower_bound', 'upper_bound']
        """
        wanted = _as_probabilities(probabilities).ravel()
        plan = BootstrapOptions(n_boot, seed, m, rate)
        request = TableOptions("cdf", bounds=True, inference=inference, level=level, plan=plan)
        columns = {"estimate": one_axis.quantiles(self._fitted, self._position, wanted)}
        # A fit without its rows has no bounds, and still gives the estimates if asked for no more.
        if self._fitted.has_rows or inference is not None:
            columns |= one_axis.quantile_ranges(self._fitted, self._position, wanted, request)
        times = (self._axis.scale.to_series(name, values) for name, values in columns.items())
        return pl.DataFrame([pl.Series("probability", wanted), *times])

    @bounding_blas
    def restricted_mean(
        self,
        upto: object,
        *,
        inference: Literal["information", "bootstrap", "replicates"] | None = "information",
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
    ) -> pl.DataFrame:
        """Return a table of the mean of min(T, upto), with a row for each `upto`.

        That mean is the area under `survival`. The estimate counts mass at its upper limit, and the
        bounds are over every maximiser. The interval extends beyond both bounds, so it allows for
        what the data do not determine.
        The keywords are those of `NpmleFit.tidy`.

        Example:
            >>> marginal = bc.npmle({"l": [0, 2], "r": [2, 6]}, ("l", "r")).marginal(0)
            >>> marginal.restricted_mean(4).select("estimate", "lower_bound", "upper_bound").row(0)
            (3.0, 1.0, 3.0)
        """
        if inference is not None:
            check_choice("inference", inference, ("information", "bootstrap", "replicates"))
        plan = BootstrapOptions(n_boot, seed)
        request = TableOptions(bounds=True, inference=inference, level=level, plan=plan)
        return restricted_means(self._fitted, self._position, upto, request)

    def risk_table(self, times: object = None) -> pl.DataFrame:
        """Count those known to be at risk at each time, and those who left since the time before.

        An event counts at its upper limit, but its row is known to be at risk only up to the
        lower. `n_` columns count observations, and sampling weights add `weighted_` ones. By
        default the times are those at which the curve steps.

        Example:
            >>> rows = {"t": [1, 2, 3, 4], "ended": [1, 0, 1, 0]}
            >>> marginal = bc.npmle(rows, bc.RightCensored("t", "ended")).marginal(0)
            >>> marginal.risk_table([0, 3]).select("n_at_risk", "n_events", "n_censored").rows()
            [(4, 0, 0), (2, 2, 1)]
        """
        fitted = self._fitted
        position = self._position
        grid = default_grid(fitted, position) if times is None else self._axis.numbers(times)
        is_weighted = fitted.weight_type == "sampling"
        return risk_table(self._axis, fitted.sample, position, grid, is_weighted)

    def masses(self) -> pl.DataFrame:
        """Return a table of the mass on each interval. With several axes, intervals can overlap.

        Example:
            >>> bc.npmle({"t": [1, 1]}, bc.Exact("t")).marginal(0).masses().row(0)
            (1.0, 1.0, 'both', 1.0)
        """
        estimate = self._fitted.estimate
        spans, span_of_region = distinct_spans(estimate.regions[:, [self._position]])
        mass = pl.Series("mass", np.bincount(span_of_region, estimate.masses))
        return pl.DataFrame([*self._axis.columns(spans[:, 0]), mass])

    @bounding_blas
    def tidy(
        self,
        grid: object = None,
        *,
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
        """Return the curve or its life table. The keywords are those of `NpmleFit.tidy`.

        Example:
            >>> bc.npmle({"t": [1, 2]}, bc.Exact("t")).marginal(0).tidy().rows()
            [(1.0, 0.5), (2.0, 0.0)]
        """
        plan = BootstrapOptions(n_boot, seed, m, rate)
        check_choice("of", of, (*FUNCTIONS, "hazard"))
        if of == "hazard":
            request = TableOptions("survival", bounds, inference, level, plan, strict)
            return life_table(self._fitted, self._position, grid, request)
        request = TableOptions(of, bounds, inference, level, plan, strict)
        return grid_table(self._fitted, [self._position], [grid], request)

    @bounding_blas
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["survival", "cdf", "mass"] = "survival",
        level: float | None = 0.95,
        label: str | None = None,
        marks: bool | None = None,
        at_risk: bool | None = None,
        bounds: bool | None = None,
    ) -> "Axes":
        """Draw the curve with its band, or the masses and median.

        Args:
            ax: Where to draw. Curves that are there already stay, and share the scale and legend.
            kind: "survival", "cdf" or "mass".
            level: The confidence level of the pointwise band, or None for no band.
            label: The curve's name in the legend.
            marks: Whether to mark right-censored times. By default, if there are at most 200.
            at_risk: Whether to put the numbers at risk beneath. By default they are there for
                right-censored data, if the figure has a layout engine to make room.
            bounds: Whether to shade what the data do not determine, with the open tail at ∞. By
                default a Kaplan–Meier curve just ends with follow-up, and any other is shaded.

        Example:
            >>> bc.npmle({"age": [19, 22, 26]}, bc.Exact("age")).marginal(0).plot().get_xlabel()
            'age'
        """
        check_choice("kind", kind, ("survival", "cdf", "mass"))
        ax = axes_or_new(ax)
        if kind == "mass":
            curves.plot_masses(self._fitted, [self._position], ax)
        else:
            fits = {label or "": (self._fitted, [self._position])}
            curves.plot_curves(fits, ax, kind, level, marks, at_risk, bounds)
        return ax

    @property
    def _axis(self) -> Axis:
        """Return this time's axis of the joint fit."""
        return self._fitted.axes[self._position]

    def _function(self, t: object, of: Function, strict: bool) -> Any:
        """Return this time's survival or cdf at `t`, with no condition on the other times."""
        fitted = self._fitted.for_limits(strict=strict)
        atoms, shape = points_at([fitted.axes[self._position]], [t], strict=strict)
        points = with_free_axes(fitted, [self._position], atoms, of)
        return shaped(fitted.at(points, of), shape)


def shaped(values: Floats, shape: tuple[int, ...]) -> float | Floats:
    """Return the values in the shape of the user's times, or as a float for a single time."""
    return values.reshape(shape) if shape else float(values[0])


def _as_probabilities(values: ArrayLike) -> Floats:
    """Return the probabilities of some quantiles as floats, and refuse any outside (0, 1]."""
    check_points(count_values(values), "quantiles")
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf" or not ((numbers > 0) & (numbers <= 1)).all():
        raise DataError(f"A quantile's probability must be above 0 and at most 1, not {values!r}.")
    return numbers.astype(np.float64)
