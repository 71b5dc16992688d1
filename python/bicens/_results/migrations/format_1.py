"""This module converts from format 1, which names classes by the modules that they were in.

Later formats name each class by a *tag*, a stable name that does not depend on its module.
"""

import sys
from types import ModuleType
from typing import Any

from bicens._results.migrations.records import Conversion, Record, class_of, renaming
from bicens._results.tags import find

# Every release looks here for the function that opens a fit.
ENTRY_MODULE = "bicens._shared.storage"

# The tag of each class or function, by the place that it had.
TAGS = {
    "_shared.storage._array": "array",
    "_shared.storage._dtype": "dtype",
    "_shared.storage._expression": "expression",
    "_shared.storage._frame": "frame",
    "_shared.storage._pandas_time": "pandas time",
    "_shared.storage._record": "record",
    "_shared.storage._scalar": "scalar",
    "_shared.storage._series": "series",
    "_shared.storage._sparse": "sparse matrix",
    "_errors.BicensError": "error",
    "_errors.DataError": "data error",
    "_errors.MissingExtraError": "missing extra",
    "_errors.DataWarning": "data warning",
    "_errors.ConvergenceWarning": "convergence warning",
    "_input.scales.Scale": "time scale",
    "_input.formulas.Factor": "formula factor",
    "_input.coding.Coding": "coding",
    "_input.coding.Block": "coding block",
    "_input.coding.Part": "coding part",
    "_shared.hypothesis.HypothesisTest": "hypothesis test",
    "_shared.newton.Derivatives": "derivatives",
    "_shared.newton.Maximum": "maximum",
    "_shared.groups.GroupFits": "group fits",
    "_shared.native.Sample": "ranked sample",
    "_shared.native.Settings": "solver settings",
    "_shared.native.Estimate": "masses",
    "_npmle.axes.Axis": "axis",
    "_npmle.distribution.Distribution": "distribution",
    "_npmle.marginal.Marginal": "marginal",
    "_npmle.resampling.Bootstrap": "bootstrap",
    "_npmle.fit.NpmleFit": "npmle fit",
    "_gmoph.hazards.Pieces": "pieces",
    "_gmoph.rectangles.Rectangles": "rectangles",
    "_gmoph.sample.Standardiser": "standardiser",
    "_gmoph.fit.GmophFit": "gmoph fit",
    "_gmoph.fitted.Fitted": "gmoph fitted",
    "_gmoph.min_chi2.ChiSquare": "gmoph chi-square",
    "_gmoph.mle.Solution": "gmoph solution",
    "_gmoph.model.Layout": "gmoph parameters",
    "_gmoph.model.Model": "gmoph model",
    "_gmoph.model.Plane": "gmoph constraints",
    "_gmoph.precision.Directions": "gmoph directions",
    "_gmoph.precision.Precision": "gmoph precision",
    "_gmoph.reading.Covariates": "gmoph covariates",
    "_gmoph.reading.Study": "gmoph study",
    "_gmoph.report.Choices": "gmoph choices",
    "_gmoph.sample.Sample": "gmoph sample",
    "_gmm.regions.Bounds": "column limits",
    "_gmm.tobit.outcome.CensoredOutcome": "censored outcome",
    "_gmm.fit.GmmFit": "gmm fit",
    "_gmm.compare.Comparison": "gmm comparison",
    "_gmm.deferred.Deferred": "gmm deferred",
    "_gmm.population.SamePopulationTest": "same population test",
    "_gmm.tobit.fit.TobitFit": "tobit fit",
    "_shared.covariance.Sampling": "design",
}

# Python's own unpickler seeks these: the way into a fit, and the public values that are no fits.
_FORMER_MODULES = {
    ENTRY_MODULE: "_results.storage",
    "bicens._shared.hypothesis": "_inference.hypothesis",
    "bicens._shared.summary": "_results.summary",
    "bicens._input.times": "_times.kinds",
}


def _design(record: Record) -> Record:
    """Rebuild a design from format 1's fields, each row's sum of weights and of their squares.

    Today's design holds each row's count and sampling weight instead.
    """
    return Record(record.tag, dict(vars(class_of("design").of_sums(**record.fields))))


CONVERSIONS: dict[str, Conversion] = {
    "design": _design,
    "gmoph model": renaming(plane="subspace"),
    "gmoph sample": renaming(sampling="design", designs="matrices"),
}


class _FormerModule(ModuleType):
    """This module stands under a name of format 1, and finds its classes in their new place."""

    __path__ = []  # noqa: RUF012

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.__name__ not in _FORMER_MODULES:
            raise AttributeError(name)
        return find(f"{_FORMER_MODULES[self.__name__]}.{name}")


for _module in _FORMER_MODULES:
    _package = _module.rpartition(".")[0]
    sys.modules[_package] = _FormerModule(_package)
    sys.modules[_module] = _FormerModule(_module)
