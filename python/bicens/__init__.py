"""bicens estimates the distributions and regressions of censored times, alone or in pairs."""

from importlib import import_module
from typing import TYPE_CHECKING

from bicens import datasets, simulate
from bicens._core import VERSION as __version__
from bicens._curves.marginal import Marginal
from bicens._curves.resampling import Bootstrap
from bicens._dabrowska.estimate import dabrowska
from bicens._dabrowska.fit import DabrowskaFit
from bicens._errors import (
    BicensError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    MissingExtraError,
)
from bicens._files import read
from bicens._frames.reshaping import pairs
from bicens._npmle.estimate import maximal_intersections, npmle
from bicens._npmle.fit import NpmleFit
from bicens._results.fit import Fit
from bicens._results.groups import GroupFits
from bicens._results.storage import load
from bicens._results.summary import Summary
from bicens._runtime.parallel import parallel
from bicens._sample.roster import TwoWay
from bicens._times.kinds import CurrentStatus, Exact, Interval, RightCensored, Surv, Time
from bicens._times.visits import intervals

if TYPE_CHECKING:
    from bicens._comparison.compare import compare_groups
    from bicens._copula.estimate import copula
    from bicens._copula.fit import CopulaFit
    from bicens._durations.fit import LikelihoodFit
    from bicens._durations.proportionality import ProportionalityTest
    from bicens._gmm.estimate import gmm
    from bicens._gmm.fit import GmmFit
    from bicens._gmm.moments import Moments
    from bicens._gmm.population import SamePopulationTest
    from bicens._gmoph.estimate import gmoph
    from bicens._gmoph.fit import GmophFit
    from bicens._icreg.estimate import icreg
    from bicens._icreg.fit import IcregFit
    from bicens._incidence.estimate import cumulative_incidence
    from bicens._incidence.fit import IncidenceFit
    from bicens._inference.hypothesis import HypothesisTest
    from bicens._margins.fit import MarginFit
    from bicens._npmle.coarsening import group
    from bicens._results.regression import RegressionFit
    from bicens._results.table import table
    from bicens._tobit.estimate import tobit
    from bicens._tobit.fit import TobitFit

# These load on first use, which keeps SciPy and formulaic out of `import bicens`.
_LAZY = {
    "CopulaFit": "_copula.fit",
    "GmmFit": "_gmm.fit",
    "GmophFit": "_gmoph.fit",
    "HypothesisTest": "_inference.hypothesis",
    "IcregFit": "_icreg.fit",
    "LikelihoodFit": "_durations.fit",
    "MarginFit": "_margins.fit",
    "IncidenceFit": "_incidence.fit",
    "Moments": "_gmm.moments",
    "ProportionalityTest": "_durations.proportionality",
    "RegressionFit": "_results.regression",
    "SamePopulationTest": "_gmm.population",
    "TobitFit": "_tobit.fit",
    "compare_groups": "_comparison.compare",
    "copula": "_copula.estimate",
    "cumulative_incidence": "_incidence.estimate",
    "gmm": "_gmm.estimate",
    "gmoph": "_gmoph.estimate",
    "group": "_npmle.coarsening",
    "icreg": "_icreg.estimate",
    "table": "_results.table",
    "tobit": "_tobit.estimate",
}

__all__ = [
    "BicensError",
    "Bootstrap",
    "ConvergenceWarning",
    "CopulaFit",
    "CurrentStatus",
    "DabrowskaFit",
    "DataError",
    "DataWarning",
    "Exact",
    "Fit",
    "GmmFit",
    "GmophFit",
    "GroupFits",
    "HypothesisTest",
    "IcregFit",
    "IncidenceFit",
    "Interval",
    "LikelihoodFit",
    "MarginFit",
    "Marginal",
    "MissingExtraError",
    "Moments",
    "NpmleFit",
    "ProportionalityTest",
    "RegressionFit",
    "RightCensored",
    "SamePopulationTest",
    "Summary",
    "Surv",
    "Time",
    "TobitFit",
    "TwoWay",
    "__version__",
    "compare_groups",
    "copula",
    "cumulative_incidence",
    "dabrowska",
    "datasets",
    "gmm",
    "gmoph",
    "group",
    "icreg",
    "intervals",
    "load",
    "maximal_intersections",
    "npmle",
    "pairs",
    "parallel",
    "read",
    "simulate",
    "table",
    "tobit",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'bicens' has no attribute {name!r}")
        return getattr(import_module(f"bicens.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
