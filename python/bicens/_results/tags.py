"""Stored fits know their classes, and the functions that rebuild values, by the tags listed here.

A tag never changes. When its class is renamed or moved, change only the place beside it.

A *tag* is the name that a stored fit holds, and a *place* is the dotted path below `bicens` at
which the class or function is defined.
"""

from importlib import import_module
from typing import Any

PLACES = {
    "array": "_results.plain_values.array",
    "dtype": "_results.plain_values.dtype",
    "expression": "_results.plain_values.expression",
    "frame": "_results.plain_values.frame",
    "pandas time": "_results.plain_values.pandas_time",
    "record": "_results.plain_values.record",
    "scalar": "_results.plain_values.scalar",
    "series": "_results.plain_values.series",
    "sparse matrix": "_results.plain_values.sparse_matrix",
    "error": "_errors.BicensError",
    "data error": "_errors.DataError",
    "missing extra": "_errors.MissingExtraError",
    "data warning": "_errors.DataWarning",
    "convergence warning": "_errors.ConvergenceWarning",
    "time scale": "_times.scales.Scale",
    "formula factor": "_formulas.parsing.Factor",
    "coding": "_formulas.coding.Coding",
    "coding block": "_formulas.coding.Block",
    "coding part": "_formulas.coding.Part",
    "design": "_sample.design.Design",
    "scheme": "_sample.scheme.Scheme",
    "kept design": "_inference.kept_design.KeptDesign",
    "cluster scores": "_inference.wild_bootstrap.ClusterScores",
    "hypothesis test": "_inference.hypothesis.HypothesisTest",
    "derivatives": "_inference.newton.Derivatives",
    "maximum": "_inference.newton.Maximum",
    "no rows": "_results.no_rows.NoRows",
    "group fits": "_results.groups.GroupFits",
    "ranked sample": "_runtime.native.RankedSample",
    "solver settings": "_runtime.native.SolverSettings",
    "masses": "_runtime.native.Estimate",
    "axis": "_curves.axes.Axis",
    "units": "_curves.units.Units",
    "distribution": "_curves.distribution.Distribution",
    "marginal": "_curves.marginal.Marginal",
    "bootstrap": "_curves.resampling.Bootstrap",
    "npmle fit": "_npmle.fit.NpmleFit",
    "incidence fit": "_incidence.fit.IncidenceFit",
    "dabrowska fit": "_dabrowska.fit.DabrowskaFit",
    "dabrowska surface": "_dabrowska.surface.Surface",
    "pieces": "_gmoph.hazards.Pieces",
    "rectangles": "_durations.rectangles.Rectangles",
    "standardiser": "_durations.standardising.Standardiser",
    "gmoph fit": "_gmoph.fit.GmophFit",
    "gmoph fitted": "_gmoph.fitted_shocks.FittedShocks",
    "gmoph extent": "_gmoph.extent.Extent",
    "gmoph chi-square": "_gmoph.min_chi2.ChiSquare",
    "gmoph solution": "_gmoph.mle.Solution",
    "gmoph parameters": "_gmoph.model.ParameterIndex",
    "gmoph model": "_gmoph.model.ShockModel",
    "gmoph constraints": "_inference.restrictions.AffineSubspace",
    "gmoph directions": "_likelihood.covariance.Directions",
    "gmoph precision": "_likelihood.covariance.Covariance",
    "gmoph sample": "_gmoph.sample.PairSample",
    "margin sample": "_durations.sample.DurationSample",
    "margin member": "_durations.sample.Regressors",
    "spline": "_margins.splines.spline.Spline",
    "steps": "_margins.steps.step_function.Steps",
    "margin model": "_margins.model.MarginModel",
    "margin extent": "_margins.extent.MarginExtent",
    "margin estimate": "_margins.mle.MarginEstimate",
    "margin reading": "_durations.reading.Reading",
    "margin solved": "_margins.splines.fitted_splines.FittedSplines",
    "fitted steps": "_margins.steps.fitted_steps.FittedSteps",
    "cox estimate": "_margins.cox.likelihood.CoxEstimate",
    "cox fitted": "_margins.cox.fitted_cox.FittedCox",
    "cox baseline": "_margins.cox.baseline.CoxBaseline",
    "cox periods": "_margins.cox.periods.Periods",
    "cox event times": "_margins.cox.risk_sets.EventTimes",
    "cox design moments": "_margins.cox.influences.DesignMoments",
    "fitted rows": "_durations.fitted_rows.FittedRows",
    "proportionality test": "_durations.proportionality.ProportionalityTest",
    "margin settings": "_durations.fit.Settings",
    "icreg fit": "_icreg.fit.IcregFit",
    "copula fit": "_copula.fit.CopulaFit",
    "column limits": "_limited.regions.ColumnLimits",
    "censored outcome": "_tobit.outcome.CensoredOutcome",
    "gmm fit": "_gmm.fit.GmmFit",
    "gmm comparison": "_gmm.compare.Comparison",
    "gmm deferred": "_gmm.deferred.Deferred",
    "same population test": "_gmm.population.SamePopulationTest",
    "tobit fit": "_tobit.fit.TobitFit",
}
TAGS = {f"bicens.{place}": tag for tag, place in PLACES.items()}
# The arrays of these records hold rows of the data, so `save(rows=False)` never writes them.
ROW_TAGS = {
    "fitted rows",
    "ranked sample",
    "units",
    "design",
    "rectangles",
    "margin member",
    "gmoph sample",
}
# These results never store rows, so `save(rows=False)` has nothing to leave out of them.
ROWLESS_TAGS = {"bootstrap", "gmm fit", "tobit fit"}


def tag_of(named: Any) -> str | None:
    """Return the tag of a class or function, or None if it has none."""
    return TAGS.get(f"{named.__module__}.{named.__qualname__}")


def find(place: str) -> Any:
    """Import and return the class or function at a place, which is given below `bicens`."""
    module, _, name = place.rpartition(".")
    return getattr(import_module(f"bicens.{module}"), name)
