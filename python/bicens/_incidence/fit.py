"""The result of `cumulative_incidence`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._curves.diagnostics import cautions, censoring_counts, finely_spread_axis
from bicens._curves.distribution import Distribution
from bicens._curves.grids import check_names, grid_numbers
from bicens._curves.plots.canvas import Curve, draw_curves
from bicens._curves.resampling import BootstrapOptions, resolve_seed
from bicens._curves.risk import risk_table
from bicens._curves.tidy import Inference, TableOptions, default_grid, pointing_to_strict
from bicens._curves.units import design_facts
from bicens._incidence.causes import codes_of
from bicens._incidence.tidy import has_closed_form, incidence_tables
from bicens._results.fit import Fit, as_count
from bicens._results.plots import axes_or_new
from bicens._results.summary import Summary, summarise
from bicens._runtime.blas import bounding_blas
from bicens._runtime.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The times of a band that has no closed form. The likelihood refits for each, so it gets fewer.
_BAND_POINTS = {"information": 300, "likelihood": 25}


@dataclass(frozen=True, eq=False, repr=False)
class IncidenceFit(Fit):
    """The cumulative incidence of each of several competing causes.

    Example:
        >>> bc.cumulative_incidence({"t": [1, 2, 3], "k": [2, 0, 1]}, bc.Exact("t"), "k").causes
        (1, 2)
    """

    n_obs: float
    converged: bool
    _fitted: Distribution
    """Of the time, and of the cause's number from 1."""
    _causes: pl.Series

    @property
    def causes(self) -> tuple[Any, ...]:
        """The causes, in order."""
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
        """A row for each cause and time: the chance of having ended by that cause by then.

        By default the times are those at which any curve steps. With `strict`, the chance is that
        of ending before the time. The other keywords are those of `NpmleFit.tidy`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [2, 1]}, bc.Exact("t"), "k")
            >>> fit.tidy([1], inference="information").columns
            ['cause', 't1', 'estimate', 'std_error', 'conf_low', 'conf_high', 'reason']
        """
        plan = BootstrapOptions(n_boot, resolve_seed(seed))
        request = TableOptions("cdf", bounds, inference, level, plan, strict)
        axis = self._fitted.axes[0]
        numbers = grid_numbers([axis], [times], lambda _: default_grid(self._fitted, 0))[0]
        n_causes = len(self._causes)
        asked = self._for_limits(strict=strict)
        atoms = asked._fitted.axes[0].atoms(numbers, strict=strict)
        tables = asked._tables(range(n_causes), atoms, request)
        table = pl.concat(pointing_to_strict(it, [axis], atoms[:, None], request) for it in tables)
        check_names([axis], ["cause", *table.columns])
        causes = self._causes.gather(np.repeat(np.arange(n_causes), len(numbers)))
        time_column = pl.concat([axis.scale.to_series(axis.name, numbers)] * n_causes)
        return pl.DataFrame([causes, time_column, *table])

    def risk_table(self, times: object = None) -> pl.DataFrame:
        """The numbers at risk, and of events of any cause, as in `Marginal.risk_table`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.risk_table([2]).rows()
            [(2.0, 1, 1, 1)]
        """
        fitted, axis = self._fitted, self._fitted.axes[0]
        grid = default_grid(fitted, 0) if times is None else axis.numbers(times)
        return risk_table(axis, fitted.sample, 0, grid, fitted.weight_type == "sampling")

    def glance(self) -> pl.DataFrame:
        """One row: `n_obs`, `n_events`, `n_causes`, `loglik`, `gap`, `n_iter` and `converged`.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.glance()["n_events"].item()
            1
        """
        estimate = self._fitted.estimate
        row = {
            "n_obs": self.n_obs,
            "n_events": as_count(sum(self._events())),
            "n_causes": len(self._causes),
            "loglik": estimate.loglik,
            "gap": estimate.gap,
            "n_iter": estimate.n_iter,
            "converged": self.converged,
        }
        return pl.DataFrame([row])

    @bounding_blas
    def summary(self) -> Summary:
        """The kinds of censoring, and each cause's events and incidence at the last event.

        Example:
            >>> fit = bc.cumulative_incidence({"t": [1, 2], "k": [0, 1]}, bc.Exact("t"), "k")
            >>> fit.summary().splitlines()[0]
            'Cumulative incidence'
        """
        fitted = self._fitted
        facts = {
            "Observations": self.n_obs,
            "Estimate": "Aalen–Johansen" if has_closed_form(fitted) else "nonparametric MLE",
            "Log-likelihood": fitted.estimate.loglik,
            "Converged": self.converged,
            **({"Weights": "sampling"} if fitted.weight_type == "sampling" else {}),
            **design_facts(fitted.units),
        }
        tables = {
            "Observations by kind": censoring_counts(fitted).head(1),
            "Causes": self._at_last_event(),
        }
        notes = [fitted.doubt, *(message for message, _ in cautions(fitted))]
        if fitted.sample.entry is not None:
            notes.append("With delayed entry, incidence is among those who reach the first entry.")
        return summarise("Cumulative incidence", facts, tables, list(filter(None, notes)))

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
        options: dict[str, Any] = {"causes": causes, "level": level, "marks": marks}
        return self._plot_groups({label or "": self}, ax, at_risk=at_risk, **options)

    @classmethod
    @bounding_blas
    def _plot_groups(
        cls,
        fits: Mapping[str, "IncidenceFit"],
        ax: "Axes | None",
        *,
        causes: Any = None,
        level: float | None = 0.95,
        marks: bool | None = False,
        at_risk: bool | None = None,
    ) -> "Axes":
        curves = [
            curve
            for name, fit in fits.items()
            for curve in fit._for_limits(strict=True)._curves(name, causes, level)
        ]
        draw_curves(ax := axes_or_new(ax), curves, "cumulative incidence", marks, at_risk)
        return ax

    def _for_limits(self, *, strict: bool) -> "IncidenceFit":
        return replace(self, _fitted=self._fitted.for_limits(strict=strict))

    def _curves(self, group: str, causes: Any, level: float | None) -> list[Curve]:
        fitted, axis, names = self._fitted, self._fitted.axes[0], list(map(str, self.causes))
        chosen = names if causes is None else list(map(str, np.atleast_1d(causes).tolist()))
        is_closed = has_closed_form(fitted)
        is_fine = not is_closed and finely_spread_axis(fitted)
        inference: Inference = "likelihood" if is_fine else "information"
        limits = fitted.estimate.regions[:, 0].astype(np.int64).ravel() // 2 * 2
        atoms = np.unique(np.minimum([limits, limits + 1], 2 * len(axis.values) - 2))
        if is_closed:
            atoms = atoms[(atoms % 2 == 0) & np.isfinite(axis.times_at(atoms))]
        for name in chosen:
            check_choice("causes", name, names)
        places = [names.index(name) for name in chosen]
        tables = self._tables(places, atoms, TableOptions("cdf", bounds=not is_closed))
        tables = [table.with_columns(time=axis.times_at(atoms), atom=atoms) for table in tables]
        if level:
            banded = atoms if is_closed else _some_of(atoms, _BAND_POINTS[inference])
            bands = self._tables(places, banded, TableOptions("cdf", False, inference, level))
            bands = [band.select("conf_low", "conf_high", atom=banded) for band in bands]
            tables = [
                table.join(band, on="atom", how="left", maintain_order="left")
                for table, band in zip(tables, bands, strict=True)
            ]
        curves: list[Curve] = []
        for name, table in zip(chosen, tables, strict=True):
            label = f"{group}: {name}" if group else name
            counted = None if curves else group
            curves.append(Curve(label, table, False, level, axis, fitted.sample, 0, counted))
        return curves

    def _tables(
        self, places: Sequence[int], atoms: Ints, request: TableOptions
    ) -> list[pl.DataFrame]:
        """Return a table for each of the causes at these places in `causes`."""
        codes = [place + 1 for place in places]
        return incidence_tables(self._fitted, codes, len(self._causes), atoms, request)

    def _at_last_event(self) -> pl.DataFrame:
        """Return each cause's number of events, and its incidence at the last event of any."""
        axis = self._fitted.axes[0]
        n_causes = len(self._causes)
        last = default_grid(self._fitted, 0)[-1:]
        estimates = pl.concat(self._tables(range(n_causes), axis.atoms(last), TableOptions("cdf")))
        events = pl.Series("n_events", self._events(), strict=False)
        name = "time" if axis.name in ("cause", "n_events", "estimate") else axis.name
        times = axis.scale.to_series(name, np.repeat(last, n_causes))
        return pl.DataFrame([self._causes, events, times, *estimates])

    def _events(self) -> list[float]:
        sample = self._fitted.sample
        codes = codes_of(self._fitted, sample.rows).astype(np.int64)
        return list(map(as_count, np.bincount(codes, sample.counts, len(self._causes) + 1)[1:]))


def _some_of(atoms: Ints, count: int) -> Ints:
    """Return at most `count` of the atoms, evenly by rank."""
    places = np.linspace(0, len(atoms) - 1, count).round()
    return atoms[np.unique(places).astype(np.int64)]
