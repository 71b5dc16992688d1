"""This module holds `IncidenceFit`, the result of `cumulative_incidence`.

The fit wraps a joint distribution with two axes: the time, and the cause's number from 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bicens._curves.diagnostics import cautions, censoring_counts
from bicens._curves.distribution import Distribution
from bicens._curves.grids import check_names, grid_numbers
from bicens._curves.plots.canvas import draw_curves
from bicens._curves.resampling import (
    Bootstrap,
    BootstrapOptions,
    bootstrap_statistic,
    resolve_seed,
)
from bicens._curves.risk import risk_table
from bicens._curves.tidy import Inference, TableOptions, default_grid, pointing_to_strict
from bicens._curves.units import design_facts
from bicens._curves.weightings import Resampling
from bicens._curves.without_rows import without_rows
from bicens._incidence.aalen_johansen import has_closed_form
from bicens._incidence.causes import codes_of
from bicens._incidence.plots import incidence_curves
from bicens._incidence.refit import incidence_statistic
from bicens._incidence.tidy import incidence_tables
from bicens._results.fit import Fit, as_count
from bicens._results.plots import axes_or_new
from bicens._results.summary import Summary, summarise
from bicens._runtime.blas import bounding_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class IncidenceFit(Fit):
    """An IncidenceFit holds the cumulative incidence of each of several competing causes.

    Example:
        >>> bc.cumulative_incidence({"t": [1, 2, 3], "k": [2, 0, 1]}, bc.Exact("t"), "k").causes
        (1, 2)
    """

    n_obs: float
    converged: bool
    _fitted: Distribution
    """The joint distribution of the time and of the cause's number, which counts from 1."""
    _causes: pl.Series
    """The user's label for each of those numbers."""

    @classmethod
    def _of(cls, fitted: Distribution, causes: pl.Series) -> "IncidenceFit":
        """Wrap a fitted distribution of the time and its cause as the public result."""
        return cls(as_count(fitted.sample.counts.sum()), fitted.converged, fitted, causes)

    @property
    def causes(self) -> tuple[Any, ...]:
        """Return the causes, in order."""
        return tuple(self._causes)

    @bounding_blas
    def tidy(
        self,
        times: object = None,
        *,
        strict: bool = False,
        bounds: bool = False,
        inference: Inference | None = None,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
    ) -> pl.DataFrame:
        """Return a table of each cause's cumulative incidence, with a row for each cause and time.

        By default the times are those at which any curve steps. With `strict`, an event at the time
        itself does not count. The other keywords are those of `NpmleFit.tidy`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [2, 1]}, bc.Exact("t"), "k")
            >>> fit.tidy([1], inference="information").columns
            ['cause', 't1', 'estimate', 'std_error', 'conf_low', 'conf_high', 'reason']
        """
        # The seed is fixed here so that every cause gets the same replicates.
        plan = BootstrapOptions(n_boot, resolve_seed(seed))
        request = TableOptions("cdf", bounds, inference, level, plan, strict)
        axis = self._fitted.axes[0]
        (grid,) = grid_numbers([axis], [times], lambda _: default_grid(self._fitted, 0))
        n_causes = len(self._causes)
        restated = self._fitted.for_limits(strict=strict)
        atoms = restated.axes[0].atoms(grid, strict=strict)
        tables = incidence_tables(restated, self._codes, n_causes, atoms, request)
        results = pl.concat(
            pointing_to_strict(table, [axis], atoms[:, None], request) for table in tables
        )
        check_names([axis], ["cause", *results.columns])
        cause_column = self._causes.gather(np.repeat(np.arange(n_causes), len(grid)))
        time_column = pl.concat([axis.scale.to_series(axis.name, grid)] * n_causes)
        return pl.DataFrame([cause_column, time_column, *results])

    def bootstrap(
        self,
        statistic: Callable[["IncidenceFit"], ArrayLike],
        n_boot: int = 1000,
        seed: int | None = None,
        *,
        level: float = 0.95,
        m: int | None = None,
        rate: float | None = None,
        inference: Resampling | None = None,
    ) -> Bootstrap:
        """Return the estimate, standard error and percentile interval of any function of a fit.

        Every replicate has all the fit's causes, even if it draws no event of one. Under a design,
        clusters are drawn within strata.

        Args:
            statistic: Takes a fit, and returns a number or an array, such as a column of `tidy`.
            n_boot: The number of replicates.
            seed: Gives the same numbers on any number of threads or workers.
            level: The interval's confidence level.
            m: Resample only this many of the n observations, as finely spread inspection times
                require. Deviations are then scaled by (m / n) ** rate.
            rate: By default 1/3 where the times are finely spread, and otherwise 1/2.
            inference: "replicates" uses the fit's replicate weights, and gives a symmetric
                interval. It is the default if they are all that the fit knows of its design.

        Example:
            >>> rows = {"t": [1, 2, 3, 4] * 20, "why": ["a", "b", "a", None] * 20}
            >>> fit = bc.cumulative_incidence(rows, bc.Exact("t"), "why")
            >>> def excess(fit):
            ...     first, second = fit.tidy([3])["estimate"]
            ...     return first - second
            >>> result = fit.bootstrap(excess, n_boot=100, seed=1)
            >>> round(result.estimate, 2), result.conf_low > 0
            (0.25, True)
        """
        plan = BootstrapOptions(n_boot, seed, m, rate, inference)
        estimand = incidence_statistic(
            self._fitted, lambda fitted: statistic(self._of(fitted, self._causes))
        )
        # The likelihood's intervals do not take delayed entry.
        better = "likelihood" if self._fitted.sample.entry is None else "information"
        remedy = f"For an incidence, use tidy(inference={better!r})."
        return bootstrap_statistic(estimand, plan, level, remedy)

    def risk_table(self, times: object = None) -> pl.DataFrame:
        """Return the numbers at risk, and of events of any cause, as in `Marginal.risk_table`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.risk_table([2]).rows()
            [(2.0, 1, 1, 1)]
        """
        fitted = self._fitted
        axis = fitted.axes[0]
        grid = default_grid(fitted, 0) if times is None else axis.numbers(times)
        return risk_table(axis, fitted.sample, 0, grid, fitted.weight_type == "sampling")

    def glance(self) -> pl.DataFrame:
        """Return one row of statistics of the fit.

        They are `n_obs`, `n_events`, `n_causes`, `loglik`, `gap`, `n_iter` and `converged`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.glance()["n_events"].item()
            1
        """
        estimate = self._fitted.estimate
        row = {
            "n_obs": self.n_obs,
            "n_events": as_count(sum(self._event_counts())),
            "n_causes": len(self._causes),
            "loglik": estimate.loglik,
            "gap": estimate.gap,
            "n_iter": estimate.n_iter,
            "converged": self.converged,
        }
        return pl.DataFrame([row])

    @bounding_blas
    def summary(self) -> Summary:
        """Summarise the kinds of censoring, and each cause's events and final incidence.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.summary().splitlines()[0]
            'Cumulative incidence'
        """
        fitted = self._fitted
        facts: dict[str, object] = {
            "Observations": self.n_obs,
            "Estimate": "Aalen–Johansen" if has_closed_form(fitted) else "nonparametric MLE",
            "Log-likelihood": fitted.estimate.loglik,
            "Converged": self.converged,
        }
        of_rows = self._facts_of_rows() if fitted.has_rows else vars(fitted.kept)
        tables = {"Observations by kind": of_rows["censoring"], "Causes": self._at_last_event()}
        facts |= of_rows["design"]
        return summarise("Cumulative incidence", facts, tables, of_rows["notes"])

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        causes: Sequence[object] | None = None,
        level: float | None = 0.95,
        label: str | None = None,
        marks: bool | None = False,
        at_risk: bool | None = None,
    ) -> "Axes":
        """Draw a curve for each cause, or for some `causes`. See `Marginal.plot` for the rest.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [2, 1]}, bc.Exact("t"), "k")
            >>> fit.plot().get_ylabel()
            'cumulative incidence'
        """
        fits = {label or "": self}
        return self._plot_groups(fits, ax, causes=causes, level=level, marks=marks, at_risk=at_risk)

    @classmethod
    @bounding_blas
    def _plot_groups(
        cls,
        fits: Mapping[str, "IncidenceFit"],
        ax: "Axes | None",
        *,
        causes: object = None,
        level: float | None = 0.95,
        marks: bool | None = False,
        at_risk: bool | None = None,
    ) -> "Axes":
        """Draw the incidence curves of several fits in one picture, under their labels."""
        curves = []
        for group, fit in fits.items():
            names = [str(cause) for cause in fit.causes]
            curves += incidence_curves(fit._fitted, names, causes, group, level)
        ax = axes_or_new(ax)
        draw_curves(ax, curves, "cumulative incidence", marks, at_risk, fits_height=True)
        return ax

    def _without_data(self) -> "IncidenceFit":
        """Return the fit with its masses, and with only the totals that its summary shows."""
        if not self._fitted.has_rows:
            return self
        facts = self._facts_of_rows()
        facts["event_counts"] = self._event_counts()
        return replace(self, _fitted=without_rows(self._fitted, **facts))

    def _facts_of_rows(self) -> dict[str, Any]:
        """Return the summary's lines on the `design`, its table of `censoring`, and its `notes`."""
        fitted = self._fitted
        notes = [fitted.doubt] if fitted.doubt else []
        notes += [message for message, _ in cautions(fitted)]
        if fitted.sample.entry is not None:
            notes.append("With delayed entry, incidence is among those who reach the first entry.")
        return {
            "design": design_facts(fitted.weight_type, fitted.units),
            "censoring": censoring_counts(fitted).head(1),
            "notes": notes,
        }

    @property
    def _codes(self) -> range:
        """Return the numbers of the causes, which count from 1."""
        return range(1, len(self._causes) + 1)

    def _at_last_event(self) -> pl.DataFrame:
        """Return each cause's number of events, and its incidence at the last event of any."""
        axis = self._fitted.axes[0]
        n_causes = len(self._causes)
        last_time = default_grid(self._fitted, 0)[-1:]
        atoms = axis.atoms(last_time)
        tables = incidence_tables(self._fitted, self._codes, n_causes, atoms, TableOptions("cdf"))
        events = pl.Series("n_events", self._event_counts(), strict=False)
        name = "time" if axis.name in ("cause", "n_events", "estimate") else axis.name
        times = axis.scale.to_series(name, np.repeat(last_time, n_causes))
        return pl.DataFrame([self._causes, events, times, *pl.concat(tables)])

    def _event_counts(self) -> list[float]:
        """Return the number of events of each cause."""
        if not self._fitted.has_rows:
            return list(self._fitted.kept.event_counts)
        sample = self._fitted.sample
        codes = codes_of(self._fitted, sample.rows).astype(np.int64)
        counts = np.bincount(codes, sample.counts, len(self._causes) + 1)
        return [as_count(counts[code]) for code in self._codes]
