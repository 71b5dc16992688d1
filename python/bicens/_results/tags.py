"""The names under which stored fits know their classes and the functions that rebuild values.

A tag never changes. When its class is renamed or moved, change only the place beside it.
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
    "kept design": "_inference.design_errors.KeptDesign",
    "cluster scores": "_inference.wild_bootstrap.ClusterScores",
    "hypothesis test": "_inference.hypothesis.HypothesisTest",
    "derivatives": "_inference.newton.Derivatives",
    "maximum": "_inference.newton.Maximum",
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
    "dabrowska fit": "_dabrowska.fit.DabrowskaFit",
    "dabrowska surface": "_dabrowska.surface.Surface",
    "pieces": "_durations.hazards.Pieces",
    "rectangles": "_durations.rectangles.Rectangles",
    "standardiser": "_durations.standardising.Standardiser",
    "gmoph fit": "_gmoph.fit.GmophFit",
    "gmoph fitted": "_gmoph.fitted.Fitted",
    "gmoph chi-square": "_gmoph.min_chi2.ChiSquare",
    "gmoph solution": "_gmoph.mle.Solution",
    "gmoph parameters": "_gmoph.model.ParameterIndex",
    "gmoph model": "_gmoph.model.Model",
    "gmoph constraints": "_inference.restrictions.AffineSubspace",
    "gmoph directions": "_durations.precision.Directions",
    "gmoph precision": "_durations.precision.Precision",
    "gmoph covariates": "_gmoph.reading.Covariates",
    "gmoph study": "_gmoph.reading.Study",
    "gmoph choices": "_gmoph.report.Choices",
    "gmoph sample": "_gmoph.sample.PairSample",
    "column limits": "_limited.regions.ColumnLimits",
    "censored outcome": "_limited.outcome.CensoredOutcome",
    "gmm fit": "_gmm.fit.GmmFit",
    "gmm comparison": "_gmm.compare.Comparison",
    "gmm deferred": "_gmm.deferred.Deferred",
    "same population test": "_gmm.population.SamePopulationTest",
    "tobit fit": "_tobit.fit.TobitFit",
}
TAGS = {f"bicens.{place}": tag for tag, place in PLACES.items()}


def find(place: str) -> Any:
    module, _, name = place.rpartition(".")
    return getattr(import_module(f"bicens.{module}"), name)
