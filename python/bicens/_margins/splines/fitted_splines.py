"""This module holds a fitted model whose baselines are splines or lines."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._durations.quadrature import Panels
from bicens._durations.sample import DurationSample, quantiles
from bicens._errors import DataError
from bicens._inference.replication import Refit, not_converged_error
from bicens._inference.restrictions import AffineSubspace
from bicens._margins.fitted_margins import FittedMargins
from bicens._margins.mle import MarginEstimate, maximise_from, rough_start, solve
from bicens._margins.splines.cautions import free_baseline
from bicens._margins.splines.lines import LINE_NAMES, line_table
from bicens._margins.splines.misfit import baseline_test
from bicens._margins.splines.spline import spline_in
from bicens._runtime.options import option

# A table of a smooth baseline shows it at these quantiles of the events' limits.
_SHOWN_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 1])
# Between these values of s(t), survival falls from 1 to 0 for any usual covariates.
_PANEL_LEVELS = np.arange(-14.0, 9.0)
_MOST_FEATURES = 200
# A summary lists the shapes and scales of at most so many lines.
_MOST_LISTED = 12
# The baseline is named as the fault of a rejected model below this p-value.
_AT_FAULT = 0.01


@dataclass(frozen=True)
class FittedSplines(FittedMargins):
    """FittedSplines is a fit with smooth baselines, which Newton's method solves."""

    has_steps: ClassVar[bool] = False

    def refit(self, subspace: AffineSubspace) -> MarginEstimate:
        """Maximise the likelihood within a subspace, from the estimate or else afresh."""
        model = replace(self.model, subspace=subspace)
        holds = self.estimate.holds_dependence
        estimate = maximise_from(model, self.units, self.parameters, holds_dependence=holds)
        return estimate if estimate.converged else solve(model, self.units, rough_start(model))

    def replicate_refit(self) -> Refit:
        """Return the function that refits under new weights, starting from the estimate."""
        units = replace(self.units, design=self.design.unclustered())
        return partial(_change_under_weights, units, self.estimate)

    def baseline_times(self, margin: int) -> tuple[Ints, Floats]:
        """Return a few quantiles of the events' limits, for each stratum."""
        limits, shares = self.marginal_sample(margin).event_limits()
        times = np.unique(quantiles(limits, shares, _SHOWN_SHARES))
        n_baselines = self.reading.n_baselines
        return np.repeat(np.arange(n_baselines), len(times)), np.tile(times, n_baselines)

    def panels(self, axis: int) -> Panels:
        """Return panels that end at the knots, and wherever a baseline has risen by one more."""
        margin = self.model.margin_of(axis)
        features: list[Floats] = []
        for block, parameters in self.estimate.blocks.items():
            if block.kind == "baseline" and block.predictor == margin:
                spline = spline_in(self.model, block)
                features += [np.array([spline.origin]), spline.origin + np.exp(spline.knots)]
                features.append(spline.first_reaching(_PANEL_LEVELS, parameters))
        cuts = np.unique(np.concatenate(features))
        # Many baselines share the panels, which are then fine enough for each.
        cuts = cuts[:: len(cuts) // _MOST_FEATURES + 1]
        last_seen = max(baseline.last_seen for baseline in self.model.baselines[margin])
        return Panels.of_smooth_curve(cuts, last_seen)

    def describe_baseline(self, form: str) -> str:
        """Name the distribution of a line, or give the degrees of freedom of the splines."""
        if form == "linear":
            return LINE_NAMES[self.link]
        sizes = {baseline.size for baseline in self.model.baselines_by_block.values()}
        degrees = " or ".join(str(size - 1) for size in sorted(sizes))
        return f"monotone spline in log time, df = {degrees}"

    def baseline_tables(self, form: str) -> dict[str, pl.DataFrame]:
        """Return the table of the lines' shapes and scales. A spline's parameters mean little."""
        if form != "linear" or self.reading.n_baselines > _MOST_LISTED:
            return {}
        caption = f"{LINE_NAMES[self.link].capitalize()} baseline"
        if self.terms:
            caption += ", with covariates at zero"
        return {caption: line_table(self)}

    def faults_of_baseline(self, form: str) -> list[str]:
        """Return a sentence with its remedy if the data reject the baseline's shape."""
        try:
            test = baseline_test(self.estimate, self.units)
        except DataError:
            return []
        if test.p_value >= _AT_FAULT:
            return []
        if form == "linear":
            name = LINE_NAMES[self.link]
            remedy = f"Use {option('baseline', 'spline')}, which is flexible."
        else:
            name = "spline"
            without_shape = free_baseline(self.estimate, self.units)
            remedy = f"Leave {option('df')} out, or raise it. {without_shape}"
        return [f"The {name} baseline has the wrong shape (p = {test.p_value:.2g}). {remedy}"]


def _change_under_weights(
    units: DurationSample, estimate: MarginEstimate, weights: Floats
) -> Floats:
    """Return how far a replicate's weights move the estimate, along its determined directions."""
    refitted = maximise_from(
        estimate.model,
        units.reweighted(weights),
        estimate.parameters,
        holds_dependence=estimate.holds_dependence,
    )
    if not refitted.converged:
        raise not_converged_error()
    return estimate.directions.coordinates(refitted.parameters - estimate.parameters)
